"""The terms of a Gaussian kernel matrix, from a feature's characteristic function.

This is the default screen's path, so it is kept apart from `terms`, which serves every kernel: it
is several times as fast, and much less to compile. With g(m) = Σ (exp(imδx) − 1), measured from the
anchor, every sum over pairs of a power of D is a sum over frequencies. tr K̃³ is that of the waves'
covariance matrix, whose entries are sums of g too.
"""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.batch import Batch, atoms, longest
from eccf_cli.engine.basics.elementary import one_minus_exp_neg
from eccf_cli.engine.basics.lowrank import N_TERMS, S2, S3, T2, T3, B, R, T, U
from eccf_cli.engine.basics.quadrature import condense
from eccf_cli.engine.compiled import ONE, THREE, TWO, compiled, helper
from eccf_cli.engine.single.spectral import add_weights, analyse, frequency_count, period_of, phases

_CUBED_FREQUENCY = 8.0  # higher ones change tr K̃³ by less than a part in ten million
_MOST_ROWS = 160  # of a matrix whose cube is taken
_ALWAYS_DIRECT = 20  # atoms
_FEWEST_CONDENSED = 100


@helper
def _cubed_trace(matrix: Floats, size: int) -> float:
    """Of the leading block of a symmetric matrix, with rows zero-padded to a multiple of 8."""
    total = 0.0
    padded = (size + 7) // 8 * 8
    for a in range(0, size, 2):  # two rows by four at a time, since each sum is short
        x = np.uint64(a)
        y = np.uint64(min(a + 1, size - 1))
        for b in range(0, a + 2, 4):
            p = np.uint64(b)
            q = np.uint64(min(b + 1, size - 1))
            r = np.uint64(min(b + 2, size - 1))
            s = np.uint64(min(b + 3, size - 1))
            xp = xq = xr = xs = yp = yq = yr = ys = 0.0
            for c in range(padded):
                u = matrix[x, c]
                v = matrix[y, c]
                xp = xp + u * matrix[p, c]
                yp = yp + v * matrix[p, c]
                xq = xq + u * matrix[q, c]
                yq = yq + v * matrix[q, c]
                xr = xr + u * matrix[r, c]
                yr = yr + v * matrix[r, c]
                xs = xs + u * matrix[s, c]
                ys = ys + v * matrix[s, c]
            # A block below the diagonal stands for its mirror image too. The padding is zero.
            ways = 2.0 if b + 3 < a else 1.0
            total += ways * (matrix[x, b] * xp + matrix[x, b + 1] * xq)
            total += ways * (matrix[x, b + 2] * xr + matrix[x, b + 3] * xs)
            ways *= a + 1 < size
            total += ways * (matrix[y, b] * yp + matrix[y, b + 1] * yq)
            total += ways * (matrix[y, b + 2] * yr + matrix[y, b + 3] * ys)
    return total


@helper
def _directly(
    x: Floats, tally: Floats, n: float, scale: float, out: Floats, matrix: Floats
) -> None:
    """From the matrix over the atoms. The last row of `matrix` holds the offsets."""
    u = matrix[_MOST_ROWS]
    half_mean = 0.0
    for a in range(x.size):
        total = 0.0
        for b in range(x.size):
            matrix[a, b] = one_minus_exp_neg(((x[a] - x[b]) / scale) ** 2)
            total += tally[b] * matrix[a, b]
        u[a] = total / n
        half_mean += 0.5 * tally[a] * u[a] / n
    for a in range(x.size):
        diagonal = 2.0 * (u[a] - half_mean)
        squares = 0.0
        cubes = 0.0
        along = 0.0
        for b in range(x.size):
            entry = u[a] + u[b] - 2.0 * half_mean - matrix[a, b]
            squares += tally[b] * entry * entry
            cubes += tally[b] * entry * entry * entry
            along += tally[b] * entry * 2.0 * (u[b] - half_mean)
            matrix[a, b] = entry * np.sqrt(tally[a] * tally[b])
        for b in range(x.size, x.size + 8):
            matrix[a, b] = 0.0
        weight = tally[a] * diagonal
        out[T] += weight
        out[S2] += weight * diagonal
        out[S3] += weight * diagonal * diagonal
        out[T2] += tally[a] * squares
        out[U] += tally[a] * cubes
        out[R] += weight * squares
        out[B] += weight * along
    out[T3] = _cubed_trace(matrix, x.size)


