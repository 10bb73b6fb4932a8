"""Harrell's concordance of features with censored times, in O(n log n)."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, entries, longest
from eccf_cli.engine.compiled import compiled


@compiled
def concordances(batch: Batch, places: Ints, order: Ints, keys: Ints, events: Ints) -> Floats:
    """For each feature, the share of pairs in which the earlier event has the higher value.

    `order` runs from the last sample to leave to the first, and samples that leave together have
    equal `keys`. A Fenwick tree over the atoms counts those that left later. Ties count a half.
    """
    out = np.empty(batch.start.size)
    home = np.empty(order.size, np.int64)
    tree = np.empty(longest(batch.n_atoms) + 1)
    tally = np.empty(longest(batch.n_atoms))
    for f in range(out.size):
        sample = entries(batch, f)[0]
        home[:] = batch.anchor[f]
        tree[:] = 0.0
        tally[:] = 0.0
        for i in range(sample.size):
            home[sample[i]] = places[batch.start[f] + i]
        later = 0
        pairs = 0.0
        agreeing = 0.0
        for i in order:
            while keys[order[later]] != keys[i]:
                node = home[order[later]] + 1
                tally[node - 1] = tally[node - 1] + 1.0
                later = later + 1
                while node < tree.size:
                    tree[node] += 1.0
                    node += node & -node
            if events[i]:
                node = home[i]
                pairs = pairs + later
                agreeing = agreeing + 0.5 * tally[home[i]]
                while node > 0:
                    agreeing += tree[node]
                    node &= node - 1
        out[f] = agreeing / pairs
    return out
