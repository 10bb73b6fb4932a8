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

    def weights(self, basis: Floats | None, resources: Resources) -> Weights:
        weights = Smoother(self.variables).weights(resources)
        return weights if basis is None else weights.project(basis)

    def _plain_weights_by_feature(self, present: Bools, resources: Resources) -> Stack:
        stack = empty_stack(present)
        if len(self.variables) > 1:
            return stack
        y, n = coordinates(self.variables[0], scale=True)[:, 0], present.sum(axis=1)
        centred = (y - ((y * present).sum(axis=1) / n)[:, None]) * present
        widths = rule_of_thumb(n, 1) * np.sqrt(2 * (centred**2).sum(axis=1) / (n - 1))
        ranks = stacks.smoothers(centred / widths[:, None], floats(present), stack.rows)
        return Stack(stack.rows, ranks)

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
