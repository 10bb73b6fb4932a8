"""The Pearson type III approximation to the permutation distribution of ⟨K, W⟩.

The mean, variance and skewness over all permutations are exact (Kazi-Aoual et al. 1995). They
follow from eight sums over each centred matrix A with diagonal a, which are called its *terms*:
T = tr A, S₂ = Σaᵢ², S₃ = Σaᵢ³, T₂ = tr A², T₃ = tr A³, U = ΣAᵢⱼ³, R = Σaᵢ(A²)ᵢᵢ and B = aᵀAa.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats
from eccf_cli.engine.basics.lowrank import T2, T
from eccf_cli.stats.multiple import SMALLEST_P


@dataclass(frozen=True)
class NullMoments:
    """Kernels × features of a statistic, and of its moments over all permutations."""

    statistic: Floats
    mean: Floats
    variance: Floats
    skewness: Floats

    @classmethod
    def of(
        cls,
        *,
        inner: Floats,
        kernel_terms: Floats,
        weight_terms: Floats,
        n: Floats,
        covariate_df: Floats | int,
    ) -> NullMoments:
        """Find them from the terms of K and W. `covariate_df` counts the intercept too."""
        by_kernel = [permutation_moments(terms, weight_terms, n) for terms in kernel_terms]
        return cls(inner * (n - covariate_df) / (n - 1), *np.stack(by_kernel, axis=1))

    def p_values(self) -> Floats:
        """Return each statistic's upper tail under the Pearson III approximation."""
        by_kernel = map(pearson_tail, self.statistic, self.mean, self.variance, self.skewness)
        return np.array(list(by_kernel))

    @property
    def lost_to_rounding(self) -> Bools:
        """Where the moments are useless, so that only permutations can give a p-value.

        Under an unbounded kernel, one outlier can leave the variance below the rounding of the
        moments. The statistic then differs from a mean that it supposedly cannot leave.
        """
        differs = np.abs(self.statistic - self.mean) > 1e-9 * np.abs(self.mean)
        return (self.variance == 0) & differs


def permutation_moments(first: Floats, second: Floats, n: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean, variance and skewness of ⟨K, W⟩ over all permutations of n samples.

    `first` and `second` have the two matrices' terms along the last axis. The other axes broadcast.
    """
    n = np.asarray(n, float)
    if n.size and (n == n[0]).all():
        n = n[:1]
    mean = first[..., T] * second[..., T] / (n - 1)
    # The multiple of H that makes a trace zero changes the statistic by a constant. Without it the
    # third moment would be a small difference of huge numbers; with it, most of its terms vanish.
    s2, t2, cubic = _terms_at_zero_trace(first, n)
    s2_w, t2_w, cubic_w = _terms_at_zero_trace(second, n)

    spread = 2 * t2 * t2_w / ((n + 1) * (n - 2))
    leverage = (n * (n + 1) * s2 - 2 * (n - 1) * t2) * (n * (n + 1) * s2_w - 2 * (n - 1) * t2_w)
    variance = spread + leverage / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
    is_flat = (t2 <= 1e-10 * first[..., T2]) | (t2_w <= 1e-10 * second[..., T2])
    variance = np.where(is_flat | (variance <= 1e-8 * spread), 0.0, variance)

    third = np.zeros(variance.shape)
    table = _third_moment_table(n)
    for i, term in enumerate(cubic):
        third += term * sum(table[max(i, j)][min(i, j)] * w for j, w in enumerate(cubic_w))
    third /= n * (n - 1) * (n - 2) * (n - 3) * (n - 4) * (n - 5)
    positive = np.where(variance > 0, variance, 1.0)
    return mean, variance, third / (positive * np.sqrt(positive))


def _terms_at_zero_trace(terms: Floats, n: Floats) -> tuple[Floats, Floats, list[Floats]]:
    """Return S₂, T₂ and (S₃, U, B, R, T₃) of A − cH, where H centres and c = tr A/(n − 1)."""
    t, s2, s3, t2, t3, u, r, b = np.moveaxis(terms, -1, 0)
    c = t / (n - 1)
    shift = t / n
    new_s2 = s2 - t * shift
    new_s3 = s3 - 3 * shift * s2 + 2 * t * shift**2
    e = c / n  # What every entry off the diagonal gains.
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
    """Return the lower triangle of the third moment, as a bilinear form in (S₃, U, B, R, T₃)."""
    n2 = n * n
    n3 = n2 * n
    n4 = n3 * n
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
    """Return the upper tail of the shifted gamma (Pearson III) distribution with these moments.

    It is 1 where the variance is 0.
    """
    z = (statistic - mean) / np.sqrt(np.where(variance > 0, variance, 1.0))
    root_shape = 2 / np.maximum(np.abs(skewness), 1e-6)
    x = root_shape * (root_shape + np.sign(skewness) * z)  # On the gamma distribution's scale.
    p = np.empty(z.shape)
    near = x <= 1  # The lower tail is far quicker to compute there.
    p[near] = 1 - special.gammainc(root_shape[near] ** 2, np.maximum(x[near], 0))
    p[~near] = special.gammaincc(root_shape[~near] ** 2, x[~near])
    mirrored = np.nonzero((skewness < 0) & (x > 0))
    p[mirrored] = special.gammainc(root_shape[mirrored] ** 2, x[mirrored])
    # A distribution skewed to the left ends, and would call anything past its end impossible.
    normal = (np.abs(skewness) <= 1e-6) | ((skewness < 0) & (x <= 0))
    p[normal] = special.ndtr(-z[normal])
    return np.where(variance > 0, np.maximum(p, SMALLEST_P), 1.0)
