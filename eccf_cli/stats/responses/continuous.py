"""A continuous response: outcomes are alike if they are close, by a Gaussian smoother."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Texts
from eccf_cli.data.variables import Variable, centred_ranks, coordinates
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single import stacks
from eccf_cli.engine.weights import Stack, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import Adjusted, Covariates, without_covariates
from eccf_cli.stats.points import Points
from eccf_cli.stats.responses.base import (
    Response,
    empty_stack,
    rank_correlations,
    trend_words,
    trend_words_where_present,
)
from eccf_cli.stats.responses.smoother import Smoother, rule_of_thumb


class Continuous(Response):
    """One column or several, of which some may be categorical."""

    can_take_kernel = is_plain = True

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return not all(variable.is_categorical for variable in variables)

    def weights(self, resources: Resources) -> Weights:
        return Smoother(self.variables).weights(resources)

    def adjusted(self, covariates: Covariates, resources: Resources) -> Adjusted:
        weights = Smoother(self.less(covariates)).weights(resources)
        return Adjusted.of(weights.as_columns().T[None], covariates)

    def weights_by_feature(self, present: Bools, resources: Resources) -> Stack:
        if len(self.variables) > 1:
            return empty_stack(present)
        y, n = coordinates(self.variables[0], scale=True)[:, 0], present.sum(axis=1)
        return _smoothers((y - ((y * present).sum(axis=1) / n)[:, None]) * present, present)

    def adjusted_by_feature(self, covariates: Covariates) -> Adjusted | None:
        if len(self.variables) > 1:
            return None
        y = np.broadcast_to(coordinates(self.variables[0], scale=True).T, covariates.present.shape)
        stack = _smoothers(np.nan_to_num(without_covariates(y, covariates)), covariates.present)
        return Adjusted.of(stack.rows[:, : max(1, stack.ranks.max())], covariates)

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts:
        return trend_words_where_present(batch, self.variables[0].values, present)

    @cached_property
    def _ranks(self) -> Floats:
        return centred_ranks(self.variables[0].values)

    def directions(self, batch: Batch) -> Texts | None:
        """The sign of the rank correlation."""
        return trend_words(batch, self._ranks) if len(self.variables) == 1 else None

    def trends(self, batch: Batch) -> Floats:
        return rank_correlations(batch, self._ranks)

    def on_points(self, points: Points) -> Floats:
        return np.hstack([points.columns(variable) for variable in self.variables])

    def of_units(self, values: Floats, sizes: Floats) -> Floats | None:
        if len(self.variables) > 1:
            return None
        n = sizes.sum()
        centred = values - (values @ sizes / n)[:, None]
        widths = rule_of_thumb(int(n), 1) * np.sqrt(2 * (centred**2 @ sizes) / (n - 1))
        points = centred / widths[:, None]
        smoother = np.exp(-np.minimum((points[:, :, None] - points[:, None]) ** 2, 230))
        return smoother * (np.sqrt(sizes / n) / (smoother @ sizes))[:, None]

    @property
    def smooth_in(self) -> Floats | None:
        return self.variables[0].values if len(self.variables) == 1 else None


def _smoothers(centred: Floats, present: Bools) -> Stack:
    n, rows = present.sum(axis=1), empty_stack(present).rows
    widths = rule_of_thumb(n, 1) * np.sqrt(2 * (centred**2).sum(axis=1) / (n - 1))
    points = centred / np.where(widths > 0, widths, 1.0)[:, None]
    return Stack(rows, stacks.smoothers(points, floats(present), rows))
