"""Reading sample sheets."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from eccf_cli.data.variables import is_missing
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File
from eccf_cli.inputs.formats import format_of
from eccf_cli.inputs.formats.plink import FAM_COLUMNS, tidy_pedigree
from eccf_cli.inputs.request import ReadOptions, is_id_word
from eccf_cli.inputs.sheets.ids import loosest
from eccf_cli.inputs.text.cells import tokenise
from eccf_cli.inputs.text.dialect import SPACES, as_plain_text, decode, detect_decimal
from eccf_cli.inputs.text.head import Head, find_header
from eccf_cli.inputs.text.preambles import geo_samples
from eccf_cli.journal import Journal

# How clinical tables and the MIxS standard say that a value is not there.
_ABSENT = re.compile(
    r"\[(not available|not applicable|not evaluated|unknown|discrepancy|pending|completed)\]"
    r"|not (applicable|collected|provided)|missing: .*|'--",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells as text. `declared` says which columns are categorical, where the file does."""

    file: File
    table: pd.DataFrame
    declared: dict[str, bool] = field(default_factory=dict)
    has_ids: bool = True
    options: ReadOptions = field(default_factory=ReadOptions)
    sep: str = "\t"

    @cached_property
    def id_candidates(self) -> dict[str, list[str]]:
        """Columns that are distinct enough to be ids."""
        table = self.table
        # Numbers with decimals are measurements, unless the column's place or name says otherwise.
        measured = {
            n
            for n in table.columns[1:]
            if not is_id_word(n) and table[n][:20].str.fullmatch(r"-?\d*\.\d\d+").any()
        }
        columns = {name: table[name].tolist() for name in table if name not in measured}
        candidates = {n: c for n, c in columns.items() if 2 * len(set(c)) > sum(map(bool, c))}
        plink = {str(name).lstrip("#").upper(): name for name in table}
        if "FID" in plink and "IID" in plink:
            candidates.pop(plink["FID"], None)
            candidates["FID_IID"] = (table[plink["FID"]] + "_" + table[plink["IID"]]).tolist()
        return candidates or dict(list(columns.items())[:1])

    @cached_property
    def _spellings(self) -> list[set[str]]:
        """For each column of ids and for the header."""
        lists = [*self.id_candidates.values(), self.table.columns[1:]] if self.has_ids else []
        return [set(ids) - {""} for ids in lists]

    @cached_property
    def _loose_spellings(self) -> list[set[str]]:
        return [set(map(loosest, ids)) - {""} for ids in self._spellings]

    def count_matches(self, ids: Sequence[str]) -> int:
        """By its best column or its header; loosely only if few match exactly."""
        exact = max((len(theirs.intersection(ids)) for theirs in self._spellings), default=0)
        if 2 * exact >= min(len(ids), len(self.table)):
            return exact
        ours = set(map(loosest, ids[:: max(1, len(ids) // 20_000)]))
        return max([exact, *(len(ours & theirs) for theirs in self._loose_spellings)])

    def transposed(self) -> Sheet:
        first = self.table.columns[0]
        rows = [[name, *self.table[name]] for name in self.table.columns[1:]]
        return replace(self, table=_frame([first, *self.table[first]], rows), declared={})

    def with_header_as_row(self) -> Sheet:
        """For a sheet whose first line turns out to be a sample."""
        names = [f"column{k + 1}" for k in range(self.table.shape[1])]
        if self.sep in (SPACES, "\t") and len(names) > 2 and self._is_plink():
            names = ["FID", "IID", *(f"PHENO{k + 1}" for k in range(len(names) - 2))]
        first = self.table.attrs.get("header", list(self.table.columns))
        return replace(self, table=_frame(names, [first, *self.table.to_numpy().tolist()]))

    def _is_plink(self) -> bool:
        return (
            self.table.iloc[:, 1].is_unique
            and not self.table.iloc[:, 1].str.contains(r"^-?\d*\.\d+$").any()
        )

    def values(self, id_column: str | None) -> pd.DataFrame:
        """With the format's missing values blank, and decimal commas made points."""
        table = self.table
        if {"IID", "#IID"} & {str(name).upper() for name in table.columns[:2]}:
            table = tidy_pedigree(table)
        cleaned = {}
        for name, column in table.items():
            distinct = column.unique().tolist()
            change = {text: "" for text in distinct if _ABSENT.fullmatch(text)}
            change |= self._with_points(
                [t for t in distinct if t not in change and not is_missing(t)]
            )
            cleaned[name] = (
                column
                if name == id_column or not change
                else column.map(lambda t, c=change: c.get(t, t))
            )
        return pd.DataFrame(cleaned, dtype=object)

    def _with_points(self, cells: list[str]) -> dict[str, str]:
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
    reader, original = format_of(file).reader, file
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
    if (
        re.fullmatch(r"\d+\s+\d+\s+1\s*|#numeric\s*", lines[0])
        and len(lines) > 1
        and lines[1].startswith("#")
    ):
        return _cls(sheet, lines)

    header = find_header(head, may_be_absent=False)
    assert header.names is not None
    names, body = header.names, header.body
    if file.name.endswith(".fam") and header.width == len(FAM_COLUMNS):
        names, body = FAM_COLUMNS, body - 1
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
    table = _frame(names, list(zip(*map(cells.column, range(len(names))), strict=True)))
    renamed = [new for old, new in zip(names, table, strict=True) if old and old != new]
    if renamed and not all(re.fullmatch(r"[-\d.]+(\.\d+)?", name) for name in renamed):
        journal.warn(
            f"{file.name} repeats a column name; the later ones become {examples(renamed)}."
        )
    table.attrs["header"] = names
    return replace(sheet, table=table, declared=_declared_types(head, list(table)))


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


def _frame(names: Sequence[str], rows: Sequence[Sequence[str]]) -> pd.DataFrame:
    unique: dict[str, None] = {}
    for k, name in enumerate(names):
        name = name or f"column{k + 1}"
        unique[f"{name}.{k + 1}" if name in unique else name] = None
    return pd.DataFrame(rows, columns=list(unique), dtype=object)


def _declared_types(head: Head, names: list[str]) -> dict[str, bool]:
    """From QIIME 2's `#q2:types` line."""
    for row in head.rows:
        if row and row[0].lower() == "#q2:types":
            pairs = zip(names, row, strict=False)
            return {
                name: kind.lower() == "categorical"
                for name, kind in pairs
                if kind.lower() in ("categorical", "numeric")
            }
    return {}


def _cls(sheet: Sheet, lines: list[str]) -> Sheet:
    """GSEA's labels: names or indices, which stand for the classes in order of first appearance."""
    name, labels = sheet.file.name, lines[2].split() if len(lines) > 2 else []
    if lines[0].startswith("#"):
        return replace(
            sheet,
            table=_frame(["class"], [[t] for t in labels]),
            has_ids=False,
            declared={"class": False},
        )
    classes, (count, n_classes, _) = lines[1][1:].split(), map(int, lines[0].split())
    used = list(dict.fromkeys(labels))
    if len(labels) != count or len(classes) != n_classes or len(used) > n_classes:
        raise DataError(
            f"{name} declares {count} samples in {n_classes} classes, but has {len(labels)} labels "
            f"of {len(used)} kinds under {len(classes)} names."
        )
    if not set(used) <= set(classes):
        indices = set(used) <= set(map(str, range(n_classes)))
        labels = [classes[int(label) if indices else used.index(label)] for label in labels]
    return replace(
        sheet,
        table=_frame(["class"], [[t] for t in labels]),
        has_ids=False,
        declared={"class": True},
    )
