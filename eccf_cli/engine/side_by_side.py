"""Many permutations at once, as products of a feature's short form with all their factors.

A smooth kernel on one feature is FᵀF for an F of about eight rows, to one part in a million. Then
⟨K, GGᵀ⟩ = ‖F·G‖², and the permuted G stand side by side. F does not depend on the response, and the
observed order goes the same way as the others, so the test stays exact.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, longest
from eccf_cli.engine.basics.shapes import dissimilarities
from eccf_cli.engine.compiled import ZERO, compiled
from eccf_cli.engine.matrices import Shuffled
from eccf_cli.engine.weights import Factor, Groups, Weights

_MOST_RANK = 64
_MOST_EXACT = 12  # values, up to which F is taken to full precision
_TOLERANCE = 1e-7  # of the trace
_TILE = 64  # columns
_STACK_CELLS = 1 << 21


def _factor(weights: Weights) -> Factor:
    factor = weights.factor if isinstance(weights, Groups) else weights
    assert isinstance(factor, Factor)
    return factor


def arranged(many: Sequence[Weights]) -> Iterator[tuple[int, Floats, Floats, Ints]]:
    """Stretches of `many`: the first's index, tiles × samples × columns of their factors, the
    columns' signs, and the column at which each factor starts."""
    first = _factor(many.weights if isinstance(many, Shuffled) else many[0])
    n = len(first.columns)
    step = max(1, _STACK_CELLS // max(first.columns.size, 1))
    for start in range(0, len(many), step):
        if isinstance(many, Shuffled):
            orders = many.orders[start : start + step]
            columns = first.columns[orders.T].reshape(n, -1)
            signs = [first.signs] * len(orders)
        else:
            factors = [_factor(each) for each in many[start : start + step]]
            columns = np.hstack(
                [np.c_[each.columns, np.zeros((n, int(not each.signs.size)))] for each in factors]
            )
            signs = [each.signs if each.signs.size else np.zeros(1) for each in factors]
        tiles = np.zeros((-(-columns.shape[1] // _TILE), n, _TILE))
        for k, tile in enumerate(tiles):
            part = columns[:, k * _TILE : (k + 1) * _TILE]
            tile[:, : part.shape[1]] = part
        yield start, tiles, np.concatenate(signs), np.cumsum([0, *map(len, signs[:-1])])


@compiled
def short_forms(batch: Batch, scales: Floats, kind: int, alpha: float) -> tuple[Floats, Ints]:
    """F for the kernel as seen from the anchor, as rank × atoms laid out like the batch's atoms;
    and each feature's rank, or −1 if it would be too large. A pivoted Cholesky factorisation."""
    forms = np.empty((_MOST_RANK, batch.atom.size))
    ranks = np.full(scales.size, -1)
    to_anchor = np.empty(longest(batch.n_atoms))
    left = np.empty(longest(batch.n_atoms))
    for f in range(scales.size):
        (x, tally) = atoms(batch, f)
        first = batch.start[f]
        total = 0.0
        dissimilarities(x, x[batch.anchor[f]], scales[f], kind, alpha, to_anchor)
        for a in range(x.size):
            left[a] = 2.0 * to_anchor[a]
            total += tally[a] * left[a]
        for k in range(_MOST_RANK + 1):
            pivot = ZERO
            remaining = 0.0
            for a in range(x.size):
                remaining += tally[a] * left[a]
                pivot = a if left[a] > left[pivot] else pivot
            if remaining <= total * (_TOLERANCE if x.size > _MOST_EXACT else 1e-14):
                ranks[f] = k
            if ranks[f] >= 0 or k == _MOST_RANK:
                break
            row = forms[k, first:]
            inverse = 1.0 / np.sqrt(left[pivot])
            dissimilarities(x, x[pivot], scales[f], kind, alpha, row)
            for a in range(x.size):
                row[a] = to_anchor[a] + to_anchor[pivot] - row[a]
            for earlier in range(k):
                other = forms[earlier, first:]
                load = other[pivot]
                for a in range(x.size):
                    row[a] -= load * other[a]
            for a in range(x.size):
                row[a] *= inverse
                left[a] -= row[a] * row[a]
    return forms, ranks


@compiled
def squared_products(
    batch: Batch, places: Ints, forms: Floats, ranks: Ints, tiles: Floats
) -> Floats:
    """Features × columns of ‖F·column‖², for the columns of tiles × samples × columns."""
    out = np.zeros((ranks.size, tiles.shape[0] * _TILE))
    most = longest(batch.n_entries) + 3
    sums = np.empty((_MOST_RANK, _TILE))
    loads = np.empty((most, _MOST_RANK))
    rows = np.zeros(most, np.uint64)
    for f in range(ranks.size):
        sample = entries(batch, f)[0]
        first = batch.start[f]
        rank = max(ranks[f], 0)
        for i in range(sample.size + 3):  # zeros pad the entries to a multiple of four
            is_entry = i < sample.size
            rows[i] = sample[i] if is_entry else 0
            for k in range(rank):
                loads[i, k] = forms[k, first + places[first + i]] if is_entry else 0.0
        for t in range(tiles.shape[0]):
            tile = tiles[t]
            sums[:rank] = 0.0
            for i in range(0, sample.size, 4):
                p = rows[i]
                q = rows[i + 1]
                r = rows[i + 2]
                s = rows[i + 3]
                for k in range(rank):
                    a = loads[i, k]
                    b = loads[i + 1, k]
                    c = loads[i + 2, k]
                    d = loads[i + 3, k]
                    for j in range(tile.shape[1]):
                        sums[k, j] += (
                            a * tile[p, j] + b * tile[q, j] + c * tile[r, j] + d * tile[s, j]
                        )
            for k in range(rank):
                for j in range(_TILE):
                    out[f, t * _TILE + j] += sums[k, j] * sums[k, j]
    return out
