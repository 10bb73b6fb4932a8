"""The first pass of the methods that build on a screen: a score for each complete feature."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import readable_names
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.common.figures import BY_RANK
from eccf_cli.methods.common.imputation import filled, has_missing, report_missing, varies
from eccf_cli.methods.common.ranked import Ranking, TableLayout, ranked_result
from eccf_cli.methods.common.tables import comparable, renamed_annotation
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.scoring.routes import score_block
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, STATUSES
from eccf_cli.plots.features import score_by_rank, two_scores
from eccf_cli.plots.style import Section
from eccf_cli.runtime.chunks import DENSE_CELLS, slices
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import NullChoice

_BEST = 8


def complete_features(block: Block, impute: str | None) -> Block:
    """Return the features that have no missing value, after any imputation."""
    block = filled(block, impute)
    incomplete = has_missing(block)
    return block.take(~incomplete) if incomplete.any() else block


def varying_pieces(block: Block, impute: str | None) -> Iterable[Block]:
    """Give the block's complete features that vary, in dense pieces."""
    for rows in slices(len(block), block.values.shape[1], DENSE_CELLS):
        piece = complete_features(block.take(rows), impute)
        piece = replace(piece, values=piece.dense())
        piece = piece.take(varies(piece) & ~piece.is_rare)
        if len(piece):
            yield piece


def centred_rows(values: Floats, scale: bool) -> Floats:
    """Return features × samples, each with mean 0 and, with `scale`, variance 1."""
    values = values - values.mean(axis=1, keepdims=True)
    if not scale:
        return values
    values /= np.abs(values).max(axis=1, keepdims=True)
    return values / values.std(axis=1, ddof=1, keepdims=True)


@dataclass(frozen=True)
class Marginal:
    """One block's rows of the table, and what its missing values cost."""

    rows: pd.DataFrame
    incomplete: int
    dropped: list[str]

    @classmethod
    def of(cls, block: Block, hypothesis: Hypothesis | None, impute: str | None) -> Marginal:
        """Score a block's complete features. Without a hypothesis, they get a status alone."""
        kept = complete_features(block, impute)
        if hypothesis is None:
            score = np.full(len(kept), np.nan)
            status = np.where(varies(kept), OK, CONSTANT)
            status[kept.is_rare] = FILTERED
        else:
            scores = score_block(kept, Family.of(hypothesis), Scoring(NullChoice("none")))
            score = scores.score[0]
            status = scores.status[0]
        columns = {"feature": kept.names, "score": score, "status": STATUSES[status]}
        dropped = block.names[~np.isin(block.positions, kept.positions)].tolist()
        rows = pd.DataFrame(columns | renamed_annotation(kept.annotation), kept.positions)
        return cls(rows, int(has_missing(block).sum()), dropped)


def gathered(pieces: Iterable[Marginal], journal: Journal) -> pd.DataFrame:
    """Return all the rows, indexed by their positions in the file."""
    pieces = list(pieces)
    dropped = [name for piece in pieces for name in piece.dropped]
    if not any(len(piece.rows) for piece in pieces):
        raise DataError(
            f"Every feature has missing values ({examples(dropped)}). Pass --impute median."
        )
    report_missing(sum(piece.incomplete for piece in pieces), dropped, journal)
    table = pd.concat([piece.rows for piece in pieces if len(piece.rows)])
    if not (table["status"] == "ok").any():
        what = "constant or set aside" if (table["status"] == "filtered").any() else "constant"
        raise DataError(f"Every feature is {what} ({examples(table['feature'])}).")
    journal.record(features=len(table))
    return table


def best_p_values(block: Block, scores: Floats, hypothesis: Hypothesis) -> pd.Series:
    """Return the p-values of the block's few best features, indexed by their positions."""
    best = block.take(np.sort(np.argsort(-np.nan_to_num(scores, nan=-np.inf))[:_BEST]))
    scores_of_best = score_block(
        best, Family.of(hypothesis), Scoring(NullChoice(fallback="counted"))
    )
    return pd.Series(scores_of_best.p_value[0], best.positions).dropna()


def warn_if_like_noise(p_values: Iterable[pd.Series], count: int, journal: Journal) -> None:
    """Warn unless Simes's test rejects for `count` scores, of which these are the best."""
    ordered = np.sort(np.concatenate([[1.0], *p_values]))
    if (ordered * count / np.arange(1, ordered.size + 1)).min() > 0.05:
        journal.warn(
            "The best scores are no better than with the response shuffled, so this list may be "
            "all noise. Its length is fixed; `eccf select` stops where the evidence does."
        )


def best_first(scores: pd.Series) -> Ints:
    """Return the positions of the scores that are not missing. Ties keep the file's order."""
    scores = scores.dropna().sort_index()
    return scores.index.to_numpy()[np.argsort(-comparable(scores.to_numpy()), kind="stable")]


def result_of(
    kind: str,
    table: pd.DataFrame,
    order: Ints,
    size: int,
    columns: Sequence[str],
    in_words: Callable[[pd.DataFrame], Description],
) -> Result:
    """Rank the rows at the positions in `order`, then those with no score, and select `size`.

    The table's columns that are not among `columns` are the annotation.
    """
    rows = table.index.get_indexer(np.concatenate([order, np.setdiff1d(table.index, order)]))
    arrays = {str(name): column.to_numpy() for name, column in table.items()}
    annotation = {name: values for name, values in arrays.items() if name not in columns}
    features = Block.of(arrays["feature"], 0, np.empty((len(table), 0)))
    results = FeatureResults(
        replace(features, annotation=annotation), {name: x[None] for name, x in arrays.items()}
    )
    layout = TableLayout(first=columns, spare=["score"])
    result: Result = ranked_result(
        kind, results, Ranking.of_first(rows, size), layout, lambda: in_words(result.table)
    )
    return result


def describe(
    table: pd.DataFrame,
    scores: tuple[str, str],
    leading: list[Section],
    methods: Iterable[str],
    response: str,
) -> Description:
    """Describe a ranked table that has these two `scores`: alone, and given other features."""
    chosen = table[table["selected"]]
    selected = table["selected"].to_numpy()
    names = readable_names(chosen["feature"][:3].tolist(), dict(chosen[:3].items()))
    finding = (
        f"Of {counted((table['status'] == 'ok').sum(), 'feature')}, {len(chosen):,} were selected "
        f"for {response}{prose.led_by(names, len(chosen))}."
    )
    panels = [
        lambda axes: score_by_rank(
            axes, table["rank"].to_numpy(), table["score"].to_numpy(), selected
        ),
        lambda axes: two_scores(axes, table[scores[0]], table[scores[1]], selected),
    ]
    caption = (
        f"{BY_RANK} Right: each feature's score alone, against its score given other features."
    )
    return Description(finding, list(methods), [Section(caption, 2.9, panels, (1.6, 1)), *leading])
