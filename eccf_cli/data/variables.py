"""A column about the samples, and the rule that decides its type."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats, Ints, Rows, Texts
from eccf_cli.errors import DataError, counted

MOST_LEVELS = 1000
_MOST_CODED_LEVELS = 30

MISSING_WORDS = frozenset({"", ".", "na", "nan", "-nan", "n/a", "#n/a", "null", "<na>"})
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.ASCII)


@dataclass(frozen=True, eq=False)
class Variable:
    """Continuous values, or indices into `levels`. NaN is missing."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None

    is_ordered: ClassVar[bool] = False  # whether the order of the levels means something

    @property
    def is_categorical(self) -> bool:
        return self.levels is not None

    @property
    def codes(self) -> Ints:
        return self.values.astype(np.int64)

    @property
    def keys(self) -> Floats:
        """Equal for two samples if, and only if, all that this says of them is."""
        return self.values

    @property
    def is_constant(self) -> bool:
        return bool(self.values.min() == self.values.max())

    def take(self, rows: Rows) -> Variable:
        """Keep some of the samples, and drop the levels that none of them has."""
        values = self.values[rows]
        if self.levels is None:
            return replace(self, values=values)
        used, codes = np.unique(values, return_inverse=True)
        levels = tuple(self.levels[int(code)] for code in used if not np.isnan(code))
        return replace(self, values=np.where(np.isnan(values), np.nan, codes), levels=levels)

    def within(self, strata: Variable | None) -> Variable:
        """Return the variable as it is compared where samples trade places only within strata."""
        return self

    def labels(self) -> Column:
        """Return the values as a user knows them."""
        if self.levels is None:
            return self.values
        return np.array([*self.levels, None], object)[
            np.nan_to_num(self.values, nan=-1).astype(int)
        ]

    def describe(self) -> str:
        if self.levels is None:
            return f"continuous, from {np.nanmin(self.values):.6g} to {np.nanmax(self.values):.6g}"
        sizes = np.bincount(self.values[~np.isnan(self.values)].astype(int))
        shown = [f"{level} ({size})" for level, size in zip(self.levels[:10], sizes, strict=False)]
        more = ", …" if len(self.levels) > 10 else ""
        kind = "ordered" if self.is_ordered else "categorical"
        return f"{kind} with {counted(len(self.levels), 'level')}: {', '.join(shown)}{more}"


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


class KeptWord(str):
    """Text that would mean a missing value, had `--not-missing` not named it."""

    def strip(self, characters: str | None = None) -> str:
        return self


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING_WORDS and not isinstance(text, KeptWord)


def number_text(value: float) -> str:
    """Return `3` for 3.0, and otherwise the shortest text that reads back the same."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))


def from_labels(name: str, labels: Iterable[str | None]) -> Variable:
    labels = list(labels)
    present = {label for label in labels if label is not None}
    numeric = all(map(is_number, present))
    levels = sorted(present, key=lambda level: (float(level) if numeric else 0, level))
    code: dict[str | None, float] = {level: float(i) for i, level in enumerate(levels)}
    return Variable(name, np.array([code.get(label, np.nan) for label in labels]), tuple(levels))


def from_numbers(name: str, values: Floats) -> Variable:
    """Return the numbers as levels."""
    distinct, codes = np.unique(values, return_inverse=True)
    levels = tuple(number_text(value) for value in distinct[~np.isnan(distinct)].tolist())
    return Variable(name, np.where(np.isnan(values), np.nan, codes), levels)


def looks_coded(values: Floats) -> bool:
    """Tell whether there are two values, or at most 30 whole numbers that each occur thrice."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    whole = bool((distinct == np.rint(distinct)).all())
    return distinct.size == 2 or (
        distinct.size <= _MOST_CODED_LEVELS and whole and bool((counts >= 3).all())
    )


def are_labels(cells: Sequence[str | None]) -> bool:
    """Tell whether text that reads as numbers must be labels, as clusters 1.1 and 1.10 must."""
    distinct = {cell for cell in cells if cell}
    dotted = [cell for cell in distinct if re.fullmatch(r"\d+\.[1-9]\d*", cell)]
    return len(set(map(float, dotted))) < len(dotted) and 2 * len(distinct) <= len(cells)


