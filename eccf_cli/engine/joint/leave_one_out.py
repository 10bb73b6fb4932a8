"""Each feature against all the others together, at O(n²) a feature however many there are.

Pairs of samples are in the order of `numpy.tril_indices(n, -1)`. A feature's *step* is 0 if it is
continuous. Otherwise it is the squared distance between any two of its levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.lowrank import gaussian_factor
from eccf_cli.engine.basics.median import weighted_select
from eccf_cli.engine.basics.shapes import DISTANCE, dissimilate
from eccf_cli.engine.compiled import compiled, helper
from eccf_cli.engine.single.stacks import scale_and_centre

_STRIP = 64


class Totals(NamedTuple):
    """Each pair's squared distance, as its largest term and the sum of the rest.

    Taking a feature out then never cancels: either it is the largest term, and the rest is the
    answer, or what remains is at least as large as it. So no feature's scale can swamp the others.
    """

    largest: Floats
    rest: Floats

    def merged(self, other: Totals) -> Totals:
        smaller = np.minimum(self.largest, other.largest)
        return Totals(np.maximum(self.largest, other.largest), self.rest + other.rest + smaller)


@helper
def _fill_squares(x: Floats, step: float, out: Floats) -> None:
    for i in range(x.size):
        row = out[i * (i - 1) // 2 :]
        single = x[i]
        if step > 0.0:
            for j in range(i):
                row[j] = step * (x[j] != single)
        else:
            for j in range(i):
                row[j] = (x[j] - single) ** 2


@compiled
def total_squares(values: Floats, steps: Floats) -> Totals:
    """Each pair's squared distance over features × samples `values`."""
    n = values.shape[1]
    largest = np.zeros(n * (n - 1) // 2)
    rest = np.zeros(n * (n - 1) // 2)
    single = np.empty(largest.size)
    for f in range(steps.size):
        _fill_squares(values[f], steps[f], single)
        for k in range(single.size):
            square = single[k]
            most = largest[k]
            rest[k] += square if square < most else most
            largest[k] = most if square < most else square
    return Totals(largest, rest)


@helper
def _fill_others(totals: Totals, x: Floats, step: float, out: Floats) -> None:
    """Each pair's squared distance without the feature x."""
    for i in range(x.size):
        first = i * (i - 1) // 2
        single = x[i]
        largest = totals.largest[first:]
        rest = totals.rest[first:]
        row = out[first:]
        for j in range(i):
            gap = x[j] - single
            most = largest[j]
            others = rest[j]
            square = step * (gap != 0.0) if step > 0.0 else gap * gap
            row[j] = others if square >= most else (most - square) + others


@helper
def _copy_slice(pairs: Floats, first: int, last: int, out: Floats) -> Floats:
    """The pairs within samples `first` to `last`."""
    for i in range(last - first):
        source = pairs[(first + i) * (first + i - 1) // 2 + first :]
        target = out[i * (i - 1) // 2 :]
        for j in range(i):
            target[j] = source[j]
    return out[: (last - first) * (last - first - 1) // 2]


@helper
def _median(squares: Floats, near: Floats, work: Floats) -> float:
    """The median rule's σ², or 0 if all pairs are tied. `work[1]` holds ones.

    Leaving out one feature or another hardly moves the median, so only the pairs close to the last
    one are searched. `near` carries it, and how close, from call to call. It changes no result.
    """
    pairs = squares.size
    tied = 0
    for k in range(pairs):
        tied += squares[k] == 0.0
    if tied == pairs:
        return 0.0
    skipped = tied if pairs // 2 < tied else 0
    rank = skipped + (pairs - skipped) // 2 + 1.0
    while True:
        is_narrow = near[0] > 0.0 and near[1] < 1.0
        low = near[0] * (1.0 - near[1]) if is_narrow else 0.0
        high = near[0] * (1.0 + near[1]) if is_narrow else np.inf
        under, kept = _collect(squares, low, high, work[0])
        if not is_narrow or (under < rank - 1.0 and under + kept >= rank):
            break
        near[1] = 4.0 * near[1] + 1e-9
    upper, below, lower = weighted_select(work[0, :kept], work[1, :kept], rank - under)
    is_single = (pairs - skipped) % 2 == 1 or under + below < rank - 1.0
    near[1] = near[1] * (0.9 if kept < pairs // 8 else 0.5)
    near[0] = upper
    return upper if is_single else 0.5 * (upper + lower)


@helper
def _collect(values: Floats, low: float, high: float, out: Floats) -> tuple[int, int]:
    """Put the values from `low` to `high` in `out`. Gives the counts of lower ones and of those."""
    under = kept = 0
    for start in range(0, values.size, 64):
        chunk = values[start : start + 64]
        lower = 0
        inside = 0
        for k in range(chunk.size):
            lower += chunk[k] < low
            inside += chunk[k] <= high
        under += lower
        if inside > lower:
            for k in range(chunk.size):
                out[np.uint64(kept)] = chunk[k]
                kept += (chunk[k] >= low) & (chunk[k] <= high)
    return under, kept


@helper
def _inverse_variance(
    squares: Floats, kind: int, variance: float, near: Floats, work: Floats
) -> float:
    """1/σ². `variance` is σ², or 0 for the median rule."""
    return 1.0 if kind == DISTANCE else 1.0 / (variance or _median(squares, near, work) or 1.0)


@helper
def _apply_kernel(
    squares: Floats, kind: int, alpha: float, variance: float, near: Floats, work: Floats
) -> None:
    """Turn d² into D."""
    inverse = _inverse_variance(squares, kind, variance, near, work)
    for k in range(squares.size):
        squares[k] *= inverse
    dissimilate(squares, kind, alpha)


@helper
def _row_sums(pairs: Floats, n: int) -> Floats:
    sums = np.zeros(n)
    for i in range(n):
        row = pairs[i * (i - 1) // 2 :]
        total = 0.0
        for j in range(i):
            sums[j] += row[j]
            total += row[j]
        sums[i] = total
    return sums


@helper
def _cosine(a: Floats, b: Floats, n: int) -> float:
    """Between two matrices with zero diagonals, once both are centred."""
    ab = aa = bb = 0.0
    for k in range(a.size):
        ab = ab + a[k] * b[k]
        aa = aa + a[k] * a[k]
        bb = bb + b[k] * b[k]
    rows_a = _row_sums(a, n)
    rows_b = _row_sums(b, n)
    sum_a = 0.0
    sum_b = 0.0
    for i in range(n):
        u = rows_a[i]
        v = rows_b[i]
        ab = ab - u * v / n
        aa = aa - u * u / n
        bb = bb - v * v / n
        sum_a = sum_a + u
        sum_b = sum_b + v
    ab += 0.5 * sum_a * sum_b / (n * n)
    aa += 0.5 * (sum_a / n) ** 2
    bb += 0.5 * (sum_b / n) ** 2
    return ab / (np.sqrt(aa) * np.sqrt(bb)) if aa > 0.0 and bb > 0.0 else 0.0


@compiled
def cosines(
    values: Floats,
    steps: Floats,
    totals: Totals,
    bounds: Ints,
    kind: int,
    alpha: float,
    variance: float,
    own_values: Floats,
    own_steps: Floats,
    own_variances: Floats,
) -> Floats:
    """Features × slices of the cosine between a feature's kernel matrix and the others'.

    Slice l is samples `bounds[l]` to `bounds[l + 1]`. σ² is `variance` for the others (0 for the
    slice's median), and `own_variances[f, l]` for the feature. `values` and `steps` are what a
    feature adds to the totals, and the `own` ones make its own kernel.
    """
    out = np.zeros(own_variances.shape)
    work = np.ones((6, totals.rest.size))
    single = work[2]
    others = work[3]
    near = np.zeros((bounds.size, 2))
    for f in range(steps.size):
        _fill_squares(own_values[f], own_steps[f], single)
        _fill_others(totals, values[f], steps[f], others)
        for level in range(bounds.size - 1):
            first = bounds[level]
            last = bounds[level + 1]
            a = others
            b = single
            if last - first < values.shape[1]:
                a = _copy_slice(a, first, last, work[4])
                b = _copy_slice(b, first, last, work[5])
            _apply_kernel(a, kind, alpha, variance, near[level], work)
            _apply_kernel(b, kind, alpha, own_variances[f, level], near[-1], work)
            out[f, level] = _cosine(a, b, last - first)
    return out


@compiled
def explained_shares(
    points: Floats,
    values: Floats,
    steps: Floats,
    totals: Totals,
    bounds: Ints,
    kind: int,
    alpha: float,
    variance: float,
) -> Floats:
    """Σ n_l·H²_l / Σ n_l·T_l of the others given each feature, over slices l as in `cosines`.

    A feature's smoother is exp(−d²) between its `points`. The median is over all samples.
    """
    n = values.shape[1]
    out = np.zeros(steps.size)
    work = np.ones((3, totals.rest.size))
    others = work[2]
    storage = np.empty((2, n * n))
    near = np.zeros(2)
    for f in range(steps.size):
        _fill_others(totals, values[f], steps[f], others)
        inverse = _inverse_variance(others, kind, variance, near, work)
        between = total = 0.0
        for level in range(bounds.size - 1):
            first = bounds[level]
            m = bounds[level + 1] - bounds[level]
            summed = 0.0
            filled = 0
            for i in range(m):
                width = min(i // _STRIP * _STRIP + _STRIP, m)
                source = others[(first + i) * (first + i - 1) // 2 + first :]
                row = storage[0, filled : filled + width]
                for j in range(i):
                    row[j] = source[j] * inverse
                row[i:] = 0.0
                dissimilate(row[: min(width, (i + 15) // 16 * 16)], kind, alpha)
                for j in range(i):
                    summed += row[j]
                filled += width
            total += 2.0 * summed / m
            factor = storage[1, : m * m].reshape(m, m)
            rank = gaussian_factor(points[f, first : first + m].reshape(1, m), 1e-13, factor)
            between += _smoothed_trace(storage[0], factor[:rank])
        out[f] = between / total if total > 0.0 else 0.0
    return out


@helper
def _smoothed_trace(strips: Floats, factor: Floats) -> float:
    """tr(S·K̃·Sᵀ), where S is FᵀF with rows scaled to sum 1.

    `strips` is D's lower triangle in strips of rows, each as wide as its last row.
    """
    rank, m = factor.shape
    scaled = np.empty((rank, m))
    product = np.empty((m, rank))
    scale_and_centre(factor, scaled)
    columns = np.ascontiguousarray(factor.T)
    filled = 0
    for top in range(0, m, _STRIP):
        bottom = min(top + _STRIP, m)
        strip = strips[filled : filled + (bottom - top) * bottom].reshape(bottom - top, bottom)
        np.dot(strip, columns[:bottom], product[top:bottom])
        filled += strip.size
    core = np.dot(scaled, scaled.T)
    through = np.dot(factor, product)
    trace = 0.0
    for a in range(rank):
        for b in range(rank):
            trace += core[a, b] * through[a, b]
    return -2.0 * trace
