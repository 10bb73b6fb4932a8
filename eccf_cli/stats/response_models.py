"""The response's own regression on some columns, and tests of further columns in it.

A number has a linear model, levels a multinomial logistic one, and survival times Cox's. Their
residuals cannot be taken for an ordinary number: their variance and their shape follow the fitted
chance or the follow-up, and so does any feature that depends on those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats
from eccf_cli.data.variables import embed, indicators
from eccf_cli.runtime.chunks import BLOCK_CELLS, chunks
from eccf_cli.stats.columns import extend_basis, normal_scores
from eccf_cli.stats.covariates import CovariateBasis
from eccf_cli.stats.cox import PartialLikelihood
from eccf_cli.stats.fits import (
    RESPONSE_PENALTY,
    log_linear_means,
    multinomial_probabilities,
    penalised_newton,
)
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.survival import Survival

_REFIT_BELOW = 0.003


def residuals_on(basis: Floats, rows: Floats) -> Floats:
    """Return the least-squares residuals of rows, on an intercept and an orthonormal basis."""
    rows = rows - rows.mean(axis=-1, keepdims=True)
    return rows - rows @ basis @ basis.T


@dataclass(frozen=True, eq=False)
class ResponseModel(ABC):
    """The response fitted on samples × centred, orthonormal columns."""

    response: Response
    basis: Floats

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return len(self.basis) - 1 - self.basis.shape[1]

    @property
    @abstractmethod
    def residuals(self) -> Floats:
        """The residuals are the response less its fitted values, with a row for each sample.

        A categorical response has a column for each level but the first.
        """

    @abstractmethod
    def candidate_p_values(self, rows: Floats) -> Floats:
        """Test each of features × samples as one more column. They are residuals on the basis."""

    @abstractmethod
    def p_value(self, columns: Floats) -> float:
        """Test samples × further columns together, as a fit of this model would."""

    def robust_p_value(self, columns: Floats, features: Floats) -> float:
        """Return `p_value`, allowing for a variance that may follow these features × samples."""
        return self.p_value(columns)

    @property
    def has_room(self) -> bool:
        """Whether enough of the response is left to test another column against."""
        return self.residuals.shape[1] <= self.df - 4 and np.abs(self.residuals).max() > 1e-9


def fit_response(response: Response, basis: Floats) -> ResponseModel:
    """Return the model that suits the response."""
    if isinstance(response, Survival):
        return CoxModel(response, basis)
    return LogisticModel(response, basis) if response.is_grouped else LinearModel(response, basis)


def f_test(shares: Floats, count: int, df: int) -> Floats:
    """Return the p-value of `count` columns that explain these shares, and leave `df` degrees."""
    return np.maximum(special.betainc(df / 2, count / 2, np.clip(1 - shares, 0, 1)), TINY)


@dataclass(frozen=True, eq=False)
class Target:
    """Residuals with a length of 1, against which many rows are to be tested."""

    values: Floats
    variances: Floats  # Each sample's, with a mean of 1.
    df: int

    def t_tests(self, rows: Floats) -> Floats:
        """Test each row. One that is large where the variances are needs a larger correlation."""
        squares = rows * rows
        totals = np.maximum(squares.sum(axis=1), squares @ self.variances)
        shares = (rows @ self.values) ** 2 / np.where(totals > 1e-9, totals, np.inf)
        return f_test(shares, 1, self.df)


class LinearModel(ResponseModel):
    """Least squares, for a number or for the places of ordered levels."""

    @cached_property
    def residuals(self) -> Floats:
        return residuals_on(self.basis, embed(self.response.as_numbers(), True).T).T

    @cached_property
    def scores(self) -> Floats:
        """The normal scores of the residuals. Rounding keeps equal ones tied."""
        return normal_scores(np.round(self.residuals.T, 11))[0]

    def variances(self, residuals: Floats, features: Floats | None = None) -> Floats:
        """Fit each sample's variance, with a mean of 1, on the basis and any features' squares."""
        columns = self.basis
        if features is not None:
            columns = extend_basis(None, np.hstack([self.basis, features.T**2]))
        squares = residuals**2 + 1e-30
        design = CovariateBasis.of(columns).design_matrix
        return log_linear_means(design, (squares / squares.mean())[None])[0]

    def target(self, values: Floats, features: Floats | None = None) -> Target:
        """Return what the basis leaves of some values, with its `variances`."""
        left = residuals_on(self.basis, values)
        left /= max(float(np.linalg.norm(left)), TINY)
        return Target(left, self.variances(left, features), self.df - 1)

    @cached_property
    def _target(self) -> Target:
        return self.target(self.scores)

    def candidate_p_values(self, rows: Floats) -> Floats:
        return self._target.t_tests(rows)

    def p_value(self, columns: Floats) -> float:
        return self._f_test(columns, None)

    def robust_p_value(self, columns: Floats, features: Floats) -> float:
        return max(self._f_test(columns, None), self._f_test(columns, features))

    def _f_test(self, columns: Floats, features: Floats | None) -> float:
        added = extend_basis(self.basis, columns)
        count = added.shape[1]
        if not count or not self.has_room or self.df - count < 5:
            return 1.0
        left = self.residuals[:, 0] / np.linalg.norm(self.residuals)
        share = ((left @ added) ** 2).sum()
        if features is not None:
            variances = self.variances(left - added @ (left @ added), features)
            share /= max(1.0, (variances @ added**2).mean())
        return float(f_test(share, count, self.df - count))


class LikelihoodModel(ResponseModel):
    """A model with a score test, which is quick, and a likelihood ratio test, which refits.

    The first fails where one sample defies a fit that is nearly certain, and the second where a
    level has a handful of samples. So a small p-value must pass both.
    """

    @property
    @abstractmethod
    def _covariances(self) -> Floats:
        """Return the covariance matrix that the model gives to each sample's residuals."""

    @abstractmethod
    def _log_likelihoods(self, designs: Floats) -> Floats:
        """Fit each of fits × columns × samples, whose first column is the intercept."""

    @cached_property
    def _design(self) -> Floats:
        return CovariateBasis.of(self.basis).design_matrix

    @cached_property
    def _null_log_likelihood(self) -> float:
        return float(self._log_likelihoods(self._design)[0])

    @cached_property
    def _nuisance(self) -> tuple[Floats, Floats]:
        """Return what allows a score for the coefficients that have been fitted.

        The first is samples × residuals × whitened coefficients of their covariances. The second is
        those coefficients' own whitened scores, which the ridge penalty keeps from being 0.
        """
        design = self._design[0].T
        n, levels = self.residuals.shape
        crossed = (self._covariances[..., None] * design[:, None, None]).reshape(n, levels, -1)
        information = np.einsum("iak,ic->ack", crossed, design).reshape(crossed.shape[2], -1)
        values, vectors = np.linalg.eigh(information)
        is_known = values > 1e-10 * values.max()
        whitening = vectors[:, is_known] / np.sqrt(values[is_known])
        return crossed @ whitening, (self.residuals.T @ design).ravel() @ whitening

    def _score_p_values(self, columns: Floats) -> Floats:
        """Return the score test of each of tests × columns × samples."""
        tests, count, n = columns.shape
        levels = self.residuals.shape[1]
        size = count * levels
        crossed, fitted_scores = self._nuisance
        shared = (columns.reshape(-1, n) @ crossed.reshape(n, -1)).reshape(tests, size, -1)
        scores = (columns.reshape(-1, n) @ self.residuals).reshape(tests, size)
        scores -= shared @ fitted_scores
        products = (columns[:, :, None] * columns[:, None]).reshape(-1, n)
        own = (products @ self._covariances.reshape(n, -1)).reshape(
            tests, count, count, levels, levels
        )
        information = own.transpose(0, 1, 3, 2, 4).reshape(tests, size, size) - shared @ shared.mT
        solved = np.linalg.solve(information + 1e-8 * np.eye(size), scores[..., None])[..., 0]
        return special.chdtrc(size, np.maximum((scores * solved).sum(axis=1), 0))

    def _ratio_p_values(self, columns: Floats) -> Floats:
        """Return the likelihood ratio test of each of tests × columns × samples."""
        tests, count, _ = columns.shape
        known = np.broadcast_to(self._design, (tests, *self._design.shape[1:]))
        gains = self._log_likelihoods(np.concatenate([known, columns], axis=1))
        chi_squares = 2 * np.maximum(gains - self._null_log_likelihood, 0)
        return special.chdtrc(count * self.residuals.shape[1], chi_squares)

    def _both_tests(self, columns: Floats) -> Floats:
        """Test tests × columns × samples, whose columns have a mean square of 1 or are 0."""
        p_values = self._score_p_values(columns)
        width = self._design.size * self.residuals.shape[1]
        for rows in chunks(np.flatnonzero(p_values < _REFIT_BELOW), width, BLOCK_CELLS):
            p_values[rows] = np.maximum(p_values[rows], self._ratio_p_values(columns[rows]))
        return np.maximum(p_values, TINY)

    def candidate_p_values(self, rows: Floats) -> Floats:
        sizes = np.sqrt(np.einsum("fi,fi->f", rows, rows) / rows.shape[1])
        return self._both_tests((rows / np.where(sizes > 1e-6, sizes, np.inf)[:, None])[:, None])

    def p_value(self, columns: Floats) -> float:
        added = extend_basis(self.basis, columns)
        count = added.shape[1]
        if not count or self.df - count < self.residuals.shape[1] + 4:
            return 1.0
        return float(self._both_tests(np.sqrt(len(added)) * added.T[None])[0])


