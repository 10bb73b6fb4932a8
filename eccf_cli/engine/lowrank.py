"""Low-rank forms of kernel matrices, and the moment terms that follow from them."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.compiled import compiled, helper
from eccf_cli.engine.elementary import exp_neg
from eccf_cli.engine.pairwise import dot
from eccf_cli.engine.shapes import dissimilarities

# The columns of a table of terms, for a centred matrix A with diagonal a:
# tr A, Σa², Σa³, tr A², tr A³, ΣAᵢⱼ³, Σaᵢ(A²)ᵢᵢ and aᵀAa.
T, S2, S3, T2, T3, U, R, B = range(8)
N_TERMS = 8

_GOLDEN = 0.6180339887498949
_CHUNK = 1024


@helper
def _eliminate(factor: Floats, k: int, pivot: int, residual: Floats) -> None:
    """Turn row k, which holds the matrix's column `pivot`, into the next Cholesky column."""
    column = factor[k]
    for previous in range(k):
        weight = factor[previous, pivot]
        for i in range(residual.size):
            column[i] -= weight * factor[previous, i]
    inverse = 1.0 / np.sqrt(residual[pivot])
    for i in range(residual.size):
        column[i] *= inverse
        residual[i] -= column[i] * column[i]
    residual[pivot] = 0.0


@compiled
def gaussian_factor(points: Floats, tolerance: float, factor: Floats) -> int:
    """Fill rows of `factor` until FᵀF is exp(−d²) between the columns of `points`.

    Returns the number of rows used, or −1 if there were too few.
    """
    n = points.shape[1]
    residual = np.ones(n)
    for k in range(factor.shape[0] + 1):
        pivot = 0
        for i in range(n):
            if residual[i] > residual[pivot]:
                pivot = i
        if residual[pivot] <= tolerance:
            return k
        if k == factor.shape[0]:
            break
        column = factor[k]
        column[:] = 0.0
        for axis in range(points.shape[0]):
            origin = points[axis, pivot]
            for i in range(n):
                column[i] += (points[axis, i] - origin) ** 2
        for i in range(n):
            column[i] = exp_neg(column[i])
        _eliminate(factor, k, pivot, residual)
    return -1


@helper
def kernel_factor(
    x: Floats,
    tally: Floats,
    offsets: Floats,
    scale: float,
    kind: int,
    alpha: float,
    target: float,
    factor: Floats,
    gram: Floats,
    residual: Floats,
) -> int:
    """Rows F with FᵀF close to √tally·K̃·√tally over the atoms x, where K̃ = offsets ⊕ offsets − D.

    Stops when ‖FFᵀ‖² reaches `target` or `factor` is full, and returns the rank. `gram` gets FFᵀ,
    and `residual` the diagonal that is left. Pivots are drawn in proportion to that diagonal along
    a golden-ratio sequence: taking the largest instead would spend the whole rank on outliers.
    """
    roots = np.empty(x.size)
    for a in range(x.size):
        roots[a] = np.sqrt(tally[a])
        residual[a] = 2.0 * offsets[a] * tally[a]
    floor = reached = 0.0
    for k in range(factor.shape[0]):
        left = 0.0
        for a in range(x.size):
            left += residual[a] if residual[a] > 0.0 else 0.0
        floor = max(floor, 1e-11 * left)
        if reached >= target or left <= floor:
            return k
        # A pivot far below the average would magnify rounding errors, so pass over it.
        goal, least, pivot = ((k + 1) * _GOLDEN % 1.0) * left, 0.25 * left / x.size, 0
        for a in range(x.size):
            if residual[a] > least:
                pivot = a
                goal -= residual[a]
                if goal <= 0.0:
                    break
        column = factor[k]
        dissimilarities(x, x[pivot], scale, kind, alpha, column)
        offset, root = offsets[pivot], roots[pivot]
        for a in range(x.size):
            column[a] = (offsets[a] + offset - column[a]) * roots[a] * root
        _eliminate(factor, k, pivot, residual[: x.size])
        for other in range(k + 1):
            gram[k, other] = gram[other, k] = dot(column[: x.size], factor[other])
            reached += (1.0 if other == k else 2.0) * gram[k, other] ** 2
    return factor.shape[0]


@helper
def cubed_trace(gram: Floats, rank: int) -> tuple[float, float]:
    """tr C² and tr C³ for the leading block of a symmetric C."""
    squares = cubes = 0.0
    for a in range(rank):
        for b in range(rank):
            product = 0.0
            for c in range(rank):
                product += gram[a, c] * gram[b, c]
            squares += gram[a, b] ** 2
            cubes += gram[a, b] * product
    return squares, cubes


@compiled
def factor_terms(factor: Floats, signs: Floats, diagonal: Floats) -> Floats:
    """The terms of the matrix that is G·diag(signs)·Gᵀ off its diagonal; G is samples × rank."""
    n, rank = factor.shape
    terms = np.zeros(N_TERMS)
    gram = np.dot(factor.T, factor)
    signed = np.empty((rank, rank))
    for a in range(rank):
        for b in range(rank):
            signed[a, b] = signs[a] * gram[a, b] * signs[b]
    loads = np.zeros(rank)
    for first in range(0, n, _CHUNK):
        through = np.dot(factor[first : first + _CHUNK], signed)
        for i in range(first, min(n, first + _CHUNK)):
            a_i, own, row = diagonal[i], 0.0, 0.0
            for k in range(rank):
                own += signs[k] * factor[i, k] ** 2
                row += through[i - first, k] * factor[i, k]
                loads[k] += a_i * factor[i, k]
            extra, squared_row = a_i - own, row + a_i * a_i - own * own
            terms[T] += a_i
            terms[S2] += a_i * a_i
            terms[S3] += a_i**3
            terms[T2] += squared_row
            terms[T3] += extra * (3.0 * row + extra * (3.0 * own + extra))
            terms[U] += a_i**3 - own**3
            terms[R] += a_i * squared_row
            terms[B] += extra * a_i * a_i
    square = np.dot(gram, signed)
    for a in range(rank):
        terms[B] += signs[a] * loads[a] ** 2
        for b in range(rank):
            terms[T3] += square[a, b] * gram[b, a] * signs[a]
    terms[U] += _sum_of_cubes(factor, signs)
    return terms


@helper
def _sum_of_cubes(factor: Floats, signs: Floats) -> float:
    """Σᵢⱼ (G·diag(signs)·Gᵀ)ᵢⱼ³ = Σ_abc ±(Σᵢ Gᵢₐ·Gᵢb·Gᵢc)², with a the least of the three."""
    n, rank = factor.shape
    total = 0.0
    storage = np.empty((2, min(n, _CHUNK) * rank))
    for a in range(rank):
        width = rank - a
        sums = np.zeros((width, width))
        for first in range(0, n, _CHUNK):
            rows = min(_CHUNK, n - first)
            plain = storage[0, : rows * width].reshape(rows, width)
            weighted = storage[1, : rows * width].reshape(rows, width)
            for i in range(rows):
                row, column = np.uint64(first + i), np.uint64(a)
                for k in range(width):
                    plain[i, k] = factor[row, column + np.uint64(k)]
                    weighted[i, k] = plain[i, k] * factor[row, column]
            product = np.dot(weighted.T, plain)
            for b in range(width):
                for c in range(width):
                    sums[b, c] += product[b, c]
        for b in range(width):
            for c in range(width):
                # Each triple counts once for every position that its least index can take.
                ways = 3.0 / (1 + (b == 0) + (c == 0))
                total += ways * signs[a] * signs[a + b] * signs[a + c] * sums[b, c] ** 2
    return total
