"""What a method hands to the outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed

PLOTTED_FEATURES = 6


@dataclass(frozen=True)
class NullDraws:
    """A permutation null and the value that was observed."""

    label: str
    values: Floats
    observed: float


@dataclass(frozen=True)
class Relation:
    """One feature beside the response, on the samples that were tested."""

    feature: Variable
    response: Variable
    q_value: float | None = None
    subset: str | None = None
    replicates: Variable | None = None


@dataclass(frozen=True)
class Dots:
    """Levels × features: the percentage of samples in which each is detected, and its mean."""

    levels: list[str]
    names: list[str]
    owners: list[str]  # the level that each feature is a marker of
    percentages: Floats
    means: Floats


@dataclass(frozen=True)
class Figures:
    """The material for a plot. A method fills in what applies to it."""

    response: tuple[Variable, ...] = ()
    relations: list[Relation] = field(default_factory=list)
    dots: Dots | None = None
    table: pd.DataFrame | None = None  # the result with its effect sizes, private columns and all
    null: NullDraws | None = None
    coordinates: Floats | None = None  # samples × axes
    axes: tuple[str, ...] = ()
    eigenvalues: Floats | None = None
    dispersion: Relation | None = None  # each sample's distance to its group's centre


@dataclass(frozen=True)
class Result:
    """`figures` is called only for a plot, since it may read the matrix again."""

    table: pd.DataFrame
    figures: Callable[[], Figures] | None = None
    samples: pd.DataFrame | None = None  # a second table, with a row a sample
    extras: dict[str, Any] = field(default_factory=dict)  # top-level entries of the run record


def shown_response(response: tuple[Variable, ...]) -> Variable:
    return crossed(response) if all(each.is_categorical for each in response) else response[0]


def named_features(study: Study, positions: Any) -> list[Variable]:
    """The features at these positions, under the names that a reader knows."""
    if not len(positions):
        return []
    block = study.features.at(positions)
    names = readable_names(block.names, block.annotation)
    return [replace(v, name=name) for v, name in zip(block.variables(), names, strict=True)]


def feature_figures(study: Study, response: tuple[Variable, ...], positions: Any) -> Figures:
    features = named_features(study, positions)
    return Figures(response, [Relation(each, shown_response(response)) for each in features])
