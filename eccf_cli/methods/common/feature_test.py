"""Tests that take each feature alone, and the results that they give.

Such a test is a function from a block of features to their columns. `apply_test` reads the matrix
and runs it on threads or on a cluster. `ranked` makes q-values, ranks and a `Result` of that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.features import Features
from eccf_cli.stats.hypothesis import Comparison

# Each column is comparisons × features. A test must be picklable to run on a cluster.
FeatureTest: TypeAlias = Callable[[Block], Mapping[str, Column]]


@dataclass(frozen=True)
class FeatureResults:
    """A test's columns for all the features, in the file's order."""

    features: Block  # Without values.
    columns: dict[str, Column]  # Each is comparisons × features.
    comparisons: Sequence[Comparison] = (Comparison(),)

    @classmethod
    def joined(
        cls,
        parts: Iterable[tuple[Block, Mapping[str, Column]]],
        comparisons: Sequence[Comparison],
        often_empty: Sequence[str] = (),
    ) -> FeatureResults:
        """Join the columns of one or more blocks.

        Arrays grow in place, so a large result is never held twice. A column in `often_empty`
        takes no memory, and cannot be written to, if no block has a value in it.
        """
        blocks = []
        size = 0
        grown: dict[str, Column] = {}
        for block, columns in parts:
            blocks.append(block)
            for name, values in columns.items():
                if name not in grown and name in often_empty and pd.isna(values).all():
                    continue
                if name not in grown:
                    grown[name] = np.full((size, len(values)), _blank(values), values.dtype)
                grown[name].resize((size + len(block), len(values)), refcheck=False)
                grown[name][size:] = values.T
            size += len(block)
        whole = {}
        for name, values in columns.items():
            if name in grown:
                whole[name] = np.ascontiguousarray(grown.pop(name).T)
            else:
                blank = np.array(_blank(values), values.dtype)
                whole[name] = np.broadcast_to(blank, (len(values), size))
        return cls(concatenate(blocks, 0), whole, comparisons)

    def in_file_order(self) -> FeatureResults:
        """Sort the features by position, since the shards of a compressed file interleave."""
        positions = self.features.positions
        if (np.diff(positions) >= 0).all():
            return self
        order = np.argsort(positions, kind="stable")
        columns = {name: values[:, order] for name, values in self.columns.items()}
        return FeatureResults(self.features.take(order), columns, self.comparisons)


def apply_test(
    test: FeatureTest,
    features: Features,
    label: str,
    *,
    comparisons: Sequence[Comparison] = (Comparison(),),
    often_empty: Sequence[str] = (),
    **reading: Any,
) -> FeatureResults:
    """Run a test on every block. `label` names the progress bar; `reading` is for `Features.map`.

    If no feature is read, as in an empty shard, the test is given one block without any.
    """

    def parts() -> Iterable[tuple[Block, Mapping[str, Column]]]:
        tested = features.map(partial(_test_block, test), label, **reading)
        empty = Block.of([], 0, np.empty((0, features.n_samples)))
        yield next(tested, None) or _test_block(test, empty)
        yield from tested

    return FeatureResults.joined(parts(), comparisons, often_empty)


def _test_block(test: FeatureTest, block: Block) -> tuple[Block, Mapping[str, Column]]:
    return without_values(block), test(block)


def without_values(block: Block) -> Block:
    """Return the block's names and annotation, which are all that a table needs of it."""
    values = np.empty((len(block), 0))
    return replace(block, values=values, levels={}, detected=None, unranked=None, calls=None)


def _blank(values: Column) -> object:
    return {"f": np.nan, "O": None}.get(values.dtype.kind, 0)
