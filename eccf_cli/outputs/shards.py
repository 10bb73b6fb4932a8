"""Shards of a screen: Parquet files of unranked scores that say which run they belong to."""

from __future__ import annotations

import hashlib
import json
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from eccf_cli.data.checks import warn_about_names
from eccf_cli.errors import DataError, examples
from eccf_cli.inputs.files import File, library_errors
from eccf_cli.journal import Journal
from eccf_cli.methods.result import Figures, Result
from eccf_cli.methods.screen.ranking import LEVEL_ORDER, Ranking, rank, shown
from eccf_cli.outputs.atomic import replacing
from eccf_cli.outputs.record import as_json
from eccf_cli.outputs.tables import as_arrow
from eccf_cli.version import __version__

# Format 2 has more columns and more settings for the ranking. Each has a default for format 1.
FORMAT_VERSION = 2

_KEY = b"eccf.shard"


def write_shard(
    path: Path,
    table: pd.DataFrame,
    shard: tuple[int, int],
    ranking: Ranking,
    options: dict[str, Any],
    inputs: list[dict[str, Any]],
    journal: Journal,
) -> None:
    """`options` are those that can change a result. Paths may differ from node to node."""
    contents = [{key: value for key, value in each.items() if key != "path"} for each in inputs]
    run = {"the eccf version": __version__, "an input file": contents, **options}
    about = {
        "format_version": FORMAT_VERSION,
        "shard": shard,
        "fingerprint": hashlib.sha256(as_json(run, sort_keys=True).encode()).hexdigest(),
        "run": run,
        "inputs": inputs,
        "ranking": asdict(ranking),
        "settings": journal.settings,
        "notes": journal.notes,
        "warnings": journal.warnings,
    }
    columns = {name: as_arrow(column) for name, column in table.items()}
    stored = pa.table(columns, metadata={_KEY: as_json(about)})
    with replacing(path) as temporary, temporary.open("wb") as stream:
        parquet.write_table(stored, stream, write_page_checksum=True)


@dataclass(frozen=True)
class Shard:
    name: str
    about: dict[str, Any]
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
            if about["format_version"] > FORMAT_VERSION:
                raise DataError(
                    f"{file.name} is a shard of format {about['format_version']}, and this eccf "
                    f"reads up to {FORMAT_VERSION}. Upgrade eccf."
                )
            return cls(
                file.name, about, opened.read(use_threads=False).to_pandas(use_threads=False)
            )

    @property
    def run(self) -> tuple[str, int]:
        return self.about["fingerprint"], self.about["shard"][1]


def merge(shards: list[Shard], journal: Journal) -> Result:
    """The table that one unsharded run would give."""
    shards = _in_order(shards)
    first = shards[0].about
    tables = [shard.table for shard in shards if len(shard.table)]
    if not tables:
        raise DataError("The shards have no feature in them. Check the -x and --exclude they had.")
    scored = pd.concat(tables, ignore_index=True)

    journal.settings.update(first["settings"])
    unmatched = set.intersection(*(set(s.about["settings"].get("unmatched", ())) for s in shards))
    journal.settings.pop("unmatched", None)
    if "p_values" in journal.settings:
        ways = (Counter(shard.about["settings"]["p_values"]) for shard in shards)
        journal.settings["p_values"] = dict(sum(ways, Counter()))
    journal.notes += first["notes"]
    for warning in (warning for shard in shards for warning in shard.about["warnings"]):
        journal.warn(warning)
    if unmatched:
        journal.warn(f"No feature in any shard matches {examples(sorted(unmatched))}.")
    once = scored[scored[LEVEL_ORDER] == 0] if LEVEL_ORDER in scored else scored
    warn_about_names(np.array(once["feature"], object), journal)
    ranking = Ranking(**first["ranking"])
    table, extras = rank(scored, ranking, journal), {"screened_inputs": first["inputs"]}
    return Result(shown(table, ranking), partial(Figures, table=table), extras=extras)


def _in_order(shards: list[Shard]) -> list[Shard]:
    """Refuses anything but one whole run."""
    run = Counter(shard.run for shard in shards).most_common(1)[0][0]
    usual = next(shard for shard in shards if shard.run == run)
    strangers = [shard for shard in shards if shard.run != run]
    if strangers:
        ours, theirs = usual.about["run"], strangers[0].about["run"]
        different = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        raise DataError(
            f"{', '.join(shard.name for shard in strangers[:10])}: from another run than "
            f"{usual.name}, differing in {', '.join(different) or 'the number of shards'}."
        )
    by_number = defaultdict(list)
    for shard in shards:
        by_number[shard.about["shard"][0]].append(shard)
    count, faults = run[1], []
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
