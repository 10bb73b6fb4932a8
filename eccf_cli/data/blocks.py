"""A matrix as a stream of feature blocks."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints, Matrix, Rows, Texts
from eccf_cli.data.calls import Calls
from eccf_cli.data.positions import Positions
from eccf_cli.data.variables import Variable, from_numbers
from eccf_cli.runtime.chunks import BLOCK_CELLS

_MOST_BLOCK_FEATURES = 1 << 15
_TYPE_COLUMN = re.compile(r"feature[ _.]?types?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Block:
    """Some features on all samples."""

    names: Texts
    positions: Ints  # rise in the file's order, with no promise to be consecutive
    values: Any  # features × samples: an array with NaN for missing, or a CSR matrix
    categorical: Bools
    # By position, for text features. A categorical feature without them is its own numbers.
    levels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    annotation: dict[str, Texts] = field(default_factory=dict)
    infinite: int = 0  # values that were made missing
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    rare: Bools | None = None  # which features --min-detected sets aside
    detected: Bools | None = None  # as `detections` was before a transform that moves the zeros
    unranked: Matrix = None  # the values before `--transform rank`
    bandwidths: Floats | None = None  # from the reference; NaN where that is constant
    calls: Calls | None = None  # in place of the values, where a `Plan` allows that

    @classmethod
    def of(cls, names: Any, first: int, values: Any, categorical: bool = False) -> Block:
        size = len(names)
        return cls(texts(names), first + np.arange(size), values, np.full(size, categorical))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def is_text(self) -> Bools:
        return np.isin(self.positions, list(self.levels))

    @property
    def is_rare(self) -> Bools:
        return np.zeros(len(self), bool) if self.rare is None else self.rare

    @property
    def feature_types(self) -> Texts:
        """As 10x records them: genes, antibodies, guides, peaks. Empty text if there are none."""
        for key, column in self.annotation.items():
            if _TYPE_COLUMN.fullmatch(key):
                return np.where(pd.isna(column), "", column)
        return np.full(len(self), "", object)

    def detections(self) -> Any:
        """Return features × samples of whether a value is present and not zero, sparse or not."""
        if self.detected is not None:
            return self.detected
        if self.is_sparse:
            return abs(self.values) > 0
        is_detected = np.abs(self.values) > 0
        if self.levels:  # the code 0 is a word like any other
            is_detected[self.is_text] = ~np.isnan(self.values[self.is_text])
        return is_detected

    def detection_counts(self) -> Ints:
        return np.asarray(self.detections().sum(axis=1)).ravel()

    def sample_sums(self) -> Floats:
        """Return each sample's sum over the features that it has."""
        if not self.is_sparse:
            return np.nansum(self.values, axis=0)
        stored = self.values.data
        weights = np.nan_to_num(stored) if np.isnan(stored.sum()) else stored
        return np.bincount(self.values.indices, weights, self.values.shape[1]).astype(float)

    def features_detected(self) -> Ints:
        """Count each sample's positive values."""
        if not self.is_sparse:
            return (self.values > 0).sum(axis=0)
        positive = self.values.data > 0
        samples = self.values.indices
        return np.bincount(
            samples if positive.all() else samples[positive], None, self.values.shape[1]
        )

    def dense(self) -> Floats:
        return self.values.toarray() if self.is_sparse else self.values

    def unpacked(self) -> Block:
        return replace(self, values=self.calls.unpacked(), calls=None) if self.calls else self

    def with_calls(self, calls: Calls) -> Block:
        return replace(self, values=np.empty((len(self), 0)), calls=calls)

    def take(self, rows: Rows) -> Block:
        return self.with_rows(rows, self.values[rows])

    def with_rows(self, rows: Rows, values: Any) -> Block:
        """Return some of the features, with these values."""
        positions = self.positions[rows]
        return replace(
            self,
            names=self.names[rows],
            positions=positions,
            values=values,
            categorical=self.categorical[rows],
            levels={p: self.levels[p] for p in positions.tolist() if p in self.levels}
            if self.levels
            else {},
            annotation={key: column[rows] for key, column in self.annotation.items()},
            rare=None if self.rare is None else self.rare[rows],
            detected=None if self.detected is None else self.detected[rows],
            unranked=None if self.unranked is None else self.unranked[rows],
            bandwidths=None if self.bandwidths is None else self.bandwidths[rows],
            calls=self.calls and self.calls.take(rows),
        )

    def on_samples(self, samples: Ints) -> Block:
        detected = None if self.detected is None else self.detected[:, samples]
        unranked = None if self.unranked is None else self.unranked[:, samples]
        values = self.values[:, samples].tocsr() if self.is_sparse else self.values[:, samples]
        return replace(self, values=values, detected=detected, unranked=unranked)

    def by_sample(self) -> Block:
        """Return the block in the form from which `on_samples` is cheap, to call it many times."""
        return replace(self, values=self.values.tocsc()) if self.is_sparse else self

    def split(self, cells: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        """Give blocks of about this many values, or non-zeros if sparse."""
        stop = len(self) if stop is None else stop
        while start < stop:
            if self.is_sparse:
                pointers = self.values.indptr
                end = int(np.searchsorted(pointers, int(pointers[start]) + cells, "right")) - 1
            else:
                end = start + cells // max(1, self.values.shape[1])
            end = min(max(end, start + 1), stop, start + _MOST_BLOCK_FEATURES)
            yield self.take(slice(start, end))
            start = end

    def variable(self, row: int) -> Variable:
        name = self.names[row]
        values = self.values[[row]].toarray()[0] if self.is_sparse else self.values[row]
        values = np.asarray(values, float)
        if not self.categorical[row]:
            return Variable(name, values)
        levels = self.levels.get(int(self.positions[row]))
        if levels is None:
            return from_numbers(name, values)
        return Variable(name, values, levels).take(slice(None))

    def variables(self) -> list[Variable]:
        return [self.variable(row) for row in range(len(self))]

    def frame(self, samples: Sequence[str]) -> pd.DataFrame:
        """Return a table with samples in rows, and categorical features as pandas categoricals."""
        index = pd.Index(samples, name="sample")
        if self.is_sparse:
            frame = pd.DataFrame.sparse.from_spmatrix(self.values.T, index)
            if len(self) and frame.dtypes.iloc[0].fill_value != 0:  # pandas 3 fills with NaN
                arrays = (column.array for _, column in frame.items())
                sparse = pd.arrays.SparseArray
                columns = (sparse(a.sp_values, a.sp_index, fill_value=0.0) for a in arrays)
                frame = pd.DataFrame(dict(enumerate(columns)), index)
        elif self.categorical.any():
            columns = (
                pd.Categorical(v.labels(), v.levels) if v.is_categorical else v.values
                for v in self.variables()
            )
            frame = pd.DataFrame(dict(enumerate(columns)), index)
        else:
            frame = pd.DataFrame(self.values.T, index, copy=False)
        frame.columns = pd.Index(self.names, name="feature")
        return frame


def texts(items: Any) -> Texts:
    out = np.empty(len(items), object)
    out[:] = items
    return out


def concatenate(blocks: Iterable[Block], n_samples: int) -> Block:
    """Join blocks, stored as the first is. An array grows in place, and is never held twice."""
    heads: list[Block] = []
    values: Any = np.empty((0, n_samples))
    matrices: list[Any] = []
    detected: list[Bools] = []
    for block in blocks:
        heads.append(replace(block, values=None, detected=None, unranked=None))
        if block.detected is not None:
            detected.append(block.detected)
        if matrices or (block.is_sparse and len(heads) == 1):
            matrices.append(block.values)
        else:
            values.resize((len(values) + len(block), n_samples), refcheck=False)
            values[len(values) - len(block) :] = block.dense()
    if not heads:
        return Block.of([], 0, values)
    if matrices:
        from scipy import sparse

        values = sparse.vstack(list(map(sparse.csr_matrix, matrices)), format="csr")
    return Block(
        np.concatenate([head.names for head in heads]),
        np.concatenate([head.positions for head in heads]),
        values,
        np.concatenate([head.categorical for head in heads]),
        {key: levels for head in heads for key, levels in head.levels.items()},
        {key: np.concatenate([h.annotation[key] for h in heads]) for key in heads[0].annotation},
        sum(head.infinite for head in heads),
        tuple(dict.fromkeys(warning for head in heads for warning in head.warnings)),
        rare=np.concatenate([head.is_rare for head in heads]),
        detected=np.vstack(detected) if detected else None,
    )


@dataclass(frozen=True)
class Plan:
    """How to cut a matrix up. `shard` is (K, N), with K from 1."""

    cells: int = BLOCK_CELLS
    shard: tuple[int, int] = (1, 1)
    takes_calls: bool = False  # whether genotypes may stay packed

    def share(self, total: int) -> tuple[int, int]:
        """Return this shard's stretch of `total` items."""
        k, count = self.shard
        return total * (k - 1) // count, total * k // count

    def stretches(self, total: int, step: int) -> list[tuple[int, int]]:
        start, stop = self.share(total)
        step = max(1, step)
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]


