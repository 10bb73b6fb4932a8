"""Reading back a table that eccf wrote, and that a spreadsheet may have saved since."""

import json

import pandas as pd

from eccf_cli.inputs.files import File, library_errors
from eccf_cli.inputs.request import ReadOptions
from eccf_cli.inputs.sheets.sheet import read_sheet
from eccf_cli.journal import Journal


def read_result(file: File, journal: Journal) -> pd.DataFrame:
    """Numbers may still be text. The format is told by the first bytes."""
    file = file.decompressed()
    start = file.start(4096)
    with library_errors(file):
        if start.startswith(b"PAR1"):
            return pd.read_parquet(file.path)
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"["):
            return pd.DataFrame(json.loads(file.path.read_bytes()))
    table = read_sheet(file, ReadOptions(), journal).values(id_column="feature")
    folded = table.columns.str.casefold()
    return table.set_axis(folded, axis=1) if folded.is_unique else table