def infer(column: pd.Series, categorical: bool | None = None, origin: str = "") -> Variable:
    """Infer a column's type, unless `categorical` gives it. An infinite value is missing."""
    name = str(column.name)
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        values = np.where(np.isinf(values), np.nan, values)
        coded = looks_coded(values) if categorical is None else categorical
        return from_numbers(name, values) if coded else Variable(name, values)

    labels = as_labels(column)
    if categorical or (categorical is None and isinstance(column.dtype, pd.CategoricalDtype)):
        return from_labels(name, labels)
    number = {text: float(text) for text in set(labels) if text is not None and is_number(text)}
    values = np.array([number.get(label, np.nan) for label in labels])  # type: ignore[arg-type]
    words = [i for i, label in enumerate(labels) if label is not None and label not in number]
    if not words:
        if categorical is None and are_labels(labels):
            return from_labels(name, labels)
        typed = infer(pd.Series(values, name=name), categorical)
        # Codes such as 007 and 7 stay apart, while 1 and 1.0 are the same level.
        padded = any(re.fullmatch(r"0\d+|\d+\.\d*[1-9]0+", text) for text in number)
        return from_labels(name, labels) if typed.is_categorical and padded else typed
    mostly_numbers = np.isfinite(values).sum() > len(words) and len(number) > 5
    if categorical is False or (mostly_numbers and not looks_coded(values)):
        raise DataError(
            f"{origin}column {name!r} holds numbers, but sample {str(column.index[words[0]])!r} "
            f"has {labels[words[0]]!r}. Correct it, write NA if it is missing, or pass "
            f"--categorical {name} if these are labels."
        )
    return from_labels(name, labels)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell)
    return cell.strip() if isinstance(cell, str) else str(cell).strip()


def as_labels(column: pd.Series) -> list[str | None]:
    """Return trimmed text, with None for missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [*as_labels(column.cat.categories.to_series()), None]
        return [labels[code] for code in column.cat.codes.tolist()]
    texts = (
        "" if absent else _as_text(cell)
        for cell, absent in zip(column.tolist(), column.isna().tolist(), strict=True)
    )
    return [None if is_missing(text) else text for text in texts]


def joint_codes(variables: Sequence[Variable]) -> Ints:
    """Return a code from 0 for each distinct combination of values."""
    codes: Ints = np.zeros(variables[0].values.size, np.int64)
    for variable in variables:
        is_coded = variable.is_categorical and not np.isnan(variable.values).any()
        inner = variable.codes if is_coded else np.unique(variable.keys, return_inverse=True)[1]
        codes = renumbered(codes * (inner.max() + 1) + inner)
    return codes


def renumbered(codes: Ints) -> Ints:
    """Number the codes afresh, in order and with none skipped.

    Counting small ones beats sorting.
    """
    if codes.max() > codes.size:
        return np.unique(codes, return_inverse=True)[1]
    return ((np.bincount(codes) > 0).cumsum() - 1)[codes]


def crossed(variables: Sequence[Variable]) -> Variable:
    """Return categorical variables as one, whose levels are their combinations."""
    if len(variables) == 1:
        return variables[0]
    codes = joint_codes(variables)
    firsts = np.unique(codes, return_index=True)[1]
    parts = zip(*(variable.labels()[firsts] for variable in variables), strict=True)
    name = ":".join(variable.name for variable in variables)
    return Variable(name, codes.astype(float), tuple(":".join(part) for part in parts))


def sliced(variable: Variable, slices: int) -> Variable:
    """Cut a number into L slices, ⌊(r − 1)·L/n⌋ for minimum rank r, so that ties stay together."""
    if variable.is_categorical:
        return variable
    below = np.searchsorted(np.sort(variable.values), variable.values)
    used, codes = np.unique(below * slices // below.size, return_inverse=True)
    return Variable(variable.name, codes.astype(float), tuple(f"slice {k + 1}" for k in used))


def centred_ranks(values: Floats) -> Floats:
    """Return mid-ranks less their mean, and 0 for a missing value.

    Zeros are counted, not sorted.
    """
    ranks = np.zeros(values.size)
    known = ~np.isnan(values)
    others = np.flatnonzero(known & (values != 0))
    zeros = values == 0
    with_zero = np.append(values[others], 0)
    _, codes, counts = np.unique(with_zero, return_inverse=True, return_counts=True)
    counts[codes[-1]] = zeros.sum()
    middles = counts.cumsum() - counts / 2 - known.sum() / 2
    ranks[others] = middles[codes[:-1]]
    ranks[zeros] = middles[codes[-1]]
    return ranks


def indicators(variable: Variable) -> Floats:
    return (variable.values[:, None] == np.arange(len(variable.levels or ()))).astype(float)


def coordinates(variable: Variable, scale: bool) -> Floats:
    """Return samples × columns, centred: the values, or an indicator a level.

    With `scale`, the variances of the columns add up to 1.
    """
    columns = indicators(variable) if variable.is_categorical else variable.values[:, None]
    columns = columns - columns.mean(axis=0)
    if not scale or variable.is_constant:
        return columns
    columns /= np.abs(columns).max()
    return columns / np.sqrt((columns**2).sum() / (len(columns) - 1))


def embed(variables: Sequence[Variable], scale: bool) -> Floats:
    return np.hstack([coordinates(variable, scale) for variable in variables])


def check_levels(names: Texts, n_levels: Ints) -> None:
    if n_levels.max() > MOST_LEVELS:
        name = names[n_levels.argmax()]
        raise DataError(
            f"The categorical feature {name!r} has {n_levels.max():,} levels, and the limit is "
            f"{MOST_LEVELS:,}. Leave it out with --exclude, or pass --continuous if it is numbers."
        )
