"""The exact moments of ⟨A, W⟩ over all permutations (Kazi-Aoual et al. 1995), and a curve that has
them."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.lowrank import T2, T

SMALLEST_P = 1e-300


def moments(first: Floats, second: Floats, n: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, variance and skewness over all permutations, from each matrix's terms.

    The terms lie along the last axis, and the other axes broadcast.
    """
    n = np.asarray(n, float)
    n = n[:1] if n.size and (n == n[0]).all() else n
    mean = first[..., T] * second[..., T] / (n - 1)
    # The multiple of H that makes a trace zero changes the statistic by a constant. Without it the
    # third moment would be a small difference of huge numbers; with it, most of its terms vanish.
    s2, t2, cubic = _traceless(first, n)
    s2_w, t2_w, cubic_w = _traceless(second, n)

    spread = 2 * t2 * t2_w / ((n + 1) * (n - 2))
    leverage = (n * (n + 1) * s2 - 2 * (n - 1) * t2) * (n * (n + 1) * s2_w - 2 * (n - 1) * t2_w)
    variance = spread + leverage / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
    flat = (t2 <= 1e-10 * first[..., T2]) | (t2_w <= 1e-10 * second[..., T2])
    variance = np.where(flat | (variance <= 1e-8 * spread), 0.0, variance)

    third = np.zeros(variance.shape)
    table = _third_moment_table(n)
    for i, term in enumerate(cubic):
        third += term * sum(table[max(i, j)][min(i, j)] * w for j, w in enumerate(cubic_w))
    third /= n * (n - 1) * (n - 2) * (n - 3) * (n - 4) * (n - 5)
    positive = np.where(variance > 0, variance, 1.0)
    return mean, variance, third / (positive * np.sqrt(positive))


def _traceless(terms: Floats, n: Floats) -> tuple[Floats, Floats, list[Floats]]:
    """S₂, T₂ and (S₃, U, B, R, T₃) of A − c·H, with c = tr A/(n − 1)."""
    t, s2, s3, t2, t3, u, r, b = np.moveaxis(terms, -1, 0)
    c, shift = t / (n - 1), t / n
    new_s2 = s2 - t * shift
    new_s3 = s3 - 3 * shift * s2 + 2 * t * shift**2
    e = c / n  # what every entry off the diagonal gains
    cube = e * e * e
    diagonal = s3 + 3 * e * s2 + 3 * e**2 * t + n * cube
    cubic = [
        new_s3,
        u + 3 * e * t2 + n**2 * cube - diagonal + new_s3,
        b - c * new_s2,
        r - shift * t2 - 2 * c * new_s2,
        t3 - 3 * c * t2 + 2 * c**2 * t,
    ]
    return new_s2, t2 - c * t, cubic


def _third_moment_table(n: Floats) -> list[list[Floats]]:
    """The lower triangle of the bilinear form in (S₃, U, B, R, T₃)."""
    n2, n3, n4 = n * n, n * n * n, n * n * n * n
    v = n * (n - 1)
    return [
        [n2 * (n + 1) * (n2 + 15 * n - 4)],
        [-4 * v * (n2 - n + 4), 4 * (n4 - 8 * n3 + 19 * n2 - 4 * n - 16)],
        [-6 * v * (n2 - n + 4), 24 * (n2 - n - 4), 6 * (n4 - 8 * n3 + 21 * n2 - 6 * n - 24)],
        [
            -12 * v * (n - 1) * (n + 4),
            24 * (n3 - 3 * n2 - 2 * n + 8),
            24 * (n3 - 2 * n2 - 3 * n + 12),
            12 * (n4 - n3 - 8 * n2 + 36 * n - 48),
        ],
        [
            16 * v * (n - 2),
            -8 * (3 * n2 - 15 * n + 16),
            -8 * (3 * n2 - 15 * n + 24),
            -8 * (n - 2) * (3 * n2 - 15 * n + 24),
            8 * (n3 - 9 * n2 + 26 * n - 22),
        ],
    ]


def pearson_tail(statistic: Floats, mean: Floats, variance: Floats, skewness: Floats) -> Floats:
    """The upper tail of the Pearson type III curve with these moments; 1 if the variance is 0."""
    z = (statistic - mean) / np.sqrt(np.where(variance > 0, variance, 1.0))
    root = 2 / np.maximum(np.abs(skewness), 1e-6)
    point = root * (root + np.sign(skewness) * z)
    p, near = np.empty(z.shape), point <= 1
    p[near] = 1 - special.gammainc(root[near] ** 2, np.maximum(point[near], 0))  # far quicker there
    p[~near] = special.gammaincc(root[~near] ** 2, point[~near])
    # A curve skewed to the left ends, and would call anything past its end impossible.
    left = np.nonzero((skewness < 0) & (point > 0))
    normal = (np.abs(skewness) <= 1e-6) | ((skewness < 0) & (point <= 0))
    p[left] = special.gammainc(root[left] ** 2, point[left])
    p[normal] = special.ndtr(-z[normal])
    return np.where(variance > 0, np.maximum(p, SMALLEST_P), 1.0)
