"""Many levels against one reference, under a Gaussian kernel with one bandwidth for a feature.

Measured from 0, the kernel is φ(x)·φ(y) for a short vector φ. All that a test needs is then a sum
of products of φ's parts over the samples that are not 0. So the reference is summed once, and a
comparison costs only its level's samples. φ comes from a grid over the reference's values, so no
level depends on another.

Every array of sums has the levels along its last axis, so that the loops over them vectorise.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, longest
from eccf_cli.engine.basics.elementary import one_minus_exp_neg
from eccf_cli.engine.basics.lowrank import N_SPREAD, N_TERMS, S2, S3, T2, T3, B, R, T, U, eliminate
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.compiled import ZERO, compiled, helper

# The rows of a result: the terms, the statistic, and what `tables.conditioned_tails` takes.
INNER = N_TERMS
SPREAD = N_TERMS + 1

_STEP = 0.125
_MARGIN = 1.0
_MOST_POINTS = 200  # of the grid, in bandwidths
_MOST_RANK = 48
# What φ may leave out: on the grid, and of a pair's trace. The skewness needs only a rough φ.
_ON_GRID = 1e-8
_OF_PAIR = 2e-7
_ROUGH_ON_GRID = 1e-4
_ROUGH_OF_PAIR = 1e-3


class _Layout(NamedTuple):
    """The reference's entries; then every level's first entry, every level's second, and so on.

    Levels are in falling order of their entries, so stretch k covers the first few of them.
    """

    bounds: Ints  # of the stretches. The reference ends where the first begins.
    places: Ints  # each level's, in that order
    counts: Floats  # the entries of each place, with the reference's


class _Sums(NamedTuple):
    """Over each pair of a level and the reference. q is |φ|²."""

    first: Floats  # φ
    second: Floats  # φφᵀ, its lower triangle
    weighted: Floats  # qφ
    norms: Floats  # q, q² and q³
    q: Floats  # of each entry


@helper
def _arrange(sample: Ints, value: Floats, codes: Ints, levels: int, out: Floats) -> _Layout:
    counts = np.zeros(levels + 1, np.int64)
    places = np.empty(levels, np.int64)
    for i in range(sample.size):
        counts[codes[sample[i]]] += 1
    most = longest(counts[:levels])
    ahead = np.zeros(most + 1, np.int64)
    bounds = np.empty(most + 1, np.int64)
    for level in range(levels):
        for k in range(counts[level]):
            ahead[k] += 1  # the levels with more than k entries
    bounds[0] = counts[levels]
    totals = np.empty(levels)
    for k in range(most):
        bounds[k + 1] = bounds[k] + ahead[k]
    for level in range(levels):
        places[level] = ahead[counts[level]]
        ahead[counts[level]] += 1
        totals[places[level]] = counts[level] + bounds[0]
        counts[level] = 0
    counts[levels] = 0
    for i in range(sample.size):
        level = codes[sample[i]]
        out[counts[level] if level == levels else bounds[counts[level]] + places[level]] = value[i]
        counts[level] += 1
    return _Layout(bounds, places, totals)


@helper
def _sum(a: Floats, b: Floats, bounds: Ints, out: Floats) -> None:
    """Of a·b over each pair."""
    shared = 0.0
    for i in range(bounds[0]):
        shared += a[i] * b[i]
    for place in range(out.size):
        out[place] = shared
    for k in range(bounds.size - 1):
        first = np.uint64(bounds[k])
        for place in range(bounds[k + 1] - bounds[k]):
            out[place] += a[first + np.uint64(place)] * b[first + np.uint64(place)]


@helper
def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = a[i] * b[i]


@helper
def _grid(atom: Floats, tally: Floats, scale: float, x: Floats, mass: Floats) -> int:
    """Fill in points around the reference's values and how many lie at each. Gives their number."""
    low = atom[0] / scale - _MARGIN
    low = max(low, 0.0) if atom[0] >= 0.0 else low
    span = (atom[-1] / scale + _MARGIN - low) / _STEP
    if not span < _MOST_POINTS - 1:
        return 0
    size = int(span) + 2
    for j in range(size):
        x[j] = low + j * _STEP
        mass[j] = 1e-3
    for a in range(atom.size):
        mass[int((atom[a] / scale - low) / _STEP + 0.5)] += tally[a]
    return size


