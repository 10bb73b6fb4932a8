"""A low-rank W for each feature, where features differ in their samples or make W themselves.

A *stack* is features × rank × samples `rows`, of which feature f fills the first `ranks[f]`. Its W
is rowsᵀ·rows. `present` is features × samples of 1 and 0, and a row is zero where that is 0.
"""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.batch import Batch, atoms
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
    gaussian_factor,
)
from eccf_cli.engine.basics.pairwise import dot
from eccf_cli.engine.compiled import ONE, ZERO, compiled, helper
from eccf_cli.engine.single.spectral import add_weights, analyse, frequency_count, period_of, phases

_LEFT_OUT_OF_CUBES = 1e-3  # of the trace: only the skewness needs the sum of cubes


@helper
def _remove(row: Floats, others: Floats) -> None:
    """Take from a row what lies along the others, which are orthonormal or zero."""
    for c in range(others.shape[0]):
        other = others[c]
        load = dot(row, other)
        for i in range(row.size):
            row[i] -= load * other[i]


@compiled
def orthonormalise(rows: Floats, present: Floats, basis: Floats) -> Ints:
    """Replace any rows by a stack of what they add to the constant and `basis`. Gives its ranks."""
    ranks = np.zeros(rows.shape[0], np.int64)
    for f in range(ranks.size):
        line = present[f]
        n = dot(present[f], present[f])
        for k in range(rows.shape[1]):
            source = rows[f, k]
            row = rows[f, ranks[f]]
            mean = dot(source, line) / n
            whole = dot(source, source)
            for i in range(row.size):
                value = source[i]
                source[i] = 0.0
                row[i] = (value - mean) * line[i]
            left = dot(row, row)
            for _ in range(2):  # a second pass removes the rounding of one that cancelled much
                if left > 1e-16 * whole:
                    _remove(row, basis[f % basis.shape[0]])
                    _remove(row, rows[f, : ranks[f]])
                    before = left
                    left = dot(row, row)
                    if left > 0.01 * before:
                        break
            inverse = 1.0 / np.sqrt(left) if left > 1e-16 * whole else 0.0
            for i in range(row.size):
                row[i] *= inverse
            ranks[f] += inverse > 0.0
    return ranks


@compiled
def smoothers(points: Floats, present: Floats, rows: Floats) -> Ints:
    """Fill the stack of H·SᵀS·H/n, and give its ranks: 0 where `rows` are too few.

    S is exp(−d²) between a row of features × samples `points`, with its rows scaled to sum 1.
    """
    most = rows.shape[1]
    width = rows.shape[2]
    ranks = np.zeros(points.shape[0], np.int64)
    homes = np.empty(width, np.int64)
    storage = np.empty((3, most * width))
    packed = np.empty(width)
    for f in range(ranks.size):
        n = ZERO
        for i in range(width):
            packed[n] = points[f, i]
            homes[n] = i
            n += present[f, i] > 0.0
        factor = storage[0, : most * n].reshape(most, n)
        rank = gaussian_factor(packed[:n].reshape(1, n), 1e-10, factor)
        if rank < 0:
            continue
        factor = factor[:rank]
        scaled = storage[1, : rank * n].reshape(rank, n)
        scale_and_centre(factor, scaled)
        through = np.dot(np.dot(scaled, scaled.T), factor)  # so that n·W = factorᵀ·through
        ranks[f] = _cholesky(factor, through, scaled)
        for k in range(ranks[f]):
            row = rows[f, k]
            inverse = 1.0 / np.sqrt(n)
            row[:] = 0.0
            for i in range(n):
                row[np.uint64(homes[i])] = scaled[k, i] * inverse
    return ranks


