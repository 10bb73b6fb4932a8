"""Planning a screen: `--each`, `--reference` and `--one-vs-rest` each make more hypotheses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.scale import scale_of
from eccf_cli.data.study import Study, fewest_detected
from eccf_cli.data.transforms import Transform
from eccf_cli.errors import DataError, UsageError, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import warn_of_determined
from eccf_cli.methods.common.replicate_variance import variance_trends
from eccf_cli.methods.common.replicates import check_replicates, describe_replicates, why_untestable
from eccf_cli.methods.common.subsets import level_named, within_each
from eccf_cli.methods.scoring.effects import ESTIMATES, HIDDEN
from eccf_cli.methods.scoring.genotypes import suits_scan
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.scoring.routes import score_block
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.pairs import Pairs, against_level
from eccf_cli.stats import moderation
from eccf_cli.stats.hypothesis import Comparison, Hypothesis
from eccf_cli.stats.responses.groups import PAIR
from eccf_cli.stats.testability import FEWEST_SAMPLES, confounded_levels, is_testable


@dataclass(frozen=True)
class Subset:
    """One level of `--each`, or all the samples."""

    rows: Ints | None
    families: Sequence[Family]
    min_detected: int = 0  # where it is to be counted in these samples alone


class _Chained(Sequence[Hypothesis]):
    def __init__(self, parts: Sequence[Sequence[Hypothesis]]) -> None:
        self._places = [(part, k) for part in parts for k in range(len(part))]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        part, k = self._places[index]
        return part[k]


@dataclass(frozen=True)
class ScreenPlan:
    """The hypotheses of a screen. Called with a block, it is the screen's per-feature test."""

    whole: Hypothesis
    subsets: Sequence[Subset]
    scoring: Scoring
    _: KW_ONLY
    has_effects: bool = False
    has_estimates: bool = False
    ranks_again: bool = False  # Whether values are ranked within each family's samples.

    @cached_property
    def families(self) -> list[Family]:
        return [family for subset in self.subsets for family in subset.families]

    @cached_property
    def hypotheses(self) -> Sequence[Hypothesis]:
        return _Chained([family.hypotheses for family in self.families])

    @property
    def comparisons(self) -> list[Comparison]:
        """What tells each hypothesis from the others."""
        return [each.comparison for each in self.hypotheses]

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The effect sizes that the table shows. A comparison of levels names its pair itself."""
        first = self.hypotheses[0]
        names = first.observed_kind.effect_names
        if first.comparison.level is not None:
            names = names[len(PAIR) :]
        if not self.has_effects:
            names = tuple(name for name in names if name in PAIR and self.has_estimates)
        return names + ESTIMATES if self.has_estimates else names

    def with_scale(self, study: Study, logged: str | None, journal: Journal) -> ScreenPlan:
        """Return the plan ready for fold changes, if it has any."""
        if not self.effect_names or not self.hypotheses[0].observed_kind.is_grouped:
            return self
        scale = scale_of(study.features, logged, journal)
        return replace(self, scoring=replace(self.scoring, scale=scale))

    @property
    def is_scan(self) -> bool:
        """Whether genotypes can be scored by their sums, and so are best read packed."""
        is_single = len(self.hypotheses) == 1 and not self.effect_names
        return is_single and suits_scan(self.scoring, self.hypotheses[0])

    def empty_scores(self, size: int) -> Scores:
        """Return blank scores for this many features."""
        hidden = HIDDEN * ("log2_fc" in self.effect_names)
        variances = moderation.MEAN_TEST_TERMS if self.scoring.null.shares_variance else ()
        return Scores.empty((len(self.hypotheses), size), self.effect_names + hidden, variances)

    def cut(self, block: Block, scores: Scores) -> Iterator[tuple[Block, Family, Scores]]:
        """Give each family, the block on that family's samples, and its part of the scores."""
        if block.is_sparse and all(each.whole.rows is not None for each in self.families):
            block = block.by_sample()
        first = 0
        for subset in self.subsets:
            rare = block.rare
            if subset.rows is not None and subset.min_detected:
                rare = block.on_samples(subset.rows).detection_counts() < subset.min_detected
            for family in subset.families:
                part = replace(block, rare=rare)
                last = first + len(family.hypotheses)
                if family.whole.rows is not None:
                    part = part.on_samples(family.whole.rows)
                    part = Transform("rank").apply(part) if self.ranks_again else part
                yield part, family, scores.of_hypotheses(slice(first, last))
                first = last

    def __call__(self, block: Block) -> dict[str, Column]:
        """Return the arrays of the block's `Scores`, under every hypothesis."""
        scores = self.empty_scores(len(block))
        if len(block):
            for part, family, theirs in self.cut(block, scores):
                score_block(part, family, self.scoring, theirs)
        return scores.arrays()


@dataclass(frozen=True)
class Origin:
    """The way back from a screen to its values."""

    study: Study
    plan: ScreenPlan
    sheet: pd.DataFrame  # what is known of the study's samples


