"""Opening a study of positions: its counts, its rows, its strata and its subsets."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import is_continuous, normalised, survey
from eccf_cli.data.stray_values import checked_values
from eccf_cli.data.study import Study, prepare
from eccf_cli.data.transforms import NORMALISING, Transform
from eccf_cli.data.values import is_sparse
from eccf_cli.data.variables import crossed, joint_codes
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.study import with_counts
from eccf_cli.methods.trends.coordinates import Coordinates, warn_of_sections, with_coordinates
from eccf_cli.methods.trends.options import TrendsOptions

FEWEST_ROWS = 20  # In a subset.
FEWEST_IN_STRATUM = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Tissue:
    """A study whose rows have positions. They may as well be cells along a trajectory."""

    study: Study
    coordinates: Coordinates
    positions: Floats  # Rows × coordinates.
    strata: Ints  # These also keep the subsets apart.
    are_counts: bool

    @property
    def features(self) -> Features:
        return self.study.features

    def subsets(self, each: tuple[str, ...], journal: Journal) -> Iterator[tuple[str | None, Ints]]:
        """Give the name and the rows of each subset that can be tested."""
        if not each:
            yield None, np.arange(len(self.strata))
            return
        subsets = crossed([self.study.variables[name] for name in each])
        skipped = []
        for code, name in enumerate(subsets.levels or ()):
            rows = np.flatnonzero(subsets.codes == code)
            if rows.size >= FEWEST_ROWS and np.ptp(self.positions[rows], axis=0).any():
                yield name, rows
            else:
                skipped.append(name)
        reason = f"a subset needs {FEWEST_ROWS} rows, at more than one position"
        if len(skipped) == len(subsets.levels or ()):
            raise DataError(f"Nothing can be tested: {reason}.")
        if skipped:
            journal.warn(f"Skipped {examples(skipped, 8)}: {reason}.")


def open_tissue(dataset: Dataset, options: TrendsOptions, journal: Journal) -> Tissue:
    """Find the coordinates and the counts, and keep the rows that have both."""
    dataset, coordinates = with_coordinates(dataset, options.response, journal)
    dataset = with_counts(dataset, options, journal)
    groups = [*options.each, *options.strata, *options.covariates]
    numbers = [*coordinates.names, *filter(None, [options.depth])]
    study = prepare(
        dataset,
        replace(options, transform="none", min_detected=None),
        [*numbers, *groups],
        options.resources,
        journal,
        as_levels=[*options.each, *options.strata],
        as_numbers=numbers,
        by_id=False,
    )
    _check_types(study, numbers, groups)
    study = _with_values(study, options.transform, journal)
    assert study.features.values is not None
    are_counts = study.features.values.are_counts
    study = study.take(_usable_rows(study, options, groups, are_counts, journal))

    positions = np.column_stack([study.variables[name].values for name in coordinates.names])
    if not np.ptp(positions, axis=0).any():
        raise DataError(
            f"Every row has the same {', '.join(coordinates.names)}, so nothing can vary."
        )
    strata = _strata(study, groups)
    if len(coordinates.names) > 1 and not coordinates.are_computed:
        warn_of_sections(dataset.table.iloc[study.rows], positions, strata, journal)
    return Tissue(
        study=study,
        coordinates=coordinates,
        positions=positions,
        strata=strata,
        are_counts=are_counts,
    )


def _check_types(study: Study, numbers: list[str], groups: list[str]) -> None:
    for name in numbers:
        if levels := study.variables[name].levels:
            raise DataError(
                f"{name} must hold numbers, and it has the levels {examples(levels)}. To compare "
                "groups, use `eccf markers` or `eccf diff`."
            )
    for name in groups:
        if not study.variables[name].is_categorical:
            raise UsageError(
                f"trends compares rows within levels, and {name} is a number. A number that "
                "changes across the tissue would take away the very patterns that are sought, and "
                "depth is allowed for already. Cut it into levels, or pass --categorical "
                f"{shlex.quote(name)}."
            )


def _with_values(study: Study, transform: str, journal: Journal) -> Study:
    """Keep the numbers of one feature type, settle what they are, and apply any transform."""
    features = study.features
    surveyed = survey(features, "none")
    if not surveyed.main.profile.features:
        raise DataError("trends needs features that are numbers. `eccf screen` takes categories.")
    if len(surveyed.kinds) > 1 and surveyed.nesting is None and features.view.feature_type is None:
        kind = (
            "Gene Expression" if "Gene Expression" in surveyed.kinds else next(iter(surveyed.kinds))
        )
        journal.note(
            f"Using {kind!r} of the types {examples(surveyed.kinds, 6)}; see --feature-type."
        )
        features = replace(features, view=replace(features.view, feature_type=kind))
        surveyed = replace(surveyed, kinds={kind: surveyed.kinds[kind]})
    values = checked_values(features, surveyed, is_modelled=False)
    if values.are_counts and surveyed.main.profile.negatives:
        raise DataError("Counts cannot be negative. Correct that, or pass --values linear.")
    features = replace(features, values=values, view=replace(features.view, only=is_continuous))
    journal.note(f"The values are taken as {values}.")
    if values.are_counts and transform != "none":
        journal.note(f"Counts are set against their depth, so --transform {transform} is not used.")
    elif transform in NORMALISING:
        features = normalised(features, surveyed, Transform(transform))
    else:
        features = replace(features, view=replace(features.view, transform=Transform(transform)))
    journal.record(transform=features.view.transform.name)
    return replace(study, features=features, survey=surveyed)


def _strata(study: Study, groups: list[str]) -> Ints:
    if not groups:
        return np.zeros(len(study.samples), np.int64)
    return joint_codes([study.variables[name] for name in groups])


def _usable_rows(
    study: Study, options: TrendsOptions, groups: list[str], are_counts: bool, journal: Journal
) -> Bools:
    """Tell which rows have a depth, and lie in a stratum that is large enough."""
    assert study.survey is not None
    profile = study.survey.main.profile
    is_usable = np.ones(len(study.samples), bool)
    if options.depth and not are_counts:
        raise UsageError("--depth is what counts are set against, and these values are no counts.")
    if options.depth:
        is_usable = study.variables[options.depth].values > 0
    elif are_counts or (is_sparse(profile) and profile.features >= 100):
        is_usable = profile.detected > 0
    if dropped := (~is_usable).sum():
        lack = f"whose {options.depth} is not above 0" if options.depth else "without any counts"
        journal.note(f"Dropped {counted(dropped, 'row')} {lack}.")
    strata = _strata(study, groups)
    is_small = is_usable & (np.bincount(strata, is_usable)[strata] < FEWEST_IN_STRATUM)
    is_usable &= ~is_small
    if is_usable.sum() < FEWEST_ROWS:
        where = f", in strata of {FEWEST_IN_STRATUM} or more" if groups else ""
        raise DataError(f"trends needs {FEWEST_ROWS} rows{where}, and has {is_usable.sum()}.")
    if is_small.any():
        journal.note(
            f"Dropped {counted(is_small.sum(), 'row')} in levels of {', '.join(groups)} that have "
            f"under {FEWEST_IN_STRATUM}."
        )
    return is_usable
