"""A signed statistic for each feature, from a table of `diff`, `screen` or `markers`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from eccf_cli.arrays import TINY, Floats
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.names import is_baseline
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples

_SIGNS = {"up": 1, "risk": 1, "down": -1, "protective": -1}


@dataclass(frozen=True, eq=False)
class GeneStatistics:
    """One comparison of the input."""

    labels: dict[str, str]
    features: Block  # without values
    statistics: Floats
    source: str  # what they are, in words
    is_signed: bool


def rankings(table: pd.DataFrame, name: str) -> Iterator[GeneStatistics]:
    if not {"rank", "feature", "p_value"} <= set(table):
        raise DataError(
            f"{name} is not a table of diff, screen or markers: it needs the columns rank, feature "
            f"and p_value, and has {examples(table, 6)}."
        )
    if table.empty:
        raise DataError(f"{name} has no rows.")
    text = pd.DataFrame({key: texts(as_labels(table[key])) for key in table})
    text["feature"] = table["feature"].astype(str).to_numpy()  # a gene may be named NA or NaN
    keys = [key for key in ("subset", "level", "contrast") if key in text]
    # Under `screen --effects`, `level` is each feature's own, and the ranks run across them all.
    others = [key for key in keys if key != "level"]
    if (
        "level" in keys
        and not text.duplicated([*others, "rank"]).any()
        and text["level"].nunique(dropna=False) > 1
    ):
        keys = others
    for values, rows in text.groupby(keys, sort=False, dropna=False) if keys else [((), text)]:
        column = "p_mean" if "p_mean" in rows else "p_value"
        p_values = _numbers(rows[column], name)
        (signs, source) = _signs(rows, name)
        if ((p_values < 0) | (p_values > 1)).any():
            raise DataError(f"{name} has a {column} that is not from 0 to 1.")
        statistics = -special.ndtri(np.maximum(p_values, TINY) / 2) * (
            1 if signs is None else signs
        )
        if not (known := ~np.isnan(statistics)).any():
            raise DataError(f"{name} has no p-values to rank its features by.")
        annotation = {str(key): rows[key].to_numpy(object)[known] for key in rows}
        block = Block(
            annotation.pop("feature"),
            np.arange(known.sum()),
            np.empty((known.sum(), 0)),
            ~known[known],
            annotation=annotation,
        )
        yield GeneStatistics(
            dict(zip(keys, values, strict=True)),
            block,
            statistics[known],
            column + source,
            signs is not None,
        )


def _numbers(column: pd.Series, name: str) -> Floats:
    try:
        return column.to_numpy(object, na_value=np.nan).astype(float)
    except ValueError as error:
        raise DataError(
            f"In {name}, {column.name} holds text that is no number ({error})."
        ) from None


def _signs(rows: pd.DataFrame, name: str) -> tuple[Floats | None, str]:
    """Return each feature's sign and its meaning in words, or None if no one way is up."""
    if "log2_fc" in rows and len(
        rows.filter(["level", "reference"]).dropna().drop_duplicates().head(2)
    ) <= 1 + ("level" not in rows):
        return np.sign(_numbers(rows["log2_fc"], name)), ", with the sign of log2_fc"
    words = sorted(rows["direction"].dropna().unique()) if "direction" in rows else []
    if words and set(words) <= set(_SIGNS):
        return rows["direction"].map(_SIGNS).to_numpy(float), ", with the sign of the direction"
    if len(words) != 2:
        return None, ", which has no sign with more than two levels"
    is_low = [word in ("rest", *rows.get("reference", ())[:1]) for word in words]
    is_low = is_low if any(is_low) else list(map(is_baseline, words))
    low, high = words[::-1] if is_low[1] and not is_low[0] else words
    return rows["direction"].map({low: -1, high: 1}).to_numpy(float), f", up being higher in {high}"
