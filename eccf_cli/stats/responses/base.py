"""What every kind of response offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.data.variables import Variable
from eccf_cli.engine import batch as batches
from eccf_cli.engine import stacks
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.weights import Factor, Stack, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.own import own_ranks
from eccf_cli.stats.points import Points

MOST_OWN_RANK = 80


@dataclass(frozen=True, eq=False)
class Response(ABC):
    variables: tuple[Variable, ...]

    # Whether a categorical feature forms groups, and the kernel goes on this response instead.
    can_take_kernel: ClassVar[bool] = False
    takes_any_measure: ClassVar[bool] = True  # if not, only those that model a mean do, and ech

    @classmethod
    @abstractmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool: ...

    @abstractmethod
    def weights(self, basis: Floats | None, resources: Resources) -> Weights:
        """W, with the covariates that `basis` spans removed."""

    @abstractmethod
    def directions(self, batch: Batch) -> Texts | None:
        """For each feature, a word for the way in which it goes with the response."""

    @abstractmethod
    def on_points(self, points: Points) -> Floats:
        """Points × columns: the response in the model that `--replicates` fits."""

    def own_weights(self, present: Bools, basis: Stack | None, resources: Resources) -> Stack:
        """W on each feature's own samples. Where that has no short form, its rank is 0."""
        stack = self._own_plain_weights(present, resources)
        if basis is not None:
            stacks.project(stack.rows, stack.ranks, basis.rows)
        return stack

    def _own_plain_weights(self, present: Bools, resources: Resources) -> Stack:
        stack = empty_stack(present)
        for f, own in enumerate(map(np.flatnonzero, present)):
            weights = self.on_samples(own).weights(None, resources)
            if isinstance(weights, Factor) and (rank := weights.signs.size) <= MOST_OWN_RANK:
                stack.rows[f, :rank], stack.ranks[f] = 0.0, rank
                stack.rows[f][:rank, own] = weights.columns.T
        return stack

    def own_directions(self, batch: Batch, present: Bools) -> Texts | None:
        """`directions`, for features with gaps."""
        words = []
        for f, own in enumerate(map(np.flatnonzero, present)):
            values = batches.densify(batch.take([f]), present.shape[1])[:, own]
            words.append(self.on_samples(own).directions(batches.from_dense(values)))
        known = [each for each in words if each is not None]
        return np.concatenate(known) if known else None

    def on_samples(self, samples: Ints) -> Self:
        return type(self)(tuple(variable.take(samples) for variable in self.variables))

    def as_numbers(self) -> tuple[Variable, ...]:
        """Plain columns that stand for it, where a method has no use for its W."""
        return self.variables

    def of_units(self, values: Floats, sizes: Floats) -> Floats | None:
        """Orders × units × columns of G, where W = GGᵀ once G's columns are centred over samples.

        `values` is orders × units of the response. None if there is no such short cut.
        """
        return None

    def effect(self, batch: Batch) -> dict[str, Floats]:
        """A size for each feature's trend, under its column's name."""
        return {}

    @property
    def smooth_in(self) -> Floats | None:
        """Values of which W's rows are a smooth function, if there are such."""
        return None


def empty_stack(present: Bools) -> Stack:
    """Rows that are never filled cost no memory."""
    size, width = present.shape
    return Stack(np.empty((size, MOST_OWN_RANK, width)), np.zeros(size, np.int64))


def own_trend_words(batch: Batch, values: Floats, present: Bools) -> Texts:
    """The sign of each feature's rank correlation with `values`, on the samples that it has."""
    ranks = batches.densify(batches.ranked(batch, batches.locate(batch)), values.size)
    rises = np.einsum("fi,fi->f", ranks, own_ranks(values, present)) >= 0
    return texts(("down", "up"))[rises.astype(int)]


def trend_words(batch: Batch, scores: Floats, words: Sequence[str] = ("down", "up")) -> Texts:
    """The second word where a feature's ranks rise with the samples' centred `scores`."""
    ranked = batches.ranked(batch, batches.locate(batch))
    return texts(words)[(batches.project(ranked, scores[None])[:, 0] >= 0).astype(int)]


def rank_correlations(batch: Batch, scores: Floats) -> Floats:
    """Of each feature's ranks with the samples' centred `scores`."""
    ranked = batches.ranked(batch, batches.locate(batch))
    norms = batches.deviations(ranked) * np.sqrt((batch.n - 1) * (scores @ scores))
    return batches.project(ranked, scores[None])[:, 0] / norms
