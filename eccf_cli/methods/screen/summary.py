"""What a screen says about its table: how much it found, and what it could not have found."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd
from scipy import special

from eccf_cli.errors import counted, examples
from eccf_cli.journal import Journal
from eccf_cli.stats.multiple import benjamini_hochberg

if TYPE_CHECKING:
    from eccf_cli.methods.screen.ranking import Ranking

_UNSCORED = {"constant": "constant", "too_few": "with too few samples", "filtered": "filtered"}


def summarise(table: pd.DataFrame, n_groups: int, ranking: Ranking, journal: Journal) -> None:
    noun = "set" if "size" in table else "feature"
    counts, level = table["status"].value_counts(), ranking.fdr or 0.05
    summary = f"Scored {counted(counts.get('ok', 0) // n_groups, noun)}"
    parts = "comparisons" if "subset" in table else "levels"
    summary += f" for each of {n_groups:,} {parts}" if n_groups > 1 else ""
    tested, significant = int(table["p_value"].notna().sum()), table["q_value"] <= level
    if tested:
        summary += (
            f"; {significant.sum():,} at q ≤ {level:g} depend on the response in distribution"
        )
    summary += f"; {table['selected'].sum():,} selected"
    if ranking.direction in ("up", "down"):
        summary += f" as {'higher' if ranking.direction == 'up' else 'lower'} in their level"
    if tested and (weak := (table["selected"] & ~significant).sum()):
        summary += f" as the top ranks, {weak:,} of them not significant"
    summary += "."
    for status, words in _UNSCORED.items():
        if counts.get(status, 0):
            summary += f" {counts[status] // n_groups or 1:,} {words}, listed last."
    journal.note(summary)
    if tested:
        _warn_about_floor(tested / n_groups, int(significant.sum()), noun, ranking, journal)


def _warn_about_floor(
    tests: float, hits: int, noun: str, ranking: Ranking, journal: Journal
) -> None:
    level, floors = ranking.fdr or 0.05, ranking.level_floors or {}
    floor = min(floors.values(), default=ranking.smallest_p)
    needed = math.ceil(floor * tests / level)
    if needed <= 1:
        if stuck := [name for name, own in floors.items() if own * tests > level]:
            journal.warn(
                f"With so few samples in {examples(stuck)}, no {noun} can pass the FDR of "
                f"{level:g} on its own there."
            )
    elif ranking.limited_by != "permutations":
        journal.warn(
            f"With so few samples no p-value can be below {floor:.3g}, so no {noun} can pass the "
            f"FDR of {level:g} on its own; at least {needed:,} would have to reach that value."
        )
    elif hits < needed:
        journal.warn(
            f"No p-value can be below {floor:.3g}, so {needed:,} {noun}s must reach that for any "
            f"to pass the FDR of {level:g}. Raise --permutations."
        )


def warn_about_gaps(names: pd.Series, p_values: pd.Series, floor: float, journal: Journal) -> None:
    """`p_values` test whether each feature's gaps follow the response, and are NaN without gaps."""
    follows = benjamini_hochberg(p_values.to_numpy()) <= 0.01
    if not follows.any():
        # In a small study no one feature can show it, but too many can reach the least p-value.
        bar = max(1.01 * floor, 0.002)
        reached = (p_values <= bar).to_numpy()
        if reached.any() and special.pdtrc(reached.sum() - 1, bar * p_values.count()) < 0.005:
            follows = reached
    if follows.any():
        found = names[follows].unique()
        journal.warn(
            f"In {counted(found.size, 'feature')} ({examples(found)}) the missing values follow "
            "the response. They are dropped, which hides that. To count them as evidence, pass "
            "--missing include."
        )
