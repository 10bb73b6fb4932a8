"""The results of testing features, and the one step that enters them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from eccf_cli.arrays import Bools, Column, Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import texts
from eccf_cli.engine.basics.batch import Batch, from_dense, locate
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.basics.shapes import DISTANCE
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.covariates import without_covariates
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence, evaluate
from eccf_cli.stats.kernels import equality_kernel
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.responses.groups import PAIR

STATUSES = texts(["ok", "constant", "too_few", "filtered"])
OK, CONSTANT, TOO_FEW, FILTERED = range(4)

Place: TypeAlias = tuple[int | Ints, Ints]  # hypotheses and features, as an index of the scores


@dataclass(frozen=True)
class Family:
    """Hypotheses on the same samples, so that one kernel matrix serves them all.

    They are `whole` itself, or they set each of its `levels` against the rest or its `reference`.
    """

    whole: Hypothesis
    hypotheses: Sequence[Hypothesis]
    levels: Ints | None = None
    reference: int | None = None

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Family:
        return cls(hypothesis, (hypothesis,))


@dataclass(frozen=True, eq=False)
class Scores:
    """Each array is hypotheses × features."""

    score: Floats
    adjusted: Floats
    p_value: Floats
    q_value: Floats
    gap_p_value: Floats  # that a feature's missing values follow the response
    direction: Texts
    best_kernel: Texts
    pattern: Texts
    n: Ints
    how: Ints  # each p-value was obtained
    status: Ints
    effects: dict[str, Column]
    variances: dict[str, Floats]  # what --share-variance needs

    @classmethod
    def empty(
        cls, shape: tuple[int, int], effects: Sequence[str] = (), variances: Sequence[str] = ()
    ) -> Scores:
        """A feature is `too_few` until it is found otherwise."""
        fillers: dict[str, object] = {"n": 0, "how": np.int8(0), "status": np.int8(TOO_FEW)}
        fillers |= dict.fromkeys(
            ("direction", "best_kernel", "pattern", *(f"effects.{x}" for x in PAIR))
        )
        names = [each.name for each in fields(cls)[:-2]]
        names += [*(f"effects.{x}" for x in effects), *(f"variances.{x}" for x in variances)]
        return cls.of({name: np.full(shape, fillers.get(name, np.nan)) for name in names})

    def arrays(self) -> dict[str, Column]:
        """All of them by name, such as `score` and `effects.auc`."""
        named: dict[str, Column] = {}
        for name, value in vars(self).items():
            is_several = isinstance(value, dict)
            named |= {f"{name}.{k}": v for k, v in value.items()} if is_several else {name: value}
        return named

    @classmethod
    def of(cls, arrays: Mapping[str, Column]) -> Scores:
        def under(prefix: str) -> dict[str, Column]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        single = {each.name: arrays[each.name] for each in fields(cls)[:-2]}
        return cls(**single, effects=under("effects."), variances=under("variances."))

    def of_hypotheses(self, rows: slice) -> Scores:
        """A view: what is entered there is entered here."""
        return Scores.of({name: array[rows] for name, array in self.arrays().items()})

    @contextmanager
    def part(self, hypotheses: Ints, features: Ints) -> Iterator[Scores]:
        """Scores to fill in, which are then entered at these rows and columns, which rise."""
        if hypotheses.size == len(self.n) and features[-1] - features[0] + 1 == features.size:
            run = slice(features[0], features[-1] + 1)
            yield Scores.of({name: array[:, run] for name, array in self.arrays().items()})
            return
        part = Scores.empty((hypotheses.size, features.size), [*self.effects], [*self.variances])
        yield part
        self.put(hypotheses, features, part)

    def put(self, hypotheses: Ints, features: Ints, part: Scores) -> None:
        arrays, place = self.arrays(), np.ix_(hypotheses, features)
        for name, values in part.arrays().items():
            arrays[name][place] = values

    def enter(self, place: Place, evidence: Evidence, hypothesis: Hypothesis) -> None:
        self.score[place], self.adjusted[place] = evidence.score, evidence.adjusted
        self.status[place] = OK
        if hypothesis.measure.kernel == "adaptive":
            labels = texts([kernel.label for kernel in hypothesis.measure.kernels()])
            self.best_kernel[place] = labels[evidence.best]
        self.enter_p_values(place, evidence)

    def enter_p_values(self, place: Place, evidence: Evidence) -> None:
        self.p_value[place], self.how[place] = evidence.p_value, evidence.how
        for name, values in evidence.parts.items():
            self.variances[name][place] = values


@dataclass(frozen=True)
class Tester:
    """Tests the features of one block, and enters the results in `scores`."""

    scores: Scores
    null: NullChoice
    describes: bool  # whether to find each feature's direction

    def test(
        self,
        place: Place,
        matrices: Sequence[KernelMatrices],
        hypothesis: Hypothesis,
        directions: Callable[[], Texts | None] | None = None,
        by_feature: WeightsByFeature | None = None,
        is_swapped: bool = False,
    ) -> None:
        found = evaluate(
            matrices, hypothesis, self.null, by_feature=by_feature, is_swapped=is_swapped
        )
        self.scores.enter(place, found, hypothesis)
        if self.describes and directions:
            self.scores.direction[place] = directions()

    def test_complete(self, features: FeatureBatch, hypotheses: Mapping[int, Hypothesis]) -> None:
        """Features that have every sample of these hypotheses."""
        first, is_categorical = next(iter(hypotheses.values())), features.is_categorical
        if not (features := self.less_covariates(features, first, list(hypotheses))).rows.size:
            return
        matrices = kernel_matrices(features.batch, first, is_categorical, features.block.bandwidths)
        for index, hypothesis in hypotheses.items():
            if hypothesis.is_testable:
                words = partial(hypothesis.observed_kind.directions, features.batch)
                self.test(
                    (index, features.rows), matrices, hypothesis, None if is_categorical else words
                )

    def less_covariates(
        self, features: FeatureBatch, hypothesis: Hypothesis, indices: list[int]
    ) -> FeatureBatch:
        """As `Hypothesis.less_covariates`. Those of which nothing is left are `constant`."""
        covariates, smooth = hypothesis.covariates, ~features.batch.has_few_values
        if (
            not covariates
            or hypothesis.design.replicates
            or features.is_categorical
            or not smooth.any()
        ):
            return features
        values = features.block.dense().copy()
        values[smooth] = without_covariates(values[smooth], covariates)
        batch = from_dense(values)
        self.scores.status[np.array(indices)[:, None], features.rows[batch.n_atoms < 2]] = CONSTANT
        return replace(features, batch=batch).take(batch.n_atoms > 1)

    def can_share(self, hypothesis: Hypothesis, sizes: Floats, lists: bool = True) -> Bools:
        """Which features can be tested together though each has its own W, by its level sizes."""
        is_plain = hypothesis.slices is None and isinstance(hypothesis.measure, Ech)
        return self.null.takes_groups(hypothesis.design, sizes, lists) & is_plain


def kernel_matrices(
    batch: Batch, hypothesis: Hypothesis, categorical: bool, bandwidths: Floats | None = None
) -> list[Univariate]:
    kernels = hypothesis.measure.kernels()
    if categorical:
        return [equality_kernel(batch, hypothesis.n)] * len(kernels)
    places = locate(batch) if len(kernels) > 1 else None
    return [kernel.on_features(batch, hypothesis.n, places, bandwidths) for kernel in kernels]


def has_no_far_outlier(batch: Batch, hypothesis: Hypothesis) -> Bools:
    """Under an unbounded kernel, a far outlier can need permutations, and so a test of its own."""
    found = batch.n_atoms > 1
    if any(kernel.shape.kind == DISTANCE for kernel in hypothesis.measure.kernels()):
        varying = batch.take(found)
        found[found.copy()] = varying.ranges < 1e3 * median_bandwidths(varying)
    return found
