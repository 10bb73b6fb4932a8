"""The first pass of the methods that build on a screen: a score for each complete feature."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import readable_names
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.figures import BY_RANK
from eccf_cli.methods.common.imputation import filled, has_missing, report_missing, varies
from eccf_cli.methods.common.tables import comparable, renamed_annotation
from eccf_cli.methods.result import Description, Listing
from eccf_cli.methods.scoring.scorer import Scorer
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, STATUSES, Family
from eccf_cli.plots.features import score_by_rank, two_scores
from eccf_cli.plots.style import Section
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import NullChoice

# These methods make their blocks dense, so a sparse block is taken in pieces of this size.
_DENSE_CELLS = 1 << 19
_BEST = 8


def without_gaps(block: Block, impute: str | None) -> Block:
    block = filled(block, impute)
    gappy = has_missing(block)
    return block.take(~gappy) if gappy.any() else block


def varying_pieces(block: Block, impute: str | None) -> Iterable[Block]:
    """The block's complete features that vary, in dense pieces."""
    step = max(1, _DENSE_CELLS // block.values.shape[1])
    for first in range(0, len(block), step):
        piece = without_gaps(block.take(slice(first, first + step)), impute)
        piece = replace(piece, values=piece.dense())
        piece = piece.take(varies(piece) & ~piece.is_rare)
        if len(piece):
            yield piece


def centred_rows(values: Floats, scale: bool) -> Floats:
    """Features × samples, each with mean 0 and, with `scale`, variance 1."""
    values = values - values.mean(axis=1, keepdims=True)
    if not scale:
        return values
    values /= np.abs(values).max(axis=1, keepdims=True)
    return values / values.std(axis=1, ddof=1, keepdims=True)


@dataclass(frozen=True)
class Marginal:
    """One block's rows of the table, and what its missing values cost."""

    rows: pd.DataFrame
    gappy: int
    dropped: list[str]

    @classmethod
    def of(cls, block: Block, hypothesis: Hypothesis | None, impute: str | None) -> Marginal:
        """Without a hypothesis, the rows have a status and no score."""
        kept = without_gaps(block, impute)
        if hypothesis is None:
            score, status = np.full(len(kept), np.nan), np.where(varies(kept), OK, CONSTANT)
            status[kept.is_rare] = FILTERED
        else:
            scores = Scorer(NullChoice("none"))(kept, Family.of(hypothesis))
            score, status = scores.score[0], scores.status[0]
        columns = {"feature": kept.names, "score": score, "status": STATUSES[status]}
        dropped = block.names[~np.isin(block.positions, kept.positions)].tolist()
        rows = pd.DataFrame(columns | renamed_annotation(kept.annotation), kept.positions)
        return cls(rows, int(has_missing(block).sum()), dropped)


def gathered(pieces: Iterable[Marginal], journal: Journal) -> pd.DataFrame:
    """All the rows, indexed by their positions in the file."""
    pieces = list(pieces)
    dropped = [name for piece in pieces for name in piece.dropped]
    if not any(len(piece.rows) for piece in pieces):
        raise DataError(
            f"Every feature has missing values ({examples(dropped)}). Pass --impute median."
        )
    report_missing(sum(piece.gappy for piece in pieces), dropped, journal)
    table = pd.concat([piece.rows for piece in pieces if len(piece.rows)])
    if not (table["status"] == "ok").any():
        what = "constant or set aside" if (table["status"] == "filtered").any() else "constant"
        raise DataError(f"Every feature is {what} ({examples(table['feature'])}).")
    journal.record(features=len(table))
    return table


def best_p_values(block: Block, scores: Floats, hypothesis: Hypothesis) -> pd.Series:
    """Of the block's few best, by their positions."""
    best = block.take(np.sort(np.argsort(-np.nan_to_num(scores, nan=-np.inf))[:_BEST]))
    found = Scorer(NullChoice(fallback="counted"))(best, Family.of(hypothesis)).p_value[0]
    return pd.Series(found, best.positions).dropna()


def warn_if_like_noise(p_values: Iterable[pd.Series], count: int, journal: Journal) -> None:
    """By Simes's test of `count` scores, of which these are the best."""
    ordered = np.sort(np.concatenate([[1.0], *p_values]))
    if (ordered * count / np.arange(1, ordered.size + 1)).min() > 0.05:
        journal.warn(
            "The best scores are no better than with the response shuffled, so this list may be "
            "all noise. Its length is fixed; `eccf select` stops where the evidence does."
        )


def best_first(scores: pd.Series) -> Ints:
    """The positions of the scores that are not missing. Ties keep the file's order."""
    scores = scores.dropna().sort_index()
    return scores.index.to_numpy()[np.argsort(-comparable(scores.to_numpy()), kind="stable")]


def in_order(
    table: pd.DataFrame, order: Ints, size: int, columns: list[str]
) -> tuple[pd.DataFrame, Listing]:
    """The rows in `order`, then those with no score; under `columns`, then the annotation."""
    table = table.loc[np.concatenate([order, np.setdiff1d(table.index, order)])]
    ranks, annotation = (
        np.arange(1, len(table) + 1),
        list(table.columns.drop(columns, errors="ignore")),
    )
    table = table.assign(rank=ranks, selected=ranks <= size).reset_index(drop=True)
    return table[columns + annotation], Listing(ranks, ranks <= size, annotation, spare=["score"])


def describe(
    table: pd.DataFrame,
    scores: tuple[str, str],
    leading: list[Section],
    methods: Iterable[str],
    response: str,
) -> Description:
    """Of a table from `in_order`, which has these two `scores`: alone, and given other features."""
    chosen, selected = table[table["selected"]], table["selected"].to_numpy()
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
