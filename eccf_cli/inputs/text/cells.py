"""Cutting lines into cells and cells into numbers, at the same speed for tall and wide tables."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eccf_cli import formula_guard
from eccf_cli.arrays import Bools, Floats, Ints, Texts
from eccf_cli.data.missing_words import CERTAIN
from eccf_cli.data.variables import MISSING_WORDS, is_number
from eccf_cli.errors import DataError, counted
from eccf_cli.inputs.text.dialect import (
    MOST_FIELD_BYTES,
    SPACED_NUMBER,
    SPACES,
    THOUSANDS_SPACE,
    Dialect,
    filled,
    records,
)

_USUAL_MISSING = pa.array(["", "NA", ".", "N/A", "#N/A", "null", "NULL", "na"], pa.large_string())
_ALL_MISSING = pa.array(sorted(MISSING_WORDS | CERTAIN), pa.large_string())
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)$"

# Given the index of a line within its chunk, says where that is: "counts.tsv, line 7".
Locator = Callable[[int], str]


@dataclass(frozen=True)
class Cells:
    """Rows × width of text, stored row after row. `lines` are the rows' indices in the chunk."""

    flat: pa.Array
    width: int
    lines: Ints

    @classmethod
    def of(cls, rows: Sequence[Sequence[str]], width: int, lines: Sequence[int] = ()) -> Cells:
        flat = pa.array([text for row in rows for text in row[:width]], pa.large_string())
        return cls(flat, width, np.array(lines or range(len(rows)), np.int64))

    def __len__(self) -> int:
        return self.lines.size

    def pick(self, rows: Ints, columns: Ints) -> pa.Array:
        return self.flat.take((rows[:, None] * self.width + columns).ravel())

    def texts(self, rows: Ints, columns: Ints) -> Texts:
        picked = pc.utf8_trim_whitespace(self.pick(rows, columns))
        return picked.to_numpy(zero_copy_only=False).reshape(rows.size, columns.size)

    def column(self, column: int) -> Texts:
        return self.texts(np.arange(len(self)), np.array([column]))[:, 0]

    def take(self, rows: Bools) -> Cells:
        if rows.all():
            return self
        kept = np.flatnonzero(rows)
        return Cells(self.pick(kept, np.arange(self.width)), self.width, self.lines[kept])

    def numbers(self, columns: Ints, dialect: Dialect) -> tuple[Floats, Bools | None]:
        """Rows × columns of values; and which cells hold text instead, or None if none does."""
        shape = (len(self), columns.size)
        values, words = to_numbers(self.pick(np.arange(len(self)), columns), dialect)
        if codes := [float(word) for word in dialect.missing if is_number(word)]:
            values[np.isin(values, codes)] = np.nan  # However they are written: 0, 0.0 or 0.00.
        return values.reshape(shape), None if words is None else words.reshape(shape)


def tokenise(text: str, sep: str, width: int, locate: Locator) -> Cells:
    """Every row that is not blank or a comment. A row of another width is an error."""
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0"))
        raise DataError(f"{locate(line)} has binary data in it. The file is damaged.")
    cells = _split_plainly(text, sep, width)
    if cells is None:
        cells = _split_carefully(text, sep, width, locate)
    if sep == "," and "'" in text:
        cells = replace(cells, flat=formula_guard.removed(cells.flat))
    return cells


def _split_plainly(text: str, sep: str, width: int) -> Cells | None:
    """The usual case: every line has the same fields, and no quote hides a separator."""
    lines = pc.split_pattern(pa.array([text.removesuffix("\n")], pa.large_string()), "\n").flatten()
    lines = pc.ascii_rtrim(lines, "\r")
    if "\r" in text and pc.any(pc.match_substring(lines, "\r")).as_py():
        return None
    if sep == SPACES:
        rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, sep)
    lengths = pc.list_value_length(rows).to_numpy()
    if lengths.min() != lengths.max() or lengths[0] < width:
        return None
    flat = rows.flatten()
    if len(text) > MOST_FIELD_BYTES and pc.max(pc.binary_length(flat)).as_py() > MOST_FIELD_BYTES:
        return None
    if '"' in text:
        quoted = pc.starts_with(pc.ascii_ltrim(flat, " "), '"')
        inside = flat.filter(quoted)
        if len(inside) and not pc.all(pc.match_substring_regex(inside, '^"[^"]*"$')).as_py():
            return None
        flat = pc.replace_with_mask(flat, quoted, pc.ascii_trim(inside, '"'))
    cells = Cells(flat, int(lengths[0]), np.arange(len(lines)))
    everything = np.arange(len(cells))
    if any(not first or first[0] in "#!" for first in cells.column(0)):
        return None
    if cells.width == width:
        return cells
    if pc.max(pc.binary_length(cells.pick(everything, np.arange(width, cells.width)))).as_py():
        return None
    return Cells(cells.pick(everything, np.arange(width)), width, cells.lines)


