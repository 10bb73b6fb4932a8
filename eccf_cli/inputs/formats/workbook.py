"""Spreadsheets, which are rewritten as text so that one reader knows the layouts."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from eccf_cli.data.variables import number_text
from eccf_cli.errors import DataError, examples, import_extra
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.inputs.text.table import open_text
from eccf_cli.journal import Journal


def open_matrix(file: File, request: Request) -> Matrix:
    text = _as_text(file, request.options.layer, request.journal)
    request = replace(request, options=replace(request.options, sep="\t", encoding=None))
    return replace(open_text(text, request), format="spreadsheet")


def sheet_as_text(file: File, journal: Journal) -> File:
    return _as_text(file, None, journal)


def _as_text(file: File, sheet: str | None, journal: Journal) -> File:
    """The named worksheet, or the first that has anything in it. Lines keep their numbers."""
    calamine = import_extra("python_calamine", "formats", "Reading a spreadsheet")
    with file.decompressed().path.open("rb") as stream:
        try:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        except calamine.CalamineError as error:
            raise DataError(
                f"{file.name} is a damaged spreadsheet, or an archive to unpack first."
            ) from error
    if sheet is not None and sheet not in book.sheet_names:
        raise DataError(
            f"{file.name} has no worksheet {sheet!r}, only {examples(book.sheet_names, 12)}."
        )
    for name in [sheet] if sheet else book.sheet_names:
        with library_errors(file):
            worksheet = book.get_sheet_by_name(name)
            rows = worksheet.to_python()
        if rows:
            if len(book.sheet_names) > 1:
                journal.note(
                    f"Reading worksheet {name!r} of the {len(book.sheet_names)} in {file.name}."
                )
            above: list[Sequence[object]] = [()] * (worksheet.start or (0, 0))[0]
            return as_text_file(file, [*above, *rows])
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
