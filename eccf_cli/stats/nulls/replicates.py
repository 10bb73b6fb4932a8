"""P-values that count replicates, such as donors, and not their rows. They need no permutations."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats
from eccf_cli.engine.basics.batch import Batch, level_means
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single import points as engine
from eccf_cli.engine.single.points import NOISE, RESIDUAL, SQUARED, TESTED, UNPOOLED
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import Advance, Null, PValues
from eccf_cli.stats.nulls.curve import SMALLEST_P
from eccf_cli.stats.points import PointModel
from eccf_cli.stats.products import InnerProducts

_FEW_EXPECTED, _SKEWED_BELOW = 10, 30  # unusual rows in the smallest level


def with_linear(matrices: list[KernelMatrices], kernel: str | None) -> list[KernelMatrices]:
    """Within pairs a Gaussian kernel loses most shifts, so by default a linear one joins it."""
    linear = matrices[0].as_linear() if kernel in (None, "adaptive") else None
    return matrices if linear is None else [*matrices, linear]


class Replicates(Null):
    name = "replicates"
    takes_restricted = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        hypothesis, best = products.hypothesis, np.zeros(products.size, np.int64)
        model = hypothesis.point_model
        if not model.is_testable:
            return PValues(np.full(products.size, np.nan), best)
        matrices = with_linear(list(products.matrices), hypothesis.measure.kernel)
        sums = [_guarded(model.sums(matrix), matrix, model, hypothesis) for matrix in matrices]
        each = np.maximum([model.p_values(of_kernel) for of_kernel in sums], SMALLEST_P)
        for curve in hypothesis.point_models[1:]:  # with a quarter of the weight
            bent = [curve.p_values(_guarded(curve.sums(m), m, curve, hypothesis)) for m in matrices]
            each = cauchy_combination(np.array([each, each, each, np.maximum(bent, SMALLEST_P)]))
        floor = _floor(matrices[0], model, hypothesis)
        parts = {}
        if self.choice.shares_variance:
            parts = _variance_parts(matrices, sums[-1], each, model, hypothesis) | {"floor": floor}
        best = each[: len(products.matrices)].argmin(axis=0)
        advance(1)
        return PValues(np.maximum(cauchy_combination(each), floor), best, parts=parts)

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        return (
            "an F test on the replicates' means in the kernel's space, weighted by their "
            "precision, with degrees of freedom after Box (1954)"
        )

    def summary(self, hypothesis: Hypothesis) -> str:
        return "p-values that count replicates"

    def floor(self, hypothesis: Hypothesis) -> tuple[float, str]:
        return 0.0, "samples"


def _guarded(
    sums: Floats, matrix: KernelMatrices, model: PointModel, hypothesis: Hypothesis
) -> Floats:
    """For a rare feature, let the residual be no less than sampling the rows would make it.

    Points with few rows are then mostly zero, and agree far better than they should.
    """
    if not isinstance(matrix, Univariate):
        return sums
    least = sums[:, NOISE] * model.residual_df
    is_rare = _expected(matrix, hypothesis) < _FEW_EXPECTED
    sums[is_rare, UNPOOLED] = np.nan  # so few rows say nothing of one level's own variance
    low = is_rare & (sums[:, RESIDUAL] < least)
    left = sums[low, RESIDUAL]
    shape = np.divide(
        sums[low, SQUARED], left**2, np.ones(left.size), where=left > 1e-9 * least[low]
    )
    sums[low, RESIDUAL], sums[low, SQUARED] = least[low], shape * least[low] ** 2
    if (skewed := _is_skewed(matrix, hypothesis)).any():
        sums[skewed, TESTED] *= _allowance(matrix.batch.take(skewed), hypothesis)
    return sums


def _expected(matrix: Univariate, hypothesis: Hypothesis) -> Floats:
    """How many unusual rows the smallest level is due; infinite without a usual value."""
    share = hypothesis.level_sizes.min() / hypothesis.n if hypothesis.is_categorical else 0.25
    unusual = matrix.unusual()
    return np.where(unusual < matrix.n, unusual * share, np.inf)


def _is_skewed(matrix: Univariate, hypothesis: Hypothesis) -> Bools:
    """Whether a level with under half its share of the rows has a mean that is far from normal."""
    sizes = hypothesis.level_sizes if hypothesis.is_categorical else np.ones(1)
    return (_expected(matrix, hypothesis) < _SKEWED_BELOW) & (2 * sizes.min() < sizes.mean())


def _allowance(batch: Batch, hypothesis: Hypothesis) -> Floats:
    """For each feature, the deviance of its unusual rows by level over their χ², if that is less.

    A sum of squares, like χ², overrates a few extra rows in a small level. The deviance does not.
    """
    codes, sizes = hypothesis.levels.codes, hypothesis.level_sizes
    marks = batch._replace(value=np.ones(batch.value.size), atom=np.zeros(batch.atom.size))
    seen, due = level_means(marks, ints(codes)[None], sizes[None]), batch.n_entries / codes.size
    due = due[:, None]
    deviance = 2 * (special.rel_entr(seen, due) + special.rel_entr(1 - seen, 1 - due)) @ sizes
    squares = (seen - due) ** 2 / (due * (1 - due)) @ sizes
    return np.divide(deviance, squares, np.ones(batch.size), where=squares > deviance + 1e-9)


def _floor(matrix: KernelMatrices, model: PointModel, hypothesis: Hypothesis) -> Floats:
    """No p-value is below the chance that a feature's few unusual rows lie where they do."""
    floor = np.zeros(matrix.size)
    if isinstance(matrix, Univariate) and hypothesis.is_categorical:
        rows, codes = np.flatnonzero(2 * matrix.unusual() <= matrix.n), hypothesis.levels.codes
        sizes = hypothesis.level_sizes
        floor[rows] = np.exp(engine.log_chances(matrix.batch.take(rows), ints(codes), sizes))
    return floor


def _variance_parts(
    matrices: list[KernelMatrices],
    sums: Floats,
    each: Floats,
    model: PointModel,
    hypothesis: Hypothesis,
) -> dict[str, Floats]:
    """What `stats.moderation` needs to test the means again, once all the features are known."""
    last, ones = matrices[-1], np.ones(len(sums))
    if not (isinstance(last, Univariate) and last.shape.is_linear):
        return {}
    # More degrees of freedom would expose a skewed mean, and without a variance it keeps its own.
    residuals = np.where(_is_skewed(last, hypothesis), 0.0, sums[:, RESIDUAL])
    return {
        "tested": sums[:, TESTED] * last.unit / model.df,
        "variance": residuals * last.unit / model.residual_df,
        "df": model.df * ones,
        "residual_df": model.residual_df * ones,
        "mean": last.means(),
        "other_p": cauchy_combination(each[:-1]) if len(each) > 1 else np.nan * ones,
    }
