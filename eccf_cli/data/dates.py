"""Columns of dates, as numbers of days."""

import re
from collections.abc import Iterable
from datetime import datetime

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    r"(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:UTC|(?P<zone>Z|[+-]\d\d:?\d\d))?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.ASCII | re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}[-/. ]*{_MONTH},?[-/ ]?{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    )
]

Parts = dict[str, str | None]


def _parts(label: str) -> Parts | None:
    return next((match.groupdict() for form in _FORMS if (match := form.fullmatch(label))), None)


def are_dates(labels: Iterable[str | None]) -> bool:
    known = [label for label in labels if label is not None]
    return bool(known) and all(map(_parts, known))


def as_days(column: pd.Series, origin: str) -> pd.Series:
    """Return days since the earliest, for a column of which `are_dates` holds."""
    days = days_of(as_labels(column), f"{origin}{column.name}")
    return pd.Series(np.round(days - np.nanmin(days), 8), column.index, name=column.name)


def days_of(labels: list[str | None], where: str) -> Floats:
    """Return days since 1970.

    All the labels together tell whether the day or the month comes first.
    """
    parts = {label: _parts(label) or {} for label in dict.fromkeys(labels) if label is not None}
    if short := [label for label, each in parts.items() if len(each["year"] or "") == 2]:
        raise DataError(
            f"{where} has dates with two-digit years ({examples(short)}), which leave the century "
            "and the order of their parts open. Write the years in full, as in 2024-01-31."
        )
    open_ones = {label: each for label, each in parts.items() if "first" in each}
    day, month = ("first", "other") if _is_day_first(open_ones, where) else ("other", "first")
    for each in open_ones.values():
        each |= {"day": each[day], "month": each[month]}
    moments = {}
    for label, each in parts.items():
        try:
            moments[label] = _moment(each).timestamp() / 86400
        except ValueError:
            raise DataError(f"{where} has {label!r}, which is no date.") from None
    return np.array([np.nan if label is None else moments[label] for label in labels])


def _moment(parts: Parts) -> datetime:
    name = (parts["month"] or "").lower()
    hour = int(parts["hour"] or 0)
    month = int(name) if name.isdigit() else 1 + _MONTHS.index(name[:3])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    time = f"{hour:02}:{parts['minute'] or '00'}:{parts['second'] or '00'}"
    time += (parts["zone"] or "Z").upper()
    return datetime.fromisoformat(f"{parts['year']}-{month:02}-{int(parts['day'] or 0):02}T{time}")


def _is_day_first(parts: dict[str, Parts], where: str) -> bool:
    first, other = (
        any(int(x[key] or 0) > 12 for x in parts.values()) for key in ("first", "other")
    )
    if first and other:
        raise DataError(f"{where} mixes day-first and month-first dates. Write them as 2024-01-31.")
    if not (first or other) and any(x["first"] != x["other"] for x in parts.values()):
        raise DataError(
            f"{where} has dates ({examples(parts)}) that could be day-first or month-first. "
            "Write them as 2024-01-31."
        )
    return first
