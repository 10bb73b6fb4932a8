"""A JSON list with an object for each row, as eccf writes it."""

import json
import re
from dataclasses import replace

from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats.workbook import as_text_file, open_rows
from eccf_cli.inputs.request import Matrix, Request
from eccf_cli.journal import Journal


def recognises(file: File) -> bool:
    return re.match(rb"(\xef\xbb\xbf)?\s*\[\s*(\{|\]\s*$)", file.start(4096)) is not None


def open_matrix(file: File, request: Request) -> Matrix:
    return replace(open_rows(file, _rows(file), request), format="JSON table")


def sheet_as_text(file: File, journal: Journal) -> File:
    return as_text_file(file, _rows(file))


def _rows(file: File) -> list[list[object]]:
    """Return the header and the rows."""
    with library_errors(file), file.open() as stream:
        records = json.loads(stream.read())
    if not records or not all(isinstance(record, dict) for record in records):
        raise DataError(f"{file.name} is JSON, but no list with an object for each row.")
    header = list(dict.fromkeys(key for record in records for key in record))
    rows = ([record.get(key) for key in header] for record in records)
    return [header, *(["NA" if cell is None else cell for cell in row] for row in rows)]
