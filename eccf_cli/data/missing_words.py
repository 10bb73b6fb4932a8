"""The words by which clinical tables and metadata standards say that a value is not there."""

import shlex
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from eccf_cli.arrays import Bools
from eccf_cli.data.variables import KeptWord, Variable, is_missing, is_number
from eccf_cli.errors import examples
from eccf_cli.journal import Journal

_BRACKETED = ("not available", "not applicable", "not evaluated", "unknown", "discrepancy")
CERTAIN = frozenset({
    "missing", "not applicable", "not collected", "not provided", "restricted access",  # INSDC
    "--", "'--", "not reported", "not allowed to collect",  # GDC
    "not available", *(f"[{words}]" for words in (*_BRACKETED, "pending", "completed")),  # TCGA
})  # fmt: skip
# Among numbers these can only mean a missing value. Among labels they may be meant.
DOUBTFUL = frozenset(
    {"unknown", "unk", "?", "nd", "n.d.", "not known", "not determined", "no data"}
)


def is_certain(text: str) -> bool:
    folded = text.casefold()
    return folded in CERTAIN or folded.startswith("missing: ")


def _may_have_words(cells: list[object], named: set[str]) -> bool:
    """Look at all the cells as one text, which spares most columns a look at each."""
    text = "\0".join(map(str, cells)).casefold()
    words = CERTAIN | DOUBTFUL | named
    return "missing: " in text or not words.isdisjoint(map(str.strip, text.split("\0")))


def blanked(column: pd.Series, extra: Sequence[str], literal: bool) -> tuple[pd.Series, str | None]:
    """Return the column without such words or the user's `extra` ones, and a note on them."""
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        words: list[float | str] = [float(word) for word in extra if is_number(word)]
    else:
        distinct = column.unique().tolist()
        named = {word.casefold() for word in extra}
        if not _may_have_words(distinct, named):
            return column, None
        cells = {x for x in distinct if isinstance(x, str) and not isinstance(x, KeptWord)}
        candidates = {
            c
            for c in cells
            if c.strip().casefold() in named or (not literal and is_certain(c.strip()))
        }
        doubtful = {cell for cell in cells if cell.strip().casefold() in DOUBTFUL}
        rest = [cell for cell in cells - candidates - doubtful if not is_missing(cell)]
        among_numbers = rest and all(map(is_number, rest)) and not literal
        words = list(candidates | doubtful if among_numbers else candidates)
    is_blanked = column.isin(words)
    if not is_blanked.any():
        return column, None
    counts = ", ".join(
        f"{word!r} ({count})" for word, count in Counter(column[is_blanked]).most_common(8)
    )
    column = column.mask(is_blanked)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    how_many = "1 value is" if is_blanked.sum() == 1 else f"{is_blanked.sum():,} values are"
    return column, f"In {column.name}, {how_many} taken as missing: {counts}."


def kept_as_levels(column: pd.Series, words: Sequence[str]) -> pd.Series:
    """Return the column with these words marked, so that nothing takes them for missing."""
    named = {word.casefold() for word in words}
    cells = (cell for cell in column.dropna().unique() if isinstance(cell, str))
    kept = {cell: KeptWord(cell.strip()) for cell in cells if cell.strip().casefold() in named}
    if not kept:
        return column
    return pd.Series([kept.get(cell, cell) for cell in column], column.index, object, column.name)


def warn_of_null(column: pd.Series, is_dropped: Bools, journal: Journal) -> None:
    """Warn if samples were dropped for the word `null`, which among words may be a genotype."""
    cells = [cell for cell in column[is_dropped] if str(cell).strip() in ("null", "Null")]
    if len(cells) > 1 and not any(is_number(str(cell)) for cell in column[~is_dropped].unique()):
        journal.warn(
            f"In {column.name}, {cells[0]!r} is taken as missing. If it is a level, pass "
            f"--not-missing {cells[0]}."
        )


def _is_doubtful(level: str) -> bool:
    return level.casefold() in DOUBTFUL and not isinstance(level, KeptWord)


def warn_of_doubtful(variable: Variable, journal: Journal) -> None:
    if levels := [level for level in variable.levels or () if _is_doubtful(level)]:
        journal.warn(
            f"{variable.name} has the level {examples(levels)}, which is compared like any "
            f"other. If it means missing, pass --na {shlex.quote(','.join(levels))}."
        )
