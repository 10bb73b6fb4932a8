"""What the formats share whose tables are sections of one tab-separated file."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File
from eccf_cli.inputs.request import Request
from eccf_cli.inputs.text.cells import Cells, not_a_number
from eccf_cli.inputs.text.dialect import as_plain_text, decode, detect_decimal, filled

Lines = dict[int, list[str]]  # fields, by the line's number


def lines_of(file: File, request: Request) -> Lines:
    """Those that are not blank."""
    warnings: list[str] = []
    with as_plain_text(file, request.options).open() as stream:
        text = decode(stream.read(), file.name, warnings).removeprefix("\ufeff")
    for warning in warnings:
        request.journal.warn(warning)
    rows = ([cell.strip() for cell in line.split("\t")] for line in text.split("\n"))
    return {number: row for number, row in enumerate(rows, 1) if any(row)}


def numbers_in(
    lines: Lines, names: Sequence[str], columns: Sequence[int], file: File, request: Request
) -> Floats:
    """Lines × columns. Every line must have a field for each of the `names`."""
    for number, row in lines.items():
        if len(row) < len(names) or filled(row) > len(names):
            raise DataError(
                f"{file.name}, line {number} has {len(row):,} fields where {len(names):,} are "
                "expected. The file may be cut short."
            )
    rows = list(lines.values())
    dialect = detect_decimal(
        (row[k] for row in rows[:50] for k in columns[:200]), "\t", request.options, file.name
    )
    dialect = dialect.with_words(request.options)
    values, words = Cells.of(rows, len(names)).numbers(np.array(columns), dialect)
    for line, k in np.argwhere(words) if words is not None else ():
        place = f"{file.name}, line {list(lines)[line]}"
        raise not_a_number(place, names[columns[k]], rows[line][columns[k]], dialect)
    return values
