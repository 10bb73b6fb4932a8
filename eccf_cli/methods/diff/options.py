"""The options of `diff`."""

from dataclasses import dataclass

from eccf_cli.methods.contrasts.options import ContrastOptions


@dataclass(frozen=True, kw_only=True)
class DiffOptions(ContrastOptions):
    command = "diff"