@helper
def _waves(work: Floats, vector: Floats, anchor: int, out: Floats) -> float:
    """`out` gets Σ vector·(exp(imδx) − 1), in two parts for each m. Returns the vector's sum."""
    size = vector.size
    total = 0.0
    re = work[2, :size]
    im = work[3, :size]
    for a in range(size):
        re[a] = vector[a] if a != anchor else 0.0
        im[a] = 0.0
        total += re[a]
    analyse(work[0, :size], work[1, :size], re, im, out)
    for m in range(out.size // 2):
        out[2 * m] -= total
    return total + vector[anchor]


@helper
def _over_pairs(
    period: float, power: int, left: Floats, of_left: float, right: Floats, of_right: float
) -> float:
    """Σ vₐ·w_b·D^power, from the waves and the sums of v and w."""
    weights = np.zeros(frequency_count(period, power))
    binomial = 1.0
    total = 0.0
    for k in range(ONE, power + 1):  # (1 − K)^power is a sum of Gaussian kernels
        binomial *= -(power - k + 1.0) / k
        add_weights(period, k, binomial, weights)
    for m in range(weights.size):
        a = left[2 * m]
        b = right[2 * m]
        total += weights[m] * (
            of_left * b + of_right * a + a * b + left[2 * m + 1] * right[2 * m + 1]
        )
    return total


@helper
def _row_sums(work: Floats, size: int, g: Floats, n: float, weights: Floats, out: Floats) -> None:
    """outₐ = Σ_b tally_b·D_ab, by Clenshaw's recurrence, two frequencies a pass."""
    cos = work[0]
    sin = work[1]
    p = work[2]
    q = work[3]
    r = work[4]
    s = work[5]
    constant = 0.0
    for a in range(size):
        p[a] = q[a] = r[a] = s[a] = 0.0
    for m in range(weights.size - 2, -1, -2):
        c1 = weights[m] * (n + g[2 * m])
        c2 = weights[m + 1] * (n + g[2 * m + 2])
        s1 = weights[m] * g[2 * m + 1]
        s2 = weights[m + 1] * g[2 * m + 3]
        constant += n * (weights[m] + weights[m + 1])
        for a in range(size):
            twice = cos[a] + cos[a]
            even = c2 + twice * p[a] - q[a]
            odd = s2 + twice * r[a] - s[a]
            p[a] = c1 + twice * even - p[a]
            q[a] = even
            r[a] = s1 + twice * odd - r[a]
            s[a] = odd
    for a in range(size):
        out[a] = constant - (cos[a] * p[a] - q[a] + sin[a] * r[a])


@helper
def _cube_of_covariance(g: Floats, n: float, weights: Floats, count: int, matrix: Floats) -> float:
    """Rows 2m and 2m + 1 are the cosine, less 1, and the sine of frequency m + 1."""
    roots = np.sqrt(weights)
    for i in range(count):
        ci = g[2 * i]
        si = g[2 * i + 1]
        for j in range(i + 1):
            cj = g[2 * j]
            sj = g[2 * j + 1]
            root = roots[i] * roots[j]
            c_sum = 0.5 * g[2 * (i + j + 1)]
            s_sum = 0.5 * g[2 * (i + j + 1) + 1]
            c_gap = 0.5 * g[2 * (i - j - 1)] if j < i else 0.0
            s_gap = 0.5 * g[2 * (i - j - 1) + 1] if j < i else 0.0
            cc = c_gap + c_sum - ci - cj - ci * cj / n
            ss = c_gap - c_sum - si * sj / n
            cs = s_sum - s_gap - sj - ci * sj / n
            sc = s_sum + s_gap - si - si * cj / n
            matrix[2 * i, 2 * j] = matrix[2 * j, 2 * i] = root * cc
            matrix[2 * i + 1, 2 * j + 1] = matrix[2 * j + 1, 2 * i + 1] = root * ss
            matrix[2 * i, 2 * j + 1] = matrix[2 * j + 1, 2 * i] = root * cs
            matrix[2 * i + 1, 2 * j] = matrix[2 * j, 2 * i + 1] = root * sc
        for c in range(2 * count, 2 * count + 8):
            matrix[2 * i, c] = matrix[2 * i + 1, c] = 0.0
    return _cubed_trace(matrix, 2 * count)


@compiled
def gaussian_terms(batch: Batch, scales: Floats) -> Floats:
    """Features × terms. A row is left zero if outliers, or a very wide kernel, need `terms`."""
    table = np.zeros((scales.size, N_TERMS))
    work = np.empty((7, longest(batch.n_atoms)))
    matrix = np.empty((_MOST_ROWS + 1, _MOST_ROWS + 8))
    points = np.empty(work.shape[1])
    masses = np.empty(work.shape[1])
    for f in range(scales.size):
        (x, tally) = atoms(batch, f)
        out = table[f]
        n = float(batch.n[f])
        anchor = batch.anchor[f]
        period = period_of(x, scales[f])
        count = int(np.ceil(_CUBED_FREQUENCY * period / (2.0 * np.pi)))
        is_wide = x[-1] - x[0] <= 0.5 * scales[f]
        if x.size <= _ALWAYS_DIRECT or (x.size <= _MOST_ROWS and (is_wide or x.size < 2 * count)):
            _directly(x, tally, n, scales[f], out, matrix)
            continue
        if is_wide or 2 * count > _MOST_ROWS:
            continue
        every = x
        origin = anchor
        if x.size > _FEWEST_CONDENSED and x[-1] - x[0] > 1e-6 * abs(x[0]):  # or rounding would tell
            size, anchor = condense(x, tally, anchor, scales[f], points, masses)
            x = points[:size]
            tally = masses[:size]
        phases(every, origin, scales[f], period, x, work[0], work[1])
        g = np.zeros(2 * frequency_count(period, THREE) + 8)
        weights = np.zeros(frequency_count(period, ONE))
        psi = np.zeros(2 * frequency_count(period, TWO))
        sums = work[6, : x.size]
        add_weights(period, ONE, 1.0, weights)
        _waves(work, tally, anchor, g)
        _row_sums(work, x.size, g, n, weights, sums)
        half_mean = 0.5 * _over_pairs(period, ONE, g, n, g, n) / (n * n)
        u2 = u3 = ud = uud = 0.0
        for a in range(x.size):
            u = sums[a] / n - half_mean
            weighted = tally[a] * u
            u2 = u2 + weighted * u
            u3 = u3 + weighted * u * u
            ud = ud + weighted * sums[a]
            uud = uud + weighted * u * sums[a]
            sums[a] = weighted
        u1 = _waves(work, sums, anchor, psi)
        udd = _over_pairs(period, TWO, psi, u1, g, n)
        udu = _over_pairs(period, ONE, psi, u1, psi, u1)
        out[T] = 2.0 * u1
        out[S2] = 4.0 * u2
        out[S3] = 8.0 * u3
        out[T2] = 2.0 * (n * u2 + u1 * u1) - 4.0 * ud + _over_pairs(period, TWO, g, n, g, n)
        out[U] = 2.0 * n * u3 + 6.0 * (u1 * u2 - uud - udu + udd)
        out[U] -= _over_pairs(period, THREE, g, n, g, n)
        out[R] = 2.0 * (n * u3 + 3.0 * u1 * u2 - 2.0 * (uud + udu) + udd)
        out[B] = 4.0 * (2.0 * u1 * u2 - udu)
        out[T3] = _cube_of_covariance(g, n, weights, count, matrix)
    return table
