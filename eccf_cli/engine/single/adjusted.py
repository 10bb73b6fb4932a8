"""The terms of A = R·diag(a)·K·diag(a)·R: a kernel matrix with weighted rows, less the covariates.

R removes diag(a) times the constant, so K may be taken from the anchor: Kᵢⱼ = uᵢ + uⱼ − Dᵢⱼ, with
u the dissimilarity to the anchor. That is zero but for the entries, and any other sample's row of A
follows from its covariates alone. So those samples are taken by class, and a sparse feature costs
its non-zeros.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms, entries, longest
from eccf_cli.engine.basics.lowrank import (
    N_TERMS,
    S2,
    S3,
    T2,
    T3,
    B,
    R,
    T,
    U,
    cubed_trace,
    eliminate,
)
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.basics.shapes import GAUSSIAN, dissimilarities
from eccf_cli.engine.compiled import ONE, TWO, ZERO, compiled, helper
from eccf_cli.engine.single.terms import Operator, apply_operator, operator_of

_MOST_RANK = 32
_ROUGH_RANK = 10  # for a kernel with a kink, whose factor serves the skewness alone
_NEGLIGIBLE = 1e-7  # of the trace
_LEFT_OUT_OF_CUBES = 5e-3


class Adjustment(NamedTuple):
    """Each array but the last two has a first axis: an item for each feature, or one for all."""

    roots: Floats  # a, which is 0 for a sample that a feature lacks
    basis: Floats  # columns × samples, orthonormal, spanning diag(a)·[1, covariates]
    counts: Floats  # the samples in each class
    classes: Ints  # of each sample
    firsts: Ints  # the sample that stands for each class


@helper
def _factor(
    x: Floats,
    mass: Floats,
    to_anchor: Floats,
    scale: float,
    kind: int,
    alpha: float,
    factor: Floats,
    left: Floats,
) -> tuple[int, bool]:
    """Rows F with FᵀF close to K over the atoms: their number, and whether they leave nothing."""
    total = 0.0
    for a in range(x.size):
        left[a] = 2.0 * to_anchor[a]
        total += mass[a] * left[a]
    most = _MOST_RANK if kind == GAUSSIAN or x.size <= _MOST_RANK else _ROUGH_RANK
    for k in range(most + 1):
        rest = dot(mass[: x.size], left)
        if rest <= (_NEGLIGIBLE if x.size > _MOST_RANK else 1e-13) * total or k == most:
            return k, k < most
        # Drawn in proportion to what is left: the largest would spend the rank on outliers.
        goal, least, pivot = (k + 1) * 0.6180339887498949 % 1.0 * rest, 0.25 * rest / x.size, ZERO
        for a in range(x.size):
            if mass[a] * left[a] > least:
                pivot, goal = a, goal - mass[a] * left[a]
                if goal <= 0.0:
                    break
        column = factor[k]
        dissimilarities(x, x[pivot], scale, kind, alpha, column)
        for a in range(x.size):
            column[a] = to_anchor[a] + to_anchor[pivot] - column[a]
        eliminate(factor, k, pivot, left[: x.size])
    return most, False


@helper
def _add_multiple(out: Floats, weight: float, row: Floats) -> None:
    for i in range(out.size):
        out[i] += weight * row[i]


@helper
def _times_kernel(op: Operator, to_anchor: Floats, vector: Floats, out: Floats) -> None:
    apply_operator(op, ONE, vector, out)
    total, along = vector[: to_anchor.size].sum(), dot(to_anchor, vector)
    for a in range(to_anchor.size):
        out[a] = to_anchor[a] * total + along - out[a]


@helper
def _exact(
    op: Operator,
    u: Floats,
    mass: Floats,
    homes: Ints,
    roots: Floats,
    basis: Floats,
    diagonal: Floats,
    work: Floats,
) -> tuple[float, float]:
    """tr A and tr A², from products of K with vectors. Fills in A's diagonal."""
    m, q, pooled, product, row = homes.size, basis.shape[0], work[0], work[1], work[2]
    apply_operator(op, TWO, mass, product)
    squares = dot(mass[: u.size], product)
    # With K = u ⊕ u − D: Σ K² = Σ D² + 4·Σ u·K − Σ (u ⊕ u)².
    _times_kernel(op, u, mass, product)
    for a in range(u.size):
        pooled[a] = mass[a] * u[a]
    along = pooled[: u.size].sum()
    squares += 4.0 * dot(pooled[: u.size], product) - 2.0 * (
        mass[: u.size].sum() * dot(u, pooled) + along**2
    )
    trace, diagonal[:] = 2.0 * along, 0.0
    for i in range(m):
        diagonal[i] = 2.0 * roots[i] * roots[i] * u[homes[i]]
    for c in range(q):
        pooled[:] = row[:] = 0.0
        for i in range(m):
            pooled[np.uint64(homes[i])] += roots[i] * basis[c, i]
        _times_kernel(op, u, pooled, product)
        for i in range(m):
            product_i = roots[i] * product[np.uint64(homes[i])]
            work[3, i], row[i] = product_i, -2.0 * product_i
        squares -= 2.0 * dot(work[3, :m], work[3])
        for other in range(c + 1):
            core, ways = dot(work[3, :m], basis[other]), 1.0 if other == c else 2.0
            squares, trace = squares + ways * core * core, trace - core * (other == c)
            _add_multiple(row[: diagonal.size], ways * core, basis[other])
        for i in range(diagonal.size):
            diagonal[i] += row[i] * basis[c, i]
    return trace, squares


