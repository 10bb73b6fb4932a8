"""The terms of a feature's centred kernel matrix K̃, from products of D with vectors.

K̃ᵢⱼ = uᵢ + uⱼ − Dᵢⱼ, where the *offsets* u are D's row means less half its grand mean. All terms
but tr K̃³ expand into such products, so they are exact and cost what the kernel's engine costs.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics import pairwise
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
    kernel_factor,
)
from eccf_cli.engine.basics.pairwise import dot, raised
from eccf_cli.engine.basics.shapes import DISTANCE, GAUSSIAN, LAPLACIAN, dissimilarities
from eccf_cli.engine.compiled import ONE, THREE, TWO, compiled, helper
from eccf_cli.engine.single import spectral, sweep

_MOST_RANK = 64
_ALWAYS_EXACT = 24  # atoms


class Operator(NamedTuple):
    """D over one feature's atoms. `period` is 0 unless the spectral engine applies it."""

    x: Floats
    anchor: int
    scale: float
    kind: int
    alpha: float
    period: float
    work: Floats  # rows: cosines, sines, D to the anchor, and three of scratch


@helper
def operator_of(
    x: Floats, anchor: int, scale: float, kind: int, alpha: float, work: Floats
) -> Operator:
    period = 0.0
    # The spectral error is absolute, so it would show in a kernel much wider than the data.
    if kind == GAUSSIAN and x[-1] - x[0] > 0.5 * scale:
        period = spectral.period_of(x, scale)
        if spectral.frequency_count(period, ONE) > 2 * x.size:
            period = 0.0
        else:
            spectral.phases(x, anchor, scale, period, x, work[0], work[1])
    dissimilarities(x, x[anchor], scale, kind, alpha, work[2])
    return Operator(x, anchor, scale, kind, alpha, period, work)


@helper
def apply_operator(op: Operator, power: int, vector: Floats, out: Floats) -> None:
    """outₐ = Σ_b D_ab^power·vector_b.

    The anchor is added by hand. It can hold nearly every sample, and an engine's error in so large
    a weight would swamp what the other samples add.
    """
    x = op.x
    to_anchor = op.work[2]
    rest = op.work[3]
    for a in range(x.size):
        rest[a] = vector[a]
    rest[op.anchor] = 0.0
    if op.period > 0.0:
        cos = op.work[0, : x.size]
        sin = op.work[1, : x.size]
        spectral.apply(cos, sin, op.period, power, rest, out, op.work[4:])
    elif op.kind == LAPLACIAN:
        sweep.apply_laplacian(x, op.scale, power, rest, out)
    elif op.kind == DISTANCE and (op.alpha == 1.0 or op.alpha == 2.0):
        sweep.apply_distance(x, op.scale, op.alpha, power, rest, out)
    else:
        pairwise.apply(x, op.scale, op.kind, op.alpha, power, rest, out, op.work[4])
    total = 0.0
    anchored = vector[op.anchor]
    for a in range(x.size):
        d = raised(to_anchor[a], power)
        out[a] += d * anchored
        total += d * rest[a]
    out[op.anchor] = total


@helper
def _target(squared_norm: float, n_atoms: int, tolerance: float) -> float:
    return np.inf if n_atoms <= _ALWAYS_EXACT else squared_norm * (1.0 - tolerance)


