"""This module computes the q-values of both tests of spread, and builds the ranked table."""

from collections.abc import Callable, Sequence

import numpy as np

from eccf_cli.data.blocks import texts
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.ranked import (
    Ranking,
    TableLayout,
    enter_q_values,
    note_summaries,
    ranked_result,
)
from eccf_cli.methods.common.tables import comparable
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.spread.comparisons import DIRECTIONS, MORE, OFF, OK, STATUSES, SpreadTest
from eccf_cli.stats.multiple import benjamini_hochberg

COLUMNS = (
    "rank", "feature", "contrast", "log2_ratio", "ci_low", "ci_high", "log2_fc", "p_any", "q_any",
    "p_value", "q_value", "direction", "selected", "status",
)  # fmt: skip
_SPARE = ("status", "p_any", "p_value", "selected", "direction", "ci_low", "ci_high")


def joined(tests: Sequence[SpreadTest], sums: Summed) -> FeatureResults:
    """Return the listed features' columns in all the comparisons."""
    columns = {
        name: np.array([test.columns[name][sums.is_listed] for test in tests])
        for name in tests[0].columns
    }
    comparisons = [test.layout.subset.comparison for test in tests]
    return FeatureResults(sums.features.take(sums.is_listed), columns, comparisons)


def rank(results: FeatureResults, fdr: float) -> Ranking:
    """Add both q-values. Order by `p_value`, and where that ties, as it does at 1, by `p_any`."""
    columns = results.columns
    enter_q_values(results)
    columns["q_any"] = np.array([benjamini_hochberg(p) for p in columns["p_any"]])
    order = np.lexsort([comparable(columns["p_any"]), comparable(columns["p_value"])])
    return Ranking(order, columns["q_value"] <= fdr)


def summarise(
    labels: Sequence[str],
    results: FeatureResults,
    ranking: Ranking,
    are_counts: bool,
    fdr: float,
    journal: Journal,
) -> None:
    """Give the sizes of both lists, for each comparison or, if those are many, for all."""
    columns = results.columns

    def summary(rows: int | slice) -> str:
        """Return the sentences on these comparisons."""
        is_changed = columns["q_any"][rows] <= fdr
        more = (is_changed & (columns["direction"][rows] == MORE)).sum()
        words = (
            f"of {(columns['status'][rows] == OK).sum():,} tested, {is_changed.sum():,} change in "
            f"spread at q ≤ {fdr:g}"
        )
        if not is_changed.any():
            words += "."
        else:
            words += f"; {more:,} vary more and {is_changed.sum() - more:,} less."
        if are_counts and is_changed.any():
            beyond = prose.how_many(ranking.selected[rows].sum(), "goes", "go")
            words += f" Of those, {beyond} beyond what the mean explains."
        if off := (columns["status"][rows] == OFF).sum():
            words += f" {prose.how_many(off, 'is', 'are').capitalize()} off in one level."
        return words

    note_summaries(labels, summary, journal)


def result_of(
    names: Sequence[str],
    results: FeatureResults,
    ranking: Ranking,
    describe: Callable[[], Description],
) -> Result:
    """Return the ranked table. `names` are the comparisons' contrasts."""
    subsets = [comparison.subset for comparison in results.comparisons]
    layout = TableLayout(
        first=COLUMNS if subsets[0] is None else (*COLUMNS, "subset"),
        labels={"contrast": names, "subset": subsets},
        words={"direction": texts(DIRECTIONS), "status": texts(STATUSES)},
        spare=("contrast", *_SPARE) if len(set(names)) == 1 else _SPARE,
    )
    return ranked_result("spread", results, ranking, layout, describe)