def _split_carefully(text: str, sep: str, width: int, locate: Locator) -> Cells:
    rows = []
    lines = []
    index = -1
    try:
        for index, fields in records(io.StringIO(text, newline=None), sep):
            length = filled(fields)
            if not length or _is_remark(fields, width):
                continue
            if len(fields) < width or length > width:
                count = len(fields) if len(fields) < width else length
                cause = "The file may be cut short" if count < width else "Check --sep and quotes"
                raise DataError(
                    f"{locate(index)} has {counted(count, 'field')} where {width:,} are "
                    f"expected. {cause}."
                )
            rows.append(fields)
            lines.append(index)
    except csv.Error as error:
        raise DataError(
            f"{locate(index + 1)} has a field over the limit of 1 MB. Check --sep, and look for a "
            "quote that is never closed."
        ) from error
    return Cells.of(rows, width, lines)


def _is_remark(fields: list[str], width: int) -> bool:
    """A line that starts like a comment is data only if it is a full row with numbers."""
    if not fields[0].startswith(("#", "!")):
        return False
    return len(fields) < width or not any(re.match(r"[+-]?[.,]?\d", text) for text in fields[1:])


def to_numbers(cells: pa.Array, dialect: Dialect) -> tuple[Floats, Bools | None]:
    """Each step does more cleaning than the last, and is taken only if that one fails."""
    if dialect.missing:
        cells = _blanked(pc.utf8_lower(cells), pa.array(dialect.missing, pa.large_string()))
    if dialect.decimal == ".":
        for step in (lambda: cells, lambda: _blanked(cells, _USUAL_MISSING)):
            try:
                return _as_floats(step()), None
            except pa.ArrowInvalid:
                pass
    cells = _blanked(pc.utf8_lower(pc.utf8_trim_whitespace(cells)), _ALL_MISSING)
    cells = pc.replace_substring(cells, "−", "-")
    if pc.any(spaced := pc.match_substring_regex(cells, f"^{SPACED_NUMBER}$")).as_py():
        cells = pc.if_else(spaced, pc.replace_substring_regex(cells, THOUSANDS_SPACE, ""), cells)
    other = "." if dialect.decimal == "," else ","
    if dialect.grouped:
        pattern = rf"^[+-]?\d{{1,3}}(\{other}\d{{3}})+(\{dialect.decimal}\d*)?$"
        ungrouped = pc.replace_substring(cells, other, "")
        cells = pc.if_else(pc.match_substring_regex(cells, pattern), ungrouped, cells)
    if dialect.decimal == ",":
        cells = pc.replace_substring(cells, ".", "?")  # so that 1.234 cannot pass for a number
    if dialect.decimal != ".":
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return _as_floats(cells), None
    except pa.ArrowInvalid:
        words = pc.invert(pc.match_substring_regex(cells, _NUMBER)).fill_null(False)
        return _as_floats(pc.if_else(words, None, cells)), words.to_numpy(zero_copy_only=False)


def _blanked(cells: pa.Array, missing: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(cells, missing), None, cells)


def _as_floats(cells: pa.Array) -> Floats:
    # A cast does not stop at its first failure, and failures are slow: try a few cells first.
    for size in (256, 8192):
        cells[:size].cast(pa.float64())
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def not_a_number(place: str, column: str, text: str, dialect: Dialect) -> DataError:
    remedy = "Correct it, or write NA for a missing value, or name the word with --na."
    if re.fullmatch(r"[+-]?[\d.,]*\d", text) and re.search("[.,]", text):
        remedy = f"The decimal mark was taken to be {dialect.decimal or '.'!r}; --decimal sets it."
    return DataError(f"{place}, column {column!r}: {text[:60]!r} is not a number. {remedy}")
