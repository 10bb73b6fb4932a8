"""Spreadsheets, which are rewritten as text so that one reader knows the layouts."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from eccf_cli.data.variables import number_text
from eccf_cli.errors import DataError, examples, import_extra
from eccf_cli.inputs.containers import zip_names
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.table import open_text
from eccf_cli.journal import Journal


def open_matrix(file: File, request: Request) -> Matrix:
    rows = _rows(file, request.options.layer, request.journal)
    return replace(open_rows(file, rows, request), format="spreadsheet")


def open_rows(file: File, rows: Iterable[Sequence[object]], request: Request) -> Matrix:
    """Read a table's cells as the text reader would."""
    options = replace(request.options, sep="\t", encoding=None, layer=None)
    return open_text(as_text_file(file, rows), replace(request, options=options))


def sheet_as_text(file: File, journal: Journal) -> File:
    return as_text_file(file, _rows(file, None, journal))


def _rows(file: File, sheet: str | None, journal: Journal) -> list[Sequence[object]]:
    """The named worksheet, or the first visible one that is not empty. Rows keep their numbers."""
    if file.start(2) == b"PK":
        names = zip_names(file)
        if not any(name.startswith("xl/") or name == "content.xml" for name in names):
            raise DataError(f"{file.name} is a zip archive of {examples(names)}. Unpack it first.")
    calamine = import_extra("python_calamine", "formats", "Reading a spreadsheet")
    with file.decompressed().path.open("rb") as stream:
        try:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError as error:
            if "password" in str(error).lower():
                raise DataError(f"{file.name} has a password. Save it without one.") from error
            raise DataError(f"{file.name} is a damaged spreadsheet, or no spreadsheet.") from error
    if sheet is not None and sheet not in book.sheet_names:
        raise DataError(
            f"{file.name} has no worksheet {sheet!r}, only {examples(book.sheet_names, 12)}."
        )
    shown = calamine.SheetVisibleEnum.Visible
    visible = [each.name for each in book.sheets_metadata if each.visible == shown]
    for name in [sheet] if sheet else visible:
        with library_errors(file):
            worksheet = book.get_sheet_by_name(name)
            rows = worksheet.to_python()
        if rows:
            if len(book.sheet_names) > 1:
                journal.note(
                    f"Reading worksheet {name!r} of the {len(book.sheet_names)} in {file.name}."
                )
            above: list[Sequence[object]] = [()] * (worksheet.start or (0, 0))[0]
            return [*above, *rows]
    raise DataError(f"{file.name} is empty.")


def as_text_file(file: File, rows: Iterable[Sequence[object]]) -> File:
    def lines() -> Iterator[str]:
        for row in rows:
            line = io.StringIO()
            csv.writer(line, delimiter="\t", lineterminator="\n").writerow(map(_text, row))
            yield line.getvalue()

    return file.rewritten(lines())


def _text(cell: object) -> str:
    text = number_text(cell) if isinstance(cell, float) else str(cell)
    return text.replace("\r\n", " ").replace("\n", " ").replace("\r", " ")
