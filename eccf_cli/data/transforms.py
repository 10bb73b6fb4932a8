"""Transforms of the continuous features."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Matrix
from eccf_cli.data.blocks import Block
from eccf_cli.data.nesting import Nesting, total_keys
from eccf_cli.data.tmm import Baseline
from eccf_cli.errors import DataError, UsageError

TRANSFORMS = ("none", "log", "log1p", "logcpm", "lognorm", "proportion", "clr", "rank", "tmm")
NORMALISING = ("logcpm", "tmm", "lognorm", "proportion", "clr")  # these need each sample's total
LOG_BASES = {"log": np.e, "log1p": np.e, "logcpm": 2.0, "tmm": 2.0, "lognorm": np.e, "clr": np.e}
KEEP_ZEROS = ("none", "log1p", "logcpm", "tmm", "lognorm", "proportion")


@dataclass(frozen=True)
class Transform:
    """`by_sample` has, for each kind of total, the samples' totals, or for `clr` their mean logs.

    It is NaN for a sample that has nothing of that kind, whose values then become missing.
    """

    name: str = "none"
    by_sample: Mapping[str, Floats] | None = None
    pseudocount: float | None = None
    nesting: Nesting = None
    floor: float | None = None  # what takes the place of a negative value
    # Under `clr` a zero would become minus its sample's mean log, which is a measure of depth.
    for_zeros: Mapping[str, Floats] | None = None  # the mean log to take from a zero instead
    baselines: Mapping[str, Baseline] = field(default_factory=dict)  # of `tmm`

    def __post_init__(self) -> None:
        if self.name not in TRANSFORMS:
            raise UsageError(f"--transform is one of {', '.join(TRANSFORMS)}, not {self.name!r}.")

    def on_samples(self, samples: Ints) -> "Transform":
        """Return the transform of some of the samples."""
        by_sample, for_zeros = (
            None if each is None else {key: values[samples] for key, values in each.items()}
            for each in (self.by_sample, self.for_zeros)
        )
        return replace(self, by_sample=by_sample, for_zeros=for_zeros)

    def repeated(self, block: Block) -> Block:
        """Return a transformed block as it would be had its samples been the only ones.

        Ranks and the value at which zeros tie depend on the other samples.
        """
        if self.name == "rank":
            return self.apply(block)
        if self.for_zeros is None or self.by_sample is None or block.detected is None:
            return block
        tied = {key: np.full(x.size, np.nanmax(x)) for key, x in self.by_sample.items()}
        zeros = replace(self, for_zeros=tied).apply(replace(block, values=0 * block.dense()))
        return replace(block, values=np.where(block.detected, block.values, zeros.values))

    def apply(self, block: Block) -> Block:
        if self.name == "none" or block.categorical.all():
            return block
        if block.is_sparse and self.name in KEEP_ZEROS and not block.categorical.any():
            return replace(block, values=self._on_sparse(block))
        values = block.dense()
        if self.floor is not None:
            values = np.where(values < 0, self.floor, values)
        self._refuse_negatives(block, (values < 0).any(axis=1) & ~block.categorical)
        by_sample = None
        if self.by_sample is not None:
            table, types = self._by_type(block, self.by_sample)
            by_sample = table if len(table) == 1 else table[types]
            if self.for_zeros is not None:
                tied = self._by_type(block, self.for_zeros)[0][types] + 0 * by_sample
                by_sample = np.where(values == 0, tied, by_sample)
        with np.errstate(divide="ignore", invalid="ignore"):
            changed = self._on_values(values, by_sample)
        if self.name == "rank" and block.unranked is None:
            block = replace(block, unranked=values)
        return replace(block, values=np.where(block.categorical[:, None], values, changed))

    def _by_type(self, block: Block, by_sample: Mapping[str, Floats]) -> tuple[Floats, Ints]:
        """Return kinds of total × samples, and each feature's row in that."""
        types, names = pd.factorize(total_keys(block, self.nesting))
        first = next(iter(by_sample.values()))
        return np.array([by_sample.get(name, first) for name in names]), types

    def _on_sparse(self, block: Block) -> Matrix:
        from scipy import sparse

        matrix = block.values
        if (matrix.data < 0).any():
            self._refuse_negatives(block, np.asarray((matrix < 0).sum(axis=1)).ravel() > 0)
        by_value = None
        empty = np.zeros((1, 0), bool)
        if self.by_sample is not None:
            table, types = self._by_type(block, self.by_sample)
            owners = 0 if len(table) == 1 else types.repeat(np.diff(matrix.indptr))
            by_value = table[owners, matrix.indices]
            empty = np.isnan(table)
        stored = self._on_values(matrix.data, by_value), matrix.indices, matrix.indptr
        changed = sparse.csr_matrix(stored, matrix.shape)
        return changed + sparse.csr_matrix(empty)[types] * np.nan if empty.any() else changed

    def _refuse_negatives(self, block: Block, negative: Bools) -> None:
        if self.name != "rank" and negative.any():
            raise DataError(
                f"--transform {self.name} needs values of zero or more, and feature "
                f"{block.names[negative.argmax()]!r} has a negative one. The data may be on a log "
                "scale already."
            )

    def _on_values(self, values: Floats, by_sample: Floats | None) -> Floats:
        if self.name == "rank":
            return pd.DataFrame(values).rank(axis=1).to_numpy()
        if self.name == "log1p":
            return np.log1p(values)
        if self.name == "log":
            return np.log(values + (self.pseudocount or 0))
        assert by_sample is not None
        if self.name == "clr":
            return np.log(values + (self.pseudocount or 0)) - by_sample
        shares = values / by_sample
        if self.name == "proportion":
            return shares
        return (
            np.log1p(shares * 1e4) if self.name == "lognorm" else np.log1p(shares * 1e6) / np.log(2)
        )
