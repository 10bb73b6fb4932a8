"""Survival tables: which samples had the event, and where the others' times are."""

from __future__ import annotations

import difflib
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.study import Study, find_columns
from eccf_cli.data.variables import Variable, as_labels, infer, is_number
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.methods.common.outcomes import is_same_level
from eccf_cli.methods.options import Options
from eccf_cli.stats.responses.survival import SurvivalTimes

_FEW_EVENTS = 10
_HAPPENED = re.compile(
    r"1(\.0*)?|1:.*|t|true|y|yes|dead|deceased|died|death|event|relapsed?|recurred|recurrence"
    r"|progress(ed|ion)|recurred/progressed",
    re.IGNORECASE,
)
_CENSORED = re.compile(
    r"0(\.0*)?|0:.*|f|false|n|no|alive|living|censor(ed)?"
    r"|no[ _](event|relapse|recurrence|progression)|disease[ _]?free"
    r"|lost([ _]to[ _]follow[ _-]?up)?|ltfu|withdr(ew|awn)([ _]consent)?",
    re.IGNORECASE,
)
# In a column of such a name, 1 and true may well mean that nothing happened.
_INVERTED_NAME = re.compile(
    r"cens|cnsr|cnsor|(^|[\W_])cns([\W_]|$)|alive|living|survived|(^|[\W_])(lost|ltfu|no)([\W_]|$)|free",
    re.IGNORECASE,
)
_CODE = re.compile(r"[\d.]+|t|f|true|false|y|n|yes|no", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(^|[\W_])(os|pfs|dfs|dss|rfs|efs|pfi|dfi|fu)([\W_]|$)|surv|time|follow|death|^aval$|^days$|^months$",
    re.IGNORECASE,
)
_EVENT_NAME = re.compile(
    r"event|stat(us)?$|dead|death|died|vital|cens|cnsr|^(os|pfs|dfs|dss|rfs|efs|pfi|dfi)$",
    re.IGNORECASE,
)
_FOLLOW_UP = re.compile(r"follow|last|contact|fu($|[\W_])|cens", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Event:
    """Read from the whole column, since a filter can leave one code whose meaning is then lost."""

    name: str
    values: list[str]
    labels: Sequence[str | None]  # of every sample in the dataset

    @classmethod
    def of(cls, dataset: Dataset, options: Options, journal: Journal) -> Event:
        name, values = _split(options.event or "", dataset)
        column = infer(_columns(dataset, options, [name], journal)[name], True)
        levels = column.levels or ()
        chosen = _usual_events(name, levels) if values is None else _named_events(column, values)
        if chosen is None:
            flags = _INVERTED_NAME.search(name) and any(map(_CODE.fullmatch, levels))
            why = (
                "its name says that it flags censoring"
                if flags
                else "which is the event is not clear"
            )
            likely = [x for x in levels if (_CENSORED if flags else _HAPPENED).fullmatch(x)]
            raise DataError(
                f"{name} has the values {examples(levels, 6)}, and {why}. Say which is the event: "
                f"--event {shlex.quote(name + '=' + (','.join(likely) or 'VALUE'))}"
            )
        for level in (x for x in levels if x not in chosen and not _CENSORED.fullmatch(x)):
            if near := [x for x in chosen if _is_misspelt(level, x)]:
                journal.warn(
                    f"In {name}, {level} ({(column.labels() == level).sum()}) is taken as "
                    f"censored, but is close to {near[0]}. If it is an event, correct it or add "
                    "it to "
                    "--event."
                )
        return cls(name, chosen, column.labels().tolist())

    @property
    def is_censored(self) -> Bools:
        return np.array([label is not None and label not in self.values for label in self.labels])

    def with_censored_times(self, dataset: Dataset, options: Options, journal: Journal) -> Dataset:
        """Fill the response's missing times from --time-if-censored, or warn if that is needed."""
        time = options.response[0]
        other = options.time_if_censored
        columns = _columns(dataset, options, [time, *filter(None, [other])], journal)
        censored = self.is_censored & dataset.matched
        lacking = censored & np.array([label is None for label in as_labels(columns[time])])
        if other is None:
            if 2 * lacking.sum() > censored.sum():
                count = (
                    "Every censored sample was"
                    if lacking.sum() == censored.sum()
                    else f"{lacking.sum():,} of the {censored.sum():,} censored samples were"
                )
                likely = [
                    x for x in dataset.table if _FOLLOW_UP.search(x) and x not in (time, self.name)
                ]
                journal.warn(
                    f"{count} dropped for lack of {time}, which biases the result. If their times "
                    "are in another column, pass --time-if-censored "
                    f"{shlex.quote(likely[0]) if likely else 'COL'}."
                )
            return dataset
        journal.note(f"{counted(lacking.sum(), 'censored sample')} without {time} take {other}.")
        journal.record(time_if_censored=other)
        times = np.where(lacking, *(np.array(as_labels(columns[x]), object) for x in (other, time)))
        return replace(dataset, replaced={time: pd.Series(times, dataset.table.index, name=time)})

    def times(self, time: Variable, study: Study, journal: Journal) -> SurvivalTimes:
        if time.is_categorical:
            raise DataError(f"--event needs times as the response, and {time.name} is not numbers.")
        if (negative := np.flatnonzero(time.values < 0)).size:
            shown = examples(study.samples[i] for i in negative.tolist())
            raise DataError(
                f"{time.name} is negative for {shown}. Correct it, or drop them with --where."
            )
        events = ~self.is_censored[study.rows]
        others = Counter(str(self.labels[row]) for row in study.rows[~events])
        if not events.any():
            raise DataError(
                f"{self.name} shows no event: every sample has {examples(others)}. If that is the "
                f"event, pass --event {shlex.quote(f'{self.name}={min(others)}')}"
            )
        listed = ", ".join(f"{label} ({count})" for label, count in others.most_common(8))
        listed = f": {listed}" if len(others) > 1 else ""
        journal.note(
            f"The event is {self.name} = {', '.join(self.values)}: "
            f"{counted(events.sum(), 'event')}, {others.total():,} censored{listed}."
        )
        if not others:
            journal.warn(
                "No sample is censored. If some lived on, check --event, --where and "
                "--time-if-censored."
            )
        if events.sum() < _FEW_EVENTS:
            journal.warn(f"With only {counted(events.sum(), 'event')}, little can be found.")
        journal.record(
            event={"column": self.name, "values": self.values, "events": int(events.sum())}
        )
        return SurvivalTimes(time.name, time.values, events=events, event_name=self.name)


def _columns(
    dataset: Dataset, options: Options, names: list[str], journal: Journal
) -> dict[str, pd.Series]:
    view = View(annotation=dataset.joined)
    n = len(dataset.source.samples)
    return find_columns(
        dataset, Features(dataset.source, view, n, options.resources, journal), names
    )[0]


def is_event(label: str, events: Sequence[str]) -> bool:
    """Tell whether a label of new samples means an event, given those that did in a fit."""
    if any(is_same_level(label, event) for event in events):
        return True
    # Another study may well write `dead` for 1, but a flag of censoring has its codes turned round.
    return all(map(_HAPPENED.fullmatch, events)) and bool(_HAPPENED.fullmatch(label))


def _is_misspelt(level: str, event: str) -> bool:
    a = level.casefold()
    b = event.casefold()
    is_near = sorted(a) == sorted(b) or difflib.SequenceMatcher(None, a, b).ratio() >= 0.75
    return is_near and len(b) > 3 and not re.search(r"\d|^(no[nt]?|un)", a)


def _split(text: str, dataset: Dataset) -> tuple[str, str | None]:
    """Return the column and any values in `COL[=VALUE[,VALUE]]`.

    A column's name may hold `=` itself.
    """
    places = [len(text), *(match.start() for match in re.finditer("=", text))]
    end = next((k for k in places if dataset.has_column(text[:k].strip())), min(places))
    return text[:end].strip(), text[end + 1 :].strip() if end < len(text) else None


def _named_events(event: Variable, values: str) -> list[str]:
    levels = event.levels or ()
    chosen = []
    for value in [values] if values in levels else map(str.strip, values.split(",")):
        matches = [level for level in levels if is_same_level(level, value)]
        if not matches:
            raise DataError(f"No sample has {event.name} = {value!r}. {suggestion(value, levels)}")
        chosen += matches
    return chosen


def _usual_events(name: str, levels: Sequence[str]) -> list[str] | None:
    """Return the levels that are events, or None if that is open to doubt."""
    if _INVERTED_NAME.search(name) and any(map(_CODE.fullmatch, levels)):
        return None
    if all(map(is_number, levels)) and sorted(map(float, levels)) == [1, 2]:  # as R codes them
        return [max(levels, key=float)]
    events = [level for level in levels if _HAPPENED.fullmatch(level)]
    censored = [level for level in levels if _CENSORED.fullmatch(level)]
    is_clear = len(events + censored) == len(levels) and len({x.casefold() for x in events}) < 2
    return events if is_clear else None


def hint_at_event(dataset: Dataset, time: Variable, journal: Journal) -> None:
    if time.is_categorical or time.values.min() < 0 or not _TIME_NAME.search(time.name):
        return
    for name in sorted(dataset.table, key=lambda name: name[:2].lower() != time.name[:2].lower()):
        if name != time.name and _EVENT_NAME.search(name):
            levels = sorted({label for label in as_labels(dataset.table[name]) if label})
            if 2 <= len(levels) <= 5 and _looks_like_events(levels):
                journal.warn(
                    f"{time.name} looks like a survival time, and {name} like its event. Censored "
                    f"samples are being treated as events. Pass --event {shlex.quote(name)}."
                )
                return


def _looks_like_events(levels: Sequence[str]) -> bool:
    words = [level for level in levels if not _CODE.fullmatch(level)]
    has_both = any(map(_HAPPENED.fullmatch, words)) and any(map(_CENSORED.fullmatch, words))
    return has_both or bool(_usual_events("", levels))