@helper
def _factor(x: Floats, mass: Floats, rows: Floats, work: Floats) -> tuple[int, int]:
    """φ of the grid, which is the last of x, and of the rest. Gives the full and the rough rank.

    `work` gets what each of the two leaves out of |φ|².
    """
    left = work[0, : x.size]
    rough = work[1, : x.size]
    to_zero = work[2]
    for i in range(x.size):
        to_zero[i] = one_minus_exp_neg(x[i] * x[i])
        left[i] = 2.0 * to_zero[i]
    first = x.size - mass.size
    few = ZERO
    total = dot(mass, left[first:])
    for k in range(_MOST_RANK + 1):
        largest = 0.0
        best = 0.0
        pivot = first
        for j in range(first, x.size):
            largest = max(largest, left[j])
        if few == 0 and (largest <= _ON_GRID or dot(mass, left[first:]) <= _ROUGH_ON_GRID * total):
            few = k
            for i in range(x.size):
                rough[i] = left[i]
        if largest <= _ON_GRID:
            return k, few
        if k == _MOST_RANK:
            break
        for j in range(first, x.size):  # a pivot far below the largest would magnify rounding
            if left[j] > 0.02 * largest and mass[j - first] * left[j] > best:
                best = mass[j - first] * left[j]
                pivot = j
        column = rows[k]
        origin = x[pivot]
        offset = to_zero[pivot]
        for i in range(x.size):
            column[i] = to_zero[i] + offset - one_minus_exp_neg((x[i] - origin) ** 2)
        eliminate(rows, k, pivot, left)
    return ZERO, ZERO


@helper
def _sums_of(rows: Floats, ones: Floats, bounds: Ints, levels: int) -> _Sums:
    rank = len(rows)
    q = np.zeros(ones.size)
    square = np.empty(ones.size)
    first = np.empty((rank, levels))
    weighted = np.empty((rank, levels))
    second = np.empty((rank, rank, levels))
    norms = np.empty((3, levels))
    for a in range(rank):
        for i in range(q.size):
            q[i] += rows[a, i] * rows[a, i]
    for a in range(rank):
        _sum(rows[a], ones, bounds, first[a])
        _sum(rows[a], q, bounds, weighted[a])
        for b in range(a + 1):
            _sum(rows[a], rows[b], bounds, second[a, b])
    _multiply(q, q, square)
    _sum(q, ones, bounds, norms[0])
    _sum(q, q, bounds, norms[1])
    _sum(q, square, bounds, norms[2])
    return _Sums(first, second, weighted, norms, q)


