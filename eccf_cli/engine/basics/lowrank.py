"""Low-rank forms of kernel matrices, and the moment terms that follow from them."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.elementary import exp_neg
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.basics.shapes import dissimilarities
from eccf_cli.engine.compiled import ZERO, compiled, helper

# The columns of a table of terms, for a centred matrix A with diagonal a:
# tr A, Σa², Σa³, tr A², tr A³, ΣAᵢⱼ³, Σaᵢ(A²)ᵢᵢ and aᵀAa.
T, S2, S3, T2, T3, U, R, B = range(8)
N_TERMS = 8
N_SPREAD = 7  # the figures that `exact.tables` needs of the samples off the anchor
DEGREES = np.array([1, 2, 3, 2, 3, 3, 3, 3])  # multiplying A by c multiplies a term by c to this

_GOLDEN = 0.6180339887498949
_MOST_WRITTEN_OUT = 1024  # samples
_CHUNK = 1024
_MOST_CUBED_RANK = 48


@helper
def eliminate(factor: Floats, k: int, pivot: int, residual: Floats) -> None:
    """Turn row k, which holds the matrix's column `pivot`, into the next Cholesky column."""
    column = factor[k]
    for first in range(0, k - 1, 2):  # two at a time, which halves the stores
        one = factor[first]
        two = factor[first + 1]
        a = one[pivot]
        b = two[pivot]
        for i in range(residual.size):
            column[i] -= a * one[i] + b * two[i]
    for previous in range(k - k % 2, k):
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
        pivot = ZERO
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
        eliminate(factor, k, pivot, residual)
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
        goal = ((k + 1) * _GOLDEN % 1.0) * left
        least = 0.25 * left / x.size
        pivot = ZERO
        for a in range(x.size):
            if residual[a] > least:
                pivot = a
                goal -= residual[a]
                if goal <= 0.0:
                    break
        column = factor[k]
        dissimilarities(x, x[pivot], scale, kind, alpha, column)
        offset = offsets[pivot]
        root = roots[pivot]
        for a in range(x.size):
            column[a] = (offsets[a] + offset - column[a]) * roots[a] * root
        eliminate(factor, k, pivot, residual[: x.size])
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


def factor_terms(factors: Floats, signs: Floats, diagonals: Floats) -> Floats:
    """The terms of matrices that are Fᵀ·diag(signs)·F off their diagonals.

    `factors` is matrices × rank × samples, and `diagonals` matrices × samples.
    """
    signed = factors * signs[:, None]
    a = diagonals
    gram = signed @ factors.mT
    diagonal = np.einsum("mki,mki->mi", signed, factors)
    row = np.einsum("mki,mki->mi", gram @ signed, factors)  # the diagonal of the square
    extra = a - diagonal
    squared_row = row + a * a - diagonal * diagonal
    loads = (factors @ a[:, :, None])[:, :, 0]
    by_sample = {
        T: a,
        S2: a * a,
        S3: a * a * a,
        T2: squared_row,
        T3: extra * (3 * row + extra * (3 * diagonal + extra)),
        U: a * a * a - diagonal * diagonal * diagonal,
        R: a * squared_row,
        B: extra * a * a,
    }
    terms = np.column_stack([by_sample[column].sum(axis=1) for column in range(N_TERMS)])
    terms[:, T3] += np.einsum("mab,mba->m", gram @ gram, gram)
    terms[:, B] += (loads * loads * signs).sum(axis=1)
    terms[:, U] += _sums_of_cubes(factors, signs)
    return terms


def _sums_of_cubes(factors: Floats, signs: Floats) -> Floats:
    """Σᵢⱼ (Fᵀ·diag(signs)·F)ᵢⱼ³ = Σ_abc ±(Σᵢ Fₐᵢ·F_bᵢ·F_cᵢ)², with a the last of the three."""
    if signs.size > _MOST_CUBED_RANK:  # the cost is cubic, and only the skewness needs this sum
        norms = np.einsum("mki,mki->k", factors, factors)
        strong = norms > 1e-5 * norms.sum()
        factors = factors[:, strong]
        signs = signs[strong]
    totals = np.zeros(len(factors))
    if factors.shape[2] <= min(_MOST_WRITTEN_OUT, 20 * signs.size):  # the matrix itself is cheaper
        for m, factor in enumerate(factors):
            entries = ((factor.T * signs) @ factor).ravel()
            totals[m] = (entries * entries) @ entries
        return totals
    for a in range(signs.size):
        sums = np.zeros((len(factors), a + 1, a + 1))
        for first in range(0, factors.shape[2], _CHUNK):
            rows = factors[:, : a + 1, first : first + _CHUNK]
            sums += (rows * rows[:, [a]]) @ rows.mT
        # A triple counts once for every position that its last index can take.
        is_last = 1.0 * (np.arange(a + 1) == a)
        ways = 3 / (1 + is_last + is_last[:, None]) * np.outer(signs[: a + 1], signs[: a + 1])
        totals += signs[a] * np.einsum("mbc,mbc,bc->m", sums, sums, ways)
    return totals
