"""What a method hands to the outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.selection import alias_columns
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable

PLOTTED_FEATURES = 6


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


def feature_figures(study: Study, response: tuple[Variable, ...], positions: Any) -> Figures:
    """For the features at these positions, named by id and symbol."""
    if not len(positions):
        return Figures(response)
    block = study.features.at(positions)
    named = []
    for variable, *aliases in zip(block.variables(), *alias_columns(block), strict=True):
        symbol = next((a for a in aliases if a and a not in (variable.name, "na")), None)
        named.append(
            replace(variable, name=f"{variable.name} {symbol[:12]}") if symbol else variable
        )
    return Figures(response, named)
