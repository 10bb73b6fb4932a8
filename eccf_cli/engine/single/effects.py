"""The sums that effect sizes between groups are made of."""

import numpy as np

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, longest
from eccf_cli.engine.compiled import compiled, scalar

SUM, SQUARES, RANKS, DETECTED = range(4)


@compiled
def level_sums(batch: Batch, places: Ints, codes: Ints, sizes: Floats) -> Floats:
    """Features × levels × sums: of x and x², from the anchor and in units of the range; of the
    mid-ranks; and of the samples that are not zero. `sizes` is as in `Groups`."""
    out = np.zeros((batch.start.size, sizes.shape[1], 4))
    ranks = np.empty(longest(batch.n_atoms))
    for f in range(out.shape[0]):
        (sample, value) = entries(batch, f)
        (atom, tally) = atoms(batch, f)
        below = 0.0
        for a in range(atom.size):
            ranks[a] = below + 0.5 * (tally[a] + 1.0)
            below = below + tally[a]
        anchor = atom[batch.anchor[f]]
        middle = ranks[batch.anchor[f]]
        sums = out[f]
        inverse = 1.0 / max(atom[-1] - atom[0], TINY)
        place = places[batch.start[f] :]
        for i in range(value.size):
            level = np.uint64(codes[np.uint64(sample[i])])
            gap = (value[i] - anchor) * inverse
            sums[level, SUM] += gap
            sums[level, SQUARES] += gap * gap
            sums[level, RANKS] += ranks[np.uint64(place[i])] - middle
            sums[level, DETECTED] += 1.0 * (value[i] != 0.0) - 1.0 * (anchor != 0.0)
        for k, size in enumerate(sizes[f % sizes.shape[0]]):
            sums[k, RANKS] += size * middle
            sums[k, DETECTED] += size * (anchor != 0.0)
    return out


@compiled
def pair_aucs(batch: Batch, places: Ints, codes: Ints, pairs: Ints, sizes: Floats) -> Floats:
    """The Mann–Whitney U over n₁n₀ between two levels of each feature's own.

    `pairs` and `sizes` are features × 2.
    """
    out = np.zeros(batch.start.size)
    counts = np.empty((2, longest(batch.n_atoms)))
    for f in range(out.size):
        sample = entries(batch, f)[0]
        counts[:] = 0.0
        below = 0.0
        for side in range(2):
            counts[side, batch.anchor[f]] = sizes[f, side]
            for i in range(sample.size):
                if codes[sample[i]] == pairs[f, side]:
                    counts[side, places[batch.start[f] + i]] += 1.0
                    counts[side, batch.anchor[f]] -= 1.0
        for a in range(batch.n_atoms[f]):
            out[f] += counts[0, a] * (below + 0.5 * counts[1, a]) / (sizes[f, 0] * sizes[f, 1])
            below += counts[1, a]
    return out


@compiled
def sums_against(
    pointers: Ints, samples: Ints, values: Floats, codes: Ints, sizes: Floats, reference: Batch
) -> Floats:
    """Sums × features × levels, for a CSR matrix. x is from the reference's anchor, a sample's rank
    is how many of the reference lie below it, and DETECTED counts those that are stored."""
    out = np.zeros((4, reference.start.size, sizes.size))
    most = 0
    for f in range(out.shape[1]):
        most = max(most, pointers[f + 1] - pointers[f])
    places = np.empty(most, np.int64)
    below = np.empty(longest(reference.n_atoms))
    for f in range(out.shape[1]):
        (atom, tally) = atoms(reference, f)
        first = pointers[f]
        passed = 0.0
        of_zero = 0.0
        value = values[first : pointers[f + 1]]
        anchor = atom[reference.anchor[f]]
        for a in range(atom.size):
            below[a] = passed
            passed = passed + tally[a]
            of_zero += tally[a] * _beats(0.0, atom[a])
        places[: value.size] = 0
        width = atom.size
        while width > 1:  # as in `locate`
            half = width // 2
            for i in range(value.size):
                places[i] += half * (atom[np.uint64(places[i] + half)] <= value[i])
            width -= half
        for i in range(value.size):
            code = np.uint64(codes[np.uint64(samples[first + i])])
            home = np.uint64(places[i])
            out[SUM, f, code] += value[i] - anchor
            out[SQUARES, f, code] += (value[i] - anchor) ** 2
            out[RANKS, f, code] += below[home] + tally[home] * _beats(value[i], atom[home])
            out[DETECTED, f, code] += 1.0
        for level in range(sizes.size):
            zeros = sizes[level] - out[DETECTED, f, level]
            out[SUM, f, level] -= zeros * anchor
            out[SQUARES, f, level] += zeros * anchor * anchor
            out[RANKS, f, level] += zeros * of_zero
    return out


@scalar
def _beats(x: float, y: float) -> float:
    return 0.5 * (x > y) + 0.5 * (x >= y)
