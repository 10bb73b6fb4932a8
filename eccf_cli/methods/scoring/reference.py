"""Many levels against one reference, with each feature's bandwidth from the reference alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.scale import Scale
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.basics.lowrank import N_TERMS, T
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.exact.patterns import MOST_KINDS, log_factorials
from eccf_cli.engine.exact.tables import conditioned_tails
from eccf_cli.engine.single.additive import INNER, SPREAD, against_reference
from eccf_cli.engine.single.effects import DETECTED, RANKS, SQUARES, SUM, sums_against
from eccf_cli.engine.weights import Groups
from eccf_cli.methods.scoring.scorer import Scorer
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, Family, Scores, Tester
from eccf_cli.stats.by_feature import WeightsByFeature, level_sizes
from eccf_cli.stats.design import log_multinomial
from eccf_cli.stats.nulls.base import CONDITIONED, CURVE
from eccf_cli.stats.nulls.curve import SMALLEST_P, moments, pearson_tail
from eccf_cli.stats.nulls.few_values import ALWAYS_COUNTED, WORTH_COUNTING, is_smooth

_MOST_TESTS = 1 << 15  # at once, so that their arrays stay in the processor's cache
_MOST_VALUES = 1 << 19


def _with_bandwidths(block: Block, reference: Ints) -> Block:
    step = max(1, _MOST_VALUES // reference.size)
    parts = (block.take(slice(first, first + step)) for first in range(0, len(block), step))
    found = [_bandwidths(_batch_of(part, reference)) for part in parts]
    return replace(block, bandwidths=np.concatenate(found))


def _batch_of(block: Block, samples: Ints) -> Batch:
    return batches.from_dense(block.on_samples(samples).dense())


def _bandwidths(batch: Batch) -> Floats:
    found, varies = np.full(batch.size, np.nan), batch.n_atoms > 1
    found[varies] = median_bandwidths(batch.take(varies))
    return found


def score_against_reference(scorer: Scorer, block: Block, family: Family, scores: Scores) -> None:
    """By sums over each level where that is possible, and otherwise a pair of levels at a time."""
    whole, levels = family.whole, family.levels
    assert levels is not None and family.reference is not None
    sizes = np.column_stack(
        np.broadcast_arrays(*(whole.level_sizes[x] for x in (levels, family.reference)))
    )
    shared = Tester(scores, scorer.null, False).can_share(whole, sizes)
    shared &= whole.design.is_plain and whole.measure.kernel_name == "gaussian"
    shared &= "estimate" not in scores.effects
    plain = ~block.categorical & ~np.isnan(block.values @ np.ones(whole.n)) & shared.any()
    if plain.any():
        codes = np.full(whole.level_sizes.size, -1)
        codes[[*levels[shared], family.reference]] = np.arange(shared.sum() + 1)
        codes, step = (
            codes[whole.levels.codes],
            max(1, min(_MOST_TESTS // shared.sum(), 4 * _MOST_VALUES // int(sizes[0, 1]))),
        )
        for rows in np.split(np.flatnonzero(plain), range(step, plain.sum(), step)):
            part = block.take(rows) if rows.size < len(block) else block
            part = part if codes.min() >= 0 else part.on_samples(np.flatnonzero(codes >= 0))
            with scores.part(np.flatnonzero(shared), rows) as theirs:
                _Levels(part, codes[codes >= 0], family, levels[shared]).score(scorer, theirs)
    for chosen, rows in ((shared, np.flatnonzero(~plain)), (~shared, np.arange(len(block)))):
        if rows.size and chosen.any():
            _pair_by_pair(scorer, block, family, np.flatnonzero(chosen), rows, scores)


def _pair_by_pair(
    scorer: Scorer, block: Block, family: Family, chosen: Ints, rows: Ints, scores: Scores
) -> None:
    whole = family.whole
    block = _with_bandwidths(
        block.take(rows), np.flatnonzero(whole.levels.codes == family.reference)
    )
    block = replace(block, values=block.values.tocsc()) if block.is_sparse else block
    for k in chosen[:, None]:
        pair = family.hypotheses[k[0]]
        assert pair.rows is not None
        samples = pair.rows if whole.rows is None else np.searchsorted(whole.rows, pair.rows)
        with scores.part(k, rows) as theirs:
            scorer(block.on_samples(samples), Family(pair, (pair,), np.zeros(1, int)), theirs)


@dataclass(frozen=True, eq=False)
class _Levels:
    """Features without gaps. The reference has the last code. Arrays are features × levels."""

    block: Block
    codes: Ints
    family: Family
    levels: Ints  # their codes in the family

    @cached_property
    def matrix(self) -> Any:
        from scipy import sparse

        matrix = sparse.csr_matrix(self.block.values, copy=True)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def sizes(self) -> Floats:
        return floats(np.bincount(self.codes))

    @cached_property
    def n(self) -> Floats:
        return self.sizes[:-1] + self.sizes[-1]

    @cached_property
    def pair_sizes(self) -> Floats:
        return np.column_stack([self.sizes[:-1], self.n - self.sizes[:-1]])

    @cached_property
    def reference(self) -> Batch:
        return _batch_of(self.block, np.flatnonzero(self.codes == self.levels.size))

    @cached_property
    def arguments(self) -> tuple[Ints, Ints, Floats, Ints, Floats, Batch]:
        """As the engines take them."""
        stored = ints(self.matrix.indptr), ints(self.matrix.indices), floats(self.matrix.data)
        return *stored, self.codes, self.sizes, self.reference

    @cached_property
    def sums(self) -> Floats:
        return sums_against(*self.arguments)

    @cached_property
    def bandwidths(self) -> Floats:
        return _bandwidths(self.reference)

    def score(self, scorer: Scorer, scores: Scores) -> None:
        varies = (self.reference.n_atoms > 1)[:, None] | (self.sums[SQUARES, :, :-1] > 0)
        wanted = varies & ~self.block.is_rare[:, None]
        scores.n[:] = self.n[:, None]
        scores.status[:] = np.where(self.block.is_rare, FILTERED, np.where(varies.T, OK, CONSTANT))
        if scorer.tests:
            left = self._by_sums(scorer.null.resolve(self.family.whole.design, None).name, scores)
            self._by_values(Tester(scores, scorer.null, False), *np.nonzero(left & wanted))
        if scorer.tests and scorer.describes:
            means, names = self.sums[SUM] / self.sizes, texts(self.family.whole.levels.levels)
            higher = np.where(
                means[:, :-1] >= means[:, -1:], self.levels, self.family.reference or 0
            )
            scores.direction[:] = np.where(wanted, names[higher], texts([None])).T
        if scores.effects:
            for name, values in self._effects(scorer.scale).items():
                scores.effects[name][:] = values.T
        for values in (scores.score, scores.adjusted, scores.p_value, *scores.effects.values()):
            values[~wanted.T] = np.nan

    def _by_sums(self, null: str, scores: Scores) -> Bools:
        """Enter what the additive engine finds. Gives the tests that need their values instead."""
        found, n = against_reference(*self.arguments, self.bandwidths), self.n
        inner, left = found[INNER], found[T] == 0
        ratio = inner * n / np.where(left, 1.0, found[T])
        scores.score[:], scores.adjusted[:] = ratio.T, ((ratio * (n - 1) - 1) / (n - 2)).T
        if null == "none":
            return left
        weights = Groups(self.codes[None], self.pair_sizes).terms
        curve = moments(np.moveaxis(found[:N_TERMS], 0, -1), weights, n)
        p_value, how = pearson_tail(inner, *curve), np.full(inner.shape, CURVE)
        if null == "counted":
            left |= self._mend(found, p_value, how)
        floor = np.maximum(np.exp(-log_multinomial(self.pair_sizes)), SMALLEST_P)
        scores.p_value[:], scores.how[:] = np.maximum(p_value, floor).T, how.T
        return left

    def _mend(self, found: Floats, p_value: Floats, how: Ints) -> Bools:
        """As `FewValues` does, where the sums tell what that would do. Gives the other tests."""
        reference, stored, n = self.reference, self.sums[DETECTED], self.n
        m = stored[:, :-1] + stored[:, -1:]
        commonest = np.array(
            [
                reference.tally[a : a + b].max()
                for a, b in zip(reference.start, reference.n_atoms, strict=True)
            ]
        )[:, None]
        has_many = (reference.n_atoms > MOST_KINDS + 1)[:, None]
        has_none_common = has_many & (4 * (commonest + self.sizes[:-1]) < n)
        doubtful = (p_value < WORTH_COUNTING) & ~has_none_common & (found[T] > 0)
        # There, 0 is sure to be the commonest value, and the others are too many to be counted.
        is_sparse = (
            has_many
            & (4 * m <= 3 * n)
            & (2 * m <= n + np.maximum(reference.n_atoms - 2, 0)[:, None])
        )
        place = np.nonzero(doubtful & is_sparse)
        is_rough = ~is_smooth(m[place], self.pair_sizes[place[1]], p_value[place])
        place = place[0][is_rough], place[1][is_rough]
        tails = conditioned_tails(
            floats(found[SPREAD:, place[0], place[1]].T),
            ints(m[place]),
            np.zeros(place[0].size, bool),
            ints(self.pair_sizes[place[1]]),
            found[INNER][place],
            log_factorials(self.codes.size),
            p_value[place],
        )
        how[place] = np.where(tails > p_value[place], CONDITIONED, CURVE)
        p_value[place] = tails
        return (doubtful & ~is_sparse) | (self.sizes[-1] - commonest <= ALWAYS_COUNTED)

    def _by_values(self, tester: Tester, features: Ints, levels: Ints) -> None:
        """The literal tests, many at once: each is a feature that has only its pair's samples."""
        if not features.size:
            return
        whole, width = self.family.whole, int(self.n.max())
        codes = ints(np.arange(width) < self.sizes[-1])[None]
        for rows, batch in self._pairs(features, levels):
            f, level = features[rows], levels[rows]
            matrices = [
                whole.measure.kernels()[0].on_features(batch, width, None, self.bandwidths[f])
            ]
            weights = WeightsByFeature.of(Groups(codes, self.pair_sizes[level]))
            tester.test((level, f), matrices, whole, None, weights)

    def _pairs(self, features: Ints, levels: Ints) -> Iterator[tuple[Ints, Batch]]:
        """Some of these tests at a time, each with the reference's values and then its level's."""
        from scipy import sparse

        used, owners = np.unique(features, return_inverse=True)
        stored, count = self.matrix[used].tocoo(), self.sizes.size
        order, within = np.argsort(self.codes, kind="stable"), np.empty(self.codes.size, np.int64)
        within[order] = (
            np.arange(order.size) - ints(self.sizes.cumsum() - self.sizes)[self.codes[order]]
        )
        within += (self.codes < count - 1) * int(self.sizes[-1])
        place = stored.row * np.int64(count) + self.codes[stored.col], within[stored.col]
        parts = sparse.csr_matrix((stored.data, place), (used.size * count, int(self.n.max())))
        m, n = (
            self.sums[DETECTED][features, levels] + self.sums[DETECTED][features, -1],
            self.n[levels],
        )
        for is_dense, chosen in ((False, 2 * m <= n), (True, 2 * m > n)):
            costs = np.cumsum(np.full(chosen.sum(), parts.shape[1]) if is_dense else m[chosen] + 20)
            for rows in np.split(
                np.flatnonzero(chosen), 1 + np.flatnonzero(np.diff(costs // _MOST_VALUES))
            ):
                first = owners[rows] * count
                pairs = parts[first + levels[rows]] + parts[first + count - 1]
                if is_dense and rows.size:
                    has = np.arange(parts.shape[1]) < n[rows, None]
                    yield rows, batches.from_dense(np.where(has, pairs.toarray(), np.nan))
                elif rows.size:
                    yield rows, batches.from_sparse(pairs, ints(n[rows]))

    def _effects(self, scale: Scale) -> dict[str, Floats]:
        """As `Grouped.effects` has them."""
        sums, sizes = self.sums, self.sizes

        def sides(values: Floats) -> tuple[Floats, Floats]:
            return values[:, :-1], np.broadcast_to(values[:, -1:], values[:, :-1].shape)

        def totals(values: Floats) -> Floats:
            cells = np.arange(len(self.block)).repeat(np.diff(self.matrix.indptr)) * sizes.size
            found = np.bincount(cells + self.codes[self.matrix.indices], values, sums[SUM].size)
            return floats(found.reshape(-1, sizes.size))

        detected = sums[DETECTED]
        if self.block.detected is not None:
            detected = level_sizes(self.codes, sizes.size, self.block.detected)
        means = np.where(sums[DETECTED] > 0, self.reference.anchors[:, None] + sums[SUM] / sizes, 0)
        squares = sums[SQUARES] - sums[SUM] ** 2 / sizes
        squares[squares <= 1e-12 * sums[SQUARES]] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = squares / (sizes - 1)
            shift = np.subtract(*sides(sums[SUM] / sizes))
            change = shift * np.log2(scale.base or 2)
            if scale.compares_means:
                inside, outside = sides(totals(scale.unlogged(self.matrix.data)) / sizes)
                change = np.where((inside >= 0) & (outside >= 0), np.log2(inside / outside), np.nan)
            return {
                "log2_fc": change,
                "auc": sums[RANKS, :, :-1] / (sizes[:-1] * sizes[-1]),
                **dict(zip(("pct_in", "pct_out"), sides(100 * detected / sizes), strict=True)),
                **dict(zip(("mean_in", "mean_out"), sides(means), strict=True)),
                "sd_ratio": np.sqrt(np.divide(*sides(variances))),
                "shift": shift,
                "t": shift / np.sqrt(np.add(*sides(variances / sizes))),
            }
