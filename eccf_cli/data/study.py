"""From a dataset and the user's choices to the samples, variables and features of one analysis."""

from __future__ import annotations

import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Ints
from eccf_cli.data import checks, missing_words
from eccf_cli.data.blocks import InMemory
from eccf_cli.data.conditions import Condition
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.dates import are_dates, as_days
from eccf_cli.data.depth import DepthDesign
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import Survey, normalised, survey
from eccf_cli.data.selection import Names
from eccf_cli.data.stray_values import checked_values
from eccf_cli.data.transforms import LOG_BASES, NORMALISING, Transform
from eccf_cli.data.values import Stated
from eccf_cli.data.variables import MOST_LEVELS, Variable, as_labels, infer, is_missing, is_number
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.runtime.resources import BASE_MEMORY, Resources, format_size


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The options that choose samples and features, and say how to take their values."""

    features: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    continuous: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    transform: str = "none"
    feature_type: str | None = None
    min_detected: float | None = None
    match_depth: bool = False
    values: str | None = None
    logged: str | None = None
    seed: int = 0

    @property
    def stated(self) -> Stated:
        """What the user says of the file's values. After a transform, `logged` is of its result."""
        is_logged_here = self.transform in (*LOG_BASES, "proportion")
        return Stated(self.values, None if is_logged_here else self.logged)

    @property
    def models_values(self) -> bool:
        """Whether the method depends on what the values are, so that this must be settled first."""
        return False

    @property
    def ties_zeros(self) -> bool:
        """Whether features are tested one at a time, and not through distances between samples."""
        return False


@dataclass(frozen=True)
class Roles:
    """The names of the columns that a `DepthDesign` holds."""

    response: Sequence[str] = ()
    subsets: Sequence[str] = ()
    replicates: Sequence[str] = ()
    adjusted: Sequence[str] = ()
    is_biology: bool = False
    normalises: bool = False

    def layout(self, variables: Mapping[str, Variable]) -> DepthDesign:
        roles = self.response, self.subsets, self.replicates, self.adjusted
        response, subsets, replicates, adjusted = (tuple(variables[k] for k in x) for x in roles)
        return DepthDesign(
            response, subsets, replicates, adjusted, self.is_biology, self.normalises
        )


@dataclass(frozen=True, eq=False)
class Study:
    samples: list[str]
    variables: dict[str, Variable]
    features: Features
    rows: Ints  # each sample's place in the dataset
    survey: Survey | None = None  # of the values as they were read, if the method needed one

    def take(self, is_kept: Bools) -> Study:
        """Return the study without some of its samples."""
        if is_kept.all():
            return self
        kept = np.flatnonzero(is_kept)
        view = self.features.view
        view = replace(view, samples=self.rows[kept], transform=view.transform.on_samples(kept))
        return Study(
            [self.samples[i] for i in kept.tolist()],
            {name: variable.take(kept) for name, variable in self.variables.items()},
            replace(self.features, view=view, n_samples=kept.size),
            self.rows[kept],
            self.survey and self.survey.on_samples(kept),
        )


