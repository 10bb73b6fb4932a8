"""One step's screen: the p-value of each feature, given the covariates and the chosen features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.variables import Variable
from eccf_cli.engine.basics import batch as batches
from eccf_cli.methods.models.panel_fit import PanelFit
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.scoring.routes import score_block
from eccf_cli.runtime.chunks import BLOCK_CELLS, chunks
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.columns import normal_scores
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.response_models import LinearModel, Target, residuals_on

# In the Cauchy combination. The products with the chosen features share theirs.
_LINE = 2.0
_KERNEL = 1.0
_PRODUCTS = 1.0
_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Step:
    """The tests of candidates against one fit."""

    fit: PanelFit
    resources: Resources
    seed: int = 0

    @cached_property
    def _of_number(self) -> LinearModel | None:
        """The model, if the response is a number and not ordered levels."""
        model = self.fit.model
        return model if isinstance(model, LinearModel) and model.response.can_take_kernel else None

    @cached_property
    def _hypothesis(self) -> Hypothesis:
        """The screen with the fit's columns as covariates. A number enters by its normal scores."""
        columns = tuple(Variable("", column) for column in self.fit.basis.T)
        response = self.fit.problem.response.variables
        if self._of_number:
            response = (Variable("", self._of_number.scores),)
        measure = Ech(resources=self.resources.serial)
        return Hypothesis(
            response, measure, Design(columns, linear_covariates=True), serves_many=True
        )

    @cached_property
    def _distances(self) -> Target:
        """The test of spread regresses the normal scores of the absolute residuals on a feature."""
        assert self._of_number
        return self._of_number.target(normal_scores(np.round(np.abs(self.fit.residuals.T), 11))[0])

    @cached_property
    def _for_products(self) -> Target:
        """The test of an interaction regresses the response's normal scores on a product.

        It allows the residual variance to rise with the square of a chosen feature.
        """
        assert self._of_number
        return self._of_number.target(self._of_number.scores, self.fit.features)

    def p_values(self, features: Ints) -> Floats:
        """Test each feature given the fit. One that the fit accounts for gets a p-value of 1."""
        if not self.fit.model.has_room or not features.size:
            return np.ones(features.size)
        # The first block also works out what all of them share, which the threads must not race
        # for.
        first, *others = chunks(features, self.fit.problem.n, BLOCK_CELLS)
        return np.concatenate([self._of_block(first), *self.resources.map(self._of_block, others)])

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

        kernel = self._kernel_test(values)
        parts = [(_LINE, self.fit.model.candidate_p_values(scores)), (_KERNEL, kernel)]
        if self._of_number:
            parts.append((_SPREAD, self._distances.t_tests(scores)))
        for chosen in self.fit.features:
            parts.append((_PRODUCTS / len(self.fit.chosen), self._product_test(values, chosen)))
        weights, tests = zip(*parts, strict=True)
        joined = cauchy_combination(np.array(tests), weights)
        # With ties on both sides a score test fails far out. Only the kernel test counts the
        # tables.
        p_values[varies] = np.where(is_tied & (not self._of_number), kernel, joined)
        return p_values

    def _product_test(self, values: Floats, chosen: Floats) -> Floats:
        """Test the products with one chosen feature. One side is ranked, for their long tails."""
        basis = self.fit.basis
        products = residuals_on(basis, values * chosen)
        if self._of_number:
            return self._for_products.t_tests(products)
        return self.fit.model.candidate_p_values(residuals_on(basis, normal_scores(products)))

    def _kernel_test(self, values: Floats) -> Floats:
        scoring = Scoring(NullChoice(seed=self.seed, fallback="counted"))
        scores = score_block(
            Block.of([""] * len(values), 0, values), Family.of(self._hypothesis), scoring
        )
        return np.nan_to_num(scores.p_value[0], nan=1.0)
