"""From scores to a ranked table: the steps that need every feature, so that shards share them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Column, Floats, Ints
from eccf_cli.data.blocks import texts
from eccf_cli.journal import Journal
from eccf_cli.methods.common.tables import comparable, model_size, renamed_annotation
from eccf_cli.methods.result import Listing
from eccf_cli.methods.scoring.scores import OK, STATUSES
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.stats import moderation
from eccf_cli.stats.multiple import benjamini_hochberg

_ALLELE_FREQUENCIES = ("af", "af_in", "af_out")
_MOST_ROWS = 1 << 20


@dataclass(frozen=True)
class Ranking:
    """Comparisons × features."""

    order: Ints  # the features, best first
    selected: Bools

    @property
    def ranks(self) -> Ints:
        ranks = np.empty_like(self.order)
        np.put_along_axis(ranks, self.order, 1 + np.arange(ranks.shape[1]), axis=1)
        return ranks

    def in_order(self, values: Column) -> Column:
        """As a column of the table, from values by comparison, by feature or by both."""
        return np.broadcast_to(values, self.order.shape).ravel().take(self._places)

    @cached_property
    def _places(self) -> Ints:
        count, width = self.order.shape
        return (self.order + width * np.arange(count)[:, None]).ravel()

    def leading(self, among: Bools, ties: Floats | None = None) -> tuple[Ints, Ints]:
        """The comparisons and features of these entries, with every comparison's best first."""
        comparisons, features = np.nonzero(among)
        order = np.lexsort([comparisons if ties is None else ties[among], self.ranks[among]])
        return comparisons[order], features[order]


def adjust(screened: Screened, journal: Journal) -> None:
    """Enter the q-values, within each comparison."""
    scores = screened.scores
    for k, p_values in enumerate(scores.p_value):
        parts = {name: values[k] for name, values in scores.variances.items()}
        if parts and not moderation.moderate(p_values, parts):
            journal.warn(
                f"--share-variance needs {moderation.FEWEST_FEATURES} features that vary and are "
                "neither rare nor skewed. There are fewer, so each keeps its own variance."
            )
        scores.q_value[k] = benjamini_hochberg(p_values)


def is_uneven(screened: Screened) -> bool:
    """Whether features differ in type or in n, so that their plain scores cannot be compared."""
    rows = zip(screened.scores.n, screened.scores.status == OK, strict=True)
    kinds = ((2 * n + screened.features.categorical)[usable] for n, usable in rows)
    return any((row != row[:1]).any() for row in kinds)


def rank(screened: Screened, journal: Journal) -> Ranking:
    scores, outline, by = screened.scores, screened.outline, screened.outline.rank_by
    by = by or ("adjusted" if is_uneven(screened) else "score")
    if by == "adjusted" and not outline.rank_by:
        journal.note("Ranked by the adjusted score, because features differ in type or in n.")
    eligible = scores.status == OK if outline.fdr is None else scores.q_value <= outline.fdr
    return select(screened, eligible, by, [comparable(scores.p_value)] * (by == "p"), journal)


def select(
    screened: Screened, eligible: Bools, by: str, keys: Sequence[Column], journal: Journal
) -> Ranking:
    """Order by `keys`, last to first, and then by score. Take the first that are eligible."""
    scores, outline = screened.scores, screened.outline
    ok, strength = scores.status == OK, scores.score if by == "score" else scores.adjusted
    order, selected = np.empty(ok.shape, np.int64), np.zeros(ok.shape, bool)
    for k, comparison in enumerate(outline.comparisons):
        order[k] = np.lexsort([-comparable(strength[k]), *(key[k] for key in keys), ~ok[k]])
        size = outline.top
        if outline.fdr is None:
            n = outline.n_samples if comparison.subset is None else scores.n[k].max()
            size = model_size(n, ok[k].sum(), outline.top, journal)
        selected[k, order[k, eligible[k, order[k]]][:size]] = True
    journal.record(rank_by=by, top=outline.top, fdr=outline.fdr, features=len(screened.features))
    return Ranking(order, selected)


def table_of(
    screened: Screened, ranking: Ranking, first: Sequence[str], last: Sequence[str] = ()
) -> tuple[Callable[[], Iterator[pd.DataFrame]], Listing]:
    """The `first` columns, the optional ones, the user's, and the `last`; in parts."""
    scores, outline, annotation = (
        screened.scores,
        screened.outline,
        dict(screened.features.annotation),
    )
    sizes = {"size": annotation.pop("size").astype(np.int64)} if outline.of_sets else {}
    optional = [*outline.labels, *sizes, *outline.descriptions]
    optional += [name for name in outline.effects if name not in last]
    annotation = renamed_annotation(annotation, {*first, *optional, *last})
    names = [
        name
        for name in dict.fromkeys((*first, *optional, *annotation, *last))
        if name in annotation
        or name not in _ALLELE_FREQUENCIES
        or not np.isnan(scores.effects[name]).all()
    ]

    def parts() -> Iterator[pd.DataFrame]:
        step = max(1, _MOST_ROWS // max(1, len(screened.features)))
        for rows in (slice(k, k + step) for k in range(0, len(ranking.order), step)):
            some, ranked = (
                scores.of_hypotheses(rows),
                Ranking(ranking.order[rows], ranking.selected[rows]),
            )
            every = (
                vars(some)
                | some.effects
                | sizes
                | {"rank": ranked.ranks, "selected": ranked.selected}
            )
            every["pattern"] = (
                np.where(ranked.selected, some.pattern, texts([None]))
                if "pattern" in names
                else None
            )
            # Text is converted once for each distinct word.
            words = {
                "feature": (screened.features.names, ranked.order),
                "status": (STATUSES, ranked.in_order(some.status)),
            }
            for label in outline.labels:
                each = texts([getattr(x, label) for x in outline.comparisons[rows]])
                words[label] = each, np.arange(each.size).repeat(len(screened.features))
            words |= {name: (column, ranked.order) for name, column in annotation.items()}
            yield pd.DataFrame(
                {
                    name: _taken(*words[name]) if name in words else ranked.in_order(every[name])
                    for name in names
                },
                copy=False,
            )

    spare = ["adjusted", "n", "best_kernel", "mean_out", "mean_in", "sd_ratio", "reference"]
    spare += ["status"] * bool((scores.status[0, ranking.order[0, :20]] == OK).all())
    spare += ["level"] * (len(outline.comparisons) == 1 and outline.direction is None)
    spare += ["p_value", "score", "pct_out", "pct_in"]
    hits = ranking.selected | ((scores.q_value <= outline.level) & (outline.direction is None))
    ranks = np.tile(1 + np.arange(hits.shape[1]), len(hits))
    return parts, Listing(ranks, ranking.in_order(hits), [*annotation], outline.comparisons, spare)


def _taken(column: Column, places: Ints) -> pd.Series:
    return pd.Series(column).take(places.ravel()).reset_index(drop=True)
