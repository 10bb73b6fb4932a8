"""The options of `diff`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from eccf_cli.methods.contrasts.options import ContrastOptions


@dataclass(frozen=True, kw_only=True)
class DiffOptions(ContrastOptions):
    command = "diff"

    sets: Mapping[str, Sequence[str]] | None = None
    min_size: int = 10
    max_size: int = 500
