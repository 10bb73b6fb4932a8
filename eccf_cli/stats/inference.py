"""Scores and p-values for kernel matrices against a hypothesis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.covariates import regress_out
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import FORMULA, Advance, NullChoice, no_progress
from eccf_cli.stats.nulls.shuffling import permutation_test
from eccf_cli.stats.products import InnerProducts


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The results of a test, with an entry for each feature or set of features.

    Under several kernels the p-value joins them all, and the rest is the `best` kernel's.
    """

    statistic: Floats
    score: Floats
    adjusted: Floats  # The score, rescaled so that its mean under the null is 0.
    p_value: Floats
    best: Ints
    method: str  # The name of the null distribution.
    draws: int = 0  # The number of permutations.
    null_scores: Floats | None = None  # The first feature's score under each permutation.
    least_p: float = 0.0  # What the permutations allow, if `null_scores` is not given.
    how: Ints | int = FORMULA  # How each p-value was obtained, as an index of `WAYS`.
    mean_test: dict[str, Floats] = field(default_factory=dict)  # See `moderation.MEAN_TEST_TERMS`.

    @property
    def smallest_p(self) -> float:
        """About the least p-value that the first feature's permutations could have given."""
        drawn = self.null_scores
        if drawn is None:
            return self.least_p
        tied_with_largest = int((drawn >= drawn.max() - 1e-9 * abs(drawn.max())).sum())
        return tied_with_largest / (drawn.size + (self.method != "exact"))


def joint_matrices(
    variables: Sequence[Variable], hypothesis: Hypothesis
) -> list[KernelMatrices] | None:
    """Return each kernel's matrix for variables taken together, with covariates regressed out.

    The result is None if nothing of the variables is left.
    """
    variables = list(variables)
    numeric = [k for k, variable in enumerate(variables) if not variable.is_categorical]
    if numeric:
        values = np.array([variables[k].values for k in numeric])
        for k, residuals in zip(numeric, regress_out(values, hypothesis.design), strict=True):
            variables[k] = replace(variables[k], values=residuals)
    varying = [variable for variable in variables if not variable.is_constant]
    return hypothesis.measure.matrices(varying) if varying else None


def evaluate(
    matrices: Sequence[KernelMatrices],
    hypothesis: Hypothesis,
    choice: NullChoice,
    *,
    by_feature: WeightsByFeature | None = None,
    is_swapped: bool = False,
    inner: Floats | None = None,
    advance: Advance = no_progress,
) -> Evidence:
    """Score each feature against the response, and give it a p-value under the chosen null.

    `matrices`, `by_feature` and `is_swapped` are as `InnerProducts` describes them. `inner` is
    kernels × features of the statistic, if the caller has it already.
    """
    measure = hypothesis.measure
    if by_feature is None:
        null = choice.for_hypothesis(hypothesis)
    else:
        null = choice.resolve(hypothesis.design, None)
    products = InnerProducts(matrices, hypothesis, by_feature, null.order, is_swapped, inner)
    tested = null.p_values(products, advance)
    best = products.ratios.argmax(axis=0) if measure.takes_largest else tested.best
    chosen = best, np.arange(products.size)
    with np.errstate(over="ignore", invalid="ignore"):
        in_units = products.inner * np.array([matrix.unit for matrix in matrices])
        statistic = measure.statistic(in_units, products.n)
    return Evidence(
        statistic=statistic[chosen],
        score=measure.score(products.ratios[chosen]),
        adjusted=products.adjusted_ratios[chosen],
        p_value=tested.p_value,
        best=best,
        method=null.name,
        draws=tested.draws,
        null_scores=None if tested.null_ratios is None else measure.score(tested.null_ratios),
        least_p=tested.least_p,
        how=tested.how,
        mean_test=tested.mean_test,
    )


def permuted_evidence(
    scores: Callable[[Ints], Floats],
    arrangements: Arrangements,
    choice: NullChoice,
    advance: Advance,
    cells_per_order: int = 0,
) -> Evidence:
    """Run one permutation test of any score. `scores(orders)` gives kernels × orders of it.

    The statistic is left as the score, for the caller to put in its own units.
    """
    unknown = np.full(1, np.nan)
    if choice.method == "none":
        observed = scores(np.arange(arrangements.n)[None])[0]
        return Evidence(
            statistic=observed,
            score=observed,
            adjusted=unknown,
            p_value=unknown,
            best=np.zeros(1, int),
            method="none",
        )
    exact = choice.method == "auto" and arrangements.is_enumerable
    tested = permutation_test(
        lambda rows, orders: scores(orders)[:, None],
        arrangements,
        choice,
        n_rows=1,
        exact=exact,
        noise=1 / arrangements.n,
        cells_per_order=cells_per_order,
        advance=advance,
    )
    assert tested.values is not None
    best = tested.best[0]
    return Evidence(
        statistic=tested.observed[best],
        score=tested.observed[best],
        adjusted=unknown,
        p_value=tested.p_value,
        best=tested.best,
        method="exact" if exact else "permutation",
        draws=tested.draws,
        null_scores=tested.values[best, 0],
    )
