"""What a method hands to the outputs. They draw and write it, whichever method made it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from eccf_cli.arrays import Bools, Ints
from eccf_cli.plots.style import Section
from eccf_cli.stats.hypothesis import Comparison


@dataclass(frozen=True)
class Description:
    """A result in words and pictures."""

    finding: str
    methods: Sequence[str]  # sentences
    sections: Sequence[Section]
    table: pd.DataFrame | None = None  # for a report, if it has more columns than the result


@dataclass(frozen=True)
class Listing:
    """For a table with a row a feature, of which a terminal or a page can show only a part."""

    ranks: Ints  # each row's, within its comparison
    hits: Bools
    annotation: Sequence[str] = ()  # the columns that are the user's
    comparisons: Sequence[Comparison] = (Comparison(),)
    spare: Sequence[str] = ()  # the columns to give up first


@dataclass(frozen=True)
class Result:
    """`describe` is called only for a plot or a report, since it may read the matrix again."""

    kind: str  # the command that makes such a result
    rows: pd.DataFrame | Callable[[], Iterator[pd.DataFrame]]  # a table, or what makes its parts
    describe: Callable[[], Description]
    listing: Listing | None = None
    samples: pd.DataFrame | None = None  # a second table, with a row a sample or a response
    extras: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # for the run record

    def parts(self) -> Iterator[pd.DataFrame]:
        """Give the table in parts, since it may be too long to hold."""
        return iter([self.rows]) if isinstance(self.rows, pd.DataFrame) else self.rows()

    @cached_property
    def table(self) -> pd.DataFrame:
        parts = list(self.parts())
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
