"""A response under a design and a measure: all of a test that does not depend on the features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, crossed, joint_codes, sliced
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.design import Design
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.base import Response

Y = TypeVar("Y")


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
    """The null hypothesis that on these rows, under this design, a feature ignores the response."""

    observed: tuple[Variable, ...]  # The response's columns, before any slicing.
    measure: Measure
    design: Design
    _: KW_ONLY
    slices: int | None = None
    serves_many: bool = False  # Whether so many features share W that preparing it further pays.
    rows: Ints | None = None  # Among the study's samples, or None for all.
    comparison: Comparison = Comparison()
    derived: dict[str, Any] = field(default_factory=dict, init=False)  # See `once_per_hypothesis`.

    @property
    def n(self) -> int:
        return self.observed[0].values.size

    @property
    def study_rows(self) -> Ints:
        """The places of its samples among the study's, even if it has them all."""
        return np.arange(self.n) if self.rows is None else self.rows

    def take(self, rows: Ints) -> Hypothesis:
        """Return the hypothesis as it would be posed on these samples alone."""
        return replace(
            self,
            observed=tuple(variable.take(rows) for variable in self.observed),
            design=self.design.take(rows),
            serves_many=False,
            rows=rows if self.rows is None else self.rows[rows],
        )

    @cached_property
    def response(self) -> tuple[Variable, ...]:
        """The response's columns as they are tested, which is after any slicing."""
        if self.slices is None:
            return tuple(variable.within(self.design.strata) for variable in self.observed)
        return tuple(sliced(variable, self.slices) for variable in self.observed)

    @cached_property
    def kind(self) -> Response:
        """The tested response as groups, ordered levels, numbers or survival times."""
        return response_of(self.response)

    @cached_property
    def observed_kind(self) -> Response:
        """The same before any slicing, which is what effect sizes and plots describe."""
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
    def level_sizes(self) -> Floats:
        """The number of samples in each level of a categorical response."""
        return np.bincount(self.levels.codes).astype(float)

    @cached_property
    def adjusted(self) -> AdjustedResponse | None:
        """The response given the covariates, or None if there are none."""
        if self.design.basis is None:
            return None
        return self.measure.adjusted(self.response, CovariateBasis.of(self.design.basis))

    @cached_property
    def weights(self) -> Weights:
        """The matrix W, which says how alike two samples are in the response."""
        if self.adjusted:
            return self.adjusted.factor
        weights = self.measure.weights(self.response)
        smooth_in = self.kind.smooth_in if self.serves_many else None
        if smooth_in is not None and isinstance(weights, Factor):
            return weights.smooth_in(smooth_in)
        return weights

    @cached_property
    def arrangements(self) -> Arrangements:
        """The distinct permutations of the response that the design allows."""
        # Under covariates the residuals are permuted, and they differ wherever the covariates do.
        fixed = self.design.covariates if self.design.units is None else ()
        return self.design.arrangements(joint_codes([*self.response, *self.measure.given, *fixed]))


def once_per_hypothesis(function: Callable[[Hypothesis], Y]) -> Callable[[Hypothesis], Y]:
    """Keep a function's result with its hypothesis, so that every block of features shares it."""

    @wraps(function)
    def remembered(hypothesis: Hypothesis) -> Y:
        key = f"{function.__module__}.{function.__name__}"
        if key not in hypothesis.derived:
            hypothesis.derived[key] = function(hypothesis)
        return hypothesis.derived[key]

    return remembered
