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
from eccf_cli.engine.basics.shapes import DISTANCE, GAUSSIAN, dissimilarities
from eccf_cli.engine.compiled import ONE, TWO, ZERO, compiled, helper
from eccf_cli.engine.single.terms import Operator, apply_operator, operator_of

_MOST_RANK = 32
# For the other kernels the factor serves the skewness alone. The distance kernel's fades faster.
_ROUGH_RANK = 12
_ROUGH_DISTANCE_RANK = 6
_NEGLIGIBLE = 1e-5  # of the trace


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
    most = _ROUGH_DISTANCE_RANK if kind == DISTANCE and x.size > 200 else _ROUGH_RANK
    most = _MOST_RANK if kind == GAUSSIAN or x.size <= _MOST_RANK else most
    for k in range(most + 1):
        rest = dot(mass[: x.size], left)
        if rest <= (_NEGLIGIBLE if x.size > _MOST_RANK else 1e-13) * total or k == most:
            return k, k < most
        # Drawn in proportion to what is left: the largest would spend the rank on outliers.
        goal = (k + 1) * 0.6180339887498949 % 1.0 * rest
        least = 0.25 * rest / x.size
        pivot = ZERO
        for a in range(x.size):
            if mass[a] * left[a] > least:
                pivot = a
                goal = goal - mass[a] * left[a]
                if goal <= 0.0:
                    break
        column = factor[k]
        dissimilarities(x, x[pivot], scale, kind, alpha, column)
        for a in range(x.size):
            column[a] = to_anchor[a] + to_anchor[pivot] - column[a]
        eliminate(factor, k, pivot, left[: x.size])
    return most, False