def prepare(
    dataset: Dataset,
    selection: Selection,
    needed: Sequence[str],
    resources: Resources,
    journal: Journal,
    *,
    as_levels: Sequence[str] = (),
    as_numbers: Sequence[str] = (),
    outcomes: Sequence[str] = (),
    no_features: Sequence[str] = (),
    roles: Roles = Roles(),
    by_id: bool = True,
) -> Study:
    """Find the `needed` columns, keep the samples that have them, and type them.

    Unless the user says otherwise, columns in `as_levels` are categorical, and those in
    `as_numbers` are continuous if they hold numbers. `by_id` puts samples in the order of their
    ids, so that no result depends on the order of a file. `no_features` are columns that may be
    in the matrix, and may have missing values.
    """
    if resources.max_memory and resources.room + BASE_MEMORY > resources.max_memory:
        journal.warn(
            f"Python and its libraries take up to {format_size(BASE_MEMORY)}, so this run may go "
            "over so small a --max-memory."
        )
    conditions = [Condition.parse(text, dataset.column_names) for text in selection.where]
    source = dataset.source
    needed = list(dict.fromkeys(needed))
    everything = Features(
        source, View(annotation=dataset.joined), len(source.samples), resources, journal
    )
    columns, dropped = find_columns(
        dataset, everything, [*needed, *no_features, *(c.column for c in conditions)]
    )

    keep = dataset.matched.copy()
    for condition in conditions:
        keep &= condition.keeps(columns[condition.column], journal)
    if conditions:
        journal.note(f"--where keeps {keep.sum():,} of {counted(dataset.matched.sum(), 'sample')}.")
    for name in (name for name in outcomes if name in dataset.plink_statuses):
        if forced_type(name, selection) is None:
            columns[name] = columns[name].mask(columns[name] == "0", "")
            journal.note(
                f"As in PLINK, 0 in {name} is missing, 1 a control and 2 a case. To keep 0 as a "
                f"level, pass --categorical {shlex.quote(name)}."
            )
    for name in needed:
        lacking = keep & _lacks_value(columns[name], journal)
        if lacking.any():
            shown = examples(source.samples[i] for i in np.flatnonzero(lacking))
            journal.note(f"Dropped {counted(lacking.sum(), 'sample')} without {name} ({shown}).")
            missing_words.warn_of_null(columns[name], lacking, journal)
        keep &= ~lacking
        if lacking.any() and not keep.any():
            raise DataError(f"No sample is left after dropping those without a value of {name}.")
    if not keep.any():
        raise DataError("No sample is left after --where.")

    ids = source.samples
    kept = np.flatnonzero(keep).tolist()
    if by_id:
        kept.sort(key=lambda i: (len(ids[i]), ids[i]))
    everything = replace(everything, columns=tuple(dataset.table))

    def on_samples(rows: Ints) -> Study:
        variables = {}
        for name in needed:
            variables[name] = typed_column(
                columns[name].iloc[rows],
                name,
                dataset,
                selection,
                journal,
                as_levels=name in as_levels,
                as_number=name in as_numbers,
            )
            missing_words.warn_of_doubtful(variables[name], journal)
        features = replace(
            _features_of(everything, rows, dropped, selection), layout=roles.layout(variables)
        )
        return Study([ids[i] for i in rows], variables, features, rows)

    study = _transformed(on_samples, np.array(kept), selection, journal)
    journal.record(
        samples=study.rows.size, transform=selection.transform, match_depth=selection.match_depth
    )
    return study


def _transformed(
    on_samples: Callable[[Ints], Study], rows: Ints, selection: Selection, journal: Journal
) -> Study:
    study = on_samples(rows)
    transform = Transform(selection.transform)
    needs_totals = transform.name in NORMALISING or selection.match_depth
    if selection.match_depth and not study.features.layout.response:
        raise UsageError("--match-depth matches the levels of a response. Name it with -y.")
    if needs_totals or selection.models_values:
        study = _surveyed(study, on_samples, selection, needs_totals, journal)
    if not needs_totals:
        view = replace(study.features.view, transform=transform)
        return replace(study, features=replace(study.features, view=view))
    assert study.survey is not None
    matching = (study.samples, selection.seed) if selection.match_depth else None
    features = normalised(study.features, study.survey, transform, selection.ties_zeros, matching)
    return replace(study, features=features)


def _surveyed(
    study: Study,
    on_samples: Callable[[Ints], Study],
    selection: Selection,
    needs_totals: bool,
    journal: Journal,
) -> Study:
    """Survey the matrix, settle what the values are, and drop samples that have no depth."""
    surveyed = survey(study.features, selection.transform)
    values = None
    if selection.models_values:
        values = checked_values(study.features, surveyed, selection.transform == "none")
    takes_counts = values is not None and values.are_counts and selection.transform == "none"
    if needs_totals or takes_counts:
        totals = surveyed.main.profile.totals
        if not needs_totals:  # An empty cell does no harm in its replicate's sum.
            codes = study.features.layout.pseudobulk_codes(totals.size)
            totals = np.bincount(codes, totals).astype(float)[codes]
        if (is_empty := totals == 0).any():
            _warn_of_empty(is_empty, study, selection, journal)
            study = on_samples(study.rows[~is_empty])
            surveyed = survey(study.features, selection.transform)
        if needs_totals or not study.features.layout.replicates:
            checks.of_depths(surveyed.main.profile.totals, study.samples, journal)
    return replace(study, features=replace(study.features, values=values), survey=surveyed)


def _warn_of_empty(is_empty: Bools, study: Study, selection: Selection, journal: Journal) -> None:
    option = f"--transform {selection.transform}" if selection.transform in NORMALISING else "depth"
    if is_empty.all():
        raise DataError(f"Every sample's total is zero, so {option} is undefined.")
    journal.warn(
        f"Dropped {counted(is_empty.sum(), 'sample')} whose total is zero, for which {option} "
        f"is undefined ({examples(np.array(study.samples)[is_empty], 10)})."
    )


def typed(
    column: pd.Series, categorical: bool | None, as_numbers: bool, origin: str, journal: Journal
) -> Variable:
    """Return a column as levels or as numbers. `origin` starts any error's message."""
    distinct = set() if pd.api.types.is_numeric_dtype(column) else set(as_labels(column))
    # A few repeated dates are usually batches. Dates that cannot be groups are times.
    no_groups = len(distinct) == len(column) or len(distinct) > MOST_LEVELS
    wanted = categorical is False or (categorical is None and (no_groups or as_numbers))
    if wanted and are_dates(distinct):
        journal.note(f"The dates in {column.name} are taken as days since the earliest.")
        return infer(as_days(column, origin), False)
    variable = infer(column, categorical, origin)
    if categorical is None and as_numbers and all(map(is_number, variable.levels or ())):
        return infer(column, False, origin)
    return variable


