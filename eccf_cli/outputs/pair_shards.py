"""Shards of a screen of many responses. They hold the written pairs, and sums over the others."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pyarrow as pa

from eccf_cli.journal import Journal
from eccf_cli.methods.pairs.found import Found
from eccf_cli.methods.pairs.table import PairOutline, finish
from eccf_cli.methods.result import Result
from eccf_cli.outputs.record import Record
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.many_tests import Tail

# A row is of one `part`: a pair, a response's totals, or a bin of the tail. A part's columns have
# its name in front, and are null in the others' rows.
FORMAT_VERSION = 4
_WHOLE_NUMBERS = ("response", "position", "n", "status", "tested", "bins", "counts")


def as_table(found: Found, outline: PairOutline) -> tuple[pa.Table, Record]:
    """Return a shard's table, and what its metadata must say."""
    parts = {"rows": found.rows, "totals": found.totals, "tail": pd.DataFrame(vars(found.tail))}
    frames = [x.add_prefix(f"{name}.").assign(part=name) for name, x in parts.items()]
    tables = [
        pa.Table.from_pandas(x, preserve_index=False).replace_schema_metadata() for x in frames
    ]
    about = {
        "format_version": FORMAT_VERSION,
        "pairs": asdict(outline),
        "features": found.n_features,
    }
    return pa.concat_tables(tables, promote_options="default"), about


def merged(shards: list[tuple[pd.DataFrame, Record]], journal: Journal) -> Result:
    """Return the table that one unsharded run would give, from each shard's table and metadata."""
    parts = (
        Found(
            _part(table, "rows"),
            _part(table, "totals"),
            Tail(**{str(name): x.to_numpy() for name, x in _part(table, "tail").items()}),
            about["features"],
        )
        for table, about in shards
    )
    return finish(
        Found.joined(parts, Resources()), PairOutline(**shards[0][1]["pairs"]), None, journal
    )


def _part(table: pd.DataFrame, name: str) -> pd.DataFrame:
    own = table[table["part"] == name].filter(regex=rf"^{name}\.")
    own = own.rename(columns=lambda column: column.removeprefix(f"{name}."))
    return own.astype({column: np.int64 for column in _WHOLE_NUMBERS if column in own})
