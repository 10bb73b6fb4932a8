"""Reading sample sheets."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from eccf_cli.arrays import Texts
from eccf_cli.data.missing_words import is_certain
from eccf_cli.data.variables import is_missing, is_number
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File
from eccf_cli.inputs.formats import format_of
from eccf_cli.inputs.pedigrees import FAM_COLUMNS, tidy_pedigree
from eccf_cli.inputs.request import ReadOptions, is_id_word
from eccf_cli.inputs.sheets.cls import is_cls, read_cls
from eccf_cli.inputs.sheets.ids import loosest, match_starts
from eccf_cli.inputs.text.cells import tokenise
from eccf_cli.inputs.text.dialect import (
    SPACED_NUMBER,
    SPACES,
    THOUSANDS_SPACE,
    as_plain_text,
    decode,
    detect_decimal,
)
from eccf_cli.inputs.text.head import Head, find_header, is_row_of_headings
from eccf_cli.inputs.text.preambles import geo_samples
from eccf_cli.journal import Journal

_UNNAMED = re.compile(
    r"column1|unnamed: 0|\.\.\.1|x|index|level_0|__index_level_0__", re.IGNORECASE
)
_MARKS_IN_NUMBERS = ",−" + THOUSANDS_SPACE.strip("[]")  # A column without these needs no change.
_MOST_LOOSE_COLUMNS = 20
_DECIMAL = re.compile(r"-?\d*\.\d\d+")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells as text. `declared` says which columns are categorical, where the file does."""

    file: File
    table: pd.DataFrame
    declared: dict[str, bool] = field(default_factory=dict)
    has_ids: bool = True
    literal: frozenset[str] = frozenset()  # columns in which no word means missing
    options: ReadOptions = field(default_factory=ReadOptions)
    sep: str = "\t"
    header: tuple[str, ...] = ()  # As it was written, before names were made unique.

    @cached_property
    def row_numbers(self) -> str:
        """The column in which R or pandas numbered the rows, or empty text if there is none."""
        name, cells = next(iter(self.table.items()))
        if not _UNNAMED.fullmatch(name) or not cells.str.fullmatch(r"0|[1-9]\d{0,8}").all():
            return ""
        return name if cells.is_unique and cells.astype(int).max() <= 5 * len(cells) else ""

    def is_numbered_as(self, ids: Sequence[str]) -> bool:
        """Whether its row numbers are these ids exactly, as when samples are named 1, 2, 3."""
        return bool(self.row_numbers) and set(ids) == set(self.table[self.row_numbers])

    @cached_property
    def id_candidates(self) -> dict[str, list[str]]:
        """Columns that are distinct enough to be ids."""
        table = self.table
        # Numbers with decimals are measurements, unless the column's place or name says otherwise.
        measured = {
            name
            for name, cells in zip(table.columns[1:], table.head(20).to_numpy().T[1:], strict=True)
            if not is_id_word(name) and any(_DECIMAL.fullmatch(str(cell)) for cell in cells)
        }
        columns = {name: table[name].tolist() for name in table if name not in measured}
        columns.pop(self.row_numbers, None)
        candidates = {name: cells for name, cells in columns.items() if _could_be_ids(name, cells)}
        plink = {str(name).lstrip("#").upper(): name for name in table}
        for family, individual in (("FID", "IID"), ("ID_1", "ID_2")):
            if family in plink and individual in plink:
                candidates.pop(plink[family] if family == "FID" else "", None)
                joined = table[plink[family]] + "_" + table[plink[individual]]
                candidates[f"{family}_{individual}"] = joined.tolist()
        return candidates or dict(list(columns.items())[:1]) or {"": []}

    @cached_property
    def likely_ids(self) -> dict[str, list[str]]:
        """These columns are tried in other spellings: the first few, and those named like ids."""
        numbered = enumerate(self.id_candidates.items())
        return {
            name: ids for k, (name, ids) in numbered if k < _MOST_LOOSE_COLUMNS or is_id_word(name)
        }

    @cached_property
    def _spellings(self) -> list[set[str]]:
        """For each column of ids and for the header."""
        lists = [*self.id_candidates.values(), self.table.columns[1:]] if self.has_ids else []
        return [set(ids) - {""} for ids in lists]

    @cached_property
    def _loose_spellings(self) -> list[set[str]]:
        lists = [*self.likely_ids.values(), self.table.columns[1:]] if self.has_ids else []
        return [set(map(loosest, set(ids) - {""})) - {""} for ids in lists]

    def count_matches(self, ids: Sequence[str]) -> int:
        """By its best column or its header; loosely only if few match exactly."""
        exact = max((len(theirs.intersection(ids)) for theirs in self._spellings), default=0)
        if 2 * exact >= min(len(ids), len(self.table)):
            return exact
        ours = set(map(loosest, ids[:: max(1, len(ids) // 20_000)]))
        loose = max([exact, *(len(ours & theirs) for theirs in self._loose_spellings)])
        if not loose and self.has_ids:
            columns = (list(dict.fromkeys(cells)) for cells in self.likely_ids.values())
            loose = max(len(match_starts(ids[:2000], theirs, {})) for theirs in columns)
        return loose or int(self.is_numbered_as(ids))

    def transposed(self) -> Sheet:
        first = self.table.columns[0]
        rows = [[name, *self.table[name]] for name in self.table.columns[1:]]
        return replace(
            self, table=_frame([first, *self.table[first]], rows), declared={}, header=()
        )

    def with_header_as_row(self) -> Sheet:
        """For a sheet whose first line turns out to be a sample."""
        names = [f"column{k + 1}" for k in range(self.table.shape[1])]
        if self.sep in (SPACES, "\t") and len(names) > 2 and self._looks_like_plink():
            names = ["FID", "IID", *(f"PHENO{k + 1}" for k in range(len(names) - 2))]
        first = self.header or list(self.table.columns)
        return replace(
            self, table=_frame(names, [first, *self.table.to_numpy().tolist()]), header=()
        )

    def _looks_like_plink(self) -> bool:
        return (
            self.table.iloc[:, 1].is_unique
            and not self.table.iloc[:, 1].str.contains(r"^-?\d*\.\d+$").any()
        )

    @property
    def is_plink(self) -> bool:
        return bool({"IID", "#IID"} & {str(name).upper() for name in self.table.columns[:2]})

    def values(self, id_column: str | None) -> pd.DataFrame:
        """With the format's missing values blank, and decimal commas made points."""
        table = self.table
        if self.is_plink:
            table = tidy_pedigree(table, has_codes="PAT" in table)
        cleaned = {}
        for name, cells in zip(table, table.to_numpy(object).T.tolist(), strict=True):
            text = "\n".join(cells)
            if name != id_column and any(mark in text for mark in _MARKS_IN_NUMBERS):
                known = [t for t in dict.fromkeys(cells) if not (is_missing(t) or is_certain(t))]
                if change := self._with_points(known):
                    cleaned[name] = [change.get(t, t) for t in cells]
        table = table.astype(object)
        for name, cells in cleaned.items():
            table[name] = pd.Series(cells, table.index, dtype=object)
        return table

    def _with_points(self, cells: list[str]) -> dict[str, str]:
        spaced = {
            t: re.sub(THOUSANDS_SPACE, "", t) for t in cells if re.fullmatch(SPACED_NUMBER, t)
        }
        if spaced and all(re.fullmatch(r"[+−-]?\d+([.,]\d+)?", spaced.get(t, t)) for t in cells):
            closed = self._with_points([spaced.get(t, t) for t in cells])
            return {t: closed.get(spaced.get(t, t), spaced.get(t, t)) for t in cells}
        numeric = [text for text in cells if re.fullmatch(r"[+−-]?[\d.,]*\d([eE][+-]?\d+)?", text)]
        if 2 * len(numeric) <= len(cells) or not any("," in t or "−" in t for t in numeric):
            return {}
        try:
            mark = detect_decimal(numeric, self.sep, self.options, self.file.name).decimal
        except DataError:
            return {}  # they stay text, and are refused if they are ever used as numbers
        other = "." if mark == "," else ","
        grouped = rf"[+-]?\d{{1,3}}(\{other}\d{{3}})+(\{mark or '.'}\d*)?"
        plain = {t: t.replace(other, "") if re.fullmatch(grouped, t) else t for t in numeric}
        return {
            t: (p.replace(",", ".") if mark == "," else p).replace("−", "-")
            for t, p in plain.items()
        }


def read_sheet(file: File, options: ReadOptions, journal: Journal) -> Sheet:
    reader = format_of(file).reader
    original = file
    if not hasattr(reader, "sheet_as_text"):
        raise DataError(f"{file.name} is a matrix, not a sample sheet. Give it first, without -s.")
    file = reader.sheet_as_text(file, journal)
    head = _head(file, options if file is original else ReadOptions())
    for warning in head.warnings:
        journal.warn(warning)
    sheet = Sheet(original, pd.DataFrame(), options=options, sep=head.sep)
    lines = [line for line in head.lines if line.strip()]
    if lines[0].lower().startswith("!series_"):
        if (table := geo_samples(head)).empty:
            raise DataError(f"{file.name} is cut short: it has no !Sample lines.")
        return replace(sheet, table=table)
    if is_cls(lines):
        labels, are_classes = read_cls(lines, file.name, journal)
        table = _frame(["class"], [[label] for label in labels])
        return replace(sheet, table=table, has_ids=False, declared={"class": are_classes})

    header = find_header(head, may_be_absent=False)
    if is_row_of_headings(head, header):
        journal.note(
            f"{file.name} has headings above its columns' names, so the second row is the header."
        )
        header = find_header(head, header.body, may_be_absent=False)
    assert header.names is not None
    names = header.names
    body = header.body
    if file.name.endswith(".fam") and header.width == len(FAM_COLUMNS):
        names = FAM_COLUMNS
        body = body - 1
    with head.file.open() as stream:
        warnings: list[str] = []
        text = decode(stream.read()[head.offsets[body] :], file.name, warnings)
    for warning in warnings:
        journal.warn(warning)
    cells = tokenise(
        text.removeprefix("\ufeff"),
        head.sep,
        len(names),
        lambda line: f"{file.name}, line {body + line + 1}",
    )
    if not len(cells):
        raise DataError(f"{file.name} has a header and no rows.")
    table = _frame(names, cells.texts(np.arange(len(cells)), np.arange(len(names))))
    renamed = [new for old, new in zip(names, table, strict=True) if old and old != new]
    if renamed and not all(re.fullmatch(r"[-\d.]+(\.\d+)?", name) for name in renamed):
        journal.warn(
            f"{file.name} repeats a column name; the later ones become {examples(renamed)}."
        )
    if [name.lower().lstrip("#")[:3] for name in names[:3]] == ["chr", "sta", "end"]:
        # A phenotype BED names its rows in the fourth column, and has a column for each sample.
        table = table.iloc[:, 3:].drop(columns=["gid", "strand"], errors="ignore")
        names = list(table)
    if _has_type_row(table):
        table = table[1:].reset_index(drop=True)
    types, schemes = (_directive(head, word, list(table)) for word in ("#q2:types", "#q2:missing"))
    return replace(
        sheet,
        table=table,
        header=tuple(names),
        declared={
            k: x == "categorical" for k, x in types.items() if x in ("categorical", "numeric")
        },
        literal=frozenset(name for name, scheme in schemes.items() if scheme == "no-missing"),
    )


def _could_be_ids(name: str, cells: list[str]) -> bool:
    """Mostly distinct; or repeated, as a sample's id is in a sheet with a row for each lane."""
    distinct = set(cells)
    if 2 * len(distinct) > len(cells) - cells.count(""):
        return True
    distinct.discard("")
    return len(distinct) >= 6 and (is_id_word(name) or not any(map(is_number, distinct)))


def _has_type_row(table: pd.DataFrame) -> bool:
    """As the .sample files of BGEN have, under their header."""
    types = set(table.iloc[0])
    return table.columns[0].upper() == "ID_1" and table.iat[0, 0] == "0" and types <= set("0DCPB")


def _head(file: File, options: ReadOptions) -> Head:
    """The overrides are for the matrix first: a sheet uses them only if it needs them."""
    start = file.start()
    try:
        start.decode()
        is_utf8 = b"\0" not in start
    except UnicodeDecodeError as error:
        is_utf8 = error.start > len(start) - 4 and len(start) == 1 << 16
    wide = start[:2] in (b"\xff\xfe", b"\xfe\xff")
    file = as_plain_text(file, ReadOptions() if is_utf8 or wide else options)
    if options.separator:
        head = Head(file, options.separator)
        if options.separator != SPACES and all(len(head.rows[i]) > 1 for i in head.content()[1:]):
            return head
    return Head(file, None)


def _frame(names: Sequence[str], rows: Sequence[Sequence[str]] | Texts) -> pd.DataFrame:
    unique: dict[str, None] = {}
    for k, name in enumerate(names):
        name = name or f"column{k + 1}"
        unique[f"{name}.{k + 1}" if name in unique else name] = None
    return pd.DataFrame(rows, columns=list(unique), dtype=object)


def _directive(head: Head, word: str, names: list[str]) -> dict[str, str]:
    """What one of QIIME 2's lines, such as `#q2:types`, says of each column."""
    row = next((row for row in head.rows if row and row[0].lower() == word), [])
    return {name: text.lower() for name, text in zip(names, row, strict=False)}
