"""Permutation p-values against groups, from the table of a feature's kinds by the levels.

With x_l the counts of each kind in level l, and c those in all, n·⟨K, W⟩ is
Σ_l x_lᵀA·x_l/n_l − cᵀAc/n. A table's probability is multivariate hypergeometric.

Both kinds of p-value take features × levels of `sizes`, and each feature's ⟨K, W⟩.
"""

import math

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.basics.lowrank import N_SPREAD
from eccf_cli.engine.compiled import compiled, helper
from eccf_cli.engine.exact.patterns import Patterns

_TIE = 1e-8
_BINNED_TIE = 0.01
_NEGLIGIBLE = 1e-3


@helper
def _log_choose(log_factorials: Floats, n: int, k: int) -> float:
    return log_factorials[n] - log_factorials[k] - log_factorials[n - k]


@helper
def _kinds_and_form(gram: Floats, counts: Ints) -> tuple[int, int, float]:
    """The number of kinds, the number of samples that they cover, and cᵀAc."""
    kinds = 0
    m = 0
    form = 0.0
    for a in range(counts.size):
        kinds = kinds + (counts[a] > 0)
        m = m + counts[a]
        for b in range(counts.size):
            form += counts[a] * counts[b] * gram[a, b]
    return kinds, m, form


@compiled
def counted_tails(
    patterns: Patterns, sizes: Ints, statistics: Floats, log_factorials: Floats
) -> Floats:
    """The exact p-values, by a depth-first walk over the cells of every table."""
    out = np.zeros(statistics.size)
    levels = sizes.shape[1]
    cells = patterns.counts.shape[1] * levels
    table = np.zeros(cells, np.int64)
    most = np.zeros(cells, np.int64)
    left = np.zeros(cells + 1, np.int64)
    later = np.zeros(cells, np.int64)
    value = np.zeros(cells + 1)
    log_ways = np.zeros(cells + 1)
    cross = np.zeros(cells)
    room = np.empty(levels, np.int64)
    for f in range(out.size):
        gram = patterns.grams[f]
        counts = patterns.counts[f]
        n = 0
        for level in range(levels):
            room[level] = sizes[f, level]
            n = n + sizes[f, level]
        kinds, m, form = _kinds_and_form(gram, counts)
        bar = (n * statistics[f] + form / n) * (1.0 - _TIE)
        log_ways[0] = log_factorials[n - m] - log_factorials[n]
        for a in range(kinds):
            log_ways[0] += log_factorials[counts[a]]
        cell = 0
        a = 0
        level = 0
        is_new = True
        while cell >= 0:
            if is_new:  # start this cell at the least that leaves room for the rest of its kind
                if level == 0:
                    left[cell] = counts[a]
                    later[cell] = -room[0]
                    for other in range(levels):
                        later[cell] += room[other]
                else:
                    later[cell] = later[cell - 1] - room[level]
                cross[cell] = 0.0
                for b in range(a):
                    cross[cell] += 2.0 * gram[a, b] * table[b * levels + level]
                x = max(0, left[cell] - later[cell])
                most[cell] = min(left[cell], room[level])
            else:
                room[level] += table[cell]
                x = table[cell] + 1
            is_new = False
            if x > most[cell]:
                cell = cell - 1
                level = level - 1
                if level < 0:
                    a = a - 1
                    level = levels - 1
                continue
            gain = x * (x * gram[a, a] + cross[cell]) / max(sizes[f, level], 1)
            value[cell + 1] = value[cell] + gain
            log_ways[cell + 1] = log_ways[cell] + _log_choose(log_factorials, room[level], x)
            table[cell] = x
            left[cell + 1] = left[cell] - x
            room[level] -= x
            if cell + 1 < kinds * levels:
                cell = cell + 1
                level = level + 1
                is_new = True
                if level == levels:
                    a = a + 1
                    level = 0
            elif value[cell + 1] >= bar:
                out[f] += math.exp(log_ways[cell + 1])
    return out


@helper
def _gamma_tail(x: float, first: float, second: float, third: float) -> float:
    """Above x, of the Pearson type III curve with these cumulants (Lugannani and Rice 1980)."""
    if second <= 1e-18 * first * first:
        return 1.0 if first >= x else 0.0
    z = (x - first) / math.sqrt(second)
    skewness = min(max(third / (second * math.sqrt(second)), 0.01), 2.9)
    root = 2.0 / skewness
    ratio = z / root
    if ratio <= -0.99:
        return 1.0
    if abs(ratio) < 1e-4:
        return 0.5 * math.erfc(z * math.sqrt(0.5))
    w = math.copysign(root * math.sqrt(2.0 * (ratio - math.log1p(ratio))), z)
    correction = math.exp(-0.5 * w * w) / math.sqrt(2.0 * math.pi) * (1.0 / z - 1.0 / w)
    return min(max(0.5 * math.erfc(w * math.sqrt(0.5)) + correction, 0.0), 1.0)


