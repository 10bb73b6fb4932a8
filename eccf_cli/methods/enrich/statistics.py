"""A statistic for each feature of each comparison, from a table of ours or of another tool."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from eccf_cli.arrays import TINY, Floats
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.names import is_baseline
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.methods.enrich.completeness import warn_if_partial

_SIGNS = {"up": 1, "risk": 1, "more": 1, "down": -1, "protective": -1, "less": -1}
# The names that DESeq2, edgeR, limma, Seurat and scanpy give their columns, the best first.
_IDS = ("gene", "names", "feature", r"gene.?(id|name|symbol)s?|symbol|id|row.?names")
_P_VALUES = (r"p.?val(ue)?s?",)
_Q_VALUES = (r"padj|fdr|adj.p.val|p_val_adj|pvals_adj|q.?val(ue)?",)
_CHANGES = (r"(avg_)?log2?.?f(old)?.?c(hanges?)?|avg_diff",)
_SIGNED = (r"stat|t|scores",)
_GROUPS = (r"cluster|group|contrast|comparison",)


@dataclass(frozen=True, eq=False)
class GeneStatistics:
    """One comparison of the input."""

    labels: dict[str, str]
    features: Block  # Without values.
    statistics: Floats
    source: str  # What they are, in words.
    is_signed: bool
    residuals: Floats | None = None  # Features × samples, from which correlations are estimated.
    residual_df: float = np.inf
    untested: Block | None = None  # The table's features that have no statistic.

    @property
    def name(self) -> str:
        """Its labels as one text, which is empty if it has none."""
        return ": ".join(self.labels.values())


@dataclass(frozen=True, kw_only=True)
class _Columns:
    """The names of a table's columns, by their roles."""

    ids: str
    groups: list[str]
    ranked_by: str
    is_p_value: bool
    p_values: str | None
    q_values: str | None
    changes: str | None
    is_ours: bool = False


def comparisons_in(
    table: pd.DataFrame, name: str, rank_column: str | None, journal: Journal
) -> Iterator[GeneStatistics]:
    """Give the statistics of each comparison in a table, and warn if it is not whole."""
    if table.empty:
        raise DataError(f"{name} has no rows.")
    if not isinstance(table.index, pd.RangeIndex) and table.index.inferred_type == "string":
        table = table.reset_index(names="row.names")
    text = pd.DataFrame({str(key): texts(as_labels(table[key])) for key in table}, dtype=object)
    if rank_column is not None:
        if (spelt := _column(text, (re.escape(rank_column),))) is None:
            raise DataError(
                f"{name} has no column {rank_column!r}. {suggestion(rank_column, text)}"
            )
        rank_column = spelt
    if {"rank", "feature"} <= set(text) and (rank_column or "p_value" in text):
        columns = _our_columns(text, rank_column)
    else:
        columns = _their_columns(text, name, rank_column)
    ids = table.rename(columns=str)[columns.ids]
    text[columns.ids] = ids.astype(str).to_numpy()  # A gene may be named NA or NaN.
    if (is_total := text[columns.ids].str.fullmatch("(grand )?total", case=False)).any():
        journal.warn(
            f"The row {examples(text[columns.ids][is_total])} is taken for a sum, and left out."
        )
        text = text[~is_total]
    keys = columns.groups
    for labels, rows in text.groupby(keys, sort=False, dropna=False) if keys else [((), text)]:
        named = {_label_for(key): str(label) for key, label in zip(keys, labels, strict=True)}
        if columns.is_ours and rows["rank"].duplicated().any():
            raise DataError(
                f"{name} has the rank {rows['rank'][rows['rank'].duplicated()].iloc[0]} twice in "
                "one comparison, so its genes would count twice. Were two tables joined?"
            )
        numbers = (columns.p_values, columns.q_values, None if columns.is_ours else columns.changes)
        p_values, q_values, changes = (_numbers(rows[x], name) if x else None for x in numbers)
        warn_if_partial(name, p_values, q_values, changes, journal)
        yield _statistics(rows, columns, named, name)


def _label_for(column: str) -> str:
    """Return our name for a column that tells comparisons apart."""
    if column in ("subset", "level", "contrast"):
        return column
    return "contrast" if column.lower() in ("contrast", "comparison") else "level"


def _column(table: pd.DataFrame, patterns: tuple[str, ...]) -> str | None:
    matches = (key for x in patterns for key in table if re.fullmatch(x, key, re.IGNORECASE))
    return next(matches, None)


def _is_p_value(column: str) -> bool:
    return re.fullmatch("|".join((*_P_VALUES, *_Q_VALUES, r"[pq]_\w+")), column, re.I) is not None


