"""Contrasts such as `A - (B + C)/2`. They are parsed as sums of levels, and never run as code."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.names import is_baseline
from eccf_cli.errors import DataError, UsageError, suggestion


@dataclass(frozen=True)
class Contrast:
    name: str
    weights: dict[str, float]  # by level; empty for a number

    @property
    def pair(self) -> tuple[str, str] | None:
        """The level and its reference, if it compares just two."""
        ordered = sorted(self.weights, key=lambda level: -self.weights[level])
        return (ordered[0], ordered[1]) if len(ordered) == 2 else None


def baseline_of(levels: Sequence[str]) -> str:
    return next(filter(is_baseline, levels), levels[0])


def against(reference: str, levels: Sequence[str]) -> list[Contrast]:
    others = (level for level in levels if level != reference)
    return [Contrast(f"{level} vs {reference}", {level: 1, reference: -1}) for level in others]


def parsed(text: str, levels: Sequence[str], column: str) -> Contrast:
    parser = _Parser(text, levels, column)
    value = parser.sum()
    if parser.take("vs", "vs.", "versus"):  # As the table prints it.
        value = value - parser.sum()
    *weights, constant = value
    if parser.tokens:
        raise parser.refusal(f"{parser.tokens[0]!r} is out of place")
    if constant or not any(weights) or abs(sum(weights)) > 1e-9 * np.abs(weights).sum():
        raise parser.refusal("its levels' weights must add up to 0, and it can hold no lone number")
    contrast = Contrast(text.strip(), {k: x for k, x in zip(levels, weights, strict=True) if x})
    is_plain = contrast.pair and contrast.weights[contrast.pair[0]] == 1
    return Contrast(" vs ".join(contrast.pair or ()), contrast.weights) if is_plain else contrast


class _Parser:
    """A value is an array of each level's weight, and then a constant."""

    def __init__(self, text: str, levels: Sequence[str], column: str) -> None:
        self.text = text
        self.levels = list(levels)
        self.column = column
        # A level's name comes first, so it may hold spaces and signs. Quotes make sure of it.
        names = "|".join(map(re.escape, sorted(levels, key=len, reverse=True)))
        pattern = rf"""(?:{names})(?![\w.])|"[^"]*"|'[^']*'|[-+*/()]|[^-+*/()\s]+"""
        self.tokens: list[str] = re.findall(pattern, text)
        if len(self.tokens) > 500:
            raise self.refusal("it is too long")

    def refusal(self, cause: str) -> UsageError:
        return UsageError(
            f"--contrast {self.text!r} is not a contrast such as 'A - (B + C)/2': {cause}."
        )

    def take(self, *signs: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in signs else None

    def sum(self) -> Floats:
        value = self._product()
        while sign := self.take("+", "-"):
            value = value + (1 if sign == "+" else -1) * self._product()
        return value

    def _product(self) -> Floats:
        value = self._factor(is_number=self.tokens[1:2] == ["*"])
        while sign := self.take("*", "/"):
            other = self._factor(is_number=bool(value[:-1].any()))
            if sign == "*" and not value[:-1].any():
                value, other = other, value
            if other[:-1].any() or (sign == "/" and not other[-1]):
                raise self.refusal("levels can be multiplied or divided only by a number")
            value = value * other[-1] if sign == "*" else value / other[-1]
        return value

    def _factor(self, is_number: bool) -> Floats:
        """Parse a level, a number or a bracket. With `is_number`, digits are no level's name."""
        if sign := self.take("+", "-"):
            return (1 if sign == "+" else -1) * self._factor(is_number)
        if self.take("("):
            value = self.sum()
            if not self.take(")"):
                raise self.refusal("a bracket is not closed")
            return value
        if not self.tokens or self.tokens[0] in ("*", "/", ")"):
            raise self.refusal("a level is missing")
        token = self.tokens.pop(0)
        value = np.zeros(len(self.levels) + 1)
        name = token[1:-1] if token[0] == token[-1] in "'\"" and token not in self.levels else token
        if re.fullmatch(r"\d+\.?\d*|\.\d+", token) and (is_number or name not in self.levels):
            value[-1] = float(token)
        elif name in self.levels:
            value[self.levels.index(name)] = 1
        else:
            raise DataError(f"{self.column} has no level {name!r}. {suggestion(name, self.levels)}")
        return value
