"""What a method hands to the outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable


@dataclass(frozen=True)
class NullDraws:
    """A permutation null and the value that was observed."""

    label: str
    values: Floats
    observed: float


@dataclass(frozen=True)
class Figures:
    """The material for a plot. A method fills in what applies to it."""

    response: tuple[Variable, ...]
    top_features: list[Variable] = field(default_factory=list)
    null: NullDraws | None = None
    coordinates: Floats | None = None  # samples × axes
    axes: tuple[str, ...] = ()
    eigenvalues: Floats | None = None


@dataclass(frozen=True)
class Result:
    """`figures` is called only for a plot, since it may read the matrix again."""

    table: pd.DataFrame
    figures: Callable[[], Figures] | None = None
    samples: pd.DataFrame | None = None  # a second table, with a row a sample
    extras: dict[str, Any] = field(default_factory=dict)  # top-level entries of the run record