@helper
def _spread(gram: Floats, counts: Ints, kinds: int, m: int, out: Floats) -> None:
    """With φ the kinds in the kernel's space, μ their mean and C their covariance, `out` gets
    μᵀμ, μᵀCμ, μᵀC²μ, tr C, tr C², tr C³ and the third moment of μᵀφ."""
    along = np.zeros(kinds)
    roots = np.empty(kinds)
    centred = np.empty((kinds, kinds))
    out[:] = 0.0
    for a in range(kinds):
        roots[a] = math.sqrt(counts[a] / m)
        for b in range(kinds):
            along[a] += gram[a, b] * counts[b]
        along[a] /= m
        out[0] += along[a] * counts[a] / m
    for a in range(kinds):
        for b in range(kinds):
            centred[a, b] = (gram[a, b] - along[a] - along[b] + out[0]) * roots[a] * roots[b]
    for a in range(kinds):
        out[6] += counts[a] / m * (along[a] - out[0]) ** 3
        along[a] = (along[a] - out[0]) * roots[a]
    for a in range(kinds):
        out[1], out[3] = out[1] + along[a] * along[a], out[3] + centred[a, a]
        for b in range(a + 1):
            product = 0.0
            entry = (1.0 + (b < a)) * centred[a, b]
            for c in range(kinds):
                product += centred[a, c] * centred[b, c]
            out[2] += along[a] * entry * along[b]
            out[4] += entry * centred[a, b]
            out[5] += entry * product


@helper
def _chance(spread: Floats, share: float, degrees: float) -> tuple[float, float, float]:
    """The cumulants of n·⟨K, W⟩ in the limit, if this share of the samples is off the anchor."""
    a0 = spread[0]
    a1 = spread[1]
    a2 = spread[2]
    t1 = spread[3]
    t2 = spread[4]
    t3 = spread[5]
    r = share
    b = share * (1.0 - share)
    second = r * r * t2 + 2.0 * r * b * a1 + (b * a0) ** 2
    third = r**3 * t3 + 3.0 * r * b * (r * a2 + b * a0 * a1) + (b * a0) ** 3
    return degrees * (r * t1 + b * a0), 2.0 * degrees * second, 8.0 * degrees * third


@helper
def _given_count(
    spread: Floats, n: int, m: int, size: int, k: int, levels: int, bar: float
) -> float:
    """The chance of reaching `bar`, given that k of the m samples lie in a level of this size."""
    unit = n / (size * (n - size))
    gap = k - m * size / n
    f = k * (m - k) / (m - 1.0)
    first, second, third = _chance(spread, (m - k) / (n - size), levels - 2.0)
    first += unit * (gap * gap * spread[0] + f * spread[3])
    second += unit**2 * f * (4.0 * gap * gap * spread[1] + 2.0 * f * spread[4])
    lopsided = 8.0 * gap**3 * spread[6] * (m - 2.0 * k) / max(m - 2.0, 1.0)
    third += unit**3 * f * (f * (24.0 * gap * gap * spread[2] + 8.0 * f * spread[5]) + lopsided)
    return _gamma_tail(bar, first, second, third)


@helper
def _over_counts(
    spread: Floats, n: int, m: int, size: int, levels: int, bar: float, log_factorials: Floats
) -> float:
    """The sum over the count in one level, outwards from its mean until the terms vanish."""
    mean = m * size / n
    stride = max(1, int(0.2 * math.sqrt(mean * (1.0 - m / n) * (1.0 - size / n))))
    total = 0.0
    everything = _log_choose(log_factorials, n, m)
    for k, step in ((int(mean), stride), (int(mean) - stride, -stride)):
        while max(0, m + size - n) <= k <= min(m, size):
            ways = _log_choose(log_factorials, size, k)
            chance = math.exp(ways + _log_choose(log_factorials, n - size, m - k) - everything)
            if chance <= _NEGLIGIBLE * total:
                break
            total += chance * _given_count(spread, n, m, size, k, levels, bar)
            k += step
    return stride * total


@compiled
def spreads_of(patterns: Patterns) -> Floats:
    """Features × the figures of `_spread`."""
    out = np.empty((len(patterns.counts), N_SPREAD))
    for f in range(len(out)):
        kinds, m, _ = _kinds_and_form(patterns.grams[f], patterns.counts[f])
        _spread(patterns.grams[f], patterns.counts[f], kinds, m, out[f])
    return out


@compiled
def conditioned_tails(
    spreads: Floats,
    non_modal: Ints,
    is_exact: Bools,
    sizes: Ints,
    statistics: Floats,
    log_factorials: Floats,
    pearson_p: Floats,
) -> Floats:
    """P-values where the tables are too many, or the `pearson_p` if that is larger.

    Pearson III fails because the count in a small level has a long, stepped tail. So each level in
    turn has that count summed exactly, with that approximation only for what is left. What each
    level adds to the large-sample p-value is added up.
    """
    out = np.empty(statistics.size)
    for f in range(out.size):
        spread = spreads[f]
        m = non_modal[f]
        n = 0
        levels = 0
        for size in sizes[f]:
            n = n + size
            levels = levels + (size > 0)
        bar = n * statistics[f] * (1.0 - (_TIE if is_exact[f] else _BINNED_TIE))
        first, second, third = _chance(spread, m / n, levels - 1.0)
        limit = _gamma_tail(bar, first, second, third)
        excess = 0.0
        for size in sizes[f]:
            if size > 0:
                given_counts = _over_counts(spread, n, m, size, levels, bar, log_factorials)
                excess += given_counts - limit
                if levels == 2:  # the second level's count follows from the first's
                    break
        summed = excess + min(limit, pearson_p[f])
        out[f] = min(1.0, max(pearson_p[f], summed))
    return out
