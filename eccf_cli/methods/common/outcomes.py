"""The options that shape a response: `--event`, `--order` and `--pool`, and hints at them."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import split_names
from eccf_cli.data.variables import Variable, as_labels, is_number
from eccf_cli.errors import DataError, UsageError, counted, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.stats.responses.ordered import OrderedLevels
from eccf_cli.stats.responses.survival import SurvivalTimes

_FEW_EVENTS = 10
_HAPPENED = re.compile(
    r"1(\.0*)?|1:.*|t|true|y|yes|dead|deceased|died|death|event|relapsed?|recurred|recurrence"
    r"|progress(ed|ion)|recurred/progressed",
    re.IGNORECASE,
)
_CENSORED = re.compile(
    r"0(\.0*)?|0:.*|f|false|n|no|alive|living|censor(ed)?"
    r"|no[ _](event|relapse|recurrence|progression)|disease[ _]?free",
    re.IGNORECASE,
)
# In a column of such a name, 1 and true may well mean that nothing happened.
_INVERTED_NAME = re.compile(r"cens|alive|living|survived", re.IGNORECASE)
_CODE = re.compile(r"[\d.]+|t|f|true|false|y|n|yes|no", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(^|[\W_])(os|pfs|dfs|dss|rfs|efs|pfi|dfi|fu)([\W_]|$)|surv|time|follow|death", re.IGNORECASE
)
_EVENT_NAME = re.compile(
    r"event|stat(us)?$|dead|death|died|vital|cens|^(os|pfs|dfs|dss|rfs|efs|pfi|dfi)$", re.IGNORECASE
)
_ROMAN = {"0": 0, "I": 1, "II": 2, "III": 3, "IV": 4, "V": 5}
_STAGE = re.compile(r"(?:stage|grade)?[ _]?(0|IV|V|I{1,3})([A-C]\d?)?", re.IGNORECASE)
_STEP = re.compile(r"(?:stage|grade|g|dose|day|week|month)[ _]?(\d+\.?\d*)", re.IGNORECASE)
_DOSE = re.compile(r"(\d+\.?\d*)[ _]?([pnuµμm]?)(g(?:/\w+)?|M|mol(?:/l)?|Gy|h|hr?s?|d|days?|%)")
_SCALES = (
    ("none", "low", "mid", "medium", "intermediate", "high"),
    ("none", "normal", "healthy", "mild", "moderate", "severe", "critical"),
    ("well diff", "moderately diff", "intermediate", "poorly diff"),
)


def split_event(text: str, dataset: Dataset) -> tuple[str, str | None]:
    """The column and any values in `COL[=VALUE[,VALUE]]`. A column's name may hold `=` itself."""
    places = [len(text), *(match.start() for match in re.finditer("=", text))]
    end = next((k for k in places if dataset.has_column(text[:k].strip())), min(places))
    return text[:end].strip(), text[end + 1 :].strip() if end < len(text) else None


def survival_times(
    time: Variable, event: Variable, values: str | None, samples: Sequence[str], journal: Journal
) -> SurvivalTimes:
    if time.is_categorical:
        raise DataError(f"--event needs times as the response, and {time.name} is not numbers.")
    if (negative := np.flatnonzero(time.values < 0)).size:
        shown = examples(samples[i] for i in negative.tolist())
        raise DataError(
            f"{time.name} is negative for {shown}. Correct it, or drop them with --where."
        )
    levels = event.levels or ()
    chosen = (
        _named_events(event, values) if values is not None else _usual_events(event.name, levels)
    )
    if chosen is None:
        raise DataError(
            f"{event.name} has the values {examples(levels, 6)}, and which is the event is not "
            f"clear. Say it: --event {shlex.quote(f'{event.name}=VALUE')}"
        )
    events = np.isin(event.labels(), chosen)
    if not events.any():
        raise DataError(
            f"{event.name} shows no event: every sample has {examples(levels)}. If that is the "
            f"event, pass --event {shlex.quote(f'{event.name}={levels[0]}')}"
        )
    journal.note(
        f"The event is {event.name} = {', '.join(chosen)}: {counted(events.sum(), 'event')}, "
        f"{(~events).sum():,} censored."
    )
    if events.sum() < _FEW_EVENTS:
        journal.warn(f"With only {counted(events.sum(), 'event')}, little can be found.")
    journal.record(event={"column": event.name, "values": chosen, "events": int(events.sum())})
    return SurvivalTimes(time.name, time.values, events=events, event_name=event.name)


