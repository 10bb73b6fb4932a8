"""F tests on *points*: the rows of one replicate at one value of the response, averaged.

A feature's points are their means in the kernel's space, a dimensions × points array. Points with
few rows are noisier, so each gets a weight, and the weights differ from feature to feature.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.compiled import ONE, compiled, helper
from eccf_cli.engine.single.spectral import add_weights, analyse, frequency_count, period_of, phases

# The columns of a table of sums, with weights scaled to average 1. UNPOOLED is the residual mean
# square where each level has its own variance, and FREEDOM its degrees of freedom.
TESTED, RESIDUAL, SQUARED, NOISE, UNPOOLED, FREEDOM = range(6)
N_SUMS = 6


class Rows(NamedTuple):
    """How rows make points; and, if there are `owners`, how a replicate's points make slopes."""

    codes: Ints  # each row's point
    sizes: Floats  # each point's rows
    owners: Ints  # each point's replicate
    slopes: Floats  # tested columns × points: what a point's mean adds to its replicate's slope
    fitted: Floats  # columns × points: the same for orthonormal columns of the replicate's own fit
    freedom: float  # that is left for the variance of a row


class Layout(NamedTuple):
    """A model of *units*, which are the points or the replicates' slopes.

    The reduced model has a mean for each block, and the first `n_reduced` of the `columns`.
    """

    rows: Rows
    sizes: Floats  # a unit's sampling variance is a row's over this
    blocks: Ints  # each unit's, or −1 where there is no such mean
    columns: Floats  # independent columns × units: the reduced model's, the tested, any others
    n_reduced: int
    n_tested: int
    n_settled: int  # the columns to remove before the variance between units is estimated
    residual_shares: Floats  # the diagonal of the residual projection after those
    levels: Ints  # each unit's, where levels may differ in variance
    level_shares: Floats  # 2 × levels: of the test's variance; and the residual degrees of freedom


@helper
def _remove(
    rows: Floats,
    signs: Floats,
    weights: Floats,
    layout: Layout,
    count: int,
    lost: Floats,
    work: Floats,
) -> None:
    """Replace `rows` by their weighted residuals from the blocks and the first `count` columns.

    `lost` gets the sum of squares that each column takes. `work` has a row for each column.
    """
    size, has_blocks = weights.size, layout.blocks[0] >= 0
    totals, means = np.zeros(size), np.zeros(size)
    for u in range(size):
        totals[layout.blocks[u]] += weights[u]
    for k in range(count + rows.shape[0]):
        row = work[k] if k < count else rows[k - count]
        means[:] = 0.0
        for u in range(size):
            if k < count:
                row[u] = layout.columns[k, u]
            means[layout.blocks[u]] += has_blocks * weights[u] * row[u] / totals[layout.blocks[u]]
        for u in range(size):
            row[u] = (row[u] - means[layout.blocks[u]]) * np.sqrt(weights[u])
        for c in range(min(k, count)):
            load = dot(row, work[c])
            lost[c] += signs[k - count] * load * load if k >= count else 0.0
            for u in range(size):
                row[u] -= load * work[c, u]
        if k < count:
            lost[k], inverse = 0.0, 1.0 / np.sqrt(dot(row, row))
            for u in range(size):
                row[u] *= inverse


@helper
def _sums_of_points(means: Floats, within: float, layout: Layout, out: Floats) -> None:
    """`within` is the sum of squares of the rows about their points. Overwrites `means`."""
    rows, dimensions, count = layout.rows, means.shape[0], max(1, layout.rows.slopes.shape[0])
    if rows.owners.size:
        slopes, loads = (
            np.zeros((dimensions * count, layout.sizes.size)),
            np.empty(rows.owners.size),
        )
        for k in range(dimensions):
            for c in range(rows.fitted.shape[0]):
                loads[:] = 0.0
                for u in range(rows.owners.size):
                    loads[rows.owners[u]] += rows.fitted[c, u] * means[k, u]
                within -= dot(loads, loads)
            for u in range(rows.owners.size):
                within += rows.sizes[u] * means[k, u] ** 2
                for c in range(count * (rows.owners[u] < layout.sizes.size)):
                    slopes[k * count + c, rows.owners[u]] += rows.slopes[c, u] * means[k, u]
        means = slopes
    noise = count * max(within, 0.0) / rows.freedom if rows.freedom > 0 else 0.0
    _sums(means, np.ones(means.shape[0]), noise, layout, out)