def _features_of(
    features: Features, rows: Ints, dropped: tuple[int, ...], selection: Selection
) -> Features:
    """Return the selected features on these samples."""
    view = View(
        None if np.array_equal(rows, np.arange(len(features.source.samples))) else rows,
        dropped,
        Names(selection.features),
        Names(selection.exclude),
        Names(selection.categorical),
        Names(selection.continuous),
        feature_type=selection.feature_type,
        annotation=features.view.annotation,
        min_detected=fewest_detected(selection.min_detected, rows.size),
    )
    return replace(features, view=view, n_samples=rows.size, stated=selection.stated)


def fewest_detected(option: float | None, n: int) -> int:
    """Return `--min-detected` as a number of samples."""
    return math.ceil(round(option * n, 9) if option < 1 else option) if option else 0


def find_columns(
    dataset: Dataset, features: Features, names: Sequence[str]
) -> tuple[dict[str, pd.Series], tuple[int, ...]]:
    """Return each column, from the sheet or else the matrix, and the matrix rows that were used."""
    table = dataset.table
    columns = {}
    for name in names:
        alike = [spelt for spelt in table if spelt.casefold() == name.casefold()]
        if name in table or len(alike) == 1:
            spelt = name if name in table else alike[0]
            if spelt in dataset.conflicts:
                raise DataError(dataset.conflicts[spelt])
            if spelt in dataset.remarks:
                features.journal.note(dataset.remarks[spelt])
            columns[name] = table[spelt].rename(name)
    if "sample" in names and "sample" not in table:
        columns["sample"] = pd.Series(table.index, table.index, name="sample")
    others = [name for name in dict.fromkeys(names) if name not in columns]
    positions: list[int] = []
    if others:
        block = features.named(others, list(table.columns))
        for row, name in enumerate(others):
            variable = block.variable(row)
            values = (
                pd.Categorical(variable.labels()) if variable.is_categorical else variable.values
            )
            columns[name] = pd.Series(values, table.index, name=name)
            if levels := [level for level in variable.levels or () if is_missing(level)]:
                columns[name] = missing_words.kept_as_levels(columns[name], levels)
        positions = block.positions.tolist()
    # A column of the sheet that the matrix repeats would otherwise be found to depend on itself.
    if isinstance(dataset.source, InMemory):
        loaded = dataset.source.block
        for row in np.flatnonzero(
            pd.Index(loaded.names).isin(columns.keys() - set(others))
        ).tolist():
            twin = pd.Series(loaded.variable(row).labels())
            if as_labels(twin) == as_labels(columns[loaded.names[row]]):
                positions.append(int(loaded.positions[row]))
    return {name: dataset.replaced.get(name, x) for name, x in columns.items()}, tuple(positions)


def _lacks_value(column: pd.Series, journal: Journal) -> Bools:
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        missing = np.isnan(values)
        infinite = np.isinf(values)
    else:
        labels = as_labels(column)
        known = {label for label in labels if label is not None}
        endless = {k for k in known if np.isinf(float(k))} if all(map(is_number, known)) else set()
        missing = np.array([label is None for label in labels])
        infinite = np.array([label in endless for label in labels])
    if infinite.any():
        journal.warn(
            f"{counted(infinite.sum(), 'infinite value')} in {column.name} treated as missing."
        )
    return missing | infinite


def typed_column(
    column: pd.Series,
    name: str,
    dataset: Dataset,
    selection: Selection,
    journal: Journal,
    *,
    as_levels: bool = False,
    as_number: bool = False,
) -> Variable:
    """Type a column of the sample sheet. The user's options overrule the file's own type."""
    forced = forced_type(name, selection)
    if forced is None:
        forced = True if as_levels else dataset.declared.get(name)
    origin = f"{dataset.origins.get(name, dataset.name)}: "
    return typed(column, forced, as_number, origin, journal)


def forced_type(name: str, selection: Selection) -> bool | None:
    """Tell whether the user says that a column is categorical, if they say anything."""
    categorical = selection.categorical
    continuous = selection.continuous
    if name in categorical and name in continuous:
        raise UsageError(f"{name!r} is named by both --categorical and --continuous.")
    if name in categorical or name in continuous:
        return name in categorical
    for is_categorical, patterns in ((True, categorical), (False, continuous)):
        if Names(tuple(p for p in patterns if p != "*")).matching(name):  # * is every feature only
            return is_categorical
    return None