class LogisticModel(LikelihoodModel):
    """A multinomial logistic regression, with a slight ridge penalty."""

    @cached_property
    def _indicators(self) -> Floats:
        return indicators(self.response.as_variable).T

    def _chances(self, designs: Floats) -> Floats:
        observed = np.broadcast_to(self._indicators, (len(designs), *self._indicators.shape))
        return multinomial_probabilities(designs, observed)

    @cached_property
    def _fitted(self) -> Floats:
        return self._chances(self._design)[0, 1:].T

    @cached_property
    def residuals(self) -> Floats:
        return self._indicators[1:].T - self._fitted

    @cached_property
    def _covariances(self) -> Floats:
        chances = self._fitted
        return chances[:, :, None] * (np.eye(chances.shape[1]) - chances[:, None])

    def _log_likelihoods(self, designs: Floats) -> Floats:
        of_observed = (self._chances(designs) * self._indicators).sum(axis=1)
        return np.log(np.maximum(of_observed, TINY)).sum(axis=1)


class CoxModel(LikelihoodModel):
    """Cox's model, with a slight ridge penalty. Its residuals are the martingale ones."""

    response: Survival

    @cached_property
    def residuals(self) -> Floats:
        return self.response.residuals_given(self.basis)[:, None]

    @cached_property
    def _covariances(self) -> Floats:
        """Take a sample's expected number of events as the variance of its residual.

        This ignores the risk sets, which makes the test conservative.
        """
        return np.maximum(self.response.times.events - self.residuals[:, 0], 0)[:, None, None]

    def _log_likelihoods(self, designs: Floats) -> Floats:
        times = self.response.times
        likelihood = PartialLikelihood(
            times.values, times.events, [np.arange(len(self.basis))], "breslow"
        )
        columns = designs[:, 1:]
        present = np.ones((len(designs), len(self.basis)), bool)
        coefficients: Floats = np.zeros(columns.shape[:2])
        if columns.size:
            coefficients = penalised_newton(
                lambda rows, b: likelihood.loss(columns[rows], b, present[rows]),
                coefficients,
                np.full(columns.shape[1], RESPONSE_PENALTY),
            )
        return -likelihood.loss(columns, coefficients, present)[0]
