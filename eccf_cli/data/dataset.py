"""A matrix together with what is known about its samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from eccf_cli.arrays import Bools
from eccf_cli.data.annotation import Annotation
from eccf_cli.data.blocks import Block, InMemory, Source
from eccf_cli.data.missing_words import blanked, kept_as_levels
from eccf_cli.data.variables import infer
from eccf_cli.errors import DataError


@dataclass(eq=False)
class Dataset:
    """What `read` returns. Pass it to a method, and name the response by its column.

    Only `features`, `samples`, `annotation`, `notes` and `warnings` are public. The matrix is not
    loaded until `features` or `annotation` is asked for; the methods stream it.
    """

    source: Source
    table: pd.DataFrame  # a row for each of the source's samples, with cells as they were read
    matched: Bools  # which samples are in a sheet; all, if there is none
    name: str = "the matrix"
    origins: dict[str, str] = field(default_factory=dict)  # the file that each column came from
    declared: dict[str, bool] = field(default_factory=dict)  # columns said to be categorical or not
    # By column: what to say of it, and why it cannot be used, if an analysis asks for it.
    remarks: dict[str, str] = field(default_factory=dict)
    conflicts: dict[str, str] = field(default_factory=dict)
    literal: set[str] = field(default_factory=set)  # columns in which no word means missing
    plink_statuses: set[str] = field(default_factory=set)  # as a response, 0 is missing in these
    replaced: dict[str, pd.Series] = field(default_factory=dict)  # columns, for one analysis
    joined: Annotation | None = None  # a further table about the features
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<eccf dataset {self.name}: {len(self.table)} samples, {list(self.table.columns)}>"

    @property
    def column_names(self) -> list[str]:
        """Those of the sample table, and of a matrix that is a table with a sample a row."""
        in_matrix = self.source.block.names if isinstance(self.source, InMemory) else ()
        return [*self.table, *in_matrix]

    def has_column(self, name: str) -> bool:
        """Tell whether the sample table has it, in any letter case."""
        return name.casefold() in {column.casefold() for column in self.table}

    def blank_missing_words(self, extra: Sequence[str], kept: Sequence[str] = ()) -> None:
        """Blank the words that mean missing, and the `extra` ones, but not the `kept` ones."""
        for name in list(self.table):
            if kept:
                self.table[name] = kept_as_levels(self.table[name], kept)
            column, remark = blanked(self.table[name], extra, name in self.literal)
            if remark:
                self.table[name] = column
                self.remarks[name] = remark

    def annotate(self, table: pd.DataFrame, name: str) -> None:
        first = next(self.source.blocks(), None)
        self.joined = Annotation.of(table, name, [] if first is None else first.names.tolist())

    @cached_property
    def _whole(self) -> Block:
        block = self.source.whole()
        return block if self.joined is None else self.joined.join(block)

    @property
    def features(self) -> pd.DataFrame:
        """The matrix, with a row for each sample that the sheets have."""
        frame = self._whole.frame(self.source.samples)
        return frame if self.matched.all() else frame.loc[self.matched]

    @property
    def samples(self) -> pd.DataFrame:
        """The sheets and the file's own sample annotation, in the order of `features`."""
        table = self.table.loc[self.matched]
        columns = {}
        for name, column in table.items():
            try:
                variable = infer(column, self.declared.get(name))
            except DataError:  # numbers and text together: a method that uses it will object
                variable = infer(column, categorical=True)
            labels = variable.labels()
            columns[name] = pd.Categorical(labels) if variable.is_categorical else labels
        return pd.DataFrame(columns, table.index)

    @property
    def annotation(self) -> pd.DataFrame:
        """Gene symbols and whatever else the file says about each feature."""
        return pd.DataFrame(self._whole.annotation, pd.Index(self._whole.names, name="feature"))
