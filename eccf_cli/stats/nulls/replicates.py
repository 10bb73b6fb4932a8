"""P-values that count replicates, such as donors, and not their rows."""

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.replicates import (
    NOISE,
    RESIDUAL,
    SQUARED,
    TESTED,
    UNPOOLED,
    log_chances,
)
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import SMALLEST_P, cauchy_combination
from eccf_cli.stats.nulls.base import Advance, Null, NullChoice, PValues
from eccf_cli.stats.nulls.replicate_permutations import is_joint, permute_replicates
from eccf_cli.stats.products import InnerProducts
from eccf_cli.stats.replicate_model import ReplicateModel, replicate_models, safe_ratios
from eccf_cli.stats.replicate_variance import VarianceTrend

# Limits on the expected count of non-modal rows in the smallest level.
_RARE_BELOW = 10
_SKEWED_BELOW = 30
_LINE_AND_CURVATURE = (3, 1)  # Their weights in the Cauchy combination.


def with_linear_kernel(matrices: list[KernelMatrices], kernel: str | None) -> list[KernelMatrices]:
    """Add the linear kernel's matrices, unless the user named one kernel.

    Within pairs, a Gaussian kernel alone loses most shifts.
    """
    linear = matrices[0].as_linear() if kernel in (None, "adaptive") else None
    return matrices if linear is None else [*matrices, linear]


class Replicates(Null):
    """The F test of `stats.replicate_model`, made cautious for rare features."""

    name = "replicates"
    takes_restricted = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        hypothesis = products.hypothesis
        model, *curvatures = replicate_models(hypothesis)
        if not model.is_testable:
            unknown = np.full(products.size, np.nan)
            return PValues(p_value=unknown, best=np.zeros(products.size, np.int64))
        matrices = with_linear_kernel(list(products.matrices), hypothesis.measure.kernel)
        if self.choice.makes_one_test and is_joint(matrices[0]):
            return _by_permutation(
                [model, *curvatures], matrices, len(products.matrices), self.choice, advance
            )
        trend = self.choice.variance_trends.get(hypothesis.comparison)
        by_kernel, sums = _f_tests(model, matrices, hypothesis, trend)
        for curvature in curvatures:
            both = np.array([by_kernel, _f_tests(curvature, matrices, hypothesis, None)[0]])
            by_kernel = cauchy_combination(both, _LINE_AND_CURVATURE)
        floor = _probability_of_table(matrices[0], hypothesis)
        mean_test = {}
        if self.choice.shares_variance:
            mean_test = _mean_test_terms(matrices[-1], sums[-1], by_kernel, model, hypothesis)
            mean_test["floor"] = floor
        advance(1)
        return PValues(
            p_value=np.maximum(cauchy_combination(by_kernel), floor),
            best=by_kernel[: len(products.matrices)].argmin(axis=0),
            mean_test=mean_test,
        )

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        if draws:
            return f"{draws:,} permutations of whole replicates, or of the signs of their effects"
        return (
            "an F test on the replicates' means in the kernel's space, weighted by their "
            "precision, with degrees of freedom after Box (1954)"
        )

    def summary(self, hypothesis: Hypothesis) -> str:
        return "p-values that count replicates"

    def smallest_p(self, hypothesis: Hypothesis) -> tuple[float, str]:
        return 0.0, "samples"


def _by_permutation(
    models: list[ReplicateModel],
    matrices: list[KernelMatrices],
    n_own_kernels: int,
    choice: NullChoice,
    advance: Advance,
) -> PValues:
    """Test several features jointly, by the line's model and by any of a curvature."""
    tests = [permute_replicates(model, matrices, choice) for model in models]
    advance(1)
    p_values = np.array([test.p_value for test in tests])
    return PValues(
        p_value=cauchy_combination(p_values, _LINE_AND_CURVATURE[: len(tests)]),
        best=tests[0].best * (tests[0].best < n_own_kernels),
        draws=tests[0].draws,
        least_p=tests[0].least_p,
    )


