"""`--null moments`: p-values from the Pearson III approximation to the permutations."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import MONTE_CARLO, PEARSON, Advance, Null, PValues
from eccf_cli.stats.nulls.pearson import NullMoments
from eccf_cli.stats.nulls.permutation import Permutations
from eccf_cli.stats.products import InnerProducts


class Moments(Null):
    """The Pearson III distribution that has the permutations' mean, variance and skewness."""

    name = "moments"
    order = 3
    takes_sizes_by_feature = True

    def p_values(self, products: InnerProducts, advance: Advance) -> PValues:
        moments = NullMoments.of(
            inner=products.inner,
            kernel_terms=products.kernel_terms,
            weight_terms=products.weight_terms,
            n=products.n,
            covariate_df=products.covariate_df,
        )
        by_kernel, how = self.p_values_by_kernel(products, moments)
        best = np.lexsort((-products.adjusted_ratios, by_kernel), axis=0)[0]
        how = how[best, np.arange(best.size)]
        p_value = np.maximum(cauchy_combination(by_kernel), np.exp(-products.log_arrangements))
        is_lost = moments.lost_to_rounding & (products.divisors < np.inf)
        lost = np.flatnonzero(is_lost.all(axis=0))
        if products.by_feature is None and lost.size:
            p_value[lost] = Permutations(self.choice).p_values(products, advance, lost).p_value
            how[lost] = MONTE_CARLO
        return PValues(p_value=p_value, best=best, how=how)

    def p_values_by_kernel(
        self, products: InnerProducts, moments: NullMoments
    ) -> tuple[Floats, Ints]:
        """Return kernels × features of p-values, and of how each was obtained."""
        p_values = np.where(products.divisors < np.inf, moments.p_values(), 1.0)
        return p_values, np.full(p_values.shape, PEARSON)

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return (
            "a Pearson type III curve with the exact permutation moments (Kazi-Aoual et al. 1995)"
        )

    def summary(self, hypothesis: Hypothesis) -> str:
        return "p-values from the exact permutation moments"
