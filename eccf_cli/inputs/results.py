"""Reading a table with a row for each gene: one of ours in any format, or another tool's."""

import json

import pandas as pd

from eccf_cli.data.variables import is_number
from eccf_cli.errors import DataError
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.formats import json_rows
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.inputs.sheets.sheet import read_sheet
from eccf_cli.journal import Journal


def read_result(file: File, journal: Journal) -> pd.DataFrame:
    """Read the table, whose format its first bytes tell. Numbers may still be text."""
    file = file.decompressed()
    start = file.start(4096)
    with library_errors(file):
        if start.startswith(b"PAR1"):
            table = pd.read_parquet(file.path)
            return table if isinstance(table.index, pd.RangeIndex) else table.reset_index()
        if json_rows.recognises(file):
            return pd.DataFrame(json.loads(file.path.read_bytes()))
    sheet = read_sheet(file, ReadOptions(), journal)
    if sheet.table.shape[1] == 2 and is_number(sheet.table.columns[1]):  # RNK has no header.
        table = sheet.with_header_as_row().values(id_column="column1")
        return table.set_axis(["feature", "statistic"], axis=1)
    table = sheet.values(id_column="feature")
    folded = table.columns.str.casefold()
    is_ours = folded.is_unique and {"rank", "feature"} <= set(folded)
    return table.set_axis(folded, axis=1) if is_ours else table


def selected_in(file: File) -> tuple[str, ...] | None:
    """Return the selected features of a table that eccf wrote, or None for a list of names."""
    start = file.start(1 << 16)
    header = start.replace(b"\0", b"").partition(b"\n")[0].lower()
    is_text_table = all(word in header for word in (b"rank", b"feature", b"selected"))
    if not (
        is_text_table or start.startswith((b"PAR1", b"PK\x03\x04")) or json_rows.recognises(file)
    ):
        return None
    table = read_result(file, Journal())
    if not {"feature", "selected"} <= set(table):
        raise DataError(f"{file.name} is no list of names, and no result with a column `selected`.")
    is_selected = table["selected"].astype(str).str.lower().isin(["true", "1"])
    if not is_selected.any():
        raise DataError(f"{file.name} is a result in which no feature is selected.")
    return tuple(dict.fromkeys(map(str, table["feature"][is_selected])))
