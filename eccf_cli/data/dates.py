"""Columns of dates, as numbers of days."""

import re
from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pandas as pd

from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples

_TIME = r"(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)" + _TIME, re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})" + _TIME, re.ASCII)


def are_dates(labels: Iterable[str | None]) -> bool:
    known = [label for label in labels if label is not None]
    return bool(known) and any(
        all(map(form.fullmatch, known)) for form in (_YEAR_FIRST, _YEAR_LAST)
    )


def as_days(column: pd.Series, origin: str) -> pd.Series:
    """Days since the earliest, for a column of which `are_dates` holds."""
    labels = as_labels(column)
    known = sorted({label for label in labels if label is not None})
    form = _YEAR_FIRST if _YEAR_FIRST.fullmatch(known[0]) else _YEAR_LAST
    parts = {label: match.groups() for label in known if (match := form.fullmatch(label))}
    order = (0, 1, 2) if form is _YEAR_FIRST else _year_month_day(parts, f"{origin}{column.name}")
    moments = {}
    for label, numbers in parts.items():
        date, (hour, minute, second, zone) = (
            "-".join(numbers[k].zfill(2) for k in order),
            numbers[3:],
        )
        try:
            text = f"{date}T{(hour or '0').zfill(2)}:{minute or '00'}:{second or '00'}{zone or 'Z'}"
            moments[label] = datetime.fromisoformat(text).timestamp() / 86400
        except ValueError:
            raise DataError(f"{origin}{column.name} has {label!r}, which is no date.") from None
    days = np.array([np.nan if label is None else moments[label] for label in labels])
    return pd.Series(np.round(days - np.nanmin(days), 8), column.index, name=column.name)


def _year_month_day(parts: dict[str, tuple[str, ...]], where: str) -> tuple[int, int, int]:
    """Their places in dates that end with the year."""
    first, second = (max(int(numbers[k]) for numbers in parts.values()) > 12 for k in (0, 1))
    if first == second:
        raise DataError(
            f"{where} has dates ({examples(parts)}) that could be day-first or month-first. "
            "Write them as 2024-01-31."
        )
    return (2, 1, 0) if first else (2, 0, 1)
