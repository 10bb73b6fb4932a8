"""Scores and p-values for kernel matrices against a hypothesis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.design import Arrangements
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import FORMULA, Advance, NullChoice
from eccf_cli.stats.nulls.shuffling import permutation_test
from eccf_cli.stats.products import InnerProducts


@dataclass(frozen=True)
class Evidence:
    """An entry a variable. With several kernels, all but the p-value are the `best` one's."""

    statistic: Floats
    score: Floats
    adjusted: Floats
    p_value: Floats
    best: Ints
    method: str
    draws: int = 0
    null_scores: Floats | None = None  # of the first variable, under each arrangement
    how: Ints | int = FORMULA  # each p-value was obtained
    parts: dict[str, Floats] = field(default_factory=dict)

    @property
    def floor(self) -> float:
        """About the least p-value that the first variable's permutations could have given."""
        drawn = self.null_scores
        if drawn is None:
            return 0.0
        tied = int((drawn >= drawn.max() - 1e-9 * abs(drawn.max())).sum())
        return tied / (drawn.size + (self.method != "exact"))


def _no_progress(amount: float) -> None:
    pass


def evaluate(
    matrices: Sequence[KernelMatrices],
    hypothesis: Hypothesis,
    choice: NullChoice,
    *,
    by_feature: WeightsByFeature | None = None,
    is_swapped: bool = False,
    advance: Advance = _no_progress,
) -> Evidence:
    """Score and test each variable. The arguments are those of `InnerProducts`."""
    measure = hypothesis.measure
    null = (
        choice.for_hypothesis(hypothesis)
        if by_feature is None
        else choice.resolve(hypothesis.design, None)
    )
    products = InnerProducts(matrices, hypothesis, by_feature, null.order, is_swapped)
    found = null.p_values(products, advance)
    best = products.ratios.argmax(axis=0) if measure.takes_largest else found.best
    chosen = best, np.arange(products.size)
    with np.errstate(over="ignore", invalid="ignore"):
        inner = products.inner * np.array([matrix.unit for matrix in matrices])
        statistic = measure.statistic(inner, products.n)
    return Evidence(
        statistic[chosen],
        measure.score(products.ratios[chosen]),
        products.adjusted[chosen],
        found.p_value,
        best,
        null.name,
        found.draws,
        None if found.null_ratios is None else measure.score(found.null_ratios),
        found.how,
        found.parts,
    )


def permuted_evidence(
    scores: Callable[[Ints], Floats],
    arrangements: Arrangements,
    choice: NullChoice,
    advance: Advance,
    cells_per_order: int = 0,
) -> Evidence:
    """For one test that is no plain ⟨K, W⟩. `scores(orders)` is kernels × orders.

    The statistic is left as the score, for the caller to put in its own units.
    """
    nothing = np.full(1, np.nan)
    if choice.method == "none":
        observed = scores(np.arange(arrangements.n)[None])[0]
        return Evidence(observed, observed, nothing, nothing, np.zeros(1, int), "none")
    exact = choice.method == "auto" and arrangements.is_enumerable
    found = permutation_test(
        lambda rows, orders: scores(orders)[:, None],
        1,
        arrangements,
        choice,
        exact,
        noise=1 / arrangements.n,
        cells_per_order=cells_per_order,
        advance=advance,
    )
    assert found.values is not None
    observed, drawn = found.observed[found.best[0]], found.values[found.best[0], 0]
    method = "exact" if exact else "permutation"
    return Evidence(
        observed, observed, nothing, found.p_value, found.best, method, found.draws, drawn
    )
