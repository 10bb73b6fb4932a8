"""Planning a screen: `--each`, `--reference` and `--one-vs-rest` each make more hypotheses."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.scale import scale_of
from eccf_cli.data.study import Study, fewest_detected
from eccf_cli.data.transforms import Transform
from eccf_cli.data.variables import Variable, crossed, is_number
from eccf_cli.errors import DataError, UsageError, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import warn_of_determined
from eccf_cli.methods.common.replicates import check_replicates, describe_replicates, why_untestable
from eccf_cli.methods.scoring.effects import ESTIMATES, HIDDEN
from eccf_cli.methods.scoring.genotypes import Scan, score_genotypes
from eccf_cli.methods.scoring.reference import score_against_reference
from eccf_cli.methods.scoring.scorer import Scorer
from eccf_cli.methods.scoring.scores import Family, Scores
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.pairs import Pairs, against_level
from eccf_cli.stats import moderation
from eccf_cli.stats.hypothesis import FEWEST_SAMPLES, Comparison, Hypothesis
from eccf_cli.stats.responses.groups import PAIR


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
    """The hypotheses, and how to score a block against them. It is sent to each worker."""

    whole: Hypothesis
    subsets: Sequence[Subset]
    scorer: Scorer
    has_effects: bool
    has_estimates: bool
    ranks_again: bool  # within each family's samples

    @cached_property
    def families(self) -> list[Family]:
        return [family for subset in self.subsets for family in subset.families]

    @cached_property
    def hypotheses(self) -> Sequence[Hypothesis]:
        return _Chained([family.hypotheses for family in self.families])

    @property
    def effect_names(self) -> tuple[str, ...]:
        """Those that the table shows. A comparison of levels names its pair itself."""
        first = self.hypotheses[0]
        names = first.observed_kind.effect_names[
            0 if first.comparison.level is None else len(PAIR) :
        ]
        if not self.has_effects:
            names = tuple(name for name in names if name in PAIR and self.has_estimates)
        return names + ESTIMATES * self.has_estimates

    def with_scale(self, study: Study, logged: str | None, journal: Journal) -> ScreenPlan:
        """Ready for fold changes, if it has any."""
        if not self.effect_names or not self.hypotheses[0].observed_kind.is_grouped:
            return self
        return replace(
            self, scorer=replace(self.scorer, scale=scale_of(study.features, logged, journal))
        )

    @property
    def is_scan(self) -> bool:
        """Whether genotypes, if there are any, can be scored by their sums."""
        is_single = len(self.hypotheses) == 1 and self.hypotheses[0].rows is None
        return is_single and not self.effect_names and Scan.suits(self.scorer, self.hypotheses[0])

    @cached_property
    def _scan(self) -> Scan | None:
        return Scan.of(self.hypotheses[0])

    def empty_scores(self, size: int) -> Scores:
        hidden = HIDDEN * ("log2_fc" in self.effect_names)
        variances = moderation.PARTS if self.scorer.null.shares_variance else ()
        return Scores.empty((len(self.hypotheses), size), self.effect_names + hidden, variances)

    def cut(self, block: Block, scores: Scores) -> Iterator[tuple[Block, Family, Scores]]:
        """For each family: the block as if the study had only its samples, and its scores."""
        if block.is_sparse and all(each.whole.rows is not None for each in self.families):
            block = replace(block, values=block.values.tocsc())  # whose samples are cheap to take
        first = 0
        for subset in self.subsets:
            rare = block.rare
            if subset.rows is not None and subset.min_detected:
                rare = block.on_samples(subset.rows).detection_counts() < subset.min_detected
            for family in subset.families:
                part, last = replace(block, rare=rare), first + len(family.hypotheses)
                if family.whole.rows is not None:
                    part = part.on_samples(family.whole.rows)
                    part = Transform("rank").apply(part) if self.ranks_again else part
                yield part, family, scores.of_hypotheses(slice(first, last))
                first = last

    def score(self, block: Block) -> tuple[Block, Scores]:
        """The block without its values, and its scores under every hypothesis."""
        scores = self.empty_scores(len(block))
        for part, family, theirs in self.cut(block, scores):
            if family.reference is not None:
                score_against_reference(self.scorer, part, family, theirs)
            elif part.categorical.any() and self.is_scan:
                score_genotypes(self._scan, self.scorer, part, family, theirs)
            else:
                self.scorer(part, family, theirs)
        return replace(
            block,
            values=np.empty((len(block), 0)),
            levels={},
            detected=None,
            unranked=None,
            calls=None,
        ), scores


@dataclass(frozen=True)
class Origin:
    """The way back from a screen to its values."""

    study: Study
    plan: ScreenPlan
    sheet: pd.DataFrame  # what is known of the study's samples


def plan_screen(
    study: Study, whole: Hypothesis, options: ScreenOptions, journal: Journal
) -> ScreenPlan:
    if options.compares_levels and not whole.is_categorical:
        raise UsageError(
            "Comparing levels needs a categorical response. Pass --categorical or --slices."
        )
    could_share = not (options.share_variance or options.proportions)
    if whole.design.replicates is not None and (options.each or options.compares_levels):
        describe_replicates(whole, journal, could_share)
    else:
        check_replicates(whole, journal, could_share)
    planner, subsets = _Planner(whole, options), []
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
    scorer = Scorer(options.null_choice, options.has_directions, options.missing == "include")
    plan = ScreenPlan(
        whole, subsets, scorer, options.effects, options.estimates, options.transform == "rank"
    )
    if not any(hypothesis.is_testable for hypothesis in plan.hypotheses):
        raise DataError("The covariates leave nothing of the response to test.")
    return plan.with_scale(study, options.logged, journal)


def within_each(study: Study, whole: Hypothesis, columns: Sequence[str]) -> Iterator[Hypothesis]:
    if not columns:
        yield whole
        return
    subsets = crossed([study.variables[name] for name in columns])
    if not subsets.is_categorical:
        raise UsageError(f"--each needs groups, so {subsets.name} cannot be --continuous.")
    for code, name in enumerate(subsets.levels or ()):
        part = whole.take(np.flatnonzero(subsets.codes == code))
        yield replace(part, is_shared=whole.is_shared, comparison=Comparison(name))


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
        """Those of one subset."""
        if (lost := part.determined_levels) and len(lost) < part.level_sizes.size:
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
        elif hypothesis.determined_levels:
            reason = "the covariates determine the response"
        else:
            return True
        self.skipped[reason].append(hypothesis.comparison)
        return False


def level_named(name: str, groups: Variable) -> str:
    levels = groups.levels or ()
    equal = [x for x in levels if is_number(x) and is_number(name) and float(x) == float(name)]
    if name not in levels and len(equal) != 1:
        raise DataError(f"{groups.name} has no level {name!r}. {suggestion(name, levels)}")
    return name if name in levels else equal[0]
