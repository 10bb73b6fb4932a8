"""The options of `diff`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.errors import UsageError
from eccf_cli.methods.contrasts.options import ContrastOptions


@dataclass(frozen=True, kw_only=True)
class DiffOptions(ContrastOptions):
    command = "diff"

    sets: Mapping[str, Sequence[str]] | None = None
    min_size: int = 10
    max_size: int = 500
    overall: bool = False
    min_fold: float | None = None
    min_count: float = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_fold is not None and not 1 <= self.min_fold < np.inf:
            raise UsageError(
                "--min-fold is a ratio of 1 or more, such as 1.5, and not its logarithm."
            )
        if not 0 <= self.min_count < np.inf:
            raise UsageError("--min-count must be 0 or more.")
        if self.overall + (self.min_fold is not None) + (self.sets is not None) > 1:
            raise UsageError(
                "--overall, --min-fold and --sets are different tests. Pass one of them."
            )
