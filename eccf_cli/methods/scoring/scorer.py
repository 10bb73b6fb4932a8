"""The steps that every feature takes: its status, its score and p-value, and its effect sizes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.scale import Scale
from eccf_cli.data.variables import check_levels
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.repeated import EachLevel
from eccf_cli.engine.weights import Groups, Sum
from eccf_cli.methods.scoring.categorical import MISSING_LEVEL, test_as_groups
from eccf_cli.methods.scoring.effects import effects_of
from eccf_cli.methods.scoring.missing import test_where_present, test_with_missing_as_value
from eccf_cli.methods.scoring.scores import (
    CONSTANT,
    FILTERED,
    OK,
    Family,
    Scores,
    Tester,
    has_no_far_outlier,
    kernel_matrices,
)
from eccf_cli.stats.by_feature import WeightsByFeature
from eccf_cli.stats.hypothesis import FEWEST_SAMPLES, Hypothesis
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice

_CURVE_ERROR = 4  # about how many times too small the curve is for a few gaps
_DENSE_CELLS = 1 << 19


@dataclass(frozen=True)
class Scorer:
    null: NullChoice
    describes: bool = False  # whether to find each feature's direction
    includes_missing: bool = False
    scale: Scale = Scale(None)  # noqa: RUF009  (frozen)
    tests_gaps: bool = True  # whether to test that missing values do not follow the response
    tests: bool = True  # if not, it finds the effects alone

    def __call__(self, block: Block, family: Family, scores: Scores | None = None) -> Scores:
        """Fill in `scores`, with the effect sizes if it has room for them."""
        scores = scores or Scores.empty((len(family.hypotheses), len(block)))
        tester = Tester(scores, self.null, self.describes)
        for features in self._batches(block, family.hypotheses[0], scores):
            if self.tests:
                self._test(tester, features, family)
            if self.tests and self.describes and not family.whole.design.is_plain:
                _enter_directions(scores, features, family)
            if scores.effects:
                estimates = "estimate" in scores.effects
                found = effects_of(features, family, self.scale, estimates, self.includes_missing)
                for name in scores.effects.keys() & found.keys():  # text has no effect size
                    scores.effects[name][:, features.rows] = np.where(
                        features.block.is_text, np.nan, found[name]
                    )
        if (
            self.tests
            and self.tests_gaps
            and self.null.method != "none"
            and not self.includes_missing
        ):
            self._test_gaps(block, family, scores)
        return scores

    def _batches(
        self, block: Block, hypothesis: Hypothesis, scores: Scores
    ) -> Iterator[FeatureBatch]:
        """The features that can be scored. The others get their status."""
        # With that form, even a sparse feature takes memory for each of its samples.
        few_at_once = isinstance(hypothesis.weights, Sum)
        for rows, part in _by_storage(block, few_at_once):
            batch = (batches.from_sparse if part.is_sparse else batches.from_dense)(part.values)
            extra = (batch.n < hypothesis.n) & self.includes_missing
            scores.n[:, rows] = n = np.where(extra, hypothesis.n, batch.n)
            enough, varies = n >= FEWEST_SAMPLES, batch.n_atoms + extra > 1
            scores.status[:, rows[enough & ~varies]] = CONSTANT
            scores.status[:, rows[part.is_rare]] = FILTERED
            check_levels(part.names, batch.n_atoms * part.categorical)
            usable, kinds = enough & varies & ~part.is_rare, part.categorical + 2 * extra
            for kind in np.unique(kinds[usable]):
                yield FeatureBatch(rows, part, batch).take(usable & (kinds == kind))

    def _test(self, tester: Tester, features: FeatureBatch, family: Family) -> None:
        """A feature's type and its gaps decide who gets the kernel, and on which samples."""
        hypotheses, first = family.hypotheses, family.hypotheses[0]
        if self.includes_missing and not features.is_complete[0]:
            if not features.is_categorical:
                test_with_missing_as_value(tester, features, hypotheses)
                return
            filled = np.nan_to_num(features.block.dense(), nan=MISSING_LEVEL)
            block = replace(features.block, values=filled)
            features = FeatureBatch(features.rows, block, batches.from_dense(filled))
        elif family.whole is not first:
            features = features.take(~_test_each_level(tester, features, family))
        if not features.rows.size:
            return
        if (
            features.is_categorical
            and isinstance(first.measure, Ech)
            and first.kind.can_take_kernel
        ):
            test_as_groups(tester, features, first)
            return
        if (whole := features.is_complete).any():
            tester.test_complete(features.take(whole), dict(enumerate(hypotheses)))
        if not whole.all():
            test_where_present(tester, features.take(~whole), hypotheses)

    def _test_gaps(self, block: Block, family: Family, scores: Scores) -> None:
        """Screen the features' gaps as if they were features, where a quick look suggests it."""
        width, n = block.values.shape[1], scores.n[0]
        rows = np.flatnonzero((n > 0) & (n < width) & ~block.is_rare)
        scores.gap_p_value[:, rows] = 1.0
        rows = rows[np.minimum(n[rows], width - n[rows]) >= 3]
        for chunk in _chunks(rows, _DENSE_CELLS // width):
            gaps = np.isnan(block.take(chunk).dense()).astype(float)
            likely = np.any([_may_follow(gaps, each) for each in family.hypotheses], axis=0)
            if likely.any():
                indicators = Block.of(block.names[chunk[likely]], 0, gaps[likely])
                scores.gap_p_value[:, chunk[likely]] = self._gap_p_values(indicators, family)

    def _gap_p_values(self, indicators: Block, family: Family) -> Floats:
        """Without a table to count they must be drawn, which is slow, so only small ones are."""
        null, first = replace(self.null, shares_variance=False), family.hypotheses[0]
        is_table = first.is_categorical and first.design.basis is None
        if is_table or null.for_hypothesis(first).name != "counted":
            return np.nan_to_num(Scorer(null)(indicators, family).p_value, nan=1.0)
        curve = Scorer(replace(null, method="moments"))(indicators, family).p_value
        found = np.fmin(_CURVE_ERROR * curve, 1.0)
        if (small := np.flatnonzero((found < 0.003).any(axis=0))).size:
            found[:, small] = np.nan_to_num(
                Scorer(null)(indicators.take(small), family).p_value, nan=1.0
            )
        return found


def _test_each_level(tester: Tester, features: FeatureBatch, family: Family) -> Bools:
    """One pass serves all the levels. Returns which features it could take."""
    first, groups, levels = family.hypotheses[0], family.whole.grouped.groups, family.levels
    assert levels is not None
    sizes = np.column_stack([groups.sizes[0, levels], features.width - groups.sizes[0, levels]])
    chosen = features.is_complete & has_no_far_outlier(features.batch, first)
    chosen &= first.design.basis is None and tester.can_share(first, sizes).all()
    if not chosen.any():
        return chosen
    taken = features.take(chosen)

    def words() -> Texts:
        means = batches.level_means(taken.batch, groups.codes, groups.sizes)
        higher = means[:, levels] >= means @ groups.sizes.T / features.width
        return np.where(higher, texts(family.whole.levels.levels)[levels], "rest").T.ravel()

    matrices = kernel_matrices(taken.batch, first, taken.is_categorical)
    tester.test(
        (np.arange(levels.size).repeat(taken.rows.size), np.tile(taken.rows, levels.size)),
        [EachLevel(matrix, groups, levels) for matrix in matrices],
        first,
        None if taken.is_categorical else words,
        WeightsByFeature.of(Groups(groups.codes, sizes.repeat(taken.rows.size, axis=0))),
    )
    return chosen


def _enter_directions(scores: Scores, features: FeatureBatch, family: Family) -> None:
    """With the design in the model. Where missing is a value, the plain direction stays."""
    for index, hypothesis in enumerate(family.hypotheses):
        if hypothesis.is_testable and not features.is_categorical:
            words, place = hypothesis.directions(features), (index, features.rows)
            is_fitted = (scores.status[place] == OK) & (scores.n[place] == features.batch.n)
            if words is not None:
                scores.direction[index, features.rows[is_fitted]] = words[is_fitted]


def _may_follow(gaps: Floats, hypothesis: Hypothesis) -> Bools:
    """Whether rows of indicators explain 2.5 deviations more of the response than by chance."""
    centred = (gaps - gaps.mean(axis=1, keepdims=True)).T
    explained = np.einsum("if,if->f", centred, hypothesis.weights.times(centred))
    mean, deviation = hypothesis.weights.trace(), np.sqrt(2 * hypothesis.weights.squared_norm())
    return explained > np.sum(mean + 2.5 * deviation) * centred.var(axis=0)


def _chunks(rows: Ints, size: int) -> Iterator[Ints]:
    return (rows[first : first + max(1, size)] for first in range(0, rows.size, max(1, size)))


def _by_storage(block: Block, few_at_once: bool) -> Iterator[tuple[Ints, Block]]:
    """The rows that are worth keeping sparse, and the others as arrays."""
    rows = np.arange(len(block))
    if not block.is_sparse:
        yield rows, block
        return
    matrix = block.values.copy()
    matrix.eliminate_zeros()
    dense, step = 2 * np.diff(matrix.indptr) > matrix.shape[1], _DENSE_CELLS // matrix.shape[1]
    dense[np.searchsorted(matrix.indptr, np.flatnonzero(np.isnan(matrix.data)), "right") - 1] = True
    for chosen in _chunks(rows[~dense], step if few_at_once else len(block)):
        yield (
            chosen,
            block.with_rows(chosen, matrix[chosen] if chosen.size < len(block) else matrix),
        )
    for chosen in _chunks(rows[dense], step):
        yield chosen, block.with_rows(chosen, matrix[chosen].toarray())