@dataclass(frozen=True)
class Part:
    """A share of a matrix that any thread, or any worker that sees the file, can load.

    A `large` part yields many blocks. On one machine they are dealt out to the threads.
    """

    load: Callable[[], Iterable[Block]]
    fraction: float  # of the whole, for the progress bar
    large: bool = False

    @classmethod
    def holding(cls, block: Block, fraction: float) -> Part:
        return cls(partial(list, (block,)), fraction)


class Source(ABC):
    """A matrix that has been opened but need not fit in memory."""

    samples: list[str]
    n_features: int | None = None  # unknown for text until it has been read
    holds_variants = False  # whether its features are genotypes or dosages
    is_local = False  # whether it is in a temporary file, which workers cannot see
    log_base: float | None = None  # if the file says that its values are log(1 + x)
    measure = ""  # what the values are called: their column or layer, or else their file
    count_layers: Sequence[str] = ()  # other matrices in the file that hold raw counts
    open_counts: Callable[[], Source] | None = None  # the first of those, if no layer was named
    positions: Mapping[str, Callable[[], Positions]] = MappingProxyType({})  # by their names
    resident_bytes: float = 0  # what reading it holds, besides the blocks

    @abstractmethod
    def parts(self, plan: Plan) -> Iterator[Part]:
        """Give the parts of the matrix, in the file's order."""

    def blocks(self, plan: Plan | None = None) -> Iterator[Block]:
        for part in self.parts(plan or Plan()):
            yield from part.load()

    def whole(self) -> Block:
        return concatenate(self.blocks(), len(self.samples))


class InMemory(Source):
    def __init__(self, block: Block, samples: Sequence[str]) -> None:
        self.block = block
        self.samples = list(samples)
        self.n_features = len(block)
        self.resident_bytes = (block.values.data if block.is_sparse else block.values).nbytes

    def parts(self, plan: Plan) -> Iterator[Part]:
        start, stop = plan.share(len(self.block))
        for block in self.block.split(plan.cells, start, stop):
            yield Part.holding(block, len(block) / (stop - start))

    def whole(self) -> Block:
        return self.block
