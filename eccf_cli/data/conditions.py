"""`--where`: the conditions that choose samples."""

from __future__ import annotations

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools
from eccf_cli.data import missing_words
from eccf_cli.data.dates import are_dates, days_of
from eccf_cli.data.selection import split_names
from eccf_cli.data.variables import as_labels, is_missing, is_number
from eccf_cli.errors import DataError, UsageError, counted, examples, suggestion
from eccf_cli.journal import Journal

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Condition:
    """`COL=V[,V]`, `COL!=V[,V]`, or an order such as `COL>=V`."""

    column: str
    sign: str
    text: str

    @classmethod
    def parse(cls, text: str, known: Sequence[str] = ()) -> Condition:
        """Parse a condition of `--where`. A `known` column may have a sign in its name."""
        folded = {name.casefold() for name in known}
        signs = [sign for sign in re.finditer("!=|==?|[<>]=?", text) if sign.start()]
        if not signs:
            raise UsageError(
                f"--where takes COL=V[,V], COL!=V[,V], or COL>=V and the like; not {text!r}."
            )
        named = [sign for sign in signs if text[: sign.start()].strip().casefold() in folded]
        # A level may start with a sign, as in age=>60.
        sign = named[-1] if named else next((x for x in signs if x[0] not in _ORDERS), signs[0])
        return cls(text[: sign.start()].strip(), sign[0], text[sign.end() :].strip())

    def keeps(self, column: pd.Series, journal: Journal) -> Bools:
        labels = as_labels(column)
        known = {label for label in labels if label is not None}
        if self.sign in _ORDERS:
            return self._compares(labels, known, journal)
        chosen: set[str | None] = set()
        for value in split_names(self.text, known) or [""]:
            if value in known or is_missing(value) or missing_words.is_certain(value):
                chosen.add(value if value in known else None)
                continue
            equal = {
                k for k in known if is_number(k) and is_number(value) and float(k) == float(value)
            }
            if not equal and are_dates([value, *known]):
                days = np.floor(days_of([value, *known], self.column))
                equal = {k for k, day in zip(known, days[1:], strict=True) if day == days[0]}
            chosen |= equal
            if not equal:
                message = (
                    f"No sample has {self.column} = {value!r}. {suggestion(value, sorted(known))}"
                )
                if self.sign != "!=":
                    raise DataError(message)
                journal.warn(message)
        return np.array([label in chosen for label in labels]) != (self.sign == "!=")

    def _compares(self, labels: list[str | None], known: set[str], journal: Journal) -> Bools:
        if is_number(self.text) and all(map(is_number, known)):
            values = np.array([float(x or "nan") for x in labels])
            bar = float(self.text)
        elif are_dates([self.text, *known]):
            values = days_of([*labels, self.text], self.column)
            bar = values[-1]
            values = values[:-1]
            values = values if ":" in self.text else np.floor(values)  # a day means all of it
        else:
            odd = sorted(x for x in known if not is_number(x)) or sorted(known)
            raise DataError(
                f"--where {self.sign} compares numbers with a number, or dates with a date. It has "
                f"{self.text!r}, and {self.column} has {examples(odd)}."
            )
        if lacking := labels.count(None):
            journal.note(f"--where drops {counted(lacking, 'sample')} without {self.column}.")
        return np.asarray(_ORDERS[self.sign](values, bar))
