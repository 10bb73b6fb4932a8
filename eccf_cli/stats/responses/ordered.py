"""Ordered levels: two outcomes are alike if few of the cuts between levels separate them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.variables import Variable, centred_ranks
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.responses.base import Response, rank_correlations, trend_words


class OrderedLevels(Variable):
    """Levels whose order means something: stages, grades, doses."""

    is_ordered = True


class Ordered(Response):
    """Its W is CCᵀ for the cumulative indicators C, scaled to a trace of 1/n."""

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return variables[0].is_ordered

    @cached_property
    def _cumulative(self) -> Floats:
        """Samples × the centred indicators of level ≤ l, for each level l but the last."""
        codes = self.variables[0].codes
        columns = (codes[:, None] <= np.arange(codes.max())).astype(float)
        return columns - columns.mean(axis=0)

    @property
    def _norm(self) -> float:
        """What the cumulative indicators are divided by, for W's trace."""
        return float(np.linalg.norm(self._cumulative) * np.sqrt(len(self._cumulative))) or 1.0

    def weights(self, resources: Resources) -> Weights:
        return Factor.of(self._cumulative / self._norm)

    def adjusted(self, covariates: CovariateBasis, resources: Resources) -> AdjustedResponse:
        """Return W from the multinomial residuals of the levels, summed up to each level."""
        residuals, _ = covariates.multinomial_residuals(self.variables[0].codes[None])
        return AdjustedResponse.of(residuals.cumsum(axis=1)[:, :-1] / self._norm, covariates)

    @cached_property
    def _ranks(self) -> Floats:
        return centred_ranks(self.variables[0].values)

    def as_numbers(self) -> tuple[Variable, ...]:
        """Return the levels' places in their order, as one number."""
        return (Variable(self.variables[0].name, self.variables[0].values),)

    def pseudobulk_columns(self, pseudobulk: Pseudobulk) -> Floats:
        return centred_ranks(np.round(pseudobulk.means(self.variables[0].values), 9))[:, None]

    def directions(self, batch: Batch) -> Texts:
        return trend_words(batch, self._ranks)

    def rank_association(self, batch: Batch) -> Floats:
        """Return each feature's Spearman correlation with the levels."""
        return rank_correlations(batch, self._ranks)
