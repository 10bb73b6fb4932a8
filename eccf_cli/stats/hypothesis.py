"""A response under a design and a measure: all of a test that does not depend on the features."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.variables import Variable, crossed, embed, joint_codes, sliced
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.matrices import KernelMatrices, Shuffled
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.stats.by_feature import covariates_where_present
from eccf_cli.stats.covariates import Adjusted, Covariates, without_covariates
from eccf_cli.stats.design import Arrangements, Design
from eccf_cli.stats.estimates import MeanModel
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.points import PointModel, Points
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.groups import Grouped

FEWEST_SAMPLES = 6


@dataclass(frozen=True)
class Comparison:
    """What tells one hypothesis of a run from the others, in the words of the result's columns."""

    subset: str | None = None
    level: str | None = None
    reference: str | None = None

    def __str__(self) -> str:
        return ": ".join(name for name in (self.subset, self.level) if name is not None)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That on these `rows`, under this design, a feature does not depend on the response."""

    observed: tuple[Variable, ...]
    measure: Measure
    design: Design
    slices: int | None = None
    is_shared: bool = False  # by so many features that preparing W further pays
    rows: Ints | None = None  # among the study's samples, or None for all
    comparison: Comparison = Comparison()

    @property
    def n(self) -> int:
        return self.observed[0].values.size

    def take(self, rows: Ints) -> Hypothesis:
        """The hypothesis as it would be posed on these samples alone."""
        observed = tuple(variable.take(rows) for variable in self.observed)
        design, among = self.design.take(rows), rows if self.rows is None else self.rows[rows]
        return replace(self, observed=observed, design=design, is_shared=False, rows=among)

    @cached_property
    def response(self) -> tuple[Variable, ...]:
        if self.slices is None:
            return tuple(variable.within(self.design.strata) for variable in self.observed)
        return tuple(sliced(variable, self.slices) for variable in self.observed)

    @cached_property
    def kind(self) -> Response:
        return response_of(self.response)

    @cached_property
    def observed_kind(self) -> Response:
        """Before any slicing."""
        return self.kind if self.slices is None else response_of(self.observed)

    @property
    def is_categorical(self) -> bool:
        """Whether the response is groups, in no order."""
        return self.kind.is_grouped

    @cached_property
    def levels(self) -> Variable:
        """A categorical response as one variable."""
        return crossed(self.response)

    @cached_property
    def grouped(self) -> Grouped:
        """For a response with levels: those as plain groups."""
        return Grouped((self.levels,))

    @cached_property
    def covariates(self) -> Covariates | None:
        return None if self.design.basis is None else Covariates.of(self.design.basis)

    @cached_property
    def adjusted(self) -> Adjusted | None:
        return self.measure.adjusted(self.response, self.covariates) if self.covariates else None

    @cached_property
    def weights(self) -> Weights:
        if self.adjusted:
            return self.adjusted.factor
        weights = self.measure.weights(self.response)
        smooth_in = self.kind.smooth_in if self.is_shared else None
        if smooth_in is not None and isinstance(weights, Factor):
            return weights.smooth_in(smooth_in)
        return weights

    def less_covariates(self, values: Floats) -> Floats:
        """Features × samples, as the kernel is to see them.

        A feature is replaced by its residuals, unless a quarter of the samples share one value:
        regressing would smear its zeros. Replicates have a model of their own.
        """
        if self.covariates is None or self.design.replicates is not None:
            return values
        present, values = ~np.isnan(values), values.copy()
        smooth, whole = ~from_dense(values).has_few_values, present.all(axis=1)
        values[smooth & whole] = without_covariates(values[smooth & whole], self.covariates)
        if (gappy := smooth & ~whole).any():
            covariates = covariates_where_present(self.design, present[gappy])
            values[gappy] = without_covariates(values[gappy], covariates)
        return values

    def jointly(self, variables: Sequence[Variable]) -> list[KernelMatrices] | None:
        """K for features taken together, or None if the covariates leave nothing of them."""
        numbers = [variable for variable in variables if not variable.is_categorical]
        left = iter(self.less_covariates(np.array([v.values for v in numbers])) if numbers else ())
        variables = [v if v.is_categorical else replace(v, values=next(left)) for v in variables]
        varying = [variable for variable in variables if not variable.is_constant]
        return self.measure.matrices(varying) if varying else None

    @cached_property
    def determined_levels(self) -> list[int]:
        """Those that the covariates tell from all the others, as a batch can."""
        if self.design.basis is None or not self.is_categorical:
            return []
        codes, sizes = self.levels.codes, self.level_sizes
        explained = np.sum([np.bincount(codes, column) ** 2 for column in self.design.basis.T], 0)
        return np.flatnonzero(explained > (1 - 1e-9) * sizes * (1 - sizes / self.n)).tolist()

    @cached_property
    def arrangements(self) -> Arrangements:
        # What moves under covariates is the residuals, which differ wherever those do.
        fixed = self.design.covariates if self.design.units is None else ()
        return self.design.arrangements(joint_codes([*self.response, *self.measure.given, *fixed]))

    @cached_property
    def level_sizes(self) -> Floats:
        return np.bincount(self.levels.codes).astype(float)

    @cached_property
    def point_models(self) -> list[PointModel]:
        """For a design with replicates. Any second one tests a curve within them."""
        assert self.design.replicates is not None
        points = Points.of(self.design.replicates, self.response)
        if not self.is_categorical:
            values = points.means(embed(self.kind.as_numbers(), scale=True))
            if models := points.trend_models(self.design, values):
                return models
        levels = self.levels.codes[points.firsts] if self.is_categorical else None
        return [
            points.model(points.covariates(self.design), self.kind.on_points(points), (), levels)
        ]

    @property
    def point_model(self) -> PointModel:
        return self.point_models[0]

    @cached_property
    def mean_model(self) -> MeanModel:
        return self.observed_kind.mean_model(self.design)

    def directions(self, features: FeatureBatch) -> Texts | None:
        """With the design in the model."""
        return self.observed_kind.adjusted_directions(features, self.mean_model)

    @cached_property
    def is_testable(self) -> bool:
        """Whether there are enough samples, and the covariates leave some of the response."""
        if self.n < max(FEWEST_SAMPLES, self.design.rank + 3):
            return False
        if all(variable.is_constant for variable in self.response):
            return False
        if self.design.replicates is not None and not self.point_model.is_testable:
            return False
        if self.design.basis is None:
            return True
        if self.is_categorical:
            return len(self.determined_levels) < self.level_sizes.size
        assert self.covariates is not None
        return not all(variable.is_constant for variable in self.kind.less(self.covariates))

    @property
    def smallest_p(self) -> float:
        """One arrangement in all of them; and levels of equal size can trade names for more."""
        twins, design = 1, self.design
        if self.is_categorical:
            codes = self.levels.codes
            strata = np.zeros_like(codes) if design.strata is None else design.strata.codes
            shape, movers = (codes.max() + 1, strata.max() + 1), self.arrangements.movers
            cells = codes[movers] * shape[1] + strata[movers]
            table = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
            alike = np.unique(table, axis=0, return_counts=True)[1]
            twins = math.prod(map(math.factorial, alike.tolist()))
        return math.exp(min(0.0, math.log(twins) - self.arrangements.log_count))

    def rearranged(self, orders: Ints) -> tuple[Sequence[Weights], Floats]:
        """W under each order, and what its statistics are divided by to be comparable."""
        if self.adjusted:
            many = [self.adjusted.rearranged(order) for order in orders]
            # Removing the covariates again shrinks a shuffled W: by (n − q)/(n − 1) on average if
            # samples move freely, and not at all if the covariates are the strata.
            traces = np.array([weights.trace() for weights in many])
            return many, np.where(traces > 1e-9 * np.sum(self.weights.trace()), traces, np.inf)
        if self.design.units is None:
            return Shuffled(self.weights, orders), np.ones(len(orders))
        # Units differ in size, so moving them changes W itself, not only the order of its rows.
        responses = ([v.take(order) for v in self.response] for order in orders)
        return [self.measure.weights(response) for response in responses], np.ones(len(orders))
