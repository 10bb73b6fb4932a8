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
from eccf_cli.stats.covariates import Adjusted
from eccf_cli.stats.hypothesis import Hypothesis


@dataclass(frozen=True, eq=False)
class InnerProducts:
    """`matrices` has an item for each of the measure's kernels. Arrays are kernels × variables.

    `by_feature` is given where W differs from variable to variable. `order` is how many of the
    kernel's terms the null will ask for, so that they are found once.
    """

    matrices: Sequence[KernelMatrices]
    hypothesis: Hypothesis
    by_feature: WeightsByFeature | None = None
    order: int = 0
    is_swapped: bool = False  # whether the response has the kernel, and a feature makes W

    @property
    def size(self) -> int:
        return self.matrices[0].size

    @cached_property
    def n(self) -> Floats:
        return self.matrices[0].n.astype(float)

    @property
    def weights(self) -> Weights:
        return self.by_feature.weights if self.by_feature else self.hypothesis.weights

    @property
    def given(self) -> Adjusted | None:
        """The covariates, if there are any."""
        return (self.by_feature or self.hypothesis).adjusted

    @property
    def removed(self) -> Floats | int:
        """The degrees of freedom that the covariates and the intercept take."""
        return self.given.removed if self.given else 1

    @property
    def weight_terms(self) -> Floats:
        return self.weights.terms / self.given.inflation if self.given else self.weights.terms

    @property
    def log_arrangements(self) -> Floats | float:
        return (
            self.by_feature.log_arrangements
            if self.by_feature
            else self.hypothesis.arrangements.log_count
        )

    @cached_property
    def inner(self) -> Floats:
        return np.array([matrix.inner(self.weights) for matrix in self.matrices])

    @cached_property
    def terms(self) -> Floats:
        """Kernels × variables × terms."""
        _ = self.inner  # which may find the trace on its way
        order = max(self.order, self.hypothesis.measure.order)
        adjustment = self.given.adjustment if self.given else None
        return np.array([matrix.terms(order, adjustment) for matrix in self.matrices])

    @cached_property
    def divisors(self) -> Floats:
        """Infinite where nothing is left to correlate, so that the score is 0."""
        measure = self.hypothesis.measure
        divisors = np.array([measure.normaliser(terms, self.n) for terms in self.terms])
        divisors *= measure.weights_normaliser(self.weights)
        return np.where(divisors > 0, divisors, np.inf)

    @cached_property
    def ratios(self) -> Floats:
        return self.inner / self.divisors

    @cached_property
    def adjusted(self) -> Floats:
        """The ratio, moved so that chance gives 0 and 1 stays 1."""
        free = self.n - self.removed
        expected = self.terms[:, :, T] * self.weights.trace() / free / self.divisors
        room = 1 - expected
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(np.abs(room) > 1e-12, (self.ratios - expected) / room, 0.0)
