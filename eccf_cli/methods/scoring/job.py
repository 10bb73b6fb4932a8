"""A job is some features and some hypotheses that are still to be tested against each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import Block
from eccf_cli.data.scale import Scale
from eccf_cli.engine.basics.batch import Batch, locate
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.basics.shapes import DISTANCE
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.univariate import Univariate
from eccf_cli.methods.scoring.scores import Place, Scores
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import evaluate
from eccf_cli.stats.kernels import equality_kernel
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice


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
        """Return the family that has just this hypothesis."""
        return cls(hypothesis, (hypothesis,))


@dataclass(frozen=True)
class Scoring:
    """What is wanted of each feature."""

    null: NullChoice
    _: KW_ONLY
    tests: bool = True  # If not, only the effect sizes are found.
    finds_directions: bool = False
    includes_missing: bool = False  # Whether a missing value is evidence, and is not dropped.
    tests_missingness: bool = True  # Whether to test that missing values ignore the response.
    scale: Scale = field(default_factory=lambda: Scale(None))  # For fold changes.

    @property
    def checks_missingness(self) -> bool:
        """Whether that test is wanted, and there is a null distribution and a reason for it."""
        is_possible = self.tests and self.null.method != "none"
        return self.tests_missingness and is_possible and not self.includes_missing

    def allows_own_sizes(
        self, hypothesis: Hypothesis, sizes: Floats, lists_small: bool = True
    ) -> Bools:
        """Tell which features can be tested together, though each has its own level sizes."""
        is_plain = hypothesis.slices is None and isinstance(hypothesis.measure, Ech)
        return self.null.allows_own_sizes(hypothesis.design, sizes, lists_small) & is_plain


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoringJob:
    """The features of `block`, against the family's hypotheses at `indices`."""

    scoring: Scoring
    family: Family
    scores: Scores  # All the family's hypotheses × the features of the block that was read.
    block: Block
    rows: Ints  # Each feature's place in `scores`.
    indices: Ints
    batch: Batch | None = None  # The features as the engine takes them, once they are sorted.
    route: int = 0  # The number of the route that has the job.

    @property
    def features(self) -> FeatureBatch:
        """The features, once they are known to be of one type and to vary."""
        assert self.batch is not None
        return FeatureBatch(self.rows, self.block, self.batch)

    @property
    def first(self) -> Hypothesis:
        """The family's first hypothesis, whose samples, design and measure the others share."""
        return self.family.hypotheses[0]

    def hypotheses(self) -> dict[int, Hypothesis]:
        """Return the job's hypotheses by their indices."""
        return {index: self.family.hypotheses[index] for index in self.indices.tolist()}

    def on_features(self, features: FeatureBatch, index: int | None = None) -> ScoringJob:
        """Return the job for these features, and for one hypothesis if it is given."""
        indices = self.indices if index is None else np.array([index])
        return replace(
            self, block=features.block, rows=features.rows, batch=features.batch, indices=indices
        )

    def on_rows(self, chosen: Ints) -> ScoringJob:
        """Return the job for some of the rows of its block, before they are sorted."""
        if chosen.size == self.rows.size:
            return self
        return replace(self, block=self.block.take(chosen), rows=self.rows[chosen])

    def test(
        self,
        place: Place,
        matrices: Sequence[KernelMatrices],
        hypothesis: Hypothesis,
        *,
        directions: Callable[[], Texts | None] | None = None,
        by_feature: WeightsByFeature | None = None,
        is_swapped: bool = False,
        inner: Floats | None = None,
    ) -> None:
        """Test kernel matrices against a hypothesis, and enter the results at a place."""
        evidence = evaluate(
            matrices,
            hypothesis,
            self.scoring.null,
            by_feature=by_feature,
            is_swapped=is_swapped,
            inner=inner,
        )
        self.scores.enter(place, evidence, hypothesis)
        self.scores.route[place] = self.route
        if self.scoring.finds_directions and directions:
            self.scores.direction[place] = directions()


def kernel_matrices(
    batch: Batch, hypothesis: Hypothesis, categorical: bool, bandwidths: Floats | None = None
) -> list[Univariate]:
    """Return the features' matrices under each of the measure's kernels."""
    kernels = hypothesis.measure.kernels()
    if categorical:
        return [equality_kernel(batch, hypothesis.n)] * len(kernels)
    places = locate(batch) if len(kernels) > 1 else None
    return [kernel.on_features(batch, hypothesis.n, places, bandwidths) for kernel in kernels]


def has_no_far_outlier(batch: Batch, hypothesis: Hypothesis) -> Bools:
    """Tell which features vary, and lack an outlier that would need permutations of their own.

    Only an unbounded kernel lets an outlier swamp the moments.
    """
    is_tame = batch.n_atoms > 1
    if any(kernel.shape.kind == DISTANCE for kernel in hypothesis.measure.kernels()):
        varying = batch.take(is_tame)
        is_tame[is_tame.copy()] = varying.ranges < 1e3 * median_bandwidths(varying)
    return is_tame