@helper
def _sums(means: Floats, signs: Floats, noise: float, layout: Layout, out: Floats) -> None:
    """Of dimensions × units. A dimension's sign is −1 where a distance is not Euclidean."""
    (dimensions, size), count = means.shape, layout.columns.shape[0]
    work, lost, weights = np.empty((count, size)), np.empty(count), np.ones(size)
    left = means.copy()
    _remove(left, signs, weights, layout, layout.n_settled, lost, work)
    spread = whole = degrees = total = 0.0
    for k in range(dimensions):
        spread, whole = spread + signs[k] * dot(left[k], left[k]), whole + dot(means[k], means[k])
    if spread <= 1e-20 * whole and (layout.n_settled == layout.n_reduced or whole == 0.0):
        return
    for u in range(size):
        spread -= noise * layout.residual_shares[u] / layout.sizes[u]
        degrees += layout.residual_shares[u]
    for u in range(size):
        weights[u] = 1.0 / (max(spread / degrees, 1e-30 * whole) + noise / layout.sizes[u])
        total += weights[u]
    for u in range(size):
        weights[u] *= size / total
        out[NOISE] += weights[u] * noise / layout.sizes[u] / size
    _remove(means, signs, weights, layout, count, lost, work)
    for c in range(layout.n_reduced, layout.n_reduced + layout.n_tested):
        out[TESTED] += lost[c]
    by_level, error = np.zeros(layout.level_shares.shape[1]), 0.0
    for k in range(dimensions):
        for u in range(size):
            by_level[layout.levels[u]] += signs[k] * means[k, u] ** 2
    for level in range(by_level.size):
        part = layout.level_shares[0, level] * by_level[level] / layout.level_shares[1, level]
        out[RESIDUAL], out[UNPOOLED] = out[RESIDUAL] + by_level[level], out[UNPOOLED] + part
        error += part * part / layout.level_shares[1, level]
    out[FREEDOM] = out[UNPOOLED] ** 2 / error if error > 0.0 else 1.0
    if dimensions > size and signs.min() > 0.0:  # either Gram matrix has the same norm
        means = np.ascontiguousarray(means.T)
    for k in range(means.shape[0]):
        out[SQUARED] += dot(means[k], means[k]) ** 2
        for other in range(k):
            out[SQUARED] += 2.0 * signs[k] * signs[other] * dot(means[k], means[other]) ** 2


@compiled
def embedded_sums(means: Floats, signs: Floats, noise: float, layout: Layout) -> Floats:
    """The sums of units that are given as dimensions × units, under any kernel."""
    out = np.zeros(N_SUMS)
    _sums(means, signs, noise, layout, out)
    return out


@compiled
def gaussian_sums(batch: Batch, scales: Floats, layout: Layout) -> Floats:
    """Features × sums under the Gaussian kernel, whose dimensions are spectral waves."""
    most, size = longest(batch.n_entries), layout.rows.sizes.size
    out, work, bounds = (
        np.zeros((scales.size, N_SUMS)),
        np.empty((5, most)),
        np.empty(size + 2, np.int64),
    )
    grouped, cos, sin, re, im = work[0], work[1], work[2], work[3], work[4]
    for f in range(scales.size):
        (sample, value), atom = entries(batch, f), atoms(batch, f)[0]
        group_by_level(sample, value, layout.rows.codes, bounds, grouped)
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, grouped[: value.size], cos, sin)
        for i in range(value.size):
            re[i], im[i] = 1.0, 0.0
        weights = np.zeros(frequency_count(period, ONE))
        add_weights(period, ONE, 1.0, weights)
        means, waves, within = np.zeros((2 * weights.size, size)), np.empty(2 * weights.size), 0.0
        for u in range(size):
            a, b = bounds[u], bounds[u + 1]
            if a == b:
                continue
            analyse(cos[a:b], sin[a:b], re[a:b], im[a:b], waves)
            for k in range(waves.size):
                wave = waves[k] - (b - a) * (1 - k % 2)  # from the anchor
                means[k, u] = wave * np.sqrt(weights[k // 2]) / layout.rows.sizes[u]
                within -= weights[k // 2] * wave * (2.0 * (1 - k % 2) + wave / layout.rows.sizes[u])
        _sums_of_points(means, within, layout, out[f])
    return out


@compiled
def linear_sums(batch: Batch, scales: Floats, layout: Layout) -> Floats:
    """Features × sums under the linear kernel, with values in units of `scales`."""
    out, means = np.zeros((scales.size, N_SUMS)), np.empty((1, layout.rows.sizes.size))
    for f in range(scales.size):
        (sample, value), anchor = entries(batch, f), atoms(batch, f)[0][batch.anchor[f]]
        means[:], within = 0.0, 0.0
        for i in range(value.size):
            gap = (value[i] - anchor) / scales[f]
            means[0, layout.rows.codes[sample[i]]] += gap
            within += gap * gap
        for u in range(layout.rows.sizes.size):
            within -= means[0, u] ** 2 / layout.rows.sizes[u]
            means[0, u] /= layout.rows.sizes[u]
        _sums_of_points(means, within, layout, out[f])
    return out


@compiled
def log_chances(batch: Batch, codes: Ints, sizes: Floats) -> Floats:
    """For each feature, of the chance that each of its entries falls in the level that it has."""
    out, taken = np.zeros(batch.start.size), np.empty(sizes.size)
    for f in range(out.size):
        sample, taken[:] = entries(batch, f)[0], 0.0
        for i in range(sample.size):
            level = codes[sample[i]]
            out[f] += np.log((sizes[level] - taken[level]) / (codes.size - i))
            taken[level] += 1.0
            if out[f] < -700.0:
                break
    return out
