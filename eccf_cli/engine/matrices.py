"""What every source of kernel matrices offers, whether for single features or for points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.pairwise import shuffled_pairs
from eccf_cli.engine.basics.shapes import Shape
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact.patterns import Patterns
from eccf_cli.engine.exact.placements import EntryTable
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.weights import Weights

# Up to here, many features against many permutations is fastest as one matrix product over pairs.
MOST_SAMPLES_AS_PAIRS = 400


@dataclass(eq=False)
class Shuffled(Sequence[Weights]):
    """One W under several orders of the samples."""

    weights: Weights
    orders: Ints

    def __len__(self) -> int:
        return len(self.orders)

    def __getitem__(self, index: Any) -> Any:
        return self.weights.take(self.orders[index])

    def __iter__(self) -> Iterator[Weights]:
        return map(self.weights.take, self.orders)

    @cached_property
    def pairs(self) -> Floats:
        return shuffled_pairs(floats(self.weights.tile()), ints(self.orders))


class KernelMatrices(ABC):
    """The centred kernel matrices K̃ of `size` variables on the same `width` samples.

    To stay in range, a distance kernel is held in units of the variable's spread. Multiplying a
    statistic by `unit` restores it.
    """

    size: int
    width: int
    n: Ints  # samples that each variable has
    unit: Floats
    shape: Shape

    @abstractmethod
    def inner(self, weights: Weights) -> Floats:
        """⟨K, W⟩ for each variable."""

    @abstractmethod
    def take(self, rows: Ints) -> KernelMatrices: ...

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """Variables × columns × samples: K̃ times centred samples × columns."""

    @abstractmethod
    def diagonals(self) -> Floats: ...

    @abstractmethod
    def as_linear(self) -> KernelMatrices | None:
        """The same variables under the linear kernel, if that is another kernel and has a sense."""

    @abstractmethod
    def non_modal_counts(self) -> Ints:
        """How many samples differ from each variable's commonest value; all, if none is common."""

    @abstractmethod
    def patterns(self, rows: Ints) -> Patterns:
        """Of variables that have a common value."""

    @abstractmethod
    def log_arrangements(self) -> Floats:
        """Of the number of distinct ways to deal each variable's values to its samples."""

    @abstractmethod
    def entry_table(self, row: int) -> EntryTable:
        """One variable's K̃."""

    @abstractmethod
    def _pairs(self) -> Floats:
        """Variables × pairs of D, in the order of `numpy.tril_indices(width, -1)`."""

    @abstractmethod
    def _terms(self, order: int) -> Floats: ...

    @abstractmethod
    def _adjusted_terms(self, adjustment: Adjustment) -> Floats: ...

    def inner_and_trace(self, weights: Weights, adjustment: Adjustment) -> tuple[Floats, Floats]:
        """Return the statistic ⟨K, W⟩, and the terms of the kernel matrix adjusted for covariates.

        Callers read only the trace among those terms, so a subclass may leave out the others.
        """
        return self.inner(weights), self._adjusted_terms(adjustment)

    @cached_property
    def _known_terms(self) -> dict[int, Floats]:
        return {}

    def terms(self, order: int, adjustment: Adjustment | None = None) -> Floats:
        """The terms of K̃ up to products of `order` entries; or all those of its adjusted form.

        Order 0 is the trace alone, which an earlier `inner` may have found on its way.
        """
        if adjustment is not None:
            return self._adjusted_terms(adjustment)
        if order not in self._known_terms:
            self._known_terms[order] = self._terms(order)
        return self._known_terms[order]

    @cached_property
    def pairs(self) -> Floats:
        return self._pairs()

    def inner_each(self, many: Sequence[Weights]) -> Floats:
        """Variables × len(many) of ⟨K, W⟩."""
        if self.width > MOST_SAMPLES_AS_PAIRS:
            return self._inner_each(many)
        if isinstance(many, Shuffled):
            return -2 * self.pairs @ many.pairs.T
        if self.size < 16 or self.has_short_cut(many):
            return self._inner_each(many)
        lower = np.tri(self.width, k=-1, dtype=bool)
        return -2 * self.pairs @ np.array([weights.tile()[lower] for weights in many]).T

    def has_short_cut(self, many: Sequence[Weights]) -> bool:
        """Whether `_inner_each` does better with these than to take them one at a time."""
        return False

    def _inner_each(self, many: Sequence[Weights]) -> Floats:
        return np.column_stack([self.inner(weights) for weights in many])
