"""The separate screens that one pass over the matrix serves: a subset's, or a level's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.study import Study, fewest_detected
from eccf_cli.data.transforms import Transform
from eccf_cli.data.variables import Variable, crossed, is_number
from eccf_cli.errors import DataError, UsageError, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.methods.common.replicates import check_replicates, describe_replicates, why_untestable
from eccf_cli.methods.screen.effects import Effects
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.scoring import Scorer
from eccf_cli.stats.problem import FEWEST_SAMPLES, Problem
from eccf_cli.stats.responses.groups import Grouped


@dataclass(frozen=True)
class Arm:
    """Problems on the same samples. Each has `labels`: its subset, level and reference, if any."""

    samples: Ints | None  # among the study's, or None for all
    scorer: Scorer
    labels: tuple[dict[str, str], ...]
    effects: Effects  # which the scorer has too, if they are asked for
    ranks_again: bool = False
    min_detected: int = 0  # where it is to be counted in these samples alone

    def cut(self, block: Block) -> Block:
        """The block as it would be, had the study only these samples."""
        if self.samples is None:
            return block
        block = block.on_samples(self.samples)
        if self.min_detected:
            detected = np.asarray(block.detections().sum(axis=1)).ravel()
            block = replace(block, rare=detected < self.min_detected)
        return Transform("rank").apply(block) if self.ranks_again else block


def plan_arms(
    study: Study, problem: Problem, options: ScreenOptions, journal: Journal
) -> list[Arm]:
    if options.compares_levels and not problem.is_categorical:
        raise UsageError(
            "Comparing levels needs a categorical response. Pass --categorical or --slices."
        )
    if problem.design.replicates is not None and (options.each or options.compares_levels):
        describe_replicates(problem, journal, could_share=not options.share_variance)
    else:
        check_replicates(problem, journal, could_share=not options.share_variance)
    planner = _Planner(problem, options)
    arms = [arm for subset in _subsets(study, options) for arm in planner.arms(*subset)]
    for reason, names in planner.skipped.items():
        if not arms:
            raise DataError(f"Nothing can be tested. In {examples(names)}, {reason}.")
        journal.warn(f"Skipped {examples(names, 8)}: {reason}.")
    if not any(each.is_testable for arm in arms for each in arm.scorer.problems):
        raise DataError("The covariates leave nothing of the response to test.")
    return arms


def _subsets(study: Study, options: ScreenOptions) -> Iterator[tuple[dict[str, str], Ints | None]]:
    if not options.each:
        yield {}, None
        return
    subsets = crossed([study.variables[name] for name in options.each])
    if not subsets.is_categorical:
        raise UsageError(f"--each needs groups, so {subsets.name} cannot be --continuous.")
    for code, name in enumerate(subsets.levels or ()):
        yield {"subset": name}, np.flatnonzero(subsets.codes == code)


class _Planner:
    def __init__(self, problem: Problem, options: ScreenOptions) -> None:
        self.problem, self.options = problem, options
        self.skipped: dict[str, list[str]] = {}  # names, by the reason
        if options.compares_levels:
            self.reference = None if options.reference is None else self._level(options.reference)
            self.chosen = {self._level(name) for name in options.levels}
            if self.chosen == {self.reference}:
                raise UsageError("--levels names only the --reference, so nothing is compared.")

    def _level(self, name: str) -> str:
        levels = self.problem.levels.levels or ()
        equal = [x for x in levels if is_number(x) and is_number(name) and float(x) == float(name)]
        if name not in levels and len(equal) != 1:
            hint = suggestion(name, levels)
            raise DataError(f"{self.problem.levels.name} has no level {name!r}. {hint}")
        return name if name in levels else equal[0]

    def arms(self, label: dict[str, str], samples: Ints | None) -> Iterator[Arm]:
        problem = self.problem
        if samples is not None:
            problem = replace(problem.take(samples), is_shared=problem.is_shared)
        if not self.options.compares_levels:
            if samples is None or self._can_test(problem, label):
                yield self._arm(samples, samples, [problem], [label], Effects(_unsliced(problem)))
            return
        levels = problem.levels
        wanted = [
            (code, name)
            for code, name in enumerate(levels.levels or ())
            if name != self.reference and (name in self.chosen or not self.chosen)
        ]
        if self.reference is None:
            yield from self._against_rest(problem, wanted, label, samples)
        elif self.reference in (levels.levels or ()):
            yield from self._against_reference(problem, wanted, label, samples)
        else:
            self._skip(label, f"there is no sample of the reference {self.reference}")

    def _against_rest(
        self,
        problem: Problem,
        wanted: list[tuple[int, str]],
        label: dict[str, str],
        samples: Ints | None,
    ) -> Iterator[Arm]:
        levels, codes, problems, labels = problem.levels, [], [], []
        against = {"reference": "rest"} if self.options.effects else {}
        for code, name in wanted:
            pair = Variable(name, (levels.values != code).astype(float), (name, "rest"))
            own = replace(problem, slices=None, observed=(pair,))
            is_plain = samples is None and problem.design.replicates is None
            if is_plain or self._can_test(own, label | {"level": name}):
                codes.append(code)
                problems.append(own)
                labels.append(label | {"level": name} | against)
        if problems:
            chosen, whole = np.array(codes), replace(problem, slices=None, observed=(levels,))
            arm = self._arm(samples, samples, problems, labels, Effects(whole, chosen))
            yield replace(
                arm, scorer=replace(arm.scorer, against_rest=(Grouped((levels,)), chosen))
            )

    def _against_reference(
        self,
        problem: Problem,
        wanted: list[tuple[int, str]],
        label: dict[str, str],
        samples: Ints | None,
    ) -> Iterator[Arm]:
        levels = problem.levels
        assert self.reference is not None and levels.levels is not None
        members = np.split(
            np.argsort(levels.codes, kind="stable"), np.bincount(levels.codes).cumsum()
        )
        baseline = levels.levels.index(self.reference)
        for code, name in wanted:
            rows = np.sort(np.concatenate([members[code], members[baseline]]))
            pair = Variable(name, 1.0 * (levels.values[rows] != code), (name, self.reference))
            own = replace(problem, observed=(pair,), slices=None, design=problem.design.take(rows))
            if self._can_test(own, label | {"level": name}):
                labels = [label | {"level": name, "reference": self.reference}]
                effects, among = (
                    Effects(own, np.zeros(1, int)),
                    rows if samples is None else samples[rows],
                )
                yield self._arm(among, samples, [own], labels, effects)

    def _can_test(self, problem: Problem, label: dict[str, str]) -> bool:
        if problem.n < FEWEST_SAMPLES:
            self._skip(label, f"there are fewer than {FEWEST_SAMPLES} samples")
        elif all(variable.is_constant for variable in problem.response):
            self._skip(label, "the response does not vary")
        elif problem.design.replicates is not None and why_untestable(problem):
            self._skip(label, f"there are too few replicates of {problem.design.replicates.name}")
        else:
            return True
        return False

    def _skip(self, label: dict[str, str], reason: str) -> None:
        self.skipped.setdefault(reason, []).append(": ".join(label.values()))

    def _arm(
        self,
        samples: Ints | None,
        subset: Ints | None,
        problems: list[Problem],
        labels: list[dict[str, str]],
        effects: Effects,
    ) -> Arm:
        options = self.options
        scorer = Scorer(
            tuple(problems),
            options.null_choice,
            describes=options.direction is None,
            includes_missing=options.missing == "include",
            effects=effects if options.effects else None,
        )
        least = 0 if subset is None else fewest_detected(options.min_detected or 0, problems[0].n)
        return Arm(samples, scorer, tuple(labels), effects, options.transform == "rank", least)


def _unsliced(problem: Problem) -> Problem:
    return problem if problem.slices is None else replace(problem, slices=None)
