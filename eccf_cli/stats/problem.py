"""A response under a design and a measure: all of a test that does not depend on the features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, crossed, joint_codes, sliced
from eccf_cli.engine.matrices import Shuffled
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.errors import UsageError
from eccf_cli.stats.design import Arrangements, Design
from eccf_cli.stats.measures import Measure

FEWEST_SAMPLES = 6
NULLS = ("auto", "moments", "permutation", "asymptotic", "bound", "none")


@dataclass(frozen=True)
class Null:
    """How to get p-values. `fallback` is what `auto` does with a large, unrestricted design."""

    method: str = "auto"
    permutations: int = 999
    seed: int = 0
    fallback: str = "permutation"
    stops_early: bool = False

    def __post_init__(self) -> None:
        if self.method not in NULLS:
            raise UsageError(f"--null is one of {', '.join(NULLS)}, not {self.method!r}.")
        if self.permutations < 1:
            raise UsageError("--permutations must be at least 1. For no p-values use --null none.")
        if self.seed < 0:
            raise UsageError("--seed must not be negative.")

    def resolve(self, design: Design, arrangements: Arrangements | None) -> str:
        """One of `NULLS` other than `auto`, or `exact`. Give arrangements if they may be listed."""
        if self.method == "auto":
            if arrangements is not None and arrangements.is_enumerable:
                return "exact"
            return "permutation" if design.is_restricted else self.fallback
        if design.is_restricted and self.method not in ("permutation", "none"):
            raise UsageError(
                f"--null {self.method} assumes that any two samples can trade responses, which "
                "--strata and --units deny. Use --null permutation or auto."
            )
        return self.method


@dataclass(frozen=True, eq=False)
class Problem:
    observed: tuple[Variable, ...]
    measure: Measure
    design: Design
    slices: int | None = None
    is_shared: bool = False  # by so many features that preparing W further pays

    @property
    def n(self) -> int:
        return self.observed[0].values.size

    def take(self, rows: Any) -> Problem:
        """The problem as it would be posed on these samples alone."""
        observed = tuple(variable.take(rows) for variable in self.observed)
        return replace(self, observed=observed, design=self.design.take(rows), is_shared=False)

    @cached_property
    def response(self) -> tuple[Variable, ...]:
        if self.slices is None:
            return self.observed
        return tuple(sliced(variable, self.slices) for variable in self.observed)

    @property
    def is_categorical(self) -> bool:
        return all(variable.is_categorical for variable in self.response)

    @cached_property
    def levels(self) -> Variable:
        """A categorical response as one variable."""
        return crossed(self.response)

    @cached_property
    def centred_ranks(self) -> Floats:
        """Of the first response column, as a row."""
        ranks = pd.Series(self.observed[0].values).rank().to_numpy()
        return (ranks - ranks.mean())[None]

    @cached_property
    def weights(self) -> Weights:
        weights = self.measure.weights(self.response, self.design.basis)
        is_smooth = (
            len(self.response) == 1 and not self.is_categorical and not self.design.covariates
        )
        if self.is_shared and is_smooth and isinstance(weights, Factor):
            return weights.smooth_in(self.response[0].values)
        return weights

    @cached_property
    def arrangements(self) -> Arrangements:
        return self.design.arrangements(joint_codes([*self.response, *self.measure.given]))

    @cached_property
    def is_testable(self) -> bool:
        """Whether there are enough samples, and the covariates leave some of the response."""
        if self.n < max(FEWEST_SAMPLES, self.design.rank + 3):
            return False
        if all(variable.is_constant for variable in self.response):
            return False
        if self.design.basis is None:
            return True
        plain = self.measure.weights(self.response, None)
        return bool(np.all(self.weights.trace() > 1e-9 * plain.trace()))

    def null_method(self, null: Null) -> str:
        # With covariates, samples with equal responses no longer have equal rows in W.
        listable = self.design.basis is None or self.design.units is not None
        return null.resolve(self.design, self.arrangements if listable else None)

    def rearranged(self, orders: Ints) -> tuple[Sequence[Weights], Floats]:
        """W under each order, and what its statistics are divided by to be comparable."""
        basis = self.design.basis
        many: Sequence[Weights]
        if self.design.units is not None:
            # Units differ in size, so moving them changes W itself, not only the order of its rows.
            responses = ([v.take(order) for v in self.response] for order in orders)
            many = [self.measure.weights(response, basis) for response in responses]
        elif basis is None:
            return Shuffled(self.weights, orders), np.ones(len(orders))
        else:
            many = [self.weights.take(order).project(basis) for order in orders]
        if basis is None:
            return many, np.ones(len(orders))
        # Removing the covariates again shrinks a shuffled W: by (n − q)/(n − 1) on average if
        # samples move freely, and not at all if the covariates are the strata.
        traces = np.array([np.sum(weights.trace()) for weights in many])
        return many, np.where(traces > 1e-9 * np.sum(self.weights.trace()), traces, np.inf)
