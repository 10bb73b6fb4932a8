"""A table about the features, joined to each block by id."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints, Texts
from eccf_cli.data.blocks import Block, texts
from eccf_cli.data.variables import as_labels
from eccf_cli.errors import DataError, examples


def _unversioned(name: str) -> str:
    return name.partition(".")[0] if name.startswith("ENS") else name


@dataclass(frozen=True, eq=False)
class Annotation:
    name: str
    ids: tuple[str, ...]
    columns: dict[str, Texts]  # each ends with a None, for a feature that the table lacks

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, some_features: Sequence[str]) -> Annotation:
        """Take as the ids the column that holds most of these features, or else the first."""
        wanted = set(map(_unversioned, some_features))
        cells = {str(key): [str(cell).strip() for cell in table[key]] for key in table}
        key = max(cells, key=lambda column: len(wanted & set(map(_unversioned, cells[column]))))
        if len(cells) < 2:
            raise DataError(f"{name} needs a column of ids and another, and has {examples(cells)}.")
        # An id on several rows, as BioMart gives them, gets all its values.
        others = pd.DataFrame(
            {other: as_labels(table[other]) for other in cells if other != key}, cells[key]
        )
        if others.index.has_duplicates:
            others = others.groupby(level=0, sort=False).agg(_distinct_values)
        columns = {other: texts([*as_labels(others[other]), None]) for other in others}
        return cls(name, tuple(others.index), columns)

    @cached_property
    def _rows(self) -> dict[str, int]:
        rows = {name: row for row, name in enumerate(self.ids)}
        return {_unversioned(name): row for name, row in rows.items()} | rows

    def rows_of(self, names: Sequence[str] | Texts) -> Ints:
        """Return each feature's row, or −1 if it has none. An Ensembl id matches in any version."""
        rows = self._rows
        return np.array([rows.get(name, rows.get(_unversioned(name), -1)) for name in names], int)

    def join(self, block: Block) -> Block:
        rows = self.rows_of(block.names)
        joined = {key: column[rows] for key, column in self.columns.items()}
        for key in joined.keys() & block.annotation.keys():
            joined[key] = np.where(pd.isna(joined[key]), block.annotation[key], joined[key])
        return replace(block, annotation=block.annotation | joined)


def _distinct_values(column: pd.Series) -> str:
    return ";".join(column.dropna().unique())
