"""Ordered levels: two outcomes are alike if few of the cuts between levels separate them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.variables import Variable, centred_ranks
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import Adjusted, Covariates
from eccf_cli.stats.points import Points
from eccf_cli.stats.responses.base import Response, rank_correlations, trend_words


class OrderedLevels(Variable):
    """Levels whose order means something: stages, grades, doses."""

    is_ordered = True


class Ordered(Response):
    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return variables[0].is_ordered

    @cached_property
    def _cuts(self) -> Floats:
        codes = self.variables[0].codes
        cuts = (codes[:, None] <= np.arange(codes.max())).astype(float)
        return cuts - cuts.mean(axis=0)

    def weights(self, resources: Resources) -> Weights:
        return Factor.of(
            self._cuts / (np.linalg.norm(self._cuts) * np.sqrt(len(self._cuts)) or 1.0)
        )

    def adjusted(self, covariates: Covariates, resources: Resources) -> Adjusted:
        """The groups' residuals, summed up to each cut."""
        rows = covariates.level_residuals(self.variables[0].codes[None])[0].cumsum(axis=1)[:, :-1]
        return Adjusted.of(
            rows / (np.linalg.norm(self._cuts) * np.sqrt(len(self._cuts))), covariates
        )

    @cached_property
    def _ranks(self) -> Floats:
        return centred_ranks(self.variables[0].values)

    def as_numbers(self) -> tuple[Variable, ...]:
        return (Variable(self.variables[0].name, self.variables[0].values),)

    def on_points(self, points: Points) -> Floats:
        return centred_ranks(np.round(points.means(self.variables[0].values), 9))[:, None]

    def directions(self, batch: Batch) -> Texts:
        return trend_words(batch, self._ranks)

    def trends(self, batch: Batch) -> Floats:
        return rank_correlations(batch, self._ranks)
