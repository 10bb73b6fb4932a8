"""F tests on pseudobulk samples: the rows of one replicate at one value of the response, averaged.

A feature's observations are their means in the kernel's space, a dimensions × pseudobulk samples
array. Observations with few rows are noisier, so each gets a weight, and the weights differ from
feature to feature.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.compiled import ONE, compiled, helper
from eccf_cli.engine.single.spectral import add_weights, analyse, frequency_count, period_of, phases

# The columns of a table of sums, with weights scaled to average 1. UNPOOLED is the residual mean
# square where each level has its own variance, and UNPOOLED_DF its degrees of freedom.
TESTED, RESIDUAL, SQUARED, NOISE, UNPOOLED, UNPOOLED_DF = range(6)
N_SUMS = 6


class RowGrouping(NamedTuple):
    """How rows make pseudobulk samples, and how those make slopes if there are `owners`."""

    codes: Ints  # each row's pseudobulk sample
    sizes: Floats  # each pseudobulk sample's rows
    owners: Ints  # each pseudobulk sample's replicate
    slopes: Floats  # tested columns × means: what each mean adds to its replicate's slope
    fitted: Floats  # columns × means: the same for orthonormal columns of the replicate's own fit
    within_df: float  # What is left to estimate the variance of a row.


class ReplicateLayout(NamedTuple):
    """A model of *units*, which are the pseudobulk samples or the replicates' slopes.

    The reduced model has a mean for each block, and the first `n_reduced` of the `columns`.
    """

    rows: RowGrouping
    sizes: Floats  # a unit's sampling variance is a row's over this
    blocks: Ints  # each unit's, or −1 where there is no such mean
    columns: Floats  # independent columns × units: the reduced model's, the tested, any others
    n_reduced: int
    n_tested: int
    n_settled: int  # the columns to remove before the variance between units is estimated
    residual_shares: Floats  # the diagonal of the residual projection after those
    # The same after all the columns, and how far chance can swell the mean square that is left.
    final_shares: Floats
    swelling: float
    levels: Ints  # each unit's, where levels may differ in variance
    level_shares: Floats  # 2 × levels: of the test's variance; and the residual degrees of freedom


@helper
def _remove(
    rows: Floats,
    signs: Floats,
    weights: Floats,
    layout: ReplicateLayout,
    count: int,
    lost: Floats,
    work: Floats,
) -> None:
    """Replace `rows` by their weighted residuals from the blocks and the first `count` columns.

    `lost` gets the sum of squares that each column takes. `work` has a row for each column.
    """
    size = weights.size
    has_blocks = layout.blocks[0] >= 0
    totals = np.zeros(size)
    means = np.zeros(size)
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
            lost[k] = 0.0
            inverse = 1.0 / np.sqrt(dot(row, row))
            for u in range(size):
                row[u] *= inverse


@helper
def _sums_of_means(
    means: Floats, within: float, ratio: float, layout: ReplicateLayout, out: Floats
) -> None:
    """`within` is the sum of squares of the rows about their means. Overwrites `means`."""
    rows = layout.rows
    dimensions = means.shape[0]
    count = max(1, layout.rows.slopes.shape[0])
    if rows.owners.size:
        slopes = np.zeros((dimensions * count, layout.sizes.size))
        loads = np.empty(rows.owners.size)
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
    noise = count * max(within, 0.0) / rows.within_df if rows.within_df > 0 else 0.0
    _sums(means, np.ones(means.shape[0]), noise, ratio, layout, out)


@helper
def _weigh(
    means: Floats, signs: Floats, noise: float, ratio: float, layout: ReplicateLayout
) -> Floats:
    """Return the units' weights with a mean of 1, or none if nothing varies.

    The variance between units is `ratio` times that of a row, unless the residuals show that it
    must be more. With a `ratio` of NaN, it is estimated from these means alone.
    """
    size = means.shape[1]
    count = layout.columns.shape[0]
    work = np.empty((count, size))
    lost = np.empty(count)
    weights = np.ones(size)
    left = means.copy()
    _remove(left, signs, weights, layout, layout.n_settled, lost, work)
    spread = _signed_squares(left, signs)
    whole = _signed_squares(means, np.ones(signs.size))
    if spread <= 1e-20 * whole and (layout.n_settled == layout.n_reduced or whole == 0.0):
        return np.empty(0)
    shares = layout.residual_shares
    least = 1e-30 * whole
    if ratio >= 0.0 and noise > 0.0:
        _remove(left, signs, weights, layout, count, lost, work)
        spread = _signed_squares(left, signs) / layout.swelling
        shares = layout.final_shares
        least = max(least, ratio * noise)
    degrees = total = 0.0
    for u in range(size):
        spread -= noise * shares[u] / layout.sizes[u]
        degrees += shares[u]
    for u in range(size):
        weights[u] = 1.0 / (max(spread / degrees, least) + noise / layout.sizes[u])
        total += weights[u]
    for u in range(size):
        weights[u] *= size / total
    return weights


@helper
def _signed_squares(rows: Floats, signs: Floats) -> float:
    total = 0.0
    for k in range(rows.shape[0]):
        total += signs[k] * dot(rows[k], rows[k])
    return total


@helper
def _sums(
    means: Floats, signs: Floats, noise: float, ratio: float, layout: ReplicateLayout, out: Floats
) -> None:
    """Add one feature's weighted sums of squares for the F test to `out`.

    `means` holds the units' coordinates, as dimensions × units. A distance that is not Euclidean
    has dimensions whose squares are subtracted, and their `signs` are −1.
    """
    dimensions, size = means.shape
    count = layout.columns.shape[0]
    work = np.empty((count, size))
    lost = np.empty(count)
    weights = _weigh(means, signs, noise, ratio, layout)
    if not weights.size:
        return
    for u in range(size):
        out[NOISE] += weights[u] * noise / layout.sizes[u] / size

    _remove(means, signs, weights, layout, count, lost, work)
    for c in range(layout.n_reduced, layout.n_reduced + layout.n_tested):
        out[TESTED] += lost[c]
    by_level = np.zeros(layout.level_shares.shape[1])
    error = 0.0
    for k in range(dimensions):
        for u in range(size):
            by_level[layout.levels[u]] += signs[k] * means[k, u] ** 2
    for level in range(by_level.size):
        part = layout.level_shares[0, level] * by_level[level] / layout.level_shares[1, level]
        out[RESIDUAL], out[UNPOOLED] = out[RESIDUAL] + by_level[level], out[UNPOOLED] + part
        error += part * part / layout.level_shares[1, level]
    out[UNPOOLED_DF] = out[UNPOOLED] ** 2 / error if error > 0.0 else 1.0
    if dimensions > size and signs.min() > 0.0:  # either Gram matrix has the same norm
        means = np.ascontiguousarray(means.T)
    for k in range(means.shape[0]):
        out[SQUARED] += dot(means[k], means[k]) ** 2
        for other in range(k):
            out[SQUARED] += 2.0 * signs[k] * signs[other] * dot(means[k], means[other]) ** 2


@compiled
def embedded_sums(
    means: Floats, signs: Floats, noise: float, ratio: float, layout: ReplicateLayout
) -> tuple[Floats, Floats]:
    """Return the F test's sums of squares, and each unit's weight, under any kernel.

    `means` holds the units' coordinates in the kernel's space, as dimensions × units.
    """
    out = np.zeros(N_SUMS)
    weights = _weigh(means, signs, noise, ratio, layout)
    _sums(means.copy(), signs, noise, ratio, layout, out)
    return out, weights


@compiled
def gaussian_sums(batch: Batch, scales: Floats, ratios: Floats, layout: ReplicateLayout) -> Floats:
    """Features × sums under the Gaussian kernel, whose dimensions are spectral waves."""
    most = longest(batch.n_entries)
    size = layout.rows.sizes.size
    out = np.zeros((scales.size, N_SUMS))
    work = np.empty((5, most))
    bounds = np.empty(size + 2, np.int64)
    grouped = work[0]
    cos = work[1]
    sin = work[2]
    re = work[3]
    im = work[4]
    for f in range(scales.size):
        (sample, value) = entries(batch, f)
        atom = atoms(batch, f)[0]
        group_by_level(sample, value, layout.rows.codes, bounds, grouped)
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, grouped[: value.size], cos, sin)
        for i in range(value.size):
            re[i] = 1.0
            im[i] = 0.0
        weights = np.zeros(frequency_count(period, ONE))
        add_weights(period, ONE, 1.0, weights)
        means = np.zeros((2 * weights.size, size))
        waves = np.empty(2 * weights.size)
        within = 0.0
        for u in range(size):
            a = bounds[u]
            b = bounds[u + 1]
            if a == b:
                continue
            analyse(cos[a:b], sin[a:b], re[a:b], im[a:b], waves)
            for k in range(waves.size):
                wave = waves[k] - (b - a) * (1 - k % 2)  # from the anchor
                means[k, u] = wave * np.sqrt(weights[k // 2]) / layout.rows.sizes[u]
                within -= weights[k // 2] * wave * (2.0 * (1 - k % 2) + wave / layout.rows.sizes[u])
        _sums_of_means(means, within, ratios[f], layout, out[f])
    return out


@compiled
def linear_sums(batch: Batch, scales: Floats, ratios: Floats, layout: ReplicateLayout) -> Floats:
    """Features × sums under the linear kernel, with values in units of `scales`."""
    out = np.zeros((scales.size, N_SUMS))
    means = np.empty((1, layout.rows.sizes.size))
    for f in range(scales.size):
        (sample, value) = entries(batch, f)
        anchor = atoms(batch, f)[0][batch.anchor[f]]
        means[:] = 0.0
        within = 0.0
        for i in range(value.size):
            gap = (value[i] - anchor) / scales[f]
            means[0, layout.rows.codes[sample[i]]] += gap
            within += gap * gap
        for u in range(layout.rows.sizes.size):
            within -= means[0, u] ** 2 / layout.rows.sizes[u]
            means[0, u] /= layout.rows.sizes[u]
        _sums_of_means(means, within, ratios[f], layout, out[f])
    return out


@compiled
def log_chances(batch: Batch, codes: Ints, sizes: Floats) -> Floats:
    """For each feature, of the chance that each of its entries falls in the level that it has."""
    out = np.zeros(batch.start.size)
    taken = np.empty(sizes.size)
    for f in range(out.size):
        sample = entries(batch, f)[0]
        taken[:] = 0.0
        for i in range(sample.size):
            level = codes[sample[i]]
            out[f] += np.log((sizes[level] - taken[level]) / (codes.size - i))
            taken[level] += 1.0
            if out[f] < -700.0:
                break
    return out
