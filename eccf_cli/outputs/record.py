"""The run record, FILE.run.json: what was run, on which bytes, and what was inferred."""

import hashlib
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from eccf_cli.inputs.files import File
from eccf_cli.journal import Journal
from eccf_cli.outputs.atomic import replacing
from eccf_cli.version import __version__

SCHEMA = 1

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "numba")


def record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.run.json")


def describe_input(file: File) -> dict[str, Any]:
    """The hash is of every byte; for a folder, of its files one after another."""
    digest, members = hashlib.sha256(), file.members
    for path in members:
        with path.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    size = sum(path.stat().st_size for path in members)
    return {"path": file.name, "size": size, "sha256": digest.hexdigest()}


def make_record(
    command: Sequence[str],
    inputs: list[dict[str, Any]],
    journal: Journal,
    timings: dict[str, float],
    extras: dict[str, Any],
) -> dict[str, Any]:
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


def as_json(value: Any, **layout: Any) -> str:
    return json.dumps(value, default=lambda number: number.item(), **layout)


def write_record(record: dict[str, Any], output: Path) -> None:
    with replacing(record_path(output)) as temporary:
        temporary.write_text(as_json(record, indent=2) + "\n", encoding="utf-8")