def plan_screen(
    study: Study, whole: Hypothesis, options: ScreenOptions, journal: Journal
) -> ScreenPlan:
    """List the hypotheses that the options ask for, and warn of those that cannot be tested."""
    if options.compares_levels and not whole.is_categorical:
        raise UsageError(
            "Comparing levels needs a categorical response. Pass --categorical or --slices."
        )
    could_share = not (options.share_variance or options.proportions)
    if whole.design.replicates is not None and (options.each or options.compares_levels):
        describe_replicates(whole, journal, could_share)
    else:
        check_replicates(whole, journal, could_share)
    planner = _Planner(whole, options)
    subsets = []
    for part in within_each(study, whole, options.each):
        if families := list(planner.families(part)):
            subsets.append(
                Subset(part.rows, families, fewest_detected(options.min_detected, part.n))
            )
    if planner.determined:
        warn_of_determined(planner.determined, whole.design, journal)
    for reason, names in planner.skipped.items():
        if not subsets:
            raise DataError(f"Nothing can be tested. In {examples(names)}, {reason}.")
        journal.warn(f"Skipped {examples(names, 8)}: {reason}.")
    scoring = Scoring(
        options.null_choice,
        finds_directions=options.has_directions,
        includes_missing=options.missing == "include",
    )
    plan = ScreenPlan(
        whole,
        subsets,
        scoring,
        has_effects=options.effects,
        has_estimates=options.estimates,
        ranks_again=options.transform == "rank",
    )
    if not any(is_testable(hypothesis) for hypothesis in plan.hypotheses):
        raise DataError("The covariates leave nothing of the response to test.")
    if whole.design.replicates is not None and options.null != "none" and options.sets is None:
        null = replace(
            scoring.null, variance_trends=variance_trends(study.features, plan.hypotheses)
        )
        plan = replace(plan, scoring=replace(scoring, null=null))
    return plan.with_scale(study, options.logged, journal)


class _Planner:
    def __init__(self, whole: Hypothesis, options: ScreenOptions) -> None:
        self.compares_levels = options.compares_levels
        self.shares_bandwidth = options.bandwidth == "reference"
        self.skipped: dict[str, list[Comparison]] = defaultdict(list)  # by the reason
        self.determined: list[Comparison] = []
        if options.compares_levels:
            given = options.reference
            self.reference = None if given is None else level_named(given, whole.levels)
            self.chosen = {level_named(name, whole.levels) for name in options.levels}
            if self.chosen == {self.reference}:
                raise UsageError("--levels names only the --reference, so nothing is compared.")

    def families(self, part: Hypothesis) -> Iterator[Family]:
        """Give the families of one subset, and note what cannot be tested there."""
        if (lost := confounded_levels(part)) and len(lost) < part.level_sizes.size:
            self.determined += [
                replace(part.comparison, level=(part.levels.levels or ())[k]) for k in lost
            ]
            others = np.flatnonzero(~np.isin(part.levels.codes, lost))
            part = replace(part, observed=(part.levels,), slices=None).take(others)
        if not self.compares_levels:
            if part.rows is None or self._can_test(part):
                yield Family.of(part)
            return
        part = replace(part, observed=(part.levels,), slices=None)
        names = part.levels.levels or ()
        wanted = [
            code
            for code, name in enumerate(names)
            if name != self.reference and (name in self.chosen or not self.chosen)
        ]
        if self.reference is None:
            is_plain = part.rows is None and part.design.replicates is None
            splits = {
                code: against_level(part, names[code], "rest", part.levels.values != code)
                for code in wanted
            }
            if kept := [code for code in wanted if is_plain or self._can_test(splits[code])]:
                yield Family(part, tuple(splits[code] for code in kept), np.array(kept))
        elif self.reference not in names:
            self.skipped[f"there is no sample of the reference {self.reference}"].append(
                part.comparison
            )
        else:
            pairs = Pairs(part, wanted, names.index(self.reference))
            if not self.shares_bandwidth:
                for pair in filter(self._can_test, pairs):
                    yield Family(pair, (pair,), np.zeros(1, int))
            elif kept := [k for k, x in zip(wanted, pairs, strict=True) if self._can_test(x)]:
                pairs.levels = kept
                yield Family(part, pairs, np.array(kept), pairs.reference)

    def _can_test(self, hypothesis: Hypothesis) -> bool:
        replicates = hypothesis.design.replicates
        if hypothesis.n < FEWEST_SAMPLES:
            reason = f"there are fewer than {FEWEST_SAMPLES} samples"
        elif all(variable.is_constant for variable in hypothesis.response):
            reason = "the response does not vary"
        elif replicates is not None and why_untestable(hypothesis):
            reason = f"there are too few replicates of {replicates.name}"
        elif confounded_levels(hypothesis):
            reason = "the covariates determine the response"
        else:
            return True
        self.skipped[reason].append(hypothesis.comparison)
        return False
