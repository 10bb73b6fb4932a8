"""The median gap between pairs of values, without listing the pairs."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, longest
from eccf_cli.engine.compiled import ZERO, compiled, helper, scalar

_SMALLEST = 5e-324
_GUIDED_ROUNDS = 8
_LANES = 8
_FEWEST_FOR_SPARSE = 100  # atoms


@compiled
def median_bandwidths(batch: Batch) -> Floats:
    """σ for each feature: σ² is the median d², or that of the non-zero d² where it would be 0."""
    most = longest(batch.n_atoms)
    out = np.empty(batch.start.size)
    padded = np.empty(most + 1)
    below = np.empty(most + 1)
    reach = np.empty((4, most + 2 * _LANES), np.int64)
    work = np.empty((2, 2 * most + 64))
    for f in range(out.size):
        x, tally = atoms(batch, f)
        n = tied = 0.0
        for a in range(x.size):
            padded[a] = x[a]
            below[a] = n
            n += tally[a]
            tied += 0.5 * tally[a] * (tally[a] - 1.0)
        padded[x.size] = np.inf
        below[x.size] = n
        pairs = 0.5 * n * (n - 1.0)
        apart = pairs - tied
        if np.floor(0.5 * pairs) < tied:
            pairs = apart
            tied = 0.0
        rank = np.floor(0.5 * pairs) + 1.0 - tied
        upper, smaller, lower = _select_gap(
            padded[: x.size + 1], tally, below, rank, apart, reach, work
        )
        if pairs % 2.0 == 1.0 or smaller < rank - 1.0:
            lower = upper
        ratio = lower / upper
        out[f] = upper * np.sqrt(0.5 + 0.5 * ratio * ratio)
    return out


@helper
def _fill_reach(x: Floats, limit: float, reach: Ints, lanes: Ints) -> None:
    """Set reach[i] to the first atom more than `limit` above atom i. `x` ends with infinity.

    This is a merge of x with x + limit, in which each step waits for the last. So it is cut into
    lanes of equal length, which advance together. After `done` steps, row i looks at `done − i`.
    """
    m = x.size - 1
    steps = (2 * m + _LANES - 1) // _LANES
    for lane in range(_LANES):
        lanes[_LANES + lane] = done = min(lane * steps, 2 * m - steps)
        i = max(0, done - m)
        width = done // 2 - i
        while width > 0:
            half = width // 2
            ended = x[np.uint64(done - i - half - 1)] - x[np.uint64(i + half)] > limit
            i += ended * (half + 1)
            width = half + ended * (width - 2 * half - 1)
        lanes[lane] = i
    for step in range(steps):
        for lane in range(_LANES):
            i = lanes[lane]
            j = lanes[_LANES + lane] + step - i
            reach[np.uint64(i)] = j
            lanes[lane] = i + (x[np.uint64(j)] - x[np.uint64(i)] > limit)
    for lane in range(_LANES):  # a lane may stop halfway through a row that the next one finished
        i = min(lanes[lane], m - 1)
        j = max(lanes[_LANES + lane] + steps - lanes[lane], i)
        while x[j] - x[i] <= limit:
            j += 1
        reach[i] = j


@scalar
def _pairs_within(tally: Floats, below: Floats, reach: Ints) -> float:
    """Of samples. It is `scalar` because vector gathers are very slow on some Intel processors."""
    count = 0.0
    for i in range(tally.size):
        count += tally[i] * (below[np.uint64(reach[i])] - below[i] - tally[i])
    return count


@helper
def _first_beyond(x: Floats, limit: float) -> int:
    """The first atom that is more than `limit` above the lowest. `x` ends with infinity."""
    last = 0
    width = x.size - 1
    while width > 1:
        half = width // 2
        last += half * (x[last + half] - x[0] <= limit)
        width -= half
    return last + 1


@helper
def _gap_from_lowest(x: Floats, tally: Floats, below: Floats, pairs: float, shift: int) -> float:
    """The gap within which the lowest atom has this many pairs, moved along by `shift` atoms."""
    atom = _first_beyond(below[: x.size], tally[0] + max(pairs, 0.0) / tally[0]) - 1 + shift
    return x[min(max(atom, 1), tally.size - 1)] - x[0]


@helper
def _sparse_guess(x: Floats, tally: Floats, below: Floats, rank: float) -> float:
    """With the pairs among the other atoms reckoned from a hundred or so of them."""
    m = tally.size
    others = 0.0
    limit = 0.0
    step = 1 + m // 100
    for _ in range(2):
        limit = _gap_from_lowest(x, tally, below, rank - others, ZERO)
        others = 0.0
        j = 1
        for i in range(1, m, step):
            while j < m and x[j] - x[i] <= limit:
                j += step
            mass = below[min(i + step, m)] - below[i]
            others += mass * (below[min(j, m)] - below[i] - 0.5 * mass)
    return _gap_from_lowest(x, tally, below, rank - others, ZERO)


@helper
def _select_gap(
    x: Floats, tally: Floats, below: Floats, rank: float, total: float, reach: Ints, work: Floats
) -> tuple[float, float, float]:
    """The rank-th non-zero gap, how many pairs have a smaller one, and the next smaller gap."""
    m = tally.size
    gaps = work[0]
    weights = work[1]
    near = reach[0]
    far = reach[1]
    spare = reach[2]
    for i in range(m):
        near[i] = i + 1
        far[i] = m
    low = 0.0
    high = x[m - 1] - x[0]
    low_count = 0.0
    high_count = total
    low_pairs = 0
    high_pairs = m * (m - 1) // 2
    # The median gap of normal values is 0.707 of their interquartile range.
    limit = 0.707 * (x[3 * m // 4] - x[m // 4])
    rounds = 0
    size = 0
    # In a sparse feature most pairs have a zero in them, and those can be counted at once.
    is_sparse = m > _FEWEST_FOR_SPARSE and tally[0] > 0.6 * below[m]
    if is_sparse:
        limit = _sparse_guess(x, tally, below, rank)
    while high_pairs - low_pairs > (m + 32 if rounds < _GUIDED_ROUNDS else gaps.size - 2):
        if rounds >= _GUIDED_ROUNDS or not low < limit < high:
            limit = np.sqrt(max(low, _SMALLEST if rounds >= _GUIDED_ROUNDS else high / 64))
            limit *= np.sqrt(high)
            if not low < limit < high:
                limit = low + 0.5 * (high - low)
            if not low < limit < high:  # no number lies between: every gap left equals `high`
                gaps[0] = high
                weights[0] = total
                size = 1
                break
        _fill_reach(x, limit, spare, reach[3])
        rounds = rounds + 1
        pairs = -m * (m + 1) // 2
        for i in range(m):
            pairs += spare[i]
        count = _pairs_within(tally, below, spare) if below[m] > m else float(pairs)
        if count < rank:
            low, low_count, low_pairs, near, spare = limit, count, pairs, spare, near
        else:
            high, high_count, high_pairs, far, spare = limit, count, pairs, spare, far
        # Aim a little past the rank, so that the far side of the bracket closes in too.
        if is_sparse:
            others = count - tally[0] * (below[_first_beyond(x, limit)] - tally[0])
            limit = _gap_from_lowest(x, tally, below, rank - others, 2 if count < rank else -2)
            continue
        aim = rank - count
        aim += (1.0 if count < rank else -1.0) * 0.6 * total / m
        if low_count > 0.0 and high_count < total:
            limit += aim * (high - low) / (high_count - low_count)
        else:
            limit += 1.4 * aim * limit / max(count, 0.25 * rank)

    for i in range(m if size == 0 else 0):
        # Most rows have one gap in the bracket or none, so the first is written without asking.
        j = np.uint64(min(near[i], m - 1))
        gaps[size] = x[j] - x[i]
        weights[size] = tally[i] * tally[j]
        size += near[i] < far[i]
        for k in range(near[i] + 1, far[i]):
            gaps[size] = x[k] - x[i]
            weights[size] = tally[i] * tally[k]
            size += 1
    gap, smaller, previous = weighted_select(gaps[:size], weights[:size], rank - low_count)
    for i in range(m if smaller == 0.0 else 0):
        previous = max(previous, x[near[i] - 1] - x[i])
    return gap, low_count + smaller, previous


@helper
def weighted_select(values: Floats, weights: Floats, rank: float) -> tuple[float, float, float]:
    """The value at a weighted rank, the weight below it, and the next smaller value (or 0).

    Values are not negative. Both arrays are overwritten.
    """
    size = values.size
    passed = previous = 0.0
    while True:
        a = values[size // 4]
        b = values[size // 2]
        c = values[3 * size // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        smaller = equal = 0.0
        for i in range(size):
            value = values[i]
            weight = weights[i]
            smaller += weight if value < pivot else 0.0
            equal += weight if value == pivot else 0.0
        sign = 1.0
        if passed + smaller < rank:
            if passed + smaller + equal >= rank:
                for i in range(size):
                    previous = max(previous, values[i] * (values[i] < pivot))
                return pivot, passed + smaller, previous
            passed = passed + smaller + equal
            previous = pivot
            sign = -1.0
        kept = 0
        bar = sign * pivot
        for i in range(size):
            value = values[i]
            values[np.uint64(kept)] = value
            weights[np.uint64(kept)] = weights[i]
            kept += sign * value < bar
        size = kept
