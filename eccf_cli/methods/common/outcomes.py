"""The options that shape a response: `--order` and `--pool`, and hints at them."""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from eccf_cli.data.selection import Names, split_names
from eccf_cli.data.variables import Variable, is_number
from eccf_cli.errors import DataError, UsageError, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.stats.responses.ordered import OrderedLevels

_ROMAN = {"0": 0, "I": 1, "II": 2, "III": 3, "IV": 4, "V": 5}
_STAGE = re.compile(r"(?:stage|grade)?[ _]?(0|IV|V|I{1,3})([A-C]\d?)?", re.IGNORECASE)
_STEP = re.compile(r"(?:stage|grade|g|dose|day|week|month)[ _]?(\d+\.?\d*)", re.IGNORECASE)
_DOSE = re.compile(r"(\d+\.?\d*)[ _]?([pnuµμm]?)(g(?:/\w+)?|M|mol(?:/l)?|Gy|h|hr?s?|d|days?|%)")
_SCALES = (
    ("none", "low", "mid", "medium", "intermediate", "high"),
    ("none", "normal", "healthy", "mild", "moderate", "severe", "critical"),
    ("well diff", "moderately diff", "intermediate", "poorly diff"),
)


def ordered_levels(variable: Variable, order: Sequence[str]) -> Variable:
    levels = variable.levels or ()
    places = {}
    if len(set(order)) < len(order):
        raise UsageError(f"--order names a level twice: {examples(order, 10)}.")
    for level in levels:
        same = [k for k, text in enumerate(order) if text == level]
        same = same or [k for k, text in enumerate(order) if is_same_level(level, text)]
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
        matches = {level: match for level in levels if (match := pattern.fullmatch(level))}
        return matches if len(matches) == len(levels) else {}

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
    """Join levels, as texts such as `T=CD4,CD8` say."""
    levels = variable.levels or ()
    renamed: dict[str, str] = {}
    for text in pools:
        name, _, members = (part.strip() for part in text.partition("="))
        if not name or not members:
            raise UsageError(f"--pool takes NAME=LEVEL[,LEVEL], not {text!r}.")
        for level in _levels_matching(split_names(members, levels), variable):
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


def _levels_matching(patterns: Sequence[str], variable: Variable) -> Iterator[str]:
    """Give the level that each pattern names, or else all that it matches as a glob."""
    levels = variable.levels or ()
    for pattern in patterns:
        matches = [pattern] if pattern in levels else [*filter(Names((pattern,)).matching, levels)]
        if not matches:
            hint = suggestion(pattern, levels)
            raise DataError(f"{variable.name} has no level {pattern!r}. {hint}")
        yield from matches


def is_same_level(level: str, value: str) -> bool:
    if is_number(level) and is_number(value):
        return float(level) == float(value)
    return level.casefold() == value.casefold()