def _named_events(event: Variable, values: str) -> list[str]:
    levels, chosen = event.levels or (), []
    for value in [values] if values in levels else map(str.strip, values.split(",")):
        found = [level for level in levels if _is_same(level, value)]
        if not found:
            raise DataError(f"No sample has {event.name} = {value!r}. {suggestion(value, levels)}")
        chosen += found
    return chosen


def _is_same(level: str, value: str) -> bool:
    if is_number(level) and is_number(value):
        return float(level) == float(value)
    return level.casefold() == value.casefold()


def _usual_events(name: str, levels: Sequence[str]) -> list[str] | None:
    """The levels that are events, or None if that is open to doubt."""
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
            if len(levels) == 2 and _usual_events("", levels):
                journal.warn(
                    f"{time.name} looks like a survival time, and {name} like its event. Censored "
                    f"samples are being treated as events. Pass --event {shlex.quote(name)}."
                )
                return


def ordered_levels(variable: Variable, order: Sequence[str]) -> Variable:
    levels, places = variable.levels or (), {}
    if len(set(order)) < len(order):
        raise UsageError(f"--order names a level twice: {examples(order, 10)}.")
    for level in levels:
        same = [k for k, text in enumerate(order) if text == level]
        same = same or [k for k, text in enumerate(order) if _is_same(level, text)]
        if not same:
            raise DataError(
                f"{variable.name} has the level {level!r}, which --order lacks. Add it, or drop it "
                f"with --where {shlex.quote(f'{variable.name}!={level}')}"
            )
        places[level] = float(same[0])
    codes = np.array([places[level] for level in levels])[variable.codes]
    return OrderedLevels(variable.name, codes, tuple(order)).take(slice(None))


def hint_at_order(variable: Variable, journal: Journal) -> None:
    levels = variable.levels or ()
    if 3 <= len(levels) <= 15 and (order := _natural_order(levels)):
        journal.note(
            f"The levels of {variable.name} look ordered. To favour trends, pass --order "
            f"{shlex.quote(','.join(order))}"
        )


def _natural_order(levels: Sequence[str]) -> list[str] | None:
    def matches(pattern: re.Pattern[str]) -> dict[str, re.Match[str]]:
        found = {level: match for level in levels if (match := pattern.fullmatch(level))}
        return found if len(found) == len(levels) else {}

    if not all(map(is_number, levels)) and (stages := matches(_STAGE)):
        return sorted(levels, key=lambda x: (_ROMAN[stages[x][1].upper()], stages[x][2] or ""))
    if (steps := matches(_STEP)) and not levels[0].startswith("g"):  # g1, g2 are mere groups
        return sorted(levels, key=lambda level: float(steps[level][1]))
    if doses := matches(_DOSE):
        power = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0}
        return sorted(levels, key=lambda x: float(doses[x][1]) * 10.0 ** power[doses[x][2]])
    for scale in _SCALES:
        if all(level.casefold() in scale for level in levels):
            return sorted(levels, key=lambda level: scale.index(level.casefold()))
    return None


def pooled(variable: Variable, pools: Sequence[str], journal: Journal) -> Variable:
    """With levels joined, by texts such as `T=CD4,CD8`."""
    levels = variable.levels or ()
    renamed: dict[str, str] = {}
    for text in pools:
        name, _, members = (part.strip() for part in text.partition("="))
        if not name or not members:
            raise UsageError(f"--pool takes NAME=LEVEL[,LEVEL], not {text!r}.")
        for level in split_names(members, levels):
            if level not in levels:
                raise DataError(
                    f"{variable.name} has no level {level!r}. {suggestion(level, levels)}"
                )
            if renamed.setdefault(level, name) != name:
                raise UsageError(f"--pool puts {level!r} in both {renamed[level]!r} and {name!r}.")
    names = [renamed.get(level, level) for level in levels]
    order = sorted(set(names), key=lambda name: (float(name) if is_number(name) else np.inf, name))
    codes = np.array([order.index(name) for name in names], float)
    joined = Variable(variable.name, codes[variable.codes], tuple(order))
    if joined.is_constant:
        raise UsageError("--pool joins all the levels, so nothing is left to compare.")
    journal.note(f"After --pool, {joined.name} is {joined.describe()}.")
    journal.record(pool=list(pools))
    return joined
