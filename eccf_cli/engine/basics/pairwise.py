"""The pairwise engine: O(n²) time for any kernel, a row of half the matrix at a time."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, group_by_level, longest
from eccf_cli.engine.basics.shapes import dissimilarities
from eccf_cli.engine.compiled import compiled, helper


@helper
def dot(a: Floats, b: Floats) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@helper
def _sum_over_pairs(
    values: Floats,
    anchor: float,
    anchored: float,
    scale: float,
    kind: int,
    alpha: float,
    row: Floats,
) -> float:
    """ΣD over unordered pairs, among `values` and `anchored` samples at the anchor."""
    total = 0.0
    for i in range(values.size + 1):
        last = i == values.size
        dissimilarities(values[:i], anchor if last else values[i], scale, kind, alpha, row)
        part = 0.0
        for j in range(i):
            part += row[j]
        total += part * anchored if last else part
    return total


@compiled
def with_groups(
    batch: Batch, scales: Floats, kind: int, alpha: float, codes: Ints, sizes: Floats
) -> Floats:
    """⟨K, HPH/n⟩. `codes` and `sizes` have a row a feature, or one row for all."""
    out = np.empty(scales.size)
    grouped = np.empty(longest(batch.n_entries))
    row = np.empty(longest(batch.n_entries))
    bounds = np.empty(sizes.shape[1] + 2, np.int64)
    for f in range(out.size):
        sample, value = entries(batch, f)
        anchor = atoms(batch, f)[0][batch.anchor[f]]
        n = float(batch.n[f])
        group_by_level(sample, value, codes[f % codes.shape[0]], bounds, grouped)
        total = _sum_over_pairs(value, anchor, n - value.size, scales[f], kind, alpha, row) / n
        for level, size in enumerate(sizes[f % sizes.shape[0]]):
            members = grouped[bounds[level] : bounds[level + 1]]
            if size > 0.0:
                anchored = size - members.size
                within = _sum_over_pairs(members, anchor, anchored, scales[f], kind, alpha, row)
                total -= within / size
        out[f] = 2.0 * total / n
    return out


@compiled
def with_tile(
    values: Floats, scales: Floats, kind: int, alpha: float, tile: Floats, first: int
) -> Floats:
    """The share of ⟨K, W⟩ that lies below the diagonal in W's rows from `first`, doubled."""
    out = np.zeros(scales.size)
    row = np.empty(values.shape[1])
    for f in range(out.size):
        x = values[f]
        for i in range(first, first + tile.shape[0]):
            dissimilarities(x[:i], x[i], scales[f], kind, alpha, row)
            out[f] -= 2.0 * dot(row[:i], tile[i - first])
    return out


@compiled
def condensed(values: Floats, scales: Floats, kind: int, alpha: float) -> Floats:
    """Features × pairs of D, in the order of `numpy.tril_indices(n, -1)`."""
    n = values.shape[1]
    out = np.empty((scales.size, n * (n - 1) // 2))
    for f in range(scales.size):
        x = values[f]
        for i in range(n):
            dissimilarities(x[:i], x[i], scales[f], kind, alpha, out[f, i * (i - 1) // 2 :])
    return out


@compiled
def shuffled_pairs(matrix: Floats, orders: Ints) -> Floats:
    """Orders × pairs: the lower triangle of `matrix[order][:, order]` for each order."""
    n = matrix.shape[0]
    out = np.empty((orders.shape[0], n * (n - 1) // 2))
    for b in range(orders.shape[0]):
        order = orders[b]
        for i in range(n):
            source = matrix[order[i]]
            target = out[b, i * (i - 1) // 2 :]
            for j in range(i):
                target[j] = source[np.uint64(order[j])]
    return out


@helper
def apply(
    x: Floats,
    scale: float,
    kind: int,
    alpha: float,
    power: int,
    vector: Floats,
    out: Floats,
    row: Floats,
) -> None:
    """outᵢ = Σⱼ Dᵢⱼ^power·vectorⱼ."""
    for i in range(x.size):
        dissimilarities(x[:i], x[i], scale, kind, alpha, row)
        total = 0.0
        at_row = vector[i]
        for j in range(i):
            d = raised(row[j], power)
            total += d * vector[j]
            out[j] += d * at_row
        out[i] = total


@helper
def raised(d: float, power: int) -> float:
    """d to the power 1, 2 or 3."""
    return d * (d if power > 1 else 1.0) * (d if power > 2 else 1.0)
