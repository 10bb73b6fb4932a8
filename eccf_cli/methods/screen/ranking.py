"""From scores to a ranked table: the steps that need every feature, so that shards share them."""

from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Ranking:
    """Comparisons × features."""

    order: Ints  # the features, best first
    selected: Bools

    @property
    def ranks(self) -> Ints:
        return 1 + self.order.argsort(axis=1)

    def in_order(self, values: Column) -> Column:
        """As a column of the table, from values by comparison, by feature or by both."""
        return np.take_along_axis(np.broadcast_to(values, self.order.shape), self.order, 1).ravel()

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
    kinds, ok = 2 * screened.scores.n + screened.features.categorical, screened.scores.status == OK
    return any(len(np.unique(row[usable])) > 1 for row, usable in zip(kinds, ok, strict=True))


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
    order, selected = np.lexsort([-comparable(strength), *keys, ~ok]), np.zeros(ok.shape, bool)
    for k, comparison in enumerate(outline.comparisons):
        size = outline.top
        if outline.fdr is None:
            n = outline.n_samples if comparison.subset is None else scores.n[k].max()
            size = model_size(n, ok[k].sum(), outline.top, journal)
        selected[k, order[k, eligible[k, order[k]]][:size]] = True
    journal.record(rank_by=by, top=outline.top, fdr=outline.fdr, features=len(screened.features))
    return Ranking(order, selected)


def table_of(
    screened: Screened, ranking: Ranking, first: Sequence[str], last: Sequence[str] = ()
) -> tuple[pd.DataFrame, Listing]:
    """The `first` columns, the optional ones, the user's, and the `last`."""
    scores, outline, annotation = (
        screened.scores,
        screened.outline,
        dict(screened.features.annotation),
    )
    every = vars(scores) | scores.effects | {
        "rank": ranking.ranks,
        "feature": screened.features.names,
        "selected": ranking.selected,
        "status": STATUSES[scores.status],
        "pattern": np.where(ranking.selected, scores.pattern, texts([None])),
    }  # fmt: skip
    for label in outline.labels:
        every[label] = texts([getattr(each, label) for each in outline.comparisons])[:, None]
    if outline.of_sets:
        every["size"] = annotation.pop("size").astype(np.int64)
    optional = [*outline.labels, *["size"] * outline.of_sets, *outline.descriptions]
    optional += [name for name in outline.effects if name not in last]
    annotation = renamed_annotation(annotation, {*first, *optional, *last})
    columns = {
        name: ranking.in_order(annotation[name] if name in annotation else every[name])
        for name in (*first, *optional, *annotation, *last)
        if name in annotation or name not in _ALLELE_FREQUENCIES or not np.isnan(every[name]).all()
    }
    spare = ["adjusted", "n", "best_kernel", "mean_out", "mean_in", "sd_ratio", "reference"]
    spare += ["status"] * bool((ranking.in_order(scores.status)[:20] == OK).all())
    spare += ["level"] * (len(outline.comparisons) == 1 and outline.direction is None)
    spare += ["p_value", "score", "pct_out", "pct_in"]
    hits = ranking.selected | ((scores.q_value <= outline.level) & (outline.direction is None))
    listing = Listing(
        columns["rank"], ranking.in_order(hits), [*annotation], outline.comparisons, spare
    )
    return pd.DataFrame(columns, copy=False), listing