@helper
def _centred(sums: _Sums, n: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The mean μ, the scatter C = Σ (φ − μ)(φ − μ)ᵀ, and Cμ; and |μ|², μᵀCμ, |Cμ|² and tr C²."""
    rank = len(sums.first)
    first = sums.first
    second = sums.second
    mean = np.empty(first.shape)
    scatter = np.empty(second.shape)
    along = np.zeros(first.shape)
    sizes = np.zeros((4, n.size))
    for a in range(rank):
        for i in range(n.size):
            mean[a, i] = first[a, i] / n[i]
        for b in range(a + 1):
            for i in range(n.size):
                scatter[a, b, i] = second[a, b, i] - first[a, i] * mean[b, i]
    for a in range(rank):
        for b in range(rank):
            entry = scatter[max(a, b), min(a, b)]
            for i in range(n.size):
                along[a, i] += entry[i] * mean[b, i]
            for i in range(n.size * (b <= a)):
                sizes[3, i] += (1.0 + (b < a)) * entry[i] * entry[i]
        for i in range(n.size):
            sizes[0, i] += mean[a, i] * mean[a, i]
            sizes[1, i] += mean[a, i] * along[a, i]
            sizes[2, i] += along[a, i] * along[a, i]
    return mean, scatter, along, sizes


@helper
def _add_cubic(
    raw: Floats, a: int, b: int, c: int, mean: Floats, scatter: Floats, n: Floats, out: Floats
) -> None:
    """From Σ φₐφ_bφ_c, with a ≥ b ≥ c, and Z the centred sums of such products:
    add to |Z|², Z(μ, μ, μ), Z(μ, C) and tr C³."""
    ways = 1.0 if a == c else 3.0 if b in (a, c) else 6.0
    x = mean[a]
    y = mean[b]
    z = mean[c]
    yz = scatter[b, c]
    xz = scatter[a, c]
    xy = scatter[a, b]
    size = n.size
    mixed = out[4]
    cubed = out[5]
    central = out[6]
    for i in range(size):
        mixed[i] = x[i] * yz[i] + y[i] * xz[i] + z[i] * xy[i]
    for i in range(size):
        cubed[i] = x[i] * y[i] * z[i]
    for i in range(size):
        central[i] = raw[i] - mixed[i] - n[i] * cubed[i]
    for row, times, left, right in (
        (out[0], ways, central, central),
        (out[1], ways, central, cubed),
        (out[2], ways / 3.0, central, mixed),
    ):
        for i in range(size):
            row[i] += times * left[i] * right[i]
    for i in range(size):
        out[3, i] += ways * yz[i] * xz[i] * xy[i]


@helper
def _quadratic_terms(
    rows: Floats, sums: _Sums, layout: _Layout, n: Floats, reference: float, out: Floats
) -> None:
    """With `n` and `out` by place. `reference` is its size."""
    mean, _, _, sizes = _centred(sums, n)
    m = layout.counts
    gaps = np.zeros(n.size)
    along = np.zeros(n.size)
    for a in range(len(rows)):
        middle = rows[a, : layout.bounds[0]].sum() / reference
        for i in range(n.size):
            gaps[i] += (mean[a, i] - middle) ** 2
            along[i] += mean[a, i] * sums.weighted[a, i]
    of_entries = _centred(sums, np.maximum(m, 1.0))[3]
    for i in range(n.size):
        q = sums.norms[0, i]
        square = sizes[0, i]
        size = max(m[i], 1.0)
        out[INNER, i] = gaps[i] * reference / (n[i] - reference)
        out[T, i] = q - n[i] * square
        out[T2, i] = sizes[3, i]
        out[S2, i] = sums.norms[1, i] + square * (2.0 * q + n[i] * square)
        out[S2, i] += 4.0 * (sizes[1, i] - along[i])
        out[SPREAD, i] = of_entries[0, i]
        out[SPREAD + 1, i] = of_entries[1, i] / size
        out[SPREAD + 2, i] = of_entries[2, i] / size**2
        out[SPREAD + 3, i] = q / size
        out[SPREAD + 3, i] -= of_entries[0, i]
        out[SPREAD + 4, i] = of_entries[3, i] / size**2


@helper
def _cubic_terms(rows: Floats, sums: _Sums, layout: _Layout, n: Floats, out: Floats) -> None:
    """A diagonal entry is g − 2μ·(φ − μ), with g = q − |μ|². The terms expand in those two."""
    m = np.maximum(layout.counts, 1.0)
    bounds = layout.bounds
    q = sums.q
    norms = sums.norms
    (mean, scatter, along, sizes) = _centred(sums, n)
    of_entries = _centred(sums, m)
    cubic = np.zeros((7, n.size))
    cubic_of_entries = np.zeros((7, n.size))
    raw = np.empty(n.size)
    product = np.empty(q.size)
    h = np.empty(mean.shape)
    s3 = out[S3]
    r = out[R]
    squares = sizes[0]
    for a in range(len(rows)):
        _multiply(rows[a], q, product)
        _sum(product, q, bounds, raw)
        for i in range(n.size):
            h[a, i] = sums.weighted[a, i] - mean[a, i] * norms[0, i]  # Σ g·(φ − μ)
            out[B, i] += (h[a, i] - 2.0 * along[a, i]) ** 2
            s3[i] -= (
                6.0 * mean[a, i] * (raw[i] - mean[a, i] * norms[1, i] - 2 * squares[i] * h[a, i])
            )
        for b in range(a + 1):
            _multiply(rows[a], rows[b], product)
            _sum(product, q, bounds, raw)
            x = mean[a]
            y = mean[b]
            entry = scatter[a, b]
            ways = 1.0 + (b < a)
            for i in range(n.size):  # Σ g·(φ − μ)(φ − μ)ᵀ
                raw[i] -= (
                    x[i] * (h[b, i] + norms[0, i] * y[i]) + h[a, i] * y[i] + squares[i] * entry[i]
                )
            for i in range(n.size):
                s3[i] += 12.0 * ways * raw[i] * x[i] * y[i]
            for i in range(n.size):
                r[i] += ways * raw[i] * entry[i]
            for c in range(b + 1):
                _sum(product, rows[c], bounds, raw)
                _add_cubic(raw, a, b, c, mean, scatter, n, cubic)
                _add_cubic(raw, a, b, c, of_entries[0], of_entries[1], m, cubic_of_entries)
    for i in range(n.size):
        s3[i] += norms[2, i] - 3.0 * squares[i] * (norms[1, i] - squares[i] * norms[0, i])
        s3[i] -= n[i] * squares[i] ** 3 + 8.0 * cubic[1, i]
        r[i] -= 2.0 * cubic[2, i]
        out[U, i] = cubic[0, i]
        out[T3, i] = cubic[3, i]
        out[SPREAD + 5, i] = cubic_of_entries[3, i] / m[i] ** 3
        out[SPREAD + 6, i] = cubic_of_entries[1, i] / m[i]


@compiled
def against_reference(
    pointers: Ints,
    samples: Ints,
    values: Floats,
    codes: Ints,
    sizes: Floats,
    reference: Batch,
    scales: Floats,
) -> Floats:
    """Rows × features × levels, for a CSR matrix. The reference is the last of the `sizes`.

    A result is all 0 where φ does not fit a level's values, or a feature has no scale.
    """
    levels = sizes.size - 1
    most = _MOST_POINTS
    for f in range(scales.size):
        most = max(most, pointers[f + 1] - pointers[f] + _MOST_POINTS)
    out = np.zeros((SPREAD + N_SPREAD, scales.size, levels))
    n = np.empty(levels)
    rows = np.empty((_MOST_RANK, most))
    work = np.empty((3, most))
    mass = np.empty(_MOST_POINTS)
    x = np.empty(most)
    ones = np.ones(most)
    lost = np.empty((2, levels))
    for f in range(scales.size):
        (atom, tally) = atoms(reference, f)
        first = pointers[f]
        last = pointers[f + 1]
        m = last - first
        points = _grid(atom, tally, scales[f], x[m:], mass) if scales[f] > 0.0 else 0
        if points == 0:
            continue
        layout = _arrange(samples[first:last], values[first:last], codes, levels, x)
        for i in range(m):
            x[i] /= scales[f]
        rank, few = _factor(x[: m + points], mass[:points], rows, work)
        if rank == 0:
            continue
        found = np.zeros((len(out), levels))
        for level in range(levels):
            n[layout.places[level]] = sizes[level] + sizes[levels]
        sums = _sums_of(rows[:rank], ones[:m], layout.bounds, levels)
        _quadratic_terms(rows[:rank], sums, layout, n, sizes[levels], found)
        sums = _sums_of(rows[:few], ones[:m], layout.bounds, levels)
        _cubic_terms(rows[:few], sums, layout, n, found)
        _sum(work[0], ones, layout.bounds, lost[0])
        _sum(work[1], ones, layout.bounds, lost[1])
        for level in range(levels):
            i = layout.places[level]
            if lost[0, i] < _OF_PAIR * found[T, i] and lost[1, i] < _ROUGH_OF_PAIR * found[T, i]:
                for row in range(len(out)):
                    out[row, f, level] = found[row, i]
    return out
