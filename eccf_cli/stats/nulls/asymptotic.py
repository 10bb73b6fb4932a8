"""Large-sample p-values of `ech`, for one set of features."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.lowrank import T2, T
from eccf_cli.engine.joint.spectrum import spectrum
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.errors import UsageError
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.nulls.base import Advance, Null, PValues
from eccf_cli.stats.products import InnerProducts
from eccf_cli.stats.responses.smoother import Smoother

LARGEST_BOUND = 0.215

_MOST_EXACT_EIGENVALUES = 1500
_LEADING_EIGENVALUES = 150


class Limit(Null):
    """The limiting distribution: a mixture of χ² for groups, or a normal for the U-statistic."""

    name = "asymptotic"

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        p_value = _limit_p_value(products.matrices[0], products.hypothesis, self.name)
        return PValues(p_value=np.array([p_value]), best=np.zeros(1, np.int64))

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return "the statistic's limiting distribution"


class Bound(Limit):
    """The bound p ≤ P(χ²(1) ≥ F), which holds up to 0.215 (Székely and Bakirov 2003)."""

    name = "bound"

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return "a conservative bound (Székely and Bakirov 2003)"


def _limit_p_value(matrix: KernelMatrices, hypothesis: Hypothesis, method: str) -> float:
    """Return the `asymptotic` or the `bound` p-value, or refuse if the theory does not apply."""
    measure = hypothesis.measure
    n = hypothesis.n
    if not isinstance(measure, Ech) or measure.kernel == "adaptive" or hypothesis.design.covariates:
        raise UsageError(
            f"--null {method} is known only for --measure ech, with one kernel and no "
            "--covariates. Use --null permutation or moments."
        )
    smoothed = not any(variable.is_categorical for variable in hypothesis.response)
    if method == "asymptotic" and measure.unbiased and smoothed:
        return _normal_limit(matrix, hypothesis)
    if measure.unbiased or measure.density or not hypothesis.is_categorical:
        other = ", or --unbiased with a continuous one" if method == "asymptotic" else ""
        raise UsageError(
            f"--null {method} needs the plain statistic with a categorical or sliced response"
            f"{other}. --null permutation and moments work here."
        )
    between = n * matrix.inner(hypothesis.weights)[0]
    total = matrix.terms(1)[0, T]
    levels = len(hypothesis.levels.levels or ())
    if method == "bound":  # Székely and Bakirov (2003)
        within = max(total - between, 0.0) / (n - levels)
        ratio = max(between, 0.0) / (levels - 1) / within if within else np.inf
        bound = max(float(special.chdtrc(1, ratio)), SMALLEST_P)
        return bound if bound <= LARGEST_BOUND else 1.0
    most = n if n <= _MOST_EXACT_EIGENVALUES else _LEADING_EIGENVALUES
    return chi_square_mixture_tail(between, *_chi_square_mixture(matrix, most, levels - 1))


def _chi_square_mixture(matrix: KernelMatrices, most: int, degrees: int) -> tuple[Floats, Floats]:
    """Return the weights and the degrees of freedom of the limiting mixture of χ².

    The weights are the `most` largest eigenvalues of K̃/n. One more term, with the right mean and
    variance, stands for the others.
    """
    values = spectrum(matrix, most)[0]
    values = values[np.abs(values) > 1e-12 * values[0]]
    terms = matrix.terms(2)[0]
    others = terms[T] - values.sum()
    other_squares = terms[T2] - values @ values
    counts = np.ones(values.size)
    if others > 1e-8 * terms[T]:
        weight = np.clip(other_squares / others, others / matrix.width, np.abs(values).min())
        values = np.append(values, weight)
        counts = np.append(counts, others / weight)
    return values / matrix.width, counts * degrees


def _normal_limit(matrix: KernelMatrices, hypothesis: Hypothesis) -> float:
    """Return the p-value of the U-statistic from its normal limit (Ke and Yin 2020)."""
    smoother = Smoother(hypothesis.response)
    n = hypothesis.n
    density = smoother.matrix().mean(axis=1) * smoother.height
    constant = (2 * np.sqrt(2 * np.pi)) ** -smoother.dimension
    variance = 2 * constant * matrix.terms(2)[0, T2] / n**2 * np.mean(density**3)
    z = n * np.sqrt(smoother.volume / variance) * matrix.inner(hypothesis.weights)[0]
    return max(float(special.ndtr(-z)), SMALLEST_P)


def chi_square_mixture_tail(x: float, weights: Floats, degrees: Floats) -> float:
    """Return P(Σ weights·χ²(degrees) ≥ x), to many digits however small.

    It inverts the moment generating function along a ray that leaves the saddle point at 60°.
    There the integrand decays exponentially, where on the usual vertical line it would oscillate.
    """
    from scipy import integrate, optimize

    x = x / weights.max()
    weights = weights / weights.max()
    if x <= 1e-12:
        return 1.0

    def slope(s: float) -> float:
        return float(degrees @ (weights / (1 - 2 * weights * s))) - x

    lowest = 0.5 / weights.min() * (1 - 1e-12) if weights.min() < 0 else -degrees.sum() / x
    saddle = optimize.brentq(slope, lowest, 0.5 - 1e-15)
    nearest = 0.3 / np.sqrt(2 * degrees @ weights**2)  # To the pole at 0.
    if abs(saddle) < nearest:
        saddle = nearest
    width = 1 / np.sqrt(2 * degrees @ (weights / (1 - 2 * weights * saddle)) ** 2)
    step = width * np.exp(1j * np.pi / 3)

    def exponent(s: complex) -> complex:
        return complex(-0.5 * degrees @ np.log(1 - 2 * weights * s + 0j) - s * x)

    peak = exponent(saddle).real

    def integrand(r: float) -> float:
        s = saddle + r * step
        return float((np.exp(exponent(s) - peak) / s * step).imag)

    area = integrate.quad(integrand, 0, np.inf, epsabs=0, epsrel=1e-9, full_output=True)[0]
    return float(np.clip((saddle < 0) + np.exp(peak) * area / np.pi, SMALLEST_P, 1.0))
