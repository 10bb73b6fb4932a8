"""Kernel matrices set against a response: the statistic ⟨K, W⟩ and the scores that follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Weights
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.covariates import AdjustedResponse
from eccf_cli.stats.hypothesis import Hypothesis


@dataclass(frozen=True, eq=False)
class InnerProducts:
    """The statistics of many features, each found when asked for. Arrays are kernels × features."""

    matrices: Sequence[KernelMatrices]  # One item for each of the measure's kernels.
    hypothesis: Hypothesis
    by_feature: WeightsByFeature | None = None  # Given where W differs from feature to feature.
    order: int = 0  # The highest permutation moment that will be needed, so that one pass serves.
    is_swapped: bool = False  # Whether the response has the kernel, and a feature makes W.
    known_inner: Floats | None = None

    @property
    def size(self) -> int:
        """The number of features."""
        return self.matrices[0].size

    @cached_property
    def n(self) -> Floats:
        """The number of samples that each feature has."""
        return self.matrices[0].n.astype(float)

    @property
    def weights(self) -> Weights:
        """The matrix W, or one for each feature."""
        return (self.by_feature or self.hypothesis).weights

    @property
    def adjusted_response(self) -> AdjustedResponse | None:
        """The response given the covariates, or None if there are none."""
        return (self.by_feature or self.hypothesis).adjusted

    @property
    def covariate_df(self) -> Floats | int:
        """The degrees of freedom that the covariates and the intercept take."""
        return self.adjusted_response.covariate_df if self.adjusted_response else 1

    @property
    def weight_terms(self) -> Floats:
        """The sums over W from which the permutation moments follow."""
        if self.adjusted_response:
            return self.weights.terms / self.adjusted_response.term_inflation
        return self.weights.terms

    @property
    def log_arrangements(self) -> Floats | float:
        """The log of the number of distinct permutations of the response."""
        if self.by_feature:
            return self.by_feature.log_arrangements
        return self.hypothesis.arrangements.log_count

    @cached_property
    def _inner_and_traces(self) -> list[tuple[Floats, Floats]]:
        """Return each kernel's statistic and its trace adjusted for the covariates.

        The list is empty if there are no covariates, or if a higher moment is needed.
        """
        if not self.adjusted_response or self.order or self.hypothesis.measure.order:
            return []
        adjustment = self.adjusted_response.adjustment
        return [matrix.inner_and_trace(self.weights, adjustment) for matrix in self.matrices]

    @cached_property
    def inner(self) -> Floats:
        """The statistic ⟨K, W⟩."""
        if self.known_inner is not None:
            return self.known_inner
        if self._inner_and_traces:
            return np.array([inner for inner, _ in self._inner_and_traces])
        return np.array([matrix.inner(self.weights) for matrix in self.matrices])

    @cached_property
    def kernel_terms(self) -> Floats:
        """Kernels × features × the sums over K from which the permutation moments follow."""
        if self._inner_and_traces:
            return np.array([terms for _, terms in self._inner_and_traces])
        _ = self.inner  # It may find the trace on its way.
        order = max(self.order, self.hypothesis.measure.order)
        adjustment = self.adjusted_response.adjustment if self.adjusted_response else None
        return np.array([matrix.terms(order, adjustment) for matrix in self.matrices])

    @cached_property
    def divisors(self) -> Floats:
        """What the measure divides ⟨K, W⟩ by. It is infinite where nothing varies, for a 0."""
        measure = self.hypothesis.measure
        divisors = np.array([measure.normaliser(terms, self.n) for terms in self.kernel_terms])
        divisors *= measure.weights_normaliser(self.weights)
        return np.where(divisors > 0, divisors, np.inf)

    @cached_property
    def ratios(self) -> Floats:
        """The normalised statistic: a share of variance, or a cosine."""
        return self.inner / self.divisors

    @cached_property
    def adjusted_ratios(self) -> Floats:
        """(ratio − e)/(1 − e) for its permutation mean e, as an adjusted R² is."""
        residual_df = self.n - self.covariate_df
        expected = self.kernel_terms[:, :, T] * self.weights.trace() / residual_df / self.divisors
        room = 1 - expected
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(room) > 1e-12, (self.ratios - expected) / room, 0.0)
