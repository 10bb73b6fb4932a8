"""Transforms of the continuous features."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.blocks import Block
from eccf_cli.errors import DataError, UsageError

TRANSFORMS = ("none", "log", "log1p", "logcpm", "clr", "rank")


@dataclass(frozen=True)
class Profile:
    """What a pass over the continuous features learns. Profiles of blocks add up."""

    totals: Floats  # of each sample
    present: Floats
    zeros: int
    smallest_positive: float
    whole_numbers: bool
    negative: bool

    @classmethod
    def of(cls, block: Block) -> Profile:
        values = block.values[~block.categorical] if block.categorical.any() else block.values
        if block.is_sparse:
            stored, n = values.data, values.shape[1]
            absent = np.bincount(values.indices[np.isnan(stored)], minlength=n)
            totals = np.bincount(values.indices, np.nan_to_num(stored), n).astype(float)
        else:
            stored, absent = values, np.isnan(values).sum(axis=0)
            totals = np.nansum(values, axis=0)
        return cls(
            totals,
            (values.shape[0] - absent).astype(float),
            int(np.prod(values.shape) - np.count_nonzero(stored)),
            float(stored.min(where=stored > 0, initial=np.inf)),
            not (stored > np.floor(stored)).any(),
            bool((stored < 0).any()),
        )

    def __add__(self, other: Profile) -> Profile:
        return Profile(
            self.totals + other.totals,
            self.present + other.present,
            self.zeros + other.zeros,
            min(self.smallest_positive, other.smallest_positive),
            self.whole_numbers and other.whole_numbers,
            self.negative or other.negative,
        )

    @property
    def pseudocount(self) -> float:
        if not self.zeros:
            return 0.0
        return 1.0 if self.whole_numbers else self.smallest_positive / 2


@dataclass(frozen=True)
class Transform:
    """`by_sample` is each sample's total for `logcpm`, and its mean logarithm for `clr`."""

    name: str = "none"
    by_sample: Floats | None = None
    pseudocount: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in TRANSFORMS:
            raise UsageError(f"--transform is one of {', '.join(TRANSFORMS)}, not {self.name!r}.")

    def apply(self, block: Block) -> Block:
        if self.name == "none" or block.categorical.all():
            return block
        if block.is_sparse and self.name in ("log1p", "logcpm") and not block.categorical.any():
            matrix = block.values.copy()
            self._refuse_negatives(block, np.asarray((matrix < 0).sum(axis=1)).ravel() > 0)
            matrix.data = self._on_values(matrix.data, matrix.indices)
            return replace(block, values=matrix)
        values = block.dense()
        self._refuse_negatives(block, (values < 0).any(axis=1) & ~block.categorical)
        with np.errstate(divide="ignore", invalid="ignore"):
            changed = self._on_values(values, slice(None))
        return replace(block, values=np.where(block.categorical[:, None], values, changed))

    def _refuse_negatives(self, block: Block, negative: np.ndarray) -> None:
        if self.name != "rank" and negative.any():
            raise DataError(
                f"--transform {self.name} needs values of zero or more, and feature "
                f"{block.names[negative.argmax()]!r} has a negative one. The data may be on a log "
                "scale already."
            )

    def _on_values(self, values: Floats, samples: np.ndarray | slice) -> Floats:
        if self.name == "rank":
            return pd.DataFrame(values).rank(axis=1).to_numpy()
        if self.name == "log1p":
            return np.log1p(values)
        if self.name == "log":
            return np.log(values + self.pseudocount)
        assert self.by_sample is not None
        if self.name == "clr":
            return np.log(values + self.pseudocount) - self.by_sample[samples]
        return np.log1p(values / self.by_sample[samples] * 1e6) / np.log(2)
