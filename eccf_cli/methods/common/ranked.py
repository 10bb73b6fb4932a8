"""From a test's results to q-values, ranks and a table with a row for each feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Column, Floats, Ints, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.data.names import names_at
from eccf_cli.errors import counted
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.tables import comparable, renamed_annotation
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.plots.features import qq
from eccf_cli.plots.style import Section
from eccf_cli.runtime.chunks import slices
from eccf_cli.stats.multiple import benjamini_hochberg

_MOST_ROWS_AT_ONCE = 1 << 20
_MOST_SUMMARIES = 12


@dataclass(frozen=True)
class Ranking:
    """The order of the features within each comparison. Arrays are comparisons × features."""

    order: Ints  # The features, best first.
    selected: Bools  # In the file's order.

    @classmethod
    def of_first(cls, order: Ints, count: int) -> Ranking:
        """Return the ranking of one comparison, in which the first `count` are selected."""
        return cls(order[None], np.isin(np.arange(order.size), order[:count])[None])

    @property
    def ranks(self) -> Ints:
        """Each feature's rank, from 1."""
        ranks = np.empty_like(self.order)
        np.put_along_axis(ranks, self.order, 1 + np.arange(ranks.shape[1]), axis=1)
        return ranks

    def in_order(self, values: Column) -> Column:
        """Return a column of the table, from values by comparison, by feature or by both."""
        return np.broadcast_to(values, self.order.shape).ravel().take(self._places)

    @cached_property
    def _places(self) -> Ints:
        count, width = self.order.shape
        return (self.order + width * np.arange(count)[:, None]).ravel()

    def selected_in_order(self, comparison: int) -> Ints:
        """Return the features that one comparison selects, best first."""
        order = self.order[comparison]
        return order[self.selected[comparison, order]]

    def leading(self, among: Bools, ties: Floats | None = None) -> tuple[Ints, Ints]:
        """Return the comparisons and features of these entries, every comparison's best first."""
        comparisons, features = np.nonzero(among)
        order = np.lexsort([comparisons if ties is None else ties[among], self.ranks[among]])
        return comparisons[order], features[order]


def enter_q_values(results: FeatureResults) -> None:
    """Add the column `q_value`, which adjusts `p_value` within each comparison."""
    results.columns["q_value"] = np.array(
        [benjamini_hochberg(p) for p in results.columns["p_value"]]
    )


def rank_by_p_value(results: FeatureResults, fdr: float, ties: Floats | None = None) -> Ranking:
    """Order by p-value, and then by falling `ties`. Select the features with q at most `fdr`."""
    keys = [comparable(results.columns["p_value"])]
    if ties is not None:
        keys.insert(0, -ties)
    return Ranking(np.lexsort(keys), results.columns["q_value"] <= fdr)


def note_summaries(
    labels: Sequence[str], summary: Callable[[int | slice], str], journal: Journal
) -> None:
    """Note the summary of each comparison or, if those are many, one summary of them all."""
    if len(labels) > _MOST_SUMMARIES:
        journal.note(f"Over {len(labels):,} comparisons: {summary(slice(None))}")
        return
    for k, label in enumerate(labels):
        journal.note(f"{label}: {summary(k)}")


@dataclass(frozen=True, kw_only=True)
class TableLayout:
    """A table's columns. The user's annotation of the features comes between `first` and `last`.

    `rank`, `feature` and `selected` are always known. Any other name is a label or a result.
    """

    first: Sequence[str]
    last: Sequence[str] = ()
    labels: Mapping[str, Sequence[str | None]] = field(default_factory=dict)  # By comparison.
    words: Mapping[str, Texts] = field(default_factory=dict)  # For results that are codes.
    reserved: Sequence[str] = ()  # Further names that no annotation may have.
    spare: Sequence[str] = ()  # The columns that a narrow terminal gives up first.


def ranked_result(
    kind: str,
    results: FeatureResults,
    ranking: Ranking,
    layout: TableLayout,
    describe: Callable[[], Description] | None = None,
    hits: Bools | None = None,
) -> Result:
    """Return the ranked table as a result. Without `describe`, its report has the p-values alone.

    A terminal marks the `hits`, which by default are the selected features.
    """
    taken = {*layout.first, *layout.last, *layout.reserved}
    annotation = renamed_annotation(results.features.annotation, taken)
    count, width = ranking.order.shape
    listing = Listing(
        ranks=np.tile(1 + np.arange(width), count),
        hits=ranking.in_order(ranking.selected if hits is None else hits),
        annotation=[*annotation],
        comparisons=results.comparisons,
        spare=layout.spare,
    )
    rows = partial(_table_parts, results, ranking, layout, annotation)
    return Result(kind, rows, describe or partial(_describe_p_values, results, ranking), listing)


def _table_parts(
    results: FeatureResults, ranking: Ranking, layout: TableLayout, annotation: Mapping[str, Column]
) -> Iterator[pd.DataFrame]:
    """Give the table a few comparisons at a time."""
    count, width = ranking.order.shape
    by_feature = {"feature": results.features.names, **annotation}
    for rows in slices(count, width, _MOST_ROWS_AT_ONCE):
        ranked = Ranking(ranking.order[rows], ranking.selected[rows])
        columns: dict[str, Column | pd.Series] = {}
        for name in dict.fromkeys((*layout.first, *annotation, *layout.last)):
            if name in by_feature:
                columns[name] = _taken(by_feature[name], ranked.order)
            elif name in layout.labels:
                labels = texts(layout.labels[name][rows])
                columns[name] = _taken(labels, np.arange(labels.size).repeat(width))
            elif name in ("rank", "selected"):
                columns[name] = ranked.in_order(ranked.ranks if name == "rank" else ranked.selected)
            elif name in layout.words:
                codes = ranked.in_order(results.columns[name][rows])
                columns[name] = _taken(layout.words[name], codes)
            else:
                columns[name] = ranked.in_order(results.columns[name][rows])
        yield pd.DataFrame(columns, copy=False)


def _taken(words: Column, places: Ints) -> pd.Series:
    """Index a column so that pandas converts each distinct word only once."""
    return pd.Series(words).take(places.ravel()).reset_index(drop=True)


def _describe_p_values(results: FeatureResults, ranking: Ranking) -> Description:
    p_values = results.columns["p_value"]
    is_tested = ~np.isnan(p_values)
    chosen = pd.unique(ranking.leading(ranking.selected)[1])
    led_by = prose.led_by(names_at(results.features, chosen[:3]), chosen.size)
    tested = counted(is_tested.any(axis=0).sum(), "feature")
    caption = "The p-values against those that chance alone would give, on the line."
    return Description(
        f"Of {tested}, {chosen.size:,} were selected{led_by}.",
        [prose.FALSE_DISCOVERY_RATE],
        [Section(caption, 2.9, [partial(qq, p_values=p_values[is_tested])])],
    )
