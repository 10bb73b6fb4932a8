"""Shards of a screen: Parquet files of unranked scores that say which run they belong to."""

from __future__ import annotations

import hashlib
import json
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, replace
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from eccf_cli.arrays import Column
from eccf_cli.data.blocks import Block
from eccf_cli.data.checks import warn_about_names
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.journal import Journal
from eccf_cli.methods import markers
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.result import Result
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.methods.screen import run as screen
from eccf_cli.methods.screen.screened import OFTEN_EMPTY, Outline, Screened
from eccf_cli.outputs import pair_shards
from eccf_cli.outputs.old_shards import enter_fold_changes, from_format_2
from eccf_cli.outputs.record import Record, as_json
from eccf_cli.outputs.tables import as_arrow
from eccf_cli.stats.hypothesis import Comparison
from eccf_cli.version import __version__

# A row for each feature under the first comparison, then under the next. The columns are those of
# `Scores.arrays` but `route`, the feature's `name`, `position` and `categorical`, and
# `annotation.KEY`. Format 4 is that of `pair_shards`.
FORMAT_VERSION = 3

_FINISH = {"screen": screen.finish, "markers": markers.finish}
_STORED_NAMES = {"missingness_p_value": "gap_p_value"}
_KEY = b"eccf.shard"


def as_table(screened: Screened) -> tuple[pa.Table, Record]:
    """Return a shard's table, and what its metadata must say."""
    block = screened.features
    shape = screened.scores.score.shape
    arrays = {"name": block.names, "position": block.positions, "categorical": block.categorical}
    arrays |= screened.scores.arrays() | {f"annotation.{k}": v for k, v in block.annotation.items()}
    del arrays["route"]
    columns = {
        _STORED_NAMES.get(name, name): as_arrow(np.broadcast_to(values, shape).ravel())
        for name, values in arrays.items()
    }
    return pa.table(columns), {
        "format_version": FORMAT_VERSION,
        "outline": asdict(screened.outline),
    }


def write_shard(
    table: pa.Table,
    of_table: Record,
    shard: tuple[int, int],
    options: Record,
    inputs: list[Record],
    journal: Journal,
    stream: IO[bytes],
) -> None:
    """`options` are those that can change a result. Paths may differ from node to node."""
    contents = [{key: value for key, value in each.items() if key != "path"} for each in inputs]
    run = {"the eccf version": __version__, "an input file": contents, **options}
    about = {
        **of_table,
        "shard": shard,
        "fingerprint": hashlib.sha256(as_json(run, sort_keys=True).encode()).hexdigest(),
        "run": run,
        "inputs": inputs,
        "settings": journal.settings,
        "notes": journal.notes,
        "warnings": journal.warnings,
    }
    table = table.replace_schema_metadata({_KEY: as_json(about)})
    parquet.write_table(table, stream, write_page_checksum=True)


def _values(column: pd.Series) -> Column:
    is_text = not pd.api.types.is_numeric_dtype(column)
    return column.to_numpy(object, na_value=None) if is_text else column.to_numpy()


@dataclass(frozen=True)
class Shard:
    name: str
    about: Record
    table: pd.DataFrame

    @classmethod
    def read(cls, file: File) -> Shard:
        not_one = DataError(f"{file.name} is not a shard. Make one with `eccf screen --shard K/N`.")
        if not b"PAR1".startswith(file.start(4)):
            raise not_one
        with library_errors(file):
            opened = parquet.ParquetFile(file.decompressed().path, page_checksum_verification=True)
            metadata = opened.schema_arrow.metadata or {}
            if _KEY not in metadata:
                raise not_one
            about = json.loads(metadata[_KEY])
            if about["format_version"] > pair_shards.FORMAT_VERSION:
                raise DataError(
                    f"{file.name} is a shard of format {about['format_version']}, and this eccf "
                    f"reads up to {pair_shards.FORMAT_VERSION}. Upgrade eccf."
                )
            return cls(
                file.name, about, opened.read(use_threads=False).to_pandas(use_threads=False)
            )

    def opened(self) -> tuple[Block, dict[str, Column], Outline]:
        is_old = self.about["format_version"] < 3
        table, stored = (
            from_format_2(self.table, self.about) if is_old else (self.table, self.about["outline"])
        )
        outline = Outline(
            **stored | {"comparisons": [Comparison(**x) for x in stored["comparisons"]]}
        )
        arrays = {
            name: _values(table[name]).reshape(len(outline.comparisons), -1) for name in table
        }
        names, positions, categorical = (arrays[x][0] for x in ("name", "position", "categorical"))
        annotation = {k[11:]: v[0] for k, v in arrays.items() if k.startswith("annotation.")}
        block = Block(
            names, positions, np.empty((len(names), 0)), categorical, annotation=annotation
        )
        arrays |= {name: arrays[stored] for name, stored in _STORED_NAMES.items()}
        arrays["route"] = np.zeros(arrays["status"].shape, np.int8)
        return block, Scores.of(arrays).arrays(), outline

    @property
    def run(self) -> tuple[str, int]:
        return self.about["fingerprint"], self.about["shard"][1]