def _f_tests(
    model: ReplicateModel,
    matrices: list[KernelMatrices],
    hypothesis: Hypothesis,
    trend: VarianceTrend | None,
) -> tuple[Floats, list[Floats]]:
    """Return kernels × features of p-values, and each kernel's sums of squares."""
    ratios: list[Floats | float] = [*safe_ratios(model)]
    last = matrices[-1]
    if trend and model.has_unequal_means and isinstance(last, Univariate) and not last.on_levels:
        ratios = [trend.at(last.means())]
    p_values = np.full((len(matrices), last.size), SMALLEST_P)
    for ratio in reversed(ratios):
        sums = [model.sums_of_squares(matrix, ratio) for matrix in matrices]
        for of_kernel, matrix in zip(sums, matrices, strict=True):
            if isinstance(matrix, Univariate):
                _allow_for_rare_features(of_kernel, matrix, model, hypothesis)
        p_values = np.maximum(p_values, [model.p_values(of_kernel) for of_kernel in sums])
    return p_values, sums


def _allow_for_rare_features(
    sums: Floats, matrix: Univariate, model: ReplicateModel, hypothesis: Hypothesis
) -> None:
    """Change the sums of squares of rare features in place, so that their F is not too large.

    Pseudobulk samples with few rows are then mostly zero, and agree far better than they should.
    So the residual is raised to what sampling the rows alone would give.
    """
    least = sums[:, NOISE] * model.residual_df
    is_rare = _expected_non_modal(matrix, hypothesis) < _RARE_BELOW
    sums[is_rare, UNPOOLED] = np.nan  # So few rows say nothing of one level's own variance.
    is_low = is_rare & (sums[:, RESIDUAL] < least)
    residuals = sums[is_low, RESIDUAL]
    is_known = residuals > 1e-9 * least[is_low]
    shape = np.divide(sums[is_low, SQUARED], residuals**2, np.ones(residuals.size), where=is_known)
    sums[is_low, RESIDUAL] = least[is_low]
    sums[is_low, SQUARED] = shape * least[is_low] ** 2  # This keeps Box's degrees of freedom.


def _expected_non_modal(matrix: Univariate, hypothesis: Hypothesis) -> Floats:
    """Return the expected count of non-modal rows in the smallest level, under the null.

    It is infinite for a feature that has no common value.
    """
    share = hypothesis.level_sizes.min() / hypothesis.n if hypothesis.is_categorical else 0.25
    non_modal = matrix.non_modal_counts()
    return np.where(non_modal < matrix.n, non_modal * share, np.inf)


def _has_skewed_mean(matrix: Univariate, hypothesis: Hypothesis) -> Bools:
    """Tell whether a level with under half its share of the rows has a far from normal mean."""
    sizes = hypothesis.level_sizes if hypothesis.is_categorical else np.ones(1)
    is_unbalanced = 2 * sizes.min() < sizes.mean()
    return (_expected_non_modal(matrix, hypothesis) < _SKEWED_BELOW) & is_unbalanced


def _probability_of_table(matrix: KernelMatrices, hypothesis: Hypothesis) -> Floats:
    """Return the hypergeometric probability that a rare feature's non-modal rows lie as they do.

    No p-value may be below it. It is 0 for the other features.
    """
    probabilities = np.zeros(matrix.size)
    if isinstance(matrix, Univariate) and hypothesis.is_categorical:
        rows = np.flatnonzero(2 * matrix.non_modal_counts() <= matrix.n)
        codes = ints(hypothesis.levels.codes)
        logs = log_chances(matrix.batch.take(rows), codes, hypothesis.level_sizes)
        probabilities[rows] = np.exp(logs)
    return probabilities


def _mean_test_terms(
    matrix: KernelMatrices,
    sums: Floats,
    by_kernel: Floats,
    model: ReplicateModel,
    hypothesis: Hypothesis,
) -> dict[str, Floats]:
    """Return what `moderate_mean_tests` needs. The last kernel must be the linear one."""
    if not (isinstance(matrix, Univariate) and matrix.shape.is_linear):
        return {}
    ones = np.ones(len(sums))
    # More degrees of freedom would expose a skewed mean. A variance of 0 keeps it unmoderated.
    residuals = np.where(_has_skewed_mean(matrix, hypothesis), 0.0, sums[:, RESIDUAL])
    return {
        "tested": sums[:, TESTED] * matrix.unit / model.df,
        "variance": residuals * matrix.unit / model.residual_df,
        "df": model.df * ones,
        "residual_df": model.residual_df * ones,
        "mean": matrix.means(),
        "other_p": cauchy_combination(by_kernel[:-1]) if len(by_kernel) > 1 else np.nan * ones,
    }
