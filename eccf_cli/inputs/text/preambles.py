"""Lines above the table that carry meaning: GCT, GEO series matrices, and headers of several
rows."""

import re
from dataclasses import dataclass, replace

import pandas as pd

from eccf_cli.data.variables import is_number
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.request import Request, is_id_word
from eccf_cli.inputs.text.descriptions import GCT, GEO, STEPPED, Description
from eccf_cli.inputs.text.dialect import filled
from eccf_cli.inputs.text.head import Head, Header


@dataclass(frozen=True)
class Preamble:
    description: Description
    head: Head
    header: Header
    leading_columns: int  # the id and the annotation
    sample_table: pd.DataFrame


def read_preamble(head: Head, request: Request) -> Preamble | None:
    starts = [line.lstrip('" ').lower() for line in head.lines]
    for index in range(min(5, len(starts))):
        if re.match(r"#1[.,][23]\W*$", starts[index]):
            return _gct(head, index)
    if any(line.startswith(("!series_", "!sample_")) for line in starts[:5]):
        return _geo(head, starts)
    return None if request.options.long else _stepped(head, request)


def _stepped(head: Head, request: Request) -> Preamble | None:
    """As pandas writes columns with several levels: a row each, and then the name of the index."""
    lines = head.content()[:12]
    rows = [head.rows[i][: filled(head.rows[i])] for i in lines]
    width = len(rows[0]) if rows else 0
    count = next((k for k, row in enumerate(rows) if len(row) != width), len(rows))
    is_closed = count < len(rows) - 1 and len(rows[count]) == 1 and is_id_word(rows[count][0])
    if not is_closed:  # without that last row, only repeats in the first row tell
        count = next((k for k, row in enumerate(rows[:count]) if k and _holds_numbers(row)), 0)
    if count < 2 or width < 4 or not all(all(row[1:]) for row in rows[:count]):
        return None
    distinct = [row for row in rows[:count] if len(set(row[1:])) == width - 1]
    if not is_closed and (not distinct or rows[0] in distinct):
        return None
    ids = max(
        distinct or [["", *map("_".join, zip(*(row[1:] for row in rows[:count]), strict=True))]],
        key=lambda row: (request.matches(row[1:]) if request.matches else 0, is_id_word(row[0])),
    )
    table = pd.DataFrame(
        {row[0] or f"row{k + 1}": row[1:] for k, row in enumerate(rows[:count]) if row is not ids}
    )
    request.journal.note(
        f"The header has {count} rows. Those beside the ids serve as a sheet: {examples(table)}."
    )
    header = Header(
        [rows[count][0] if is_closed else "", *ids[1:]], lines[count - 1 + is_closed] + 1, width
    )
    return Preamble(STEPPED, head, header, 1, table)


def _holds_numbers(row: list[str]) -> bool:
    return any(is_number(text.replace(",", ".")) for text in row[1:200])


def _gct(head: Head, version_line: int) -> Preamble:
    name = head.file.name
    lines = [i for i in range(version_line + 1, len(head.lines)) if filled(head.rows[i])]
    sizes = re.findall(r"\d+", head.lines[lines[0]]) if len(lines) > 1 else []
    if len(sizes) not in (2, 4) or re.search(r"[a-zA-Z]", head.lines[lines[0]]):
        raise DataError(
            f"{name}: a GCT file gives its dimensions and then a header, and this does not."
        )
    n_features, n_samples, n_columns, n_rows = [*map(int, sizes), 1, 0][:4]
    head = Head(head.file, head.sep, at_least=lines[1] + 2 * n_rows + 1)
    lines = [i for i in range(lines[1], len(head.lines)) if filled(head.rows[i])]
    names = head.rows[lines[0]][: filled(head.rows[lines[0]])]
    leading = 1 + n_columns
    if len(names) != leading + n_samples:
        raise DataError(
            f"{name} declares {n_samples:,} samples, but its header has {len(names) - leading:,}."
        )
    about = [head.rows[i] for i in lines[1 : 1 + n_rows]]
    with head.file.open() as stream:
        found = sum(1 for line in stream if line.strip(b' \t,;"\r\n'))
    found -= sum(1 for i in range(lines[0] + 1) if filled(head.rows[i])) + n_rows
    if found != n_features or any(len(row) < len(names) for row in about):
        raise DataError(
            f"{name} declares {n_features:,} features, but has {max(found, 0):,} whole rows. "
            "It may be cut short; if it was edited, correct its second line."
        )
    # The Connectivity Map writes -666 for a missing annotation.
    table = pd.DataFrame({row[0]: row[leading : len(names)] for row in about}).replace("-666", "")
    return Preamble(GCT, head, Header(names, lines[n_rows] + 1, len(names)), leading, table)


def _geo(head: Head, starts: list[str]) -> Preamble:
    name = head.file.name
    begin = next(
        (i for i, s in enumerate(starts) if s.startswith("!series_matrix_table_begin")), None
    )
    with head.file.open() as stream:
        ended = any(
            line.lstrip(b'"')[:24].lower() == b"!series_matrix_table_end" for line in stream
        )
    content = head.content(begin or 0)
    if begin is None or not ended or not content:
        raise DataError(
            f"{name} is cut short: its series matrix table lacks a beginning or an end."
        )
    if len(content) == 1:
        raise DataError(
            f"{name} has no values: this GEO series keeps them in its supplementary files. "
            "Download those; this file can still be their sample sheet, with -s."
        )
    names = head.rows[content[0]][: filled(head.rows[content[0]])]
    header = Header(names, content[0] + 1, len(names))
    return replace(Preamble(GEO, head, header, 1, pd.DataFrame()), sample_table=geo_samples(head))


def geo_samples(head: Head) -> pd.DataFrame:
    """`!Sample_title` becomes the column `title`, and each `key: value` characteristic `key`."""
    rows = [row for row in head.rows if row and row[0].lower().startswith("!sample_")]
    count = max((filled(row) - 1 for row in rows), default=0)
    fields: dict[str, list[str]] = {}
    characteristics: dict[str, list[str]] = {}
    for row in rows:
        label = row[0][len("!sample_") :]
        for sample, text in enumerate(row[1 : count + 1]):
            columns = fields
            key = label
            value = text
            # Samples need not list their characteristics in the same order.
            if label.lower().startswith("characteristics") and ":" in text:
                key, _, value = (part.strip() for part in text.partition(":"))
                columns = characteristics
                key = key + "_ch2" * label.lower().endswith("ch2")
            if value:
                cells = columns.setdefault(key, [""] * count)
                cells[sample] = f"{cells[sample]}; {value}" if cells[sample] else value
    # A study's own `status` or `type` is what a user means, so GEO's field of that name gives way.
    taken = {key.casefold() for key in characteristics}
    fields = {(f"Sample_{k}" if k.casefold() in taken else k): cells for k, cells in fields.items()}
    return pd.DataFrame(fields | characteristics, dtype=object)
