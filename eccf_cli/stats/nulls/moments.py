"""P-values from a curve that has the exact mean, variance and skewness of the permutations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import CURVE, DRAWN, Advance, Null, PValues
from eccf_cli.stats.nulls.curve import moments, pearson_tail
from eccf_cli.stats.nulls.permutation import Permutations
from eccf_cli.stats.products import InnerProducts


@dataclass(frozen=True)
class Curves:
    """Kernels × variables of a statistic, and of the moments that it is compared with."""

    statistic: Floats
    mean: Floats
    variance: Floats
    skewness: Floats

    @classmethod
    def fit(
        cls, inner: Floats, terms: Floats, w_terms: Floats, n: Floats, removed: Floats | int
    ) -> Curves:
        """`removed` is the rank of the covariates, with the intercept."""
        found = np.stack([moments(of_kernel, w_terms, n) for of_kernel in terms], axis=1)
        return cls(inner * (n - removed) / (n - 1), *found)

    def tails(self) -> Floats:
        parts = self.statistic, self.mean, self.variance, self.skewness
        return np.array(list(map(pearson_tail, *parts)))

    @property
    def are_lost(self) -> Bools:
        """Where only permutations can give a p-value.

        Under an unbounded kernel, one outlier can leave the variance below the rounding of the
        moments. The statistic then differs from a mean that it supposedly cannot leave.
        """
        moved = np.abs(self.statistic - self.mean) > 1e-9 * np.abs(self.mean)
        return (self.variance == 0) & moved


class Moments(Null):
    name = "moments"
    order = 3
    takes_sizes_by_feature = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        curves = Curves.fit(
            products.inner,
            products.terms,
            products.weight_terms,
            products.n,
            products.removed,
        )
        each, how = self.tails(products, curves)
        best = np.lexsort((-products.adjusted, each), axis=0)[0]
        how = how[best, np.arange(best.size)]
        p_value = np.maximum(cauchy_combination(each), np.exp(-products.log_arrangements))
        lost = np.flatnonzero((curves.are_lost & (products.divisors < np.inf)).all(axis=0))
        if products.by_feature is None and lost.size:
            p_value[lost] = Permutations(self.choice).p_values(products, advance, lost).p_value
            how[lost] = DRAWN
        return PValues(p_value, best, how=how)

    def tails(self, products: InnerProducts, curves: Curves) -> tuple[Floats, Ints]:
        """Kernels × variables of p-values, and of how each was obtained."""
        each = np.where(products.divisors < np.inf, curves.tails(), 1.0)
        return each, np.full(each.shape, CURVE)

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        return (
            "a Pearson type III curve with the exact permutation moments (Kazi-Aoual et al. 1995)"
        )

    def summary(self, hypothesis: Hypothesis) -> str:
        return "p-values from the exact permutation moments"
