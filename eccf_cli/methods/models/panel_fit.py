"""The response fitted on the covariates and the chosen features, and what that fit leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from eccf_cli.arrays import TINY, Floats
from eccf_cli.data.variables import Variable, indicators
from eccf_cli.stats.columns import covariate_columns, extend_basis, scaled_ranks_among
from eccf_cli.stats.covariates import CovariateBasis
from eccf_cli.stats.fits import multinomial_probabilities
from eccf_cli.stats.response_models import ResponseModel, fit_response
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.survival import Survival

_EXTRA_LEVEL = 0.05

# A curve in one of the chosen features, or the product of two; by their places among those.
Extra = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    values: Floats  # features × samples, standardised
    response: Response
    covariates: Floats  # samples × columns

    @property
    def n(self) -> int:
        return self.values.shape[1]


@dataclass(frozen=True, eq=False)
class PanelFit:
    problem: Problem
    chosen: tuple[int, ...]
    extras: tuple[Extra, ...]

    @classmethod
    def of(cls, problem: Problem, chosen: Sequence[int]) -> PanelFit:
        """Fit a line for each, then best first, every curve or product that passes its test."""
        fit = cls(problem, tuple(chosen), ())
        places = range(len(chosen))
        waiting: list[Extra] = [*combinations(places, 1), *combinations(places, 2)]
        level = _EXTRA_LEVEL / max(1, len(waiting))
        while True:
            columns = {extra: fit._extra_columns(extra) for extra in waiting}
            plain = sorted((fit.model.p_value(columns[extra]), extra) for extra in waiting)
            passing = (
                extra
                for p, extra in plain
                if p < level and fit.model.robust_p_value(columns[extra], fit.features) < level
            )
            if (best := next(passing, None)) is None:
                return fit
            waiting.remove(best)
            fit = cls(problem, fit.chosen, (*fit.extras, best))

    @cached_property
    def features(self) -> Floats:
        return self.problem.values[list(self.chosen)]

    def _extra_columns(self, extra: Extra) -> Floats:
        return extra_columns(extra, list(self.features), self.features)

    @property
    def _columns(self) -> Floats:
        extras = map(self._extra_columns, self.extras)
        return np.column_stack([self.problem.covariates, self.features.T, *extras])

    @cached_property
    def basis(self) -> Floats:
        return extend_basis(None, self._columns)

    @cached_property
    def model(self) -> ResponseModel:
        """The response's own regression on the `basis`."""
        return fit_response(self.problem.response, self.basis)

    @property
    def residuals(self) -> Floats:
        """The residuals are the response less its fitted values, with a row for each sample."""
        return self.model.residuals

    def p_value_of(self, place: int) -> float:
        """Test a chosen feature's line and extra terms together, as a fit of the panel would."""
        others = [self.problem.covariates, np.delete(self.features, place, axis=0).T]
        own = [self.features[place]]
        for extra in self.extras:
            (own if place in extra else others).append(self._extra_columns(extra))
        without = fit_response(self.problem.response, extend_basis(None, np.hstack(others)))
        return without.p_value(np.column_stack(own))

    def form(self, place: int, names: Sequence[str]) -> str:
        """Say how a feature enters, by its first extra term. `names` are the chosen features'."""
        extra = next((each for each in self.extras if place in each), None)
        if extra is None:
            return "line"
        return "curve" if len(extra) == 1 else f"with {names[sum(extra) - place]}"

    @cached_property
    def coefficients(self) -> Floats:
        """The intercept and the columns × the number, the log hazard or each level's log odds."""
        kind = self.problem.response
        given = CovariateBasis.of(self.basis)
        if isinstance(kind, Survival):
            fitted = np.log(kind.relative_hazards(given))[:, None]
        elif kind.is_grouped:
            fitted = np.log(
                np.maximum(
                    multinomial_probabilities(
                        given.design_matrix, indicators(kind.as_variable).T[None]
                    )[0].T,
                    TINY,
                )
            )
            fitted -= fitted.mean(axis=1, keepdims=True)
        else:
            fitted = kind.as_numbers()[0].values[:, None]
        columns = self._columns
        return np.linalg.lstsq(np.column_stack([np.ones(len(columns)), columns]), fitted, 1e-10)[0]


def extra_columns(extra: Extra, fitted: Sequence[Floats], values: Floats) -> Floats:
    """Return a curve's or a product's columns, held constant beyond the `fitted` values."""
    x = [np.clip(values[k], fitted[k].min(), fitted[k].max()) for k in extra]
    if len(extra) == 2:
        return (x[0] * x[1])[:, None]
    u = scaled_ranks_among(fitted[extra[0]], x[0])
    return np.column_stack([x[0] ** 2, u**2, u**3])


def covariate_table(
    fitted: Sequence[Variable], others: Sequence[Variable], n: int, as_lines: bool
) -> Floats:
    """Return the columns of the covariates in `others`, which has n samples, coded as `fitted`."""
    parts: list[Floats] = [np.empty((n, 0))]
    for known, other in zip(fitted, others, strict=True):
        columns = covariate_columns(known, as_lines, new=other)
        parts.append(columns[:, 1:] if known.is_categorical else columns)
    return np.hstack(parts)
