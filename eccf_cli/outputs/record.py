"""The run record, FILE.run.json: what was run, on which bytes, and what was inferred."""

import hashlib
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from eccf_cli.inputs.files import File
from eccf_cli.journal import Journal
from eccf_cli.version import __version__

SCHEMA = 1

Record = dict[str, Any]  # or a part of one, as JSON holds it

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba")


def record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.run.json")


def describe_input(file: File) -> Record:
    """The hash is of every byte; for a folder, of its files one after another."""
    digest = hashlib.sha256()
    members = file.members
    for path in members:
        with path.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    size = sum(path.stat().st_size for path in members)
    return {"path": file.name, "size": size, "sha256": digest.hexdigest()}


def make_record(
    command: Sequence[str],
    inputs: list[Record],
    journal: Journal,
    timings: dict[str, float],
    extras: Mapping[str, object],
) -> Record:
    libraries = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {
        "schema": SCHEMA,
        "versions": {"eccf": __version__, "python": platform.python_version(), **libraries},
        "command": list(command),
        "inputs": inputs,
        "settings": journal.settings,
        **extras,
        "notes": journal.notes,
        "warnings": journal.warnings,
        "timings": {name: round(seconds, 3) for name, seconds in timings.items()},
    }


def as_json(value: object, **layout: Any) -> str:
    return json.dumps(value, default=lambda number: number.item(), **layout)


def write_record(record: Record, stream: IO[bytes]) -> None:
    stream.write(as_json(record, indent=2).encode() + b"\n")
