"""Reading back a table that eccf wrote."""

import io
import json

import pandas as pd

from eccf_cli.errors import import_extra
from eccf_cli.inputs.files import File, library_errors


def read_result(file: File) -> pd.DataFrame:
    """Numbers may still be text. The format is told by the first bytes."""
    file = file.decompressed()
    start = file.start(4096)
    with library_errors(file):
        if start.startswith(b"PAR1"):
            return pd.read_parquet(file.path)
        if start.startswith(b"PK"):
            import_extra("python_calamine", "formats", "Reading .xlsx")
            return pd.read_excel(file.path, engine="calamine", dtype=str, keep_default_na=False)
        content = file.path.read_bytes()
        encoding = "utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        text = content.decode(encoding, "replace")
        if text.lstrip().startswith("["):
            return pd.DataFrame(json.loads(text))
        separator = max("\t,;", key=text.lstrip().partition("\n")[0].count)
        return pd.read_csv(
            io.StringIO(text), sep=separator, dtype=str, keep_default_na=False, index_col=False
        )
