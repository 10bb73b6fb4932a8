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
from eccf_cli.methods.scoring.scorer import Scorer
from eccf_cli.methods.scoring.scores import Family
from eccf_cli.methods.select.model import Fit, explained_p, without
from eccf_cli.runtime.resources import BLOCK_CELLS, Resources
from eccf_cli.stats.design import Design, extend_basis
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.nulls.curve import moments, pearson_tail
from eccf_cli.stats.responses.smoother import Smoother

# In the Cauchy combination. The products with the chosen features share theirs.
_LINE, _KERNEL, _PRODUCTS, _SPREAD = 2.0, 1.0, 1.0, 0.5


def normal_scores(rows: Floats) -> Floats:
    n, batch = rows.shape[1], batches.from_dense(rows)
    ranks = batches.densify(batches.ranked(batch, batches.locate(batch)), n)
    return special.ndtri((np.arange(2 * n + 1) / 2 - 0.5).clip(0.5) / n)[(2 * ranks).astype(int)]


@dataclass(frozen=True, eq=False)
class Step:
    fit: Fit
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
        design, response = Design(columns, linear_covariates=True), self.fit.problem.response
        return Hypothesis(
            response.variables, Ech(resources=self.resources.serial), design, None, True
        )

    def p_values(self, features: Ints) -> Floats:
        """1 for a feature that the fit accounts for, and for all if it leaves nothing."""
        if not self.fit.has_room or not features.size:
            return np.ones(features.size)
        _ = self._weights.terms, self._variances, self._spread  # once, not on each thread
        step = max(1, BLOCK_CELLS // self.fit.problem.n)
        parts = np.split(features, range(step, features.size, step))
        return np.concatenate(list(self.resources.map(self._of_block, parts)))

    def _of_block(self, features: Ints) -> Floats:
        values, basis = self.fit.problem.values[features], self.fit.basis
        left, p_values = without(basis, values), np.ones(features.size)
        varies = np.einsum("fi,fi->f", left, left) > 1e-12 * values.shape[1]
        if not varies.any():
            return p_values
        values, left = values[varies], left[varies]
        # Regressing would smear the zeros of a feature that has many, so it stays as it is.
        is_tied = batches.from_dense(values).has_few_values
        left[is_tied] = values[is_tied]
        scores, kernel = without(basis, normal_scores(left)), self._kernel_test(left, is_tied)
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
        return explained_p(shares, 1, target.shape[1], self.fit.df - 1)

    def _product_test(self, values: Floats, chosen: Floats) -> Floats:
        products = without(self.fit.basis, values * chosen)
        squares = products * products
        return self._t_test(
            products, self._target, np.maximum(squares.sum(axis=1), squares @ self._variances)
        )

    def _kernel_test(self, rows: Floats, is_tied: Bools) -> Floats:
        found, n = np.ones(len(rows)), rows.shape[1]
        if is_tied.any():
            block = Block.of([""] * is_tied.sum(), 0, rows[is_tied])
            scorer = Scorer(NullChoice(seed=self.seed, fallback="counted"))
            found[is_tied] = np.nan_to_num(
                scorer(block, Family.of(self._adjusted)).p_value[0], nan=1.0
            )
        if not is_tied.all():
            matrices = Ech().kernels()[0].on_features(batches.from_dense(rows[~is_tied]), n)
            inner = matrices.inner(self._weights) * self.fit.df / (n - 1)
            found[~is_tied] = pearson_tail(
                inner, *moments(matrices.terms(3), self._weights.terms, 1.0 * matrices.n)
            )
        return found
