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

# The columns of a table of sums, with weights scaled to average 1.
TESTED, RESIDUAL, SQUARED, NOISE = range(4)


class Layout(NamedTuple):
    """The reduced model has a mean for each block, and the first `n_reduced` of the `columns`."""

    codes: Ints  # each row's point
    sizes: Floats  # each point's rows
    blocks: Ints  # each point's replicate, if comparisons are within replicates; otherwise 0
    columns: Floats  # independent columns × points: the reduced model's, the tested, any others
    n_reduced: int
    n_tested: int
    residual_shares: Floats  # the diagonal of the reduced model's residual projection


@helper
def _remove(
    rows: Floats, weights: Floats, layout: Layout, count: int, lost: Floats, work: Floats
) -> None:
    """Replace `rows` by their weighted residuals from the blocks and the first `count` columns.

    `lost` gets the sum of squares that each column takes. `work` has a row for each column.
    """
    size = weights.size
    totals, means = np.zeros(size), np.empty(size)
    for u in range(size):
        totals[layout.blocks[u]] += weights[u]
    for k in range(count + rows.shape[0]):
        row = work[k] if k < count else rows[k - count]
        means[:] = 0.0
        for u in range(size):
            if k < count:
                row[u] = layout.columns[k, u]
            means[layout.blocks[u]] += weights[u] * row[u] / totals[layout.blocks[u]]
        for u in range(size):
            row[u] = (row[u] - means[layout.blocks[u]]) * np.sqrt(weights[u])
        for c in range(min(k, count)):
            load = dot(row, work[c])
            lost[c] += load * load if k >= count else 0.0
            for u in range(size):
                row[u] -= load * work[c, u]
        if k < count:
            lost[k], inverse = 0.0, 1.0 / np.sqrt(dot(row, row))
            for u in range(size):
                row[u] *= inverse


@helper
def _sums(means: Floats, within: float, layout: Layout, out: Floats) -> None:
    """`within` is the sum of squares of the rows about their points. Overwrites `means`."""
    (dimensions, size), count = means.shape, layout.columns.shape[0]
    work, lost, weights = np.empty((count, size)), np.empty(count), np.ones(size)
    rows = float(layout.codes.size)
    noise = max(within, 0.0) / (rows - size) if rows > size else 0.0
    left = means.copy()
    _remove(left, weights, layout, layout.n_reduced, lost, work)
    spread = whole = degrees = total = 0.0
    for k in range(dimensions):
        spread, whole = spread + dot(left[k], left[k]), whole + dot(means[k], means[k])
    if spread <= 1e-20 * whole:
        return
    for u in range(size):
        spread -= noise * layout.residual_shares[u] / layout.sizes[u]
        degrees += layout.residual_shares[u]
    for u in range(size):
        weights[u] = 1.0 / (max(spread / degrees, 0.0) + noise / layout.sizes[u])
        total += weights[u]
    for u in range(size):
        weights[u] *= size / total
        out[NOISE] += weights[u] * noise / layout.sizes[u] / size
    _remove(means, weights, layout, count, lost, work)
    for c in range(layout.n_reduced, layout.n_reduced + layout.n_tested):
        out[TESTED] += lost[c]
    if dimensions > size:  # either Gram matrix has the same trace and norm, so take the smaller
        means = np.ascontiguousarray(means.T)
    for k in range(means.shape[0]):
        norm = dot(means[k], means[k])
        out[RESIDUAL], out[SQUARED] = out[RESIDUAL] + norm, out[SQUARED] + norm * norm
        for other in range(k):
            out[SQUARED] += 2.0 * dot(means[k], means[other]) ** 2


@compiled
def gaussian_sums(batch: Batch, scales: Floats, layout: Layout) -> Floats:
    """Features × sums under the Gaussian kernel, whose dimensions are spectral waves."""
    most, size = longest(batch.n_entries), layout.sizes.size
    out, work, bounds = (
        np.zeros((scales.size, 4)),
        np.empty((5, most)),
        np.empty(size + 2, np.int64),
    )
    grouped, cos, sin, re, im = work[0], work[1], work[2], work[3], work[4]
    for f in range(scales.size):
        (sample, value), atom = entries(batch, f), atoms(batch, f)[0]
        group_by_level(sample, value, layout.codes, bounds, grouped)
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
                means[k, u] = wave * np.sqrt(weights[k // 2]) / layout.sizes[u]
                within -= weights[k // 2] * wave * (2.0 * (1 - k % 2) + wave / layout.sizes[u])
        _sums(means, within, layout, out[f])
    return out


@compiled
def linear_sums(batch: Batch, scales: Floats, layout: Layout) -> Floats:
    """Features × sums under the linear kernel, with values in units of `scales`."""
    out, means = np.zeros((scales.size, 4)), np.empty((1, layout.sizes.size))
    for f in range(scales.size):
        (sample, value), anchor = entries(batch, f), atoms(batch, f)[0][batch.anchor[f]]
        means[:], within = 0.0, 0.0
        for i in range(value.size):
            gap = (value[i] - anchor) / scales[f]
            means[0, layout.codes[sample[i]]] += gap
            within += gap * gap
        for u in range(layout.sizes.size):
            within -= means[0, u] ** 2 / layout.sizes[u]
            means[0, u] /= layout.sizes[u]
        _sums(means, within, layout, out[f])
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
