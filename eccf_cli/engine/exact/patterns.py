"""The pattern of a feature with few values: all that its permutation distribution depends on.

Measured from the commonest value, the kernel is Aᵢⱼ = D(xᵢ, anchor) + D(xⱼ, anchor) − D(xᵢ, xⱼ).
That is zero for samples at the anchor, so ⟨K, W⟩ = Σ Aᵢⱼ·Wᵢⱼ over the other samples alone.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms
from eccf_cli.engine.basics.shapes import dissimilarities
from eccf_cli.engine.compiled import compiled, helper

MOST_KINDS = 32


class Patterns(NamedTuple):
    """A *kind* is a value other than the anchor. A feature with too many has them in bins."""

    grams: Floats  # features × kinds × kinds of A
    counts: Ints  # features × kinds of samples, and then zeros
    is_exact: Bools  # whether no values were put in bins

    def take(self, rows: Ints | Bools) -> "Patterns":
        return Patterns(self.grams[rows], self.counts[rows], self.is_exact[rows])

    @property
    def sizes(self) -> Ints:
        return self.counts.sum(axis=1)

    def log_arrangements(self, n: Floats) -> Floats:
        """Of the number of ways to place the kinds among n samples."""
        placed = special.gammaln(n + 1) - special.gammaln(n - self.sizes + 1)
        return placed - special.gammaln(self.counts + 1).sum(axis=1)


@lru_cache(maxsize=8)
def log_factorials(n: int) -> Floats:
    return special.gammaln(np.arange(n + 1) + 1.0)


def of_features(batch: Batch, scales: Floats, kind: int, alpha: float) -> Patterns:
    width = int(min(MOST_KINDS, batch.n_atoms.max() - 1))
    grams = np.zeros((batch.size, width, width))
    counts = np.zeros((batch.size, width), np.int64)
    _fill(batch, scales, kind, alpha, grams, counts)
    return Patterns(grams, counts, batch.n_atoms - 1 <= MOST_KINDS)


def of_groups(sizes: Floats) -> Patterns:
    """Of W = HPH/n, for features × levels of sizes. The largest level is the anchor."""
    sizes = -np.sort(-sizes, axis=1)
    rest = sizes[:, 1 : MOST_KINDS + 1]
    grams = np.eye(rest.shape[1]) / np.maximum(rest, 1)[:, None] + 1 / sizes[:, :1, None]
    grams /= sizes.sum(axis=1)[:, None, None]
    return Patterns(grams, rest.astype(np.int64), sizes[:, MOST_KINDS + 1 :].sum(axis=1) == 0)


@helper
def _gather(x: Floats, tally: Floats, anchor: int, values: Floats, counts: Ints) -> int:
    """Fill in the kinds, and give their number. Bins are even in rank and value together."""
    fits = x.size - 1 <= MOST_KINDS
    span = x[-1] - x[0]
    total = -tally[anchor]
    for a in range(x.size):
        total += tally[a]
    kinds = 0
    last = -1
    below = 0.0
    for a in range(x.size):
        if a == anchor:
            continue
        slot = a if fits else int(0.499 * MOST_KINDS * (below / total + (x[a] - x[0]) / span))
        if slot != last:
            values[kinds] = 0.0
            kinds = kinds + 1
            last = slot
        counts[kinds - 1] += int(tally[a])
        values[kinds - 1] += (x[a] - values[kinds - 1]) * (tally[a] / counts[kinds - 1])
        below += tally[a]
    return kinds


@compiled
def _fill(
    batch: Batch, scales: Floats, kind: int, alpha: float, grams: Floats, counts: Ints
) -> None:
    """Write each feature's rows of `Patterns.grams` and `Patterns.counts`."""
    values = np.empty(MOST_KINDS)
    to_anchor = np.empty(MOST_KINDS)
    for f in range(scales.size):
        x, tally = atoms(batch, f)
        kinds = _gather(x, tally, batch.anchor[f], values, counts[f])
        dissimilarities(values[:kinds], x[batch.anchor[f]], scales[f], kind, alpha, to_anchor)
        for a in range(kinds):
            row = grams[f, a]
            dissimilarities(values[:kinds], values[a], scales[f], kind, alpha, row)
            for b in range(kinds):
                row[b] = to_anchor[a] + to_anchor[b] - row[b]


@compiled
def log_arrangements(batch: Batch, logs: Floats) -> Floats:
    """For each feature, of the number of distinct ways to deal its values to its samples."""
    out = np.empty(batch.start.size)
    for f in range(out.size):
        tally = atoms(batch, f)[1]
        out[f] = logs[batch.n[f]]
        for a in range(tally.size):
            out[f] -= logs[int(tally[a])]
    return out