@helper
def _cubic_terms(
    rows: Floats, gram: Floats, counts: Floats, diagonal: Floats, work: Floats, out: Floats
) -> None:
    """Of rowsᵀ·rows with this diagonal, where column i stands for `counts[i]` samples."""
    rank, width = rows.shape[0], diagonal.size
    plain, squared, mixed, weighted = work[0], work[1], work[2], work[3]
    plain[:width] = squared[:width] = 0.0
    for k in range(rank):
        mixed[:width] = 0.0
        for other in range(k + 1):
            _add_multiple(mixed[:width], gram[k, other] * (1 + (other < k)), rows[other])
        for i in range(width):
            plain[i] += rows[k, i] * rows[k, i]
            squared[i] += rows[k, i] * mixed[i]
    norm, out[T3] = cubed_trace(gram, rank)
    s2 = s3 = t3 = r = b = 0.0
    for i in range(width):
        a, d, w = diagonal[i], plain[i], counts[i]
        weighted[i], extra = w * a, a - d
        s2, s3, b, norm = (
            s2 + w * a * a,
            s3 + w * a * a * a,
            b + w * extra * a * a,
            norm + w * (a * a - d * d),
        )
        t3 += w * extra * (3.0 * squared[i] + extra * (3.0 * d + extra))
        r += w * a * (squared[i] + a * a - d * d)
    left, cubes, plain[:width] = 0.0, s3, 0.0
    for k in range(rank):
        left, b = left + gram[k, k], b + dot(weighted[:width], rows[k]) ** 2
    enough = _LEFT_OUT_OF_CUBES * left * (width > _MOST_RANK)
    for k in range(rank):
        if left <= enough:
            break
        left -= gram[k, k]
        for j in range(k + 1):
            for i in range(width):
                mixed[i] = counts[i] * rows[k, i] * rows[j, i]
            for c in range(j + 1):
                ways = 1.0 if k == c else 3.0 if j in (k, c) else 6.0
                cubes += ways * dot(mixed[:width], rows[c]) ** 2
        for i in range(width):
            plain[i] += rows[k, i] * rows[k, i]
    for i in range(width):
        cubes -= counts[i] * plain[i] * plain[i] * plain[i]
    out[T2] = out[T2] if out[T2] > 0.0 else norm
    shortfall = (out[T2] / norm) ** 1.5 if norm > 0.0 else 1.0
    out[S2], out[S3], out[R], out[B] = s2, s3, r * shortfall, b
    out[T3], out[U] = (out[T3] + t3) * shortfall, cubes * shortfall


@compiled
def adjusted_terms(
    batch: Batch, places: Ints, scales: Floats, kind: int, alpha: float, adjustment: Adjustment
) -> Floats:
    """Features × terms. They are 0 where the covariates leave nothing but rounding."""
    most, q, firsts = longest(batch.n_atoms), adjustment.basis.shape[1], adjustment.firsts
    room = longest(batch.n_entries) + firsts.size + 1
    table, gram = np.zeros((scales.size, N_TERMS)), np.empty((_MOST_RANK, _MOST_RANK))
    factor, rows = np.empty((_MOST_RANK, most)), np.empty((_MOST_RANK, room))
    basis, members = np.empty((q, room)), np.empty(room, np.int64)
    roots, counts, diagonal = np.empty(room), np.empty(room), np.empty(room)
    mass, left, to_anchor = np.empty(most), np.empty(most), np.empty(most)
    work, waves, loads = np.empty((4, room)), np.empty((6, most)), np.empty((_MOST_RANK, q))
    for f in range(scales.size):
        item, x, sample = f % adjustment.roots.shape[0], atoms(batch, f)[0], entries(batch, f)[0]
        m, out = sample.size, table[f]
        homes, others = places[batch.start[f] : batch.start[f] + m], adjustment.counts[item].copy()
        mass[:] = 0.0
        for i in range(m):
            members[i], roots[i], counts[i] = sample[i], adjustment.roots[item, sample[i]], 1.0
            mass[homes[i]] += roots[i] * roots[i]
            others[adjustment.classes[sample[i]]] -= 1.0
        width = m
        for c in range(firsts.size):
            members[width], counts[width] = firsts[c], others[c]
            width += others[c] > 0.0
        for c in range(q):
            column = adjustment.basis[item, c]
            for i in range(width):
                basis[c, i] = column[np.uint64(members[i])]

        dissimilarities(x, x[batch.anchor[f]], scales[f], kind, alpha, to_anchor)
        rank, is_whole = _factor(x, mass, to_anchor, scales[f], kind, alpha, factor, left)
        for k in range(rank):
            row = rows[k]
            for i in range(m):
                row[i] = roots[i] * factor[k, np.uint64(homes[i])]
            row[m:width] = 0.0
            for c in range(q):
                loads[k, c] = dot(row[:m], basis[c])
            for j in range(k + 1):
                gram[k, j] = gram[j, k] = dot(row[:m], rows[j]) - dot(loads[k], loads[j])
        diagonal[:width] = 0.0
        for k in range(rank):
            for c in range(q):
                _add_multiple(rows[k, :width], -loads[k, c], basis[c])
            for i in range(width):
                diagonal[i] += rows[k, i] * rows[k, i]
            out[T] += gram[k, k]
        if not is_whole:
            op, u = (
                operator_of(x, batch.anchor[f], scales[f], kind, alpha, waves),
                to_anchor[: x.size],
            )
            out[T], out[T2] = _exact(op, u, mass, homes, roots, basis, diagonal[:width], work)
        if out[T] > 1e-9 * dot(mass[: x.size], to_anchor):
            _cubic_terms(rows[:rank], gram, counts, diagonal[:width], work, out)
        else:
            out[:] = 0.0
    return table
