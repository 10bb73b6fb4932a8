"""The options of `spread`."""

from dataclasses import dataclass

from eccf_cli.methods.contrasts.options import ContrastOptions


@dataclass(frozen=True, kw_only=True)
class SpreadOptions(ContrastOptions):
    command = "spread"
