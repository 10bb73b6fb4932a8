"""A continuous response: outcomes are alike if they are close, by a Gaussian smoother."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.data.variables import Variable, centred_ranks, coordinates
from eccf_cli.engine.basics.batch import Batch, densify
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single import stacks
from eccf_cli.engine.weights import Stack, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis, least_squares_residuals
from eccf_cli.stats.present import ranks_where_present
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.responses.base import (
    Response,
    empty_stack,
    rank_correlations,
    ranked,
    trend_words,
)
from eccf_cli.stats.responses.smoother import LARGEST_EXPONENT, Smoother, silverman_bandwidth


class Continuous(Response):
    """One column of numbers or several, beside which some may be categorical."""

    can_take_kernel = True
    can_be_sliced = True

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return not all(variable.is_categorical for variable in variables)

    def weights(self, resources: Resources) -> Weights:
        return Smoother(self.variables).weights(resources)

    def adjusted(self, covariates: CovariateBasis, resources: Resources) -> AdjustedResponse:
        weights = Smoother(self.residual_variables(covariates)).weights(resources)
        return AdjustedResponse.of(weights.as_columns().T[None], covariates)

    def weights_by_feature(self, present: Bools, resources: Resources) -> Stack:
        if len(self.variables) > 1:
            return empty_stack(present)
        y = coordinates(self.variables[0], scale=True)[:, 0]
        means = (y * present).sum(axis=1) / present.sum(axis=1)
        return _smoother_weights((y - means[:, None]) * present, present)

    def adjusted_by_feature(self, covariates: CovariateBasis) -> AdjustedResponse | None:
        if len(self.variables) > 1:
            return None
        y = np.broadcast_to(coordinates(self.variables[0], scale=True).T, covariates.present.shape)
        residuals = np.nan_to_num(least_squares_residuals(y, covariates))
        stack = _smoother_weights(residuals, covariates.present)
        return AdjustedResponse.of(stack.rows[:, : max(1, stack.ranks.max())], covariates)

    def factor_by_unit(self, values: Floats, sizes: Floats) -> Floats | None:
        if len(self.variables) > 1:
            return None
        n = sizes.sum()
        centred = values - (values @ sizes / n)[:, None]
        widths = silverman_bandwidth(int(n), 1) * np.sqrt(2 * (centred**2 @ sizes) / (n - 1))
        scaled = centred / widths[:, None]
        squares = (scaled[:, :, None] - scaled[:, None]) ** 2
        smoother = np.exp(-np.minimum(squares, LARGEST_EXPONENT))
        return smoother * (np.sqrt(sizes / n) / (smoother @ sizes))[:, None]

    @property
    def smooth_in(self) -> Floats | None:
        return self.variables[0].values if len(self.variables) == 1 else None

    def pseudobulk_columns(self, pseudobulk: Pseudobulk) -> Floats:
        return np.hstack([pseudobulk.columns(variable) for variable in self.variables])

    @cached_property
    def _ranks(self) -> Floats:
        return centred_ranks(self.variables[0].values)

    def directions(self, batch: Batch) -> Texts | None:
        """Return `up` or `down`, by the sign of each feature's rank correlation."""
        return trend_words(batch, self._ranks) if len(self.variables) == 1 else None

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts:
        values = self.variables[0].values
        feature_ranks = densify(ranked(batch), values.size)
        rises = np.einsum("fi,fi->f", feature_ranks, ranks_where_present(values, present)) >= 0
        return texts(self.trend_names)[rises.astype(int)]

    def rank_association(self, batch: Batch) -> Floats:
        """Return each feature's Spearman correlation with the response."""
        return rank_correlations(batch, self._ranks)


def _smoother_weights(centred: Floats, present: Bools) -> Stack:
    """Return the smoother's W for each row of a centred response, on that row's own samples."""
    n = present.sum(axis=1)
    rows = empty_stack(present).rows
    widths = silverman_bandwidth(n, 1) * np.sqrt(2 * (centred**2).sum(axis=1) / (n - 1))
    scaled = centred / np.where(widths > 0, widths, 1.0)[:, None]
    return Stack(rows, stacks.smoothers(scaled, floats(present), rows))
