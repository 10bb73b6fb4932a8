"""One step's screen: the p-value of each feature against what a fit leaves of the response."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.variables import Variable
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.weights import Factor
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.scoring.routes import score_block
from eccf_cli.methods.select.model import PanelFit, pillai_p_value, residuals_on
from eccf_cli.runtime.chunks import BLOCK_CELLS, chunks
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.nulls.pearson import pearson_tail, permutation_moments
from eccf_cli.stats.responses.smoother import Smoother

# In the Cauchy combination. The products with the chosen features share theirs.
_LINE = 2.0
_KERNEL = 1.0
_PRODUCTS = 1.0
_SPREAD = 0.5


def normal_scores(rows: Floats) -> Floats:
    n = rows.shape[1]
    batch = batches.from_dense(rows)
    ranks = batches.densify(batches.ranked(batch, batches.locate(batch)), n)
    return special.ndtri((np.arange(2 * n + 1) / 2 - 0.5).clip(0.5) / n)[(2 * ranks).astype(int)]


@dataclass(frozen=True, eq=False)
class Step:
    fit: PanelFit
    resources: Resources
    seed: int = 0

    @cached_property
    def _scores(self) -> Floats:
        """Rounded, so that equal residuals stay tied."""
        return normal_scores(np.round(self.fit.residuals.T, 11))

    @cached_property
    def _target(self) -> Floats:
        return extend_basis(self.fit.basis, self._scores.T)

    @cached_property
    def _spread(self) -> Floats:
        """For a number: how far each sample lies from the fit."""
        kind = self.fit.problem.response
        if not kind.can_take_kernel:
            return np.empty((self.fit.problem.n, 0))
        return extend_basis(
            self.fit.basis, normal_scores(np.round(np.abs(self.fit.residuals.T), 11)).T
        )

    @cached_property
    def _variances(self) -> Floats:
        return self.fit.variances(self._target)

    @cached_property
    def _weights(self) -> Factor:
        if self._target.shape[1] > 1:
            return Factor.of(self._target / np.sqrt(len(self._target)))
        weights = Smoother([Variable("", self._scores[0])]).weights(self.resources.serial)
        return Factor.of(weights.as_columns()).smooth_in(self._scores[0])

    @cached_property
    def _adjusted(self) -> Hypothesis:
        columns = tuple(Variable("", column) for column in self.fit.basis.T)
        design = Design(columns, linear_covariates=True)
        response = self.fit.problem.response
        return Hypothesis(
            response.variables, Ech(resources=self.resources.serial), design, serves_many=True
        )

    def p_values(self, features: Ints) -> Floats:
        """Test each feature given the fit. One that the fit accounts for gets a p-value of 1."""
        if not self.fit.has_room or not features.size:
            return np.ones(features.size)
        _ = self._weights.terms, self._variances, self._spread  # once, not on each thread
        parts = chunks(features, self.fit.problem.n, BLOCK_CELLS)
        return np.concatenate(list(self.resources.map(self._of_block, parts)))

    def _of_block(self, features: Ints) -> Floats:
        values = self.fit.problem.values[features]
        basis = self.fit.basis
        left = residuals_on(basis, values)
        p_values = np.ones(features.size)
        varies = np.einsum("fi,fi->f", left, left) > 1e-12 * values.shape[1]
        if not varies.any():
            return p_values
        values = values[varies]
        left = left[varies]
        # Regressing would smear the zeros of a feature that has many, so it stays as it is.
        is_tied = batches.from_dense(values).has_common_value
        left[is_tied] = values[is_tied]
        scores = residuals_on(basis, normal_scores(left))
        kernel = self._kernel_test(left, is_tied)
        parts = [(_LINE, self._t_test(scores, self._target)), (_KERNEL, kernel)]
        parts += [(_SPREAD, self._t_test(scores, self._spread))] if self._spread.size else []
        parts += [
            (_PRODUCTS / len(self.fit.chosen), self._product_test(values, x))
            for x in self.fit.features
        ]
        total = sum(weight / np.tan(np.pi * np.minimum(p, 0.99)) for weight, p in parts)
        joined = np.arctan2(sum(weight for weight, _ in parts), total) / np.pi
        # With ties on both sides a t test fails far out, and only the kernel test counts the
        # tables.
        p_values[varies] = np.where(
            is_tied & (not self.fit.problem.response.can_take_kernel), kernel, joined
        )
        return p_values

    def _t_test(self, rows: Floats, target: Floats, squares: Floats | None = None) -> Floats:
        squares = np.einsum("fi,fi->f", rows, rows) if squares is None else squares
        shares = ((rows @ target) ** 2).sum(axis=1) / np.where(squares > 1e-9, squares, np.inf)
        return pillai_p_value(shares, 1, target.shape[1], self.fit.df - 1)

    def _product_test(self, values: Floats, chosen: Floats) -> Floats:
        products = residuals_on(self.fit.basis, values * chosen)
        squares = products * products
        return self._t_test(
            products, self._target, np.maximum(squares.sum(axis=1), squares @ self._variances)
        )

    def _kernel_test(self, rows: Floats, is_tied: Bools) -> Floats:
        p_values = np.ones(len(rows))
        n = rows.shape[1]
        if is_tied.any():
            block = Block.of([""] * is_tied.sum(), 0, rows[is_tied])
            scoring = Scoring(NullChoice(seed=self.seed, fallback="counted"))
            scores = score_block(block, Family.of(self._adjusted), scoring)
            p_values[is_tied] = np.nan_to_num(scores.p_value[0], nan=1.0)
        if not is_tied.all():
            matrices = Ech().kernels()[0].on_features(batches.from_dense(rows[~is_tied]), n)
            inner = matrices.inner(self._weights) * self.fit.df / (n - 1)
            p_values[~is_tied] = pearson_tail(
                inner,
                *permutation_moments(matrices.terms(3), self._weights.terms, 1.0 * matrices.n),
            )
        return p_values
