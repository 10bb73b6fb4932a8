"""From the two halves' p-values to the ranked table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Column, Floats, Ints
from eccf_cli.data.blocks import Block, texts
from eccf_cli.journal import Journal
from eccf_cli.methods.common.tables import comparable, renamed_annotation
from eccf_cli.methods.diff.means import Means
from eccf_cli.methods.result import Listing
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.multiple import benjamini_hochberg, cauchy_combination

COLUMNS = (
    "rank", "feature", "contrast", "log2_fc", "ci_low", "ci_high", "mean_log2_cpm", "p_mean",
    "p_distribution", "p_value", "q_value", "direction", "selected", "status",
)  # fmt: skip
_SPARE = (
    "status",
    "mean_log2_cpm",
    "p_value",
    "direction",
    "selected",
    "ci_low",
    "ci_high",
    "p_distribution",
    "p_mean",
)


@dataclass(frozen=True, eq=False)
class Tested:
    """One contrast in one subset. Its arrays are of the features that the subset kept."""

    name: str
    rows: Ints
    means: Means
    estimates: Estimates
    p_mean: Floats
    hypothesis: Hypothesis
    is_tested_in_distribution: bool
    p_distribution: Floats

    @property
    def label(self) -> str:
        return str(replace(self.hypothesis.comparison, level=self.name, reference=None))


@dataclass(frozen=True, eq=False)
class Ranked:
    """Of the listed features, in the file's order."""

    numbers: dict[str, Floats]  # by column
    selected: Bools
    by_distribution: Bools  # selected, though the test of means alone would not have
    order: Ints


def _ranked(test: Tested, chosen: Bools, fdr: float) -> Ranked:
    found = test.estimates.columns | {"p_mean": test.p_mean, "p_distribution": test.p_distribution}
    found |= {"log2_fc": found.pop("estimate"), "mean_log2_cpm": test.means.moderated.trend[0]}
    numbers = {name: np.full(chosen.size, np.nan) for name in found}
    for name, values in found.items():
        numbers[name][test.means.kept] = values
        numbers[name] = numbers[name][chosen]
    mean, other = numbers["p_mean"], numbers["p_distribution"]
    joined = cauchy_combination(np.array([mean, mean, mean, other]))
    numbers["p_value"] = np.where(np.isnan(other), mean, joined)
    numbers["q_value"] = benjamini_hochberg(numbers["p_value"])
    selected = numbers["q_value"] <= fdr
    by_distribution = selected & (other < mean) & (benjamini_hochberg(mean) > fdr)
    order = np.lexsort([-np.abs(numbers["log2_fc"]), comparable(numbers["p_value"])])
    return Ranked(numbers, selected, by_distribution, order)


def table_of(
    tests: Sequence[Tested],
    features: Block,
    chosen: Bools,
    are_counts: bool,
    fdr: float,
    journal: Journal,
) -> tuple[pd.DataFrame, Listing, list[Ranked]]:
    features, rankings, parts = features.take(chosen), [_ranked(x, chosen, fdr) for x in tests], []
    annotation = renamed_annotation(features.annotation, COLUMNS)
    has_subsets = tests[0].hypothesis.comparison.subset is not None
    for test, ranked in zip(tests, rankings, strict=True):
        change, is_tested = ranked.numbers["log2_fc"], ranked.numbers["p_value"] <= 1
        dropped = "low_count" if are_counts else "too_few"
        columns: dict[str, Column] = ranked.numbers | annotation | {
            "rank": 1 + ranked.order.argsort(),
            "feature": features.names,
            "contrast": texts([test.name] * len(features)),
            "subset": texts([test.hypothesis.comparison.subset] * len(features)),
            "direction": texts([None, "down", "up"])[is_tested * (1 + (change > 0))],
            "selected": ranked.selected,
            "status": texts([dropped, "too_few", "ok"])[1 * test.means.kept[chosen] + is_tested],
        }  # fmt: skip
        names = (*COLUMNS, *["subset"] * has_subsets, *annotation)
        parts.append({name: columns[name][ranked.order] for name in names})
        if len(tests) <= 12:
            journal.note(f"{test.label}: {_summary([ranked], fdr)}")
    if len(tests) > 12:
        journal.note(f"Over {len(tests):,} comparisons: {_summary(rankings, fdr)}")
    table = pd.DataFrame(
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    )
    comparisons = [replace(x.hypothesis.comparison, level=None, reference=None) for x in tests]
    spare = ["contrast"] * (len({test.name for test in tests}) == 1) + [*_SPARE]
    ranks, hits = (table[name].to_numpy() for name in ("rank", "selected"))
    return table, Listing(ranks, hits, [*annotation], comparisons, spare), rankings


def _summary(rankings: Sequence[Ranked], fdr: float) -> str:
    up = sum((x.selected & (x.numbers["log2_fc"] > 0)).sum() for x in rankings)
    hits, apart = (
        sum(getattr(x, name).sum() for x in rankings) for name in ("selected", "by_distribution")
    )
    others = f" {apart:,} of them are found only by their distribution." if apart else ""
    return f"{hits:,} at q ≤ {fdr:g}; {up:,} up and {hits - up:,} down.{others}"
