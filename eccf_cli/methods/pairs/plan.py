"""The per-feature test of many responses: a block's pairs, each tested as a screen would."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Column, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.study import fewest_detected
from eccf_cli.data.transforms import Transform
from eccf_cli.errors import DataError
from eccf_cli.methods.pairs.bounds import Bounds
from eccf_cli.methods.pairs.found import Found
from eccf_cli.methods.pairs.responses import Responses
from eccf_cli.methods.pairs.windows import Places
from eccf_cli.methods.scoring.effects import ESTIMATES
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.scoring.routes import score_block
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.methods.screen.plan import ScreenPlan, Subset
from eccf_cli.stats.design import Design
from eccf_cli.stats.estimates import allele_effects
from eccf_cli.stats.hypothesis import Comparison, Hypothesis
from eccf_cli.stats.many_tests import Tail
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.multiple import SMALLEST_P, cauchy_quantiles

_MOST_KEPT_CELLS = 1 << 21  # Of responses × samples, whose hypotheses are kept for the next block.
_SCORES = ("score", "adjusted", "n", "p_value", "direction", "best_kernel", "status")
NO_PLACES = "--window needs each {}'s chromosome and position. Give them with --annotation."


@dataclass(frozen=True, eq=False, kw_only=True)
class PairPlan:
    """Called with a block, it tests that block's features against all the responses."""

    responses: Responses
    testable: Ints
    measure: Measure
    design: Design
    scoring: Scoring
    transform: Transform
    slices: int | None
    min_detected: float | None
    write_below: float | None
    has_effects: bool
    has_estimates: bool
    are_variants: bool  # Whether even the features that are numbers are dosages.
    places: Places | None = None
    window: int = 0
    bounds: Bounds | None = None
    bounded: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # The responses it has.
    _hypotheses: dict[int, Hypothesis] = field(default_factory=dict, init=False)

    def hypothesis(self, number: int) -> Hypothesis:
        """Return a response's hypothesis. Its `rows` are None if it has every sample."""
        if number in self._hypotheses:
            return self._hypotheses[number]
        variable = self.responses.variables[number]
        design = self.design
        if any(each.name == variable.name for each in design.covariates):
            others = (each for each in design.covariates if each.name != variable.name)
            design = replace(design, covariates=tuple(others))
        made = Hypothesis(
            (variable,),
            self.measure,
            design,
            slices=self.slices,
            comparison=Comparison(variable.name),
        )
        if (is_missing := np.isnan(variable.values)).any():
            made = made.take(np.flatnonzero(~is_missing))
        made = replace(made, serves_many=True)
        if len(self._hypotheses) * variable.values.size < _MOST_KEPT_CELLS:
            self._hypotheses[number] = made
        return made

    def __call__(self, block: Block) -> Found:
        """Return what is to be kept of the block's pairs."""
        if block.is_sparse and any(self.hypothesis(k).rows is not None for k in self.testable[:50]):
            block = block.by_sample()
        places = self._places_of(block)
        wanted, passed_over = self._pairs(block, places)
        tested = list(self._tested(block, wanted))
        columns = {
            name: np.concatenate([blank, *(part[name] for part in tested)])
            for name, blank in _blank_columns().items()
        }
        totals = _totals(columns, block, passed_over)
        p_values = columns["p_value"]
        tail = Tail.of(p_values[p_values > (self.write_below or 1)])
        if self.write_below is not None:
            columns = {name: x[p_values <= self.write_below] for name, x in columns.items()}
        rows = columns.pop("row")
        if self.places is not None and places is not None:
            columns["distance"] = self.places.distances(columns["response"], places, rows)
        columns |= self._effects(block, columns["response"], rows)
        columns |= {"feature": block.names[rows], "position": block.positions[rows]}
        columns |= {f"annotation.{key}": x[rows] for key, x in block.annotation.items()}
        return Found(pd.DataFrame(columns), totals, tail, len(block))

    def _places_of(self, block: Block) -> Places | None:
        if self.places is None or not len(block):
            return None
        if (places := Places.of(block)) is None:
            raise DataError(NO_PLACES.format("feature"))
        return places

    def _pairs(self, block: Block, places: Places | None) -> tuple[dict[int, Ints], dict[int, int]]:
        """Return, by response, the block's rows to test, and how many others count as tested."""
        everything = np.arange(len(block))
        numbers = self.testable.tolist() if len(block) else []
        wanted: dict[int, Ints] = dict.fromkeys(numbers, everything)
        if self.places is not None and places is not None:
            near = self.places.near(places, self.window)
            wanted = {number: near[number] for number in sorted(near) if number in wanted}
        if self.bounds is None or block.is_sparse or block.levels or not block.categorical.any():
            return wanted, {}
        calls = block.dense()
        highest, lowest = np.fmax.reduce(calls, axis=1), np.fmin.reduce(calls, axis=1)
        is_usual = block.categorical & (lowest >= 0) & (highest <= 2) & (lowest < highest)
        is_rare = self._rare(block)
        is_usual &= (np.nan_to_num(calls) % 1 == 0).all(axis=1) & ~is_rare
        is_near = self.bounds.may_be_written(calls) | ~is_usual
        is_near[:, (lowest == highest) | is_rare] = False  # These have no test at all.
        counts = (is_usual & ~is_near).sum(axis=1).tolist()
        for number, row in zip(self.bounded.tolist(), is_near, strict=True):
            wanted[number] = np.flatnonzero(row)
        wanted = {number: rows for number, rows in wanted.items() if rows.size}
        return wanted, dict(zip(self.bounded.tolist(), counts, strict=True))

    def _rare(self, block: Block) -> Bools:
        fewest = fewest_detected(self.min_detected, block.values.shape[1])
        return block.detection_counts() < fewest if fewest else np.zeros(len(block), bool)

    def _on_samples(self, block: Block, samples: Ints | None) -> Block:
        """Return the block as a screen of these samples alone would have it."""
        if samples is not None:
            block = block.on_samples(samples)
            block = self.transform.on_samples(samples).repeated(block)
        return replace(block, rare=self._rare(block)) if self.min_detected else block

    def _tested(self, block: Block, wanted: dict[int, Ints]) -> Iterator[dict[str, Column]]:
        """Give the columns of the pairs. Responses on the same samples share the work."""
        alike: dict[tuple[object, ...], list[tuple[int, Hypothesis]]] = defaultdict(list)
        is_plain = not block.categorical.any() and not np.isnan(block.values.sum())
        for number, rows in wanted.items():
            hypothesis = self.hypothesis(number)
            samples = b"" if hypothesis.rows is None else hypothesis.rows.tobytes()
            can_share = is_plain and self.design.is_plain and rows.size == len(block)
            alike[(samples, type(hypothesis.kind)) if can_share else (number,)].append(
                (number, hypothesis)
            )
        for members in alike.values():
            numbers, hypotheses = zip(*members, strict=True)
            rows = wanted[numbers[0]]
            part = block if rows.size == len(block) else block.take(rows)
            part = self._on_samples(part, hypotheses[0].rows)
            own = [x if x.rows is None else replace(x, rows=None) for x in hypotheses]
            scores = score_block(part, Family(own[0], own), self.scoring)
            columns = {name: getattr(scores, name).ravel() for name in _SCORES}
            yield columns | {
                "response": np.repeat(numbers, rows.size),
                "row": np.tile(rows, len(numbers)),
            }

    def _effects(self, block: Block, numbers: Ints, rows: Ints) -> dict[str, Column]:
        """Return the effect sizes of these pairs, which are those that are written."""
        if not (self.has_effects or self.has_estimates):
            return {}
        parts = [pd.DataFrame(columns=ESTIMATES if self.has_estimates else (), dtype=float)]
        for number, places in pd.Series(rows).groupby(numbers).indices.items():
            hypothesis = self.hypothesis(int(number))
            part = self._on_samples(block.take(rows[places]), hypothesis.rows)
            parts.append(
                pd.DataFrame(self._effects_of(part, replace(hypothesis, rows=None)), places)
            )
        table = pd.concat([x for x in parts if len(x)] or parts).reindex(np.arange(rows.size))
        return {f"effects.{name}": column.to_numpy() for name, column in table.items()}

    def _effects_of(self, block: Block, hypothesis: Hypothesis) -> dict[str, Column]:
        plan = ScreenPlan(
            hypothesis,
            [Subset(None, [Family.of(hypothesis)])],
            replace(self.scoring, tests=False),
            has_effects=self.has_effects,
            has_estimates=self.has_estimates,
        )
        effects = Scores.of(plan(block)).effects
        found = {name: effects[name][0] for name in plan.effect_names}
        is_variant = (block.categorical & ~block.is_text) | self.are_variants
        if self.has_estimates and is_variant.any() and hypothesis.kind.can_take_kernel:
            by_allele = allele_effects(
                block.take(is_variant).dense(), hypothesis.observed[0], hypothesis.design
            )
            for name, values in by_allele.columns.items():
                found[name][is_variant] = values
        return found


