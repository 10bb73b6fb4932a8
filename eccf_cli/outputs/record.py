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
_PROBES, _PROBE_BYTES = 256, 1 << 16


def record_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.run.json")


def describe_input(file: File, sampled: bool = False) -> dict[str, Any]:
    """With `sampled`, a large file that a shard reads only in part is hashed in part too."""
    about: dict[str, Any] = {"path": file.name, "size": file.size}
    with file.path.open("rb") as stream:
        if not sampled or file.compression or file.size <= _PROBES * _PROBE_BYTES:
            return about | {"sha256": hashlib.file_digest(stream, "sha256").hexdigest()}
        digest = hashlib.sha256()
        for probe in range(_PROBES):
            stream.seek((file.size - _PROBE_BYTES) * probe // (_PROBES - 1))
            digest.update(stream.read(_PROBE_BYTES))
    return about | {"sampled_sha256": digest.hexdigest()}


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
