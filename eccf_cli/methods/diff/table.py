"""From the p-values of means and of distributions to the ranked table."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Column, Floats
from eccf_cli.data.blocks import texts
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.ranked import (
    Ranking,
    TableLayout,
    enter_q_values,
    note_summaries,
    rank_by_p_value,
    ranked_result,
)
from eccf_cli.methods.contrasts.values import Summed
from eccf_cli.methods.diff.means import ContrastTest
from eccf_cli.methods.result import Description, Result
from eccf_cli.stats.multiple import benjamini_hochberg, cauchy_combination

COLUMNS = (
    "rank", "feature", "contrast", "log2_fc", "ci_low", "ci_high", "mean_log2_cpm", "p_mean",
    "p_distribution", "p_value", "q_value", "direction", "selected", "status",
)  # fmt: skip
_SPARE = (
    "status", "mean_log2_cpm", "p_value", "direction", "selected", "ci_low", "ci_high",
    "p_distribution", "p_mean",
)  # fmt: skip

_WEIGHTS = (3.0, 1.0)  # Of means and of distributions, in the Cauchy combination.


def combine_tests(
    tests: Sequence[ContrastTest], p_distribution: Floats, sums: Summed
) -> FeatureResults:
    """Return the listed features' columns, with the two p-values joined and adjusted."""
    columns: dict[str, Column] = {}
    for k, test in enumerate(tests):
        own = test.estimates.columns
        own["log2_fc"] = own.pop("estimate")
        own["p_mean"] = test.p_values
        own["mean_log2_cpm"] = test.means.moderated.means
        for name, values in own.items():
            if name not in columns:
                columns[name] = np.full(p_distribution.shape, np.nan)
            columns[name][k, test.means.kept] = values
    both = zip(columns["p_mean"], p_distribution, strict=True)
    joined = np.array([cauchy_combination(np.array(pair), _WEIGHTS) for pair in both])
    columns["p_distribution"] = p_distribution
    columns["p_value"] = np.where(np.isnan(p_distribution), columns["p_mean"], joined)
    is_tested = columns["p_value"] <= 1
    # These two are codes for the words in `result_of`.
    columns["direction"] = ~np.isnan(columns["log2_fc"] + columns["p_value"]) * (
        1 + (columns["log2_fc"] > 0)
    )
    columns["status"] = 1 * np.array([x.means.kept | sums.lacks_counts for x in tests]) + is_tested
    results = FeatureResults(
        sums.features.take(sums.is_listed),
        {name: values[:, sums.is_listed] for name, values in columns.items()},
        [replace(test.hypothesis.comparison, level=None, reference=None) for test in tests],
    )
    enter_q_values(results)
    return results


def rank(results: FeatureResults, fdr: float) -> Ranking:
    """Order by p-value, and then by the size of the fold change."""
    return rank_by_p_value(results, fdr, ties=np.abs(results.columns["log2_fc"]))


def found_by_distribution(results: FeatureResults, ranking: Ranking, fdr: float) -> Bools:
    """Tell which features are selected, though the test of means alone would not select them."""
    p_mean = results.columns["p_mean"]
    q_mean = np.array([benjamini_hochberg(p_values) for p_values in p_mean])
    return ranking.selected & (results.columns["p_distribution"] < p_mean) & (q_mean > fdr)


def summarise(
    tests: Sequence[ContrastTest],
    results: FeatureResults,
    ranking: Ranking,
    fdr: float,
    journal: Journal,
) -> None:
    """Say how many features change, for each contrast or, if those are many, for all."""
    is_up = ranking.selected & (results.columns["log2_fc"] > 0)
    by_distribution = found_by_distribution(results, ranking, fdr)

    def summary(rows: int | slice) -> str:
        hits = ranking.selected[rows].sum()
        up = is_up[rows].sum()
        if any(test.is_joint for test in tests):
            return f"{hits:,} at q ≤ {fdr:g}."
        words = f"{hits:,} at q ≤ {fdr:g}; {up:,} up and {hits - up:,} down."
        if count := by_distribution[rows].sum():
            words += (
                f" The test of means alone misses {count:,}; `eccf spread` tells if they vary more."
            )
        return words

    note_summaries([test.label for test in tests], summary, journal)


def result_of(
    tests: Sequence[ContrastTest],
    results: FeatureResults,
    ranking: Ranking,
    are_counts: bool,
    describe: Callable[[], Description],
) -> Result:
    """Return the ranked table."""
    names = [test.name for test in tests]
    subsets = [comparison.subset for comparison in results.comparisons]
    layout = TableLayout(
        first=COLUMNS if subsets[0] is None else (*COLUMNS, "subset"),
        labels={"contrast": names, "subset": subsets},
        words={
            "direction": texts([None, "down", "up"]),
            "status": texts(["low_count" if are_counts else "too_few", "too_few", "ok"]),
        },
        spare=("contrast", *_SPARE) if len(set(names)) == 1 else _SPARE,
    )
    if all(test.is_joint for test in tests):
        layout = replace(
            layout,
            spare=("log2_fc", "ci_low", "ci_high", "direction", "p_distribution", *layout.spare),
        )
    return ranked_result("diff", results, ranking, layout, describe)