@helper
def _products(left: Floats, right: Floats) -> Floats:
    """left·rightᵀ, nine sums at a time. At these sizes that is twice as fast as BLAS."""
    rows = left.shape[0]
    columns = right.shape[0]
    out = np.empty((rows, columns))
    for j in range(0, rows, 3):
        a = left[j]
        b = left[min(j + 1, rows - 1)]
        c = left[min(j + 2, rows - 1)]
        for k in range(0, columns, 3):
            x = right[k]
            y = right[min(k + 1, columns - 1)]
            z = right[min(k + 2, columns - 1)]
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for i in range(a.size):
                ax = ax + a[i] * x[i]
                ay = ay + a[i] * y[i]
                az = az + a[i] * z[i]
                bx = bx + b[i] * x[i]
                by = by + b[i] * y[i]
                bz = bz + b[i] * z[i]
                cx = cx + c[i] * x[i]
                cy = cy + c[i] * y[i]
                cz = cz + c[i] * z[i]
            found = (ax, ay, az, bx, by, bz, cx, cy, cz)
            for place in range(9):
                out[min(j + place // 3, rows - 1), min(k + place % 3, columns - 1)] = found[place]
    return out


@helper
def _take_away(out: Floats, weights: Floats, rows: Floats) -> None:
    """Subtract weights·rows, four rows at a time."""
    last = weights.size - 1
    for k in range(0, weights.size, 4):
        w0 = weights[k]
        w1 = weights[min(k + 1, last)] * (k + 1 <= last)
        w2 = weights[min(k + 2, last)] * (k + 2 <= last)
        w3 = weights[min(k + 3, last)] * (k + 3 <= last)
        r0 = rows[k]
        r1 = rows[min(k + 1, last)]
        r2 = rows[min(k + 2, last)]
        r3 = rows[min(k + 3, last)]
        for i in range(out.size):
            out[i] -= w0 * r0[i] + w1 * r1[i] + w2 * r2[i] + w3 * r3[i]


@helper
def _times_kernel(op: Operator, to_anchor: Floats, vector: Floats, out: Floats) -> None:
    apply_operator(op, ONE, vector, out)
    total = along = 0.0
    for a in range(to_anchor.size):
        total = total + vector[a]
        along = along + to_anchor[a] * vector[a]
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
    m = homes.size
    pooled = work[0]
    product = work[1]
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
    trace = 2.0 * along
    diagonal[:] = 0.0
    for i in range(m):
        diagonal[i] = 2.0 * roots[i] * roots[i] * u[homes[i]]
    products = np.zeros(basis.shape)
    for c in range(basis.shape[0]):
        pooled[: u.size] = 0.0
        for i in range(m):
            pooled[np.uint64(homes[i])] += roots[i] * basis[c, i]
        _times_kernel(op, u, pooled, product)
        for i in range(m):
            products[c, i] = roots[i] * product[np.uint64(homes[i])]
    core = _products(products, basis)
    for c in range(basis.shape[0]):
        squares += dot(core[c], core[c]) - 2.0 * dot(products[c], products[c])
        trace -= core[c, c]
        for other in range(basis.shape[0]):
            core[c, other] *= 0.5
        _take_away(products[c], core[c], basis)
        for i in range(diagonal.size):
            diagonal[i] -= 2.0 * products[c, i] * basis[c, i]
    return trace, squares


@helper
def _cubic_terms(
    rows: Floats, gram: Floats, counts: Floats, diagonal: Floats, work: Floats, out: Floats
) -> None:
    """Of rowsᵀ·rows with this diagonal, where column i stands for `counts[i]` samples."""
    rank = rows.shape[0]
    width = diagonal.size
    plain = work[0]
    squared = work[1]
    weighted = work[2]
    mixed = work[3, :width]
    plain[:width] = squared[:width] = 0.0
    for k in range(rank):
        mixed[:] = 0.0
        _take_away(mixed, gram[k, :k], rows)
        for i in range(width):
            plain[i] += rows[k, i] * rows[k, i]
            squared[i] += rows[k, i] * (gram[k, k] * rows[k, i] - 2.0 * mixed[i])
    norm, out[T3] = cubed_trace(gram, rank)
    s2 = s3 = t3 = r = b = 0.0
    for i in range(width):
        a = diagonal[i]
        d = plain[i]
        w = counts[i]
        weighted[i] = w * a
        extra = a - d
        s2 = s2 + w * a * a
        s3 = s3 + w * a * a * a
        b = b + w * extra * a * a
        norm = norm + w * (a * a - d * d)
        t3 += w * extra * (3.0 * squared[i] + extra * (3.0 * d + extra))
        r += w * a * (squared[i] + a * a - d * d)
    left = 0.0
    cubes = s3
    plain[:width] = 0.0
    for k in range(rank):
        left = left + gram[k, k]
        b = b + dot(weighted[:width], rows[k]) ** 2
    # The sum of cubes counts for less as samples grow, so its faint rows can then be left out.
    enough = left * (0.0 if width <= _MOST_RANK else 5e-3 if width <= 200 else 0.1)
    kept = 0
    while kept < rank and left > enough:
        left = left - gram[kept, kept]
        kept = kept + 1
    pairs = np.empty((kept * (kept + 1) // 2, width))
    for k in range(kept):
        for j in range(k + 1):
            pair = pairs[k * (k + 1) // 2 + j]
            for i in range(width):
                pair[i] = counts[i] * rows[k, i] * rows[j, i]
        for i in range(width):
            plain[i] += rows[k, i] * rows[k, i]
    triples = _products(pairs, rows[:kept])
    for k in range(kept):
        for j in range(k + 1):
            sums = triples[k * (k + 1) // 2 + j]
            cubes += (1 + (j < k)) * dot(sums, sums)
    for i in range(width):
        cubes -= counts[i] * plain[i] * plain[i] * plain[i]
    out[T2] = out[T2] if out[T2] > 0.0 else norm
    # Three quarters of what a rough factor lacks lies along it, and the rest in faint directions.
    shortfall = (out[T2] / norm) ** 1.15 if norm > 0.0 else 1.0
    out[S2] = s2
    out[S3] = s3
    out[R] = r * shortfall
    out[B] = b
    out[T3] = (out[T3] + t3) * shortfall
    out[U] = cubes * shortfall


@compiled
def adjusted_terms(
    batch: Batch, places: Ints, scales: Floats, kind: int, alpha: float, adjustment: Adjustment
) -> Floats:
    """Features × terms. They are 0 where the covariates leave nothing but rounding."""
    most = longest(batch.n_atoms)
    q = adjustment.basis.shape[1]
    firsts = adjustment.firsts
    room = longest(batch.n_entries) + firsts.size + 1
    table = np.zeros((scales.size, N_TERMS))
    factor = np.empty((_MOST_RANK, most))
    roots = np.empty(room)
    counts = np.empty(room)
    diagonal = np.empty(room)
    mass = np.empty(most)
    left = np.empty(most)
    to_anchor = np.empty(most)
    work = np.empty((4, room))
    waves = np.empty((6, most))
    members = np.empty(room, np.int64)
    for f in range(scales.size):
        item = f % adjustment.roots.shape[0]
        x = atoms(batch, f)[0]
        sample = entries(batch, f)[0]
        m = sample.size
        out = table[f]
        homes = places[batch.start[f] : batch.start[f] + m]
        others = adjustment.counts[item].copy()
        mass[:] = 0.0
        for i in range(m):
            members[i] = sample[i]
            roots[i] = adjustment.roots[item, sample[i]]
            counts[i] = 1.0
            mass[homes[i]] += roots[i] * roots[i]
            others[adjustment.classes[sample[i]]] -= 1.0
        width = m
        for c in range(firsts.size):
            members[width] = firsts[c]
            counts[width] = others[c]
            width += others[c] > 0.0
        basis = np.empty((q, width))
        for c in range(q):
            column = adjustment.basis[item, c]
            for i in range(width):
                basis[c, i] = column[np.uint64(members[i])]

        dissimilarities(x, x[batch.anchor[f]], scales[f], kind, alpha, to_anchor)
        rank, is_whole = _factor(x, mass, to_anchor, scales[f], kind, alpha, factor, left)
        rows = np.zeros((rank, width))
        for k in range(rank):
            for i in range(m):
                rows[k, i] = roots[i] * factor[k, np.uint64(homes[i])]
        loads = _products(rows, basis)
        gram = _products(rows, rows)
        diagonal[:width] = 0.0
        for k in range(rank):
            for j in range(rank):
                gram[k, j] -= dot(loads[k], loads[j])
            _take_away(rows[k], loads[k], basis)
            for i in range(width):
                diagonal[i] += rows[k, i] * rows[k, i]
            out[T] += gram[k, k]
        out[T] += dot(mass[: x.size], left) * (1.0 - q / batch.n[f])  # what the factor left out
        if not is_whole:
            op = operator_of(x, batch.anchor[f], scales[f], kind, alpha, waves)
            u = to_anchor[: x.size]
            out[T], out[T2] = _exact(op, u, mass, homes, roots, basis, diagonal[:width], work)
        if out[T] > 1e-9 * dot(mass[: x.size], to_anchor):
            _cubic_terms(rows, gram, counts, diagonal[:width], work, out)
        else:
            out[:] = 0.0
    return table
