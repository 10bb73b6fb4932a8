"""The response fitted on the covariates and the chosen features, and what that fit leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, embed, indicators
from eccf_cli.stats.covariates import Covariates
from eccf_cli.stats.design import extend_basis, is_skewed
from eccf_cli.stats.fits import level_chances, log_linear_fit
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

    def residuals(self, basis: Floats) -> Floats:
        """Given centred, orthonormal columns. Levels have a column each, but for the first."""
        kind = self.response
        if isinstance(kind, Survival):
            y = kind.residuals_given(basis)[:, None]
        else:
            y = indicators(kind.shown)[:, 1:] if kind.is_grouped else embed(kind.as_numbers(), True)
        return without(basis, y.T).T


def without(basis: Floats, rows: Floats) -> Floats:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows - rows @ basis @ basis.T


def rank_shares(fitted: Floats, values: Floats) -> Floats:
    """From −1 to 1: where each value would lie among the fitted ones."""
    ordered = np.sort(fitted)
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.where(np.isnan(values), np.nan, places / fitted.size - 1)


def explained_p(share: Floats, columns: int, responses: int, left: int) -> Floats:
    """Of Pillai's trace, which is the F test where either side has one column."""
    s = min(columns, responses)
    rest = np.clip(1 - share / s, 0, 1)
    return np.maximum(
        special.betainc(s * (left - responses + s) / 2, columns * responses / 2, rest), 1e-300
    )


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    chosen: tuple[int, ...]
    extras: tuple[Extra, ...]

    @classmethod
    def of(cls, problem: Problem, chosen: Sequence[int]) -> Fit:
        """A line for each, and then, best first, every curve or product that passes its F test."""
        fit, places = cls(problem, tuple(chosen), ()), range(len(chosen))
        waiting: list[Extra] = [*combinations(places, 1), *combinations(places, 2)]
        level = _EXTRA_LEVEL / max(1, len(waiting))
        while True:
            plain = sorted((fit._p_value(extra), extra) for extra in waiting)
            passing = (x for p, x in plain if p < level and fit._p_value(x, is_robust=True) < level)
            if (best := next(passing, None)) is None:
                return fit
            waiting.remove(best)
            fit = cls(problem, fit.chosen, (*fit.extras, best))

    @cached_property
    def features(self) -> Floats:
        return self.problem.values[list(self.chosen)]

    def _extra_columns(self, extra: Extra, values: Floats) -> Floats:
        """Beyond the fitted range only the lines go on, since a square would run wild."""
        fitted = self.features[list(extra)]
        x = np.clip(values[list(extra)], fitted.min(axis=1)[:, None], fitted.max(axis=1)[:, None])
        if len(extra) == 2:
            return (x[0] * x[1])[:, None]
        u = rank_shares(fitted[0], x[0])
        return np.column_stack([x[0] ** 2, u**2, u**3])

    def columns(self, values: Floats, covariates: Floats) -> Floats:
        """The model's, for chosen features × any samples."""
        extras = (self._extra_columns(extra, values) for extra in self.extras)
        return np.column_stack([covariates, values.T, *extras])

    @cached_property
    def basis(self) -> Floats:
        return extend_basis(None, self.columns(self.features, self.problem.covariates))

    @property
    def df(self) -> int:
        return self.problem.n - 1 - self.basis.shape[1]

    @cached_property
    def residuals(self) -> Floats:
        return self.problem.residuals(self.basis)

    @cached_property
    def _directions(self) -> Floats:
        return extend_basis(None, self.residuals * (np.abs(self.residuals).max(axis=0) > 1e-9))

    @property
    def has_room(self) -> bool:
        """Whether enough of the response is left to test another feature against."""
        return 0 < self._directions.shape[1] <= self.df - 4

    def _p_value(self, extra: Extra, is_robust: bool = False) -> float:
        added = extend_basis(self.basis, self._extra_columns(extra, self.features))
        count, left = added.shape[1], self._directions
        if not count or not self.has_room or self.df - count < left.shape[1] + 4:
            return 1.0
        share, degrees = ((added.T @ left) ** 2).sum(), (count, left.shape[1], self.df - count)
        if is_robust:
            variances = self.variances(left - added @ (added.T @ left))
            share /= max(1.0, (variances @ added**2).mean())
        return float(explained_p(share, *degrees))

    def variances(self, residuals: Floats) -> Floats:
        """Each sample's, with a mean of 1. Where they rise with a feature, a plain test of its
        curve or its products would fail."""
        columns = extend_basis(None, np.hstack([self.basis, self.features.T**2]))
        squares = (residuals**2).sum(axis=1) + 1e-30
        return log_linear_fit(Covariates.of(columns).z, (squares / squares.mean())[None])[0]

    def form(self, place: int, names: Sequence[str]) -> str:
        """By the first extra that it has a part in. `names` are those of the chosen features."""
        extra = next((each for each in self.extras if place in each), None)
        if extra is None:
            return "line"
        return "curve" if len(extra) == 1 else f"with {names[sum(extra) - place]}"

    @cached_property
    def _coefficients(self) -> Floats:
        kind, given = self.problem.response, Covariates.of(self.basis)
        if isinstance(kind, Survival):
            fitted = np.log(kind.risks(given))[:, None]
        elif kind.is_grouped:
            fitted = np.log(
                np.maximum(level_chances(given.z, indicators(kind.shown).T[None])[0].T, 1e-300)
            )
            fitted -= fitted.mean(axis=1, keepdims=True)
        else:
            fitted = kind.as_numbers()[0].values[:, None]
        columns = self.columns(self.features, self.problem.covariates)
        return np.linalg.lstsq(np.column_stack([np.ones(len(columns)), columns]), fitted, 1e-10)[0]

    def predict(self, values: Floats, covariates: Floats) -> Floats:
        """Samples × the number itself, the log relative hazard, or each level's chance."""
        found = self._coefficients[0] + self.columns(values, covariates) @ self._coefficients[1:]
        return special.softmax(found, axis=1) if self.problem.response.is_grouped else found


def covariate_table(
    fitted: Sequence[Variable], others: Sequence[Variable], n: int, as_lines: bool
) -> Floats:
    """The columns of the covariates in `others`, which has n samples, coded as in `fitted`."""
    parts: list[Floats] = [np.empty((n, 0))]
    for known, other in zip(fitted, others, strict=True):
        if known.is_categorical:
            found = 1.0 * (other.labels()[:, None] == np.array(known.levels, object))
            found[~found.any(axis=1)] = indicators(known).mean(axis=0)  # an average level
            parts.append(np.where(np.isnan(other.values)[:, None], np.nan, found[:, 1:]))
            continue
        parts.append(((other.values - known.values.mean()) / (known.values.std() or 1.0))[:, None])
        if not as_lines:
            line, u = known.values - known.values.mean(), rank_shares(known.values, known.values)
            parts.append(
                rank_shares(known.values, other.values)[:, None]
                ** np.arange(1 if is_skewed(line, u) else 2, 4)
            )
    return np.hstack(parts)