def _our_columns(table: pd.DataFrame, rank_column: str | None) -> _Columns:
    groups = [key for key in ("subset", "level", "contrast") if key in table]
    # Under `screen --effects`, `level` is each feature's own, and the ranks run across them all.
    others = [key for key in groups if key != "level"]
    is_per_feature = "level" in groups and not table.duplicated([*others, "rank"]).any()
    if is_per_feature and table["level"].nunique(dropna=False) > 1:
        groups = others
    ranked_by = rank_column or ("p_mean" if "p_mean" in table else "p_value")
    return _Columns(
        ids="feature",
        groups=groups,
        ranked_by=ranked_by,
        is_p_value=_is_p_value(ranked_by),
        p_values=_column(table, ("p_value",)),
        q_values=_column(table, ("q_value",)),
        changes=_column(table, ("log2_ratio", "log2_fc")),
        is_ours=True,
    )


def _their_columns(table: pd.DataFrame, name: str, rank_column: str | None) -> _Columns:
    p_values = _column(table, _P_VALUES)
    signed = _column(table, _SIGNED)
    # After a likelihood-ratio test, DESeq2's `stat` has no sign.
    if signed and p_values and not (_numbers(table[signed], name) < 0).any():
        signed = None
    is_rnk = table.shape[1] == 2 and (".rnk" in name.lower() or table.columns[1] == "statistic")
    only = table.columns[1] if is_rnk else None
    ranked_by = rank_column or signed or p_values or only
    if ranked_by is None:
        raise DataError(
            f"{name} is not a table of diff, screen or a known tool: none of "
            f"{examples(table, 6)} is "
            "a p-value or a test statistic. Name the one to rank the genes by with --rank-column."
        )
    return _Columns(
        ids=_column(table, _IDS) or table.columns[0],
        groups=[*filter(None, [_column(table, _GROUPS)])],
        ranked_by=ranked_by,
        is_p_value=_is_p_value(ranked_by),
        p_values=p_values,
        q_values=_column(table, _Q_VALUES),
        changes=_column(table, _CHANGES),
    )


def _statistics(
    rows: pd.DataFrame, columns: _Columns, labels: dict[str, str], name: str
) -> GeneStatistics:
    """Take a column as it is, or turn its p-values into normal scores with the change's sign."""
    statistics = _numbers(rows[columns.ranked_by], name)
    source = columns.ranked_by
    is_signed = bool((statistics < 0).any())
    if columns.is_p_value:
        if ((statistics < 0) | (statistics > 1)).any():
            raise DataError(f"{name} has a {source} that is not from 0 to 1.")
        signs, words = _signs(rows, columns.changes, name)
        is_signed = signs is not None
        statistics = -special.ndtri(np.maximum(statistics, TINY) / 2)
        statistics *= 1 if signs is None else signs
        source += words
    known = ~np.isnan(statistics)
    if not known.any():
        raise DataError(f"{name} has no p-values to rank its features by.")
    annotation = {key: texts(rows[key].to_numpy(object, na_value=None)) for key in rows}
    block = Block.of(annotation.pop(columns.ids), 0, np.empty((known.size, 0)))
    block.annotation.update(annotation)
    untested = None if known.all() else block.take(~known)
    return GeneStatistics(
        labels, block.take(known), statistics[known], source, is_signed, untested=untested
    )


def _numbers(column: pd.Series, name: str) -> Floats:
    try:
        return column.to_numpy(object, na_value=np.nan).astype(float)
    except ValueError as error:
        raise DataError(
            f"In {name}, {column.name} holds text that is no number ({error})."
        ) from None


def _signs(rows: pd.DataFrame, changes: str | None, name: str) -> tuple[Floats | None, str]:
    """Return each feature's sign and its meaning in words, or None if no one way is up."""
    pairs = rows.filter(["level", "reference"]).dropna().drop_duplicates()
    if changes and rows[changes].isna().all():
        return None, ", without a sign"
    if changes and ("level" not in rows or len(pairs) <= 1):
        return np.sign(_numbers(rows[changes], name)), f", with the sign of {changes}"
    words = sorted(rows["direction"].dropna().unique()) if "direction" in rows else []
    if words and set(words) <= set(_SIGNS):
        return rows["direction"].map(_SIGNS).to_numpy(float), ", with the sign of the direction"
    if len(words) != 2:
        return (
            None,
            ", which has no sign with more than two levels" if words else ", without a sign",
        )
    is_low = [word in ("rest", *rows.get("reference", ())[:1]) for word in words]
    is_low = is_low if any(is_low) else list(map(is_baseline, words))
    low, high = words[::-1] if is_low[1] and not is_low[0] else words
    return rows["direction"].map({low: -1, high: 1}).to_numpy(float), f", up being higher in {high}"