@helper
def scale_and_centre(factor: Floats, scaled: Floats) -> None:
    """For a smoother FᵀF: `scaled` gets F over the smoother's row sums, and F is centred."""
    rank, n = factor.shape
    inverses = np.zeros(n)
    totals = np.zeros(rank)
    for k in range(rank):
        total = 0.0
        for i in range(n):
            total += factor[k, i]
        for i in range(n):
            inverses[i] += total * factor[k, i]
        totals[k] = total
    for i in range(n):
        inverses[i] = 1.0 / inverses[i]
    for k in range(rank):
        mean = totals[k] / n
        for i in range(n):
            scaled[k, i] = factor[k, i] * inverses[i]
        for i in range(n):
            factor[k, i] -= mean


@helper
def _cholesky(left: Floats, right: Floats, out: Floats) -> int:
    """Rows whose Gram matrix is leftᵀ·right, largest first. Gives their number."""
    rank, n = left.shape
    residual = np.zeros(n)
    trace = 0.0
    for k in range(rank):
        for i in range(n):
            residual[i] += left[k, i] * right[k, i]
    for i in range(n):
        trace += residual[i]
    for k in range(rank):
        pivot = ZERO
        for i in range(n):
            if residual[i] > residual[pivot]:
                pivot = i
        if residual[pivot] <= 1e-10 * trace / n:
            return k
        column = out[k]
        column[:] = 0.0
        for c in range(rank):
            weight = right[c, pivot]
            row = left[c]
            for i in range(n):
                column[i] += weight * row[i]
        eliminate(out, k, pivot, residual)
    return rank


@compiled
def stack_terms(rows: Floats, ranks: Ints) -> Floats:
    """Features × terms of each W."""
    n = rows.shape[2]
    table = np.zeros((ranks.size, N_TERMS))
    diagonal = np.empty(n)
    pair = np.empty(n)
    for f in range(ranks.size):
        rank = ranks[f]
        out = table[f]
        if rank == 0:
            continue
        line = rows[f, :rank]
        gram = np.dot(line, line.T)
        through = np.dot(gram, line)
        diagonal[:] = pair[:] = 0.0
        for k in range(rank):
            for i in range(n):
                diagonal[i] += line[k, i] * line[k, i]
            for i in range(n):
                pair[i] += line[k, i] * through[k, i]  # the diagonal of W²
        out[S2] = dot(diagonal, diagonal)
        out[R] = dot(diagonal, pair)
        out[T2], out[T3] = cubed_trace(gram, rank)
        for i in range(n):
            pair[i] = diagonal[i] * diagonal[i]
        out[S3] = dot(pair, diagonal)
        for k in range(rank):
            out[T] += gram[k, k]
            out[B] += dot(line[k], diagonal) ** 2
        left = out[T]
        for a in range(rank):
            if left <= _LEFT_OUT_OF_CUBES * out[T]:
                break
            left -= gram[a, a]
            for b in range(a + 1):
                for i in range(n):
                    pair[i] = line[a, i] * line[b, i]
                for c in range(b + 1):
                    ways = 1.0 if a == c else 3.0 if b in (a, c) else 6.0
                    out[U] += ways * dot(pair, line[c]) ** 2
    return table


@compiled
def with_stack(batch: Batch, scales: Floats, values: Floats, rows: Floats, ranks: Ints) -> Floats:
    """⟨K, W⟩ under the Gaussian kernel. `values` is the batch again, as features × samples."""
    out = np.zeros(scales.size)
    work = np.empty((4, values.shape[1]))
    cos = work[0]
    sin = work[1]
    re = work[2]
    im = work[3]
    for f in range(out.size):
        atom = atoms(batch, f)[0]
        period = period_of(atom, scales[f])
        phases(atom, batch.anchor[f], scales[f], period, values[f], cos, sin)
        weights = np.zeros(frequency_count(period, ONE))
        sums = np.empty(2 * weights.size)
        add_weights(period, ONE, 1.0, weights)
        for k in range(ranks[f]):
            for i in range(re.size):
                re[i] = rows[f, k, i]
                im[i] = 0.0
            analyse(cos, sin, re, im, sums)
            for m in range(weights.size):
                out[f] += weights[m] * (sums[2 * m] ** 2 + sums[2 * m + 1] ** 2)
    return out