def _blank_columns() -> dict[str, Column]:
    scores = Scores.empty((0, 0))
    numbers = {"response": np.empty(0, np.int64), "row": np.empty(0, np.int64)}
    return {name: getattr(scores, name).ravel() for name in _SCORES} | numbers


def _totals(columns: dict[str, Column], block: Block, passed_over: dict[int, int]) -> pd.DataFrame:
    """Return the `Found.totals` of a block's pairs."""
    pairs = np.flatnonzero(columns["p_value"] <= 1)
    numbers, p_values = columns["response"][pairs], columns["p_value"][pairs]
    order = np.lexsort([p_values, numbers])
    responses, firsts, codes = np.unique(numbers[order], return_index=True, return_inverse=True)
    best = columns["row"][pairs[order[firsts]]]
    quantiles = cauchy_quantiles(np.maximum(p_values[order], SMALLEST_P))
    table = pd.DataFrame(
        {
            "response": responses,
            "tested": np.bincount(codes, minlength=responses.size),
            "quantiles": np.bincount(codes, quantiles, responses.size),
            "best_p": p_values[order[firsts]],
            "best_feature": block.names[best],
            "best_position": block.positions[best],
        }
    )
    if not passed_over:
        return table
    others = {"response": list(passed_over), "tested": list(passed_over.values())}
    return pd.concat([table, pd.DataFrame(others | {"quantiles": 0.0, "best_p": np.inf})])