def merge(shards: list[Shard], journal: Journal) -> Result:
    """The table that one unsharded run would give."""
    shards = _in_order(shards)
    first = shards[0].about
    journal.settings.update(first["settings"])
    unmatched = set.intersection(*(set(s.about["settings"].get("unmatched", ())) for s in shards))
    journal.settings.pop("unmatched", None)
    for key in ("p_values", "routes"):
        if key in journal.settings:
            counts = (Counter(shard.about["settings"][key]) for shard in shards)
            journal.settings[key] = dict(sum(counts, Counter()))
    journal.notes += first["notes"]
    for warning in (warning for shard in shards for warning in shard.about["warnings"]):
        journal.warn(warning)
    if unmatched:
        journal.warn(f"No feature in any shard matches {examples(sorted(unmatched))}.")
    if "pairs" in first:
        result = pair_shards.merged([(shard.table, shard.about) for shard in shards], journal)
    else:
        result = _merged_screen(shards, journal)
    return replace(result, extras={"screened_inputs": first["inputs"]})


def _merged_screen(shards: list[Shard], journal: Journal) -> Result:
    parts = [shard.opened() for shard in shards if len(shard.table)]
    if not parts:
        raise DataError("The shards have no feature in them. Check the -x and --exclude they had.")
    outline = parts[0][2]
    results = FeatureResults.joined([part[:2] for part in parts], outline.comparisons, OFTEN_EMPTY)
    screened = Screened.of(results.in_file_order(), outline)
    if shards[0].about["format_version"] < 3 and screened.outline.has_fold_changes:
        enter_fold_changes(screened.scores.effects, screened.outline.logged)
    warn_about_names(screened.features.names, journal)
    return _FINISH[screened.outline.kind](screened, None, journal)


def _in_order(shards: list[Shard]) -> list[Shard]:
    """Refuses anything but one whole run."""
    run = Counter(shard.run for shard in shards).most_common(1)[0][0]
    usual = next(shard for shard in shards if shard.run == run)
    strangers = [shard for shard in shards if shard.run != run]
    if strangers:
        ours = usual.about["run"]
        theirs = strangers[0].about["run"]
        different = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        raise DataError(
            f"{', '.join(shard.name for shard in strangers[:10])}: from another run than "
            f"{usual.name}, differing in {', '.join(different) or 'the number of shards'}."
        )
    by_number = defaultdict(list)
    for shard in shards:
        by_number[shard.about["shard"][0]].append(shard)
    count = run[1]
    faults = []
    for number, copies in sorted(by_number.items()):
        if len(copies) > 1:
            names = " and ".join(shard.name for shard in copies)
            faults.append(f"Shard {number}/{count} is repeated: {names}.")
    missing = [f"{number}/{count}" for number in range(1, count + 1) if number not in by_number]
    if missing:
        more = f" and {len(missing) - 50:,} more" if len(missing) > 50 else ""
        faults.append(
            f"Missing: shard {', '.join(missing[:50])}{more}. Run them, then merge again."
        )
    if faults:
        raise DataError(" ".join(faults))
    return [by_number[number][0] for number in range(1, count + 1)]