@compiled
def centred_terms(
    batch: Batch, scales: Floats, kind: int, alpha: float, order: int
) -> tuple[Floats, Floats]:
    """Features × terms, up to products of `order` entries; and the offsets, laid out like atoms."""
    most = longest(batch.n_atoms)
    table = np.zeros((scales.size, N_TERMS))
    offsets = np.empty(batch.atom.size)
    work = np.empty((6, most))
    sums = np.empty(most)
    squares = np.empty(most)
    weighted = np.empty(most)
    product = np.empty(most)
    rank = min(most, _MOST_RANK) if order > 2 else 0
    factor = np.empty((rank, most))
    gram = np.empty((rank, rank))
    for f in range(scales.size):
        x, tally = atoms(batch, f)
        u = offsets[batch.start[f] : batch.start[f] + x.size]
        terms = table[f]
        n = float(batch.n[f])
        op = operator_of(x, batch.anchor[f], scales[f], kind, alpha, work)
        apply_operator(op, ONE, tally, sums)
        half_mean = 0.5 * dot(tally, sums) / (n * n)
        u1 = u2 = u3 = ud = uud = 0.0
        for a in range(x.size):
            u[a] = sums[a] / n - half_mean
            weighted[a] = tally[a] * u[a]
            u1 += weighted[a]
            u2 += weighted[a] * u[a]
            u3 += weighted[a] * u[a] * u[a]
            ud += weighted[a] * sums[a]
            uud += weighted[a] * u[a] * sums[a]
        terms[T] = 2.0 * u1
        terms[S2] = 4.0 * u2
        terms[S3] = 8.0 * u3
        if order < 2:
            continue
        apply_operator(op, TWO, tally, squares)
        terms[T2] = 2.0 * (n * u2 + u1 * u1) - 4.0 * ud + dot(tally, squares)
        if order < 3:
            continue
        udd = dot(weighted[: x.size], squares)
        apply_operator(op, ONE, weighted, product)
        udu = dot(weighted[: x.size], product)
        apply_operator(op, THREE, tally, product)
        terms[U] = 2.0 * n * u3 + 6.0 * (u1 * u2 - uud - udu + udd) - dot(tally, product)
        terms[R] = 2.0 * (n * u3 + 3.0 * u1 * u2 - 2.0 * (uud + udu) + udd)
        terms[B] = 4.0 * (2.0 * u1 * u2 - udu)
        if kind == DISTANCE and alpha == 1.0:
            terms[T3] = sweep.distance_cubed_trace(x, tally, n, scales[f])
            continue
        # Under an unbounded kernel one outlier can be nearly all of the norm, so never stop early.
        target = np.inf if kind == DISTANCE else _target(terms[T2], x.size, 1e-5)
        left = product[: x.size]
        used = kernel_factor(x, tally, u, scales[f], kind, alpha, target, factor, gram, left)
        norm, cubes = cubed_trace(gram, used)
        # What the factor lacks is isolated points, or a slight shortfall in its eigenvalues.
        missing = max(terms[T2] - norm - dot(left, left), 0.0)
        terms[T3] = cubes * (1.0 + 1.5 * missing / norm)
        for a in range(x.size):
            terms[T3] += left[a] ** 3
    return table, offsets


@helper
def _atom_of_each_sample(batch: Batch, f: int, places: Ints, out: Ints) -> None:
    for i in range(out.size):
        out[i] = batch.anchor[f]
    sample = entries(batch, f)[0]
    for i in range(sample.size):
        out[sample[i]] = places[batch.start[f] + i]


@compiled
def kernel_times(
    batch: Batch, places: Ints, scales: Floats, kind: int, alpha: float, columns: Floats
) -> Floats:
    """Features × columns × samples: K̃ times centred `columns`, which have that shape too.

    One item of `columns` may serve all the features.
    """
    most = longest(batch.n_atoms)
    n = columns.shape[2]
    out = np.empty((scales.size, columns.shape[1], n))
    work = np.empty((6, most))
    home = np.empty(n, np.int64)
    pooled = np.empty(most)
    product = np.empty(most)
    for f in range(scales.size):
        x, tally = atoms(batch, f)
        op = operator_of(x, batch.anchor[f], scales[f], kind, alpha, work)
        _atom_of_each_sample(batch, f, places, home)
        for c in range(columns.shape[1]):
            pooled[:] = 0.0
            column = columns[f % columns.shape[0], c]
            for i in range(n):
                pooled[home[i]] += column[i]
            apply_operator(op, ONE, pooled, product)
            mean = dot(tally, product) / batch.n[f]
            for i in range(n):
                out[f, c, i] = mean - product[home[i]]
    return out


@compiled
def atom_of_each(batch: Batch, places: Ints, n: int) -> Ints:
    """Features × samples of which atom. A sample that is missing is put at the anchor."""
    out = np.empty((batch.start.size, n), np.int64)
    for f in range(out.shape[0]):
        _atom_of_each_sample(batch, f, places, out[f])
    return out
