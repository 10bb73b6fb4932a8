"""The median gap between pairs of values, without listing the pairs."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.batch import Batch, atoms, longest
from eccf_cli.engine.compiled import compiled, helper

_SMALLEST = 5e-324
_GUIDED_ROUNDS = 8


@compiled
def median_bandwidths(batch: Batch) -> Floats:
    """σ for each feature: σ² is the median d², or that of the non-zero d² where it would be 0."""
    most = longest(batch.n_atoms)
    out = np.empty(batch.start.size)
    through, reach = np.empty(most), np.empty((3, most), np.int64)
    gaps, weights = np.empty(2 * most + 64), np.empty(2 * most + 64)
    for f in range(out.size):
        x, tally = atoms(batch, f)
        n = tied = 0.0
        for a in range(x.size):
            n += tally[a]
            through[a] = n
            tied += 0.5 * tally[a] * (tally[a] - 1.0)
        pairs = 0.5 * n * (n - 1.0)
        apart = pairs - tied
        if np.floor(0.5 * pairs) < tied:
            pairs, tied = apart, 0.0
        rank = np.floor(0.5 * pairs) + 1.0 - tied
        upper, below, lower = _select_gap(x, tally, through, rank, apart, reach, gaps, weights)
        if pairs % 2.0 == 1.0 or below < rank - 1.0:
            lower = upper
        out[f] = upper * np.sqrt(0.5 + 0.5 * (lower / upper) ** 2)
    return out


@helper
def _count_within(
    x: Floats, tally: Floats, through: Floats, limit: float, reach: Ints
) -> tuple[float, int]:
    """Set reach[i] to the last atom within `limit` above atom i; count sample and atom pairs."""
    one, last = np.uint64(1), np.uint64(x.size - 1)
    i = j = np.uint64(0)
    while j < last:
        near = np.uint64(x[j + one] - x[i] <= limit)
        reach[i] = j
        j += near
        i += one - near
        j = max(i, j)
    for k in range(np.int64(i), x.size):
        reach[k] = last
    sample_pairs, atom_pairs = 0.0, 0
    for k in range(x.size):
        sample_pairs += tally[k] * (through[np.uint64(reach[k])] - through[k])
        atom_pairs += reach[k] - k
    return sample_pairs, atom_pairs


@helper
def _select_gap(
    x: Floats,
    tally: Floats,
    through: Floats,
    rank: float,
    total: float,
    reach: Ints,
    gaps: Floats,
    weights: Floats,
) -> tuple[float, float, float]:
    """The rank-th non-zero gap, how many pairs have a smaller one, and the next smaller gap."""
    m = x.size
    low_row, high_row, spare_row = 0, 1, 2
    for i in range(m):
        reach[low_row, i], reach[high_row, i] = i, m - 1
    low, high = 0.0, x[m - 1] - x[0]
    low_count, high_count = 0.0, total
    low_pairs, high_pairs = 0, m * (m - 1) // 2
    # The median gap of normal values is 0.707 of their interquartile range.
    limit = 0.707 * (x[3 * m // 4] - x[m // 4])
    rounds = 0
    while high_pairs - low_pairs > (m + 32 if rounds < _GUIDED_ROUNDS else gaps.size):
        if rounds >= _GUIDED_ROUNDS or not low < limit < high:
            limit = np.sqrt(max(low, _SMALLEST if rounds >= _GUIDED_ROUNDS else high / 64))
            limit *= np.sqrt(high)
            if not low < limit < high:
                limit = low + 0.5 * (high - low)
            if not low < limit < high:  # no number lies between: every gap left equals `high`
                return high, low_count, _widest(x, reach[low_row])
        count, pairs = _count_within(x, tally, through, limit, reach[spare_row])
        rounds += 1
        if count < rank:
            low, low_count, low_pairs = limit, count, pairs
            low_row, spare_row = spare_row, low_row
        else:
            high, high_count, high_pairs = limit, count, pairs
            high_row, spare_row = spare_row, high_row
        # Aim a little past the rank, so that the far side of the bracket closes in too.
        aim = rank - count
        aim += (1.0 if count < rank else -1.0) * 0.6 * total / m
        if low_count > 0.0 and high_count < total:
            limit += aim * (high - low) / (high_count - low_count)
        else:
            limit += 1.4 * aim * limit / max(count, 0.25 * rank)

    size = 0
    for i in range(m):
        for j in range(reach[low_row, i] + 1, reach[high_row, i] + 1):
            gaps[size], weights[size] = x[j] - x[i], tally[i] * tally[j]
            size += 1
    gap, below, previous = weighted_select(gaps[:size], weights[:size], rank - low_count)
    return gap, low_count + below, previous if below > 0.0 else _widest(x, reach[low_row])


@helper
def _widest(x: Floats, reach: Ints) -> float:
    widest = 0.0
    for i in range(x.size):
        widest = max(widest, x[reach[i]] - x[i])
    return widest


@compiled
def weighted_select(values: Floats, weights: Floats, rank: float) -> tuple[float, float, float]:
    """The value at a weighted rank, the weight below it, and the next smaller value (or 0).

    Values are not negative. Both arrays are overwritten.
    """
    size = values.size
    passed = previous = 0.0
    while True:
        a, b, c = values[size // 4], values[size // 2], values[3 * size // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        smaller = equal = 0.0
        for i in range(size):
            smaller += weights[i] * (values[i] < pivot)
            equal += weights[i] * (values[i] == pivot)
        sign = 1.0
        if passed + smaller < rank:
            if passed + smaller + equal >= rank:
                for i in range(size):
                    previous = max(previous, values[i] * (values[i] < pivot))
                return pivot, passed + smaller, previous
            passed, previous, sign = passed + smaller + equal, pivot, -1.0
        kept = np.uint64(0)
        for i in range(size):
            value = values[i]
            values[kept], weights[kept] = value, weights[i]
            kept += np.uint64(sign * value < sign * pivot)
        size = np.int64(kept)  # type: ignore[assignment]
