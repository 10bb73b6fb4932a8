"""Opening a study: its samples and its response, with a note of what was inferred."""

import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.data.dataset import Dataset
from eccf_cli.data.dates import are_dates
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import survey
from eccf_cli.data.study import Roles, Study, prepare
from eccf_cli.data.variables import (
    MOST_LEVELS,
    Variable,
    is_number,
    sliced,
)
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.events import Event, hint_at_event
from eccf_cli.methods.common.outcomes import hint_at_order, ordered_levels
from eccf_cli.methods.options import InferenceOptions, Options
from eccf_cli.stats.testability import FEWEST_SAMPLES


def with_counts(dataset: Dataset, options: Options, journal: Journal) -> Dataset:
    """Turn to the file's layer of counts, if its main matrix has other values."""
    source = dataset.source
    if source.open_counts is None or options.values or options.transform != "none":
        return dataset
    features = Features(source, View(), len(source.samples), options.resources, journal)
    if features.decide(survey(features, "none").main.profile).are_counts:
        return dataset
    journal.note(
        f"Using the counts in the layer {source.count_layers[0]}; --layer chooses another."
    )
    journal.record(layer=source.count_layers[0])
    counts = source.open_counts()
    counts.samples = source.samples
    return replace(dataset, source=counts)


def open_study(
    dataset: Dataset,
    options: Options,
    journal: Journal,
    *,
    response: Sequence[str] | None = None,
    also: Sequence[str] = (),
    as_levels: Sequence[str] = (),
    as_numbers: bool = False,
    most_levels: int = MOST_LEVELS,
    each: Sequence[str] = (),
    is_biology: bool = False,
    fewest: int = FEWEST_SAMPLES,
) -> tuple[Study, tuple[Variable, ...]]:
    """Return the study and its checked response. `also` names further columns to condition on."""
    response = list(dict.fromkeys(response or options.response))
    units = options.replicates
    adjusted = [*also]
    also = [*also, *each, *options.replicates]
    as_levels = [*as_levels, *each, *(name for name in options.replicates if name not in response)]
    if (options.event or options.order) and len(response) > 1:
        raise UsageError(
            "--event and --order describe one response, so give -y one column. A second column of "
            "times goes in --time-if-censored."
        )
    event = Event.of(dataset, options, journal) if options.event else None
    if event:
        dataset = event.with_censored_times(dataset, options, journal)
        also = [*also, event.name]
        as_levels = [*as_levels, event.name]
        as_numbers = True
    if options.order:
        as_levels = [*as_levels, *response]
    if isinstance(options, InferenceOptions):
        also = [*also, *options.covariates, *options.strata, *options.units]
        as_levels = [*as_levels, *options.strata, *options.units]
        adjusted = [*adjusted, *options.covariates, *options.strata]
        units = units or options.units
    study = prepare(
        dataset,
        options,
        [*response, *also],
        options.resources,
        journal,
        as_levels=as_levels,
        outcomes=response,
        no_features=[*filter(None, [options.time_if_censored])],
        roles=Roles(
            [*response, *([event.name] if event else [])],
            each,
            units,
            adjusted,
            is_biology,
            options.models_values,
        ),
        as_numbers=response if options.slices or as_numbers else (),
    )
    if len(study.samples) < fewest:
        raise DataError(
            f"Only {counted(len(study.samples), 'sample')} can be used, and at least "
            f"{fewest} are needed. `eccf inspect` shows how the file is read."
        )
    variables = tuple(study.variables[name] for name in response)
    if event:
        variables = (event.times(variables[0], study, journal),)
    elif options.order:
        variables = (ordered_levels(variables[0], options.order),)
    elif len(variables) == 1:
        hint_at_event(dataset, variables[0], journal)
        if options.takes_order:
            hint_at_order(variables[0], journal)
    for variable in variables:
        if event and variable.is_constant:
            raise DataError("No event comes before anyone else's time, so nothing can be compared.")
        if variable.is_constant:
            value = variable.labels()[0]
            raise DataError(f"The response {variable.name} is constant: every sample has {value}.")
        describe(variable, "Response", journal, most_levels)
        _check_slices(variable, options.slices, journal)
    journal.record(
        response={
            v.name: {"type": "categorical", "levels": v.levels}
            if v.levels
            else {"type": "continuous"}
            for v in variables
        },
        feature_type=options.feature_type,
        min_detected=options.min_detected,
        order=options.order or None,
        slices=options.slices,
        seed=options.seed,
        threads=options.resources.threads,
    )
    return study, variables


def describe(variable: Variable, role: str, journal: Journal, most: int = MOST_LEVELS) -> None:
    """Say how a column was typed, and object to levels that cannot work."""
    name = variable.name
    levels = variable.levels or ()
    n = variable.values.size
    coded = bool(levels) and all(map(is_number, levels))
    option = shlex.quote(name)
    if len(levels) == n and not variable.is_ordered:
        remedy = (
            f"Pass --continuous {option}"
            if coded or are_dates(levels)
            else "Choose a column that forms groups"
        )
        raise DataError(
            f"Every sample has its own value of {name} ({examples(levels)}), so there are no "
            f"groups to compare. {remedy}."
        )
    if len(levels) > most:
        raise DataError(
            f"{name} has {len(levels):,} levels, and the limit is {most:,}. Merge levels, "
            f"keep some with --where, or pass --continuous {option} if they are numbers."
        )
    override = ""
    if type(variable) is not Variable:  # the user has said what it is
        pass
    elif are_dates(levels):
        override = f" To treat the dates as days, pass --continuous {option}."
    elif coded and len(set(map(float, levels))) < len(levels):
        override = f" Some are one number written in two ways; --continuous {option} joins those."
    elif coded:
        override = f" To treat the codes as numbers, pass --continuous {option}."
    elif not levels and np.unique(variable.values).size <= min(30, n // 2):
        override = f" To treat the values as groups, pass --categorical {option}."
    journal.note(f"{role} {name} ({counted(n, 'sample')}): {variable.describe()}.{override}")
    if not levels:
        return
    alone = [
        level for level, size in zip(levels, np.bincount(variable.codes), strict=True) if size == 1
    ]
    if alone and not variable.is_ordered:
        remedy = shlex.quote(f"{name}!={','.join(alone[:20])}")
        journal.warn(
            f"{name} has {counted(len(alone), 'level')} with one sample ({examples(alone)}). "
            f"To drop such a level: --where {remedy}"
        )
    spellings = defaultdict(list)
    for level in levels:
        spellings[unicodedata.normalize("NFKC", level).casefold().rstrip(".")].append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            journal.warn(
                f"Levels {examples(alike)} of {name} differ only in case or typography; they "
                "are kept apart."
            )


def _check_slices(variable: Variable, slices: int | None, journal: Journal) -> None:
    if slices is None:
        return
    if variable.is_categorical:
        journal.warn(f"--slices leaves {variable.name} as it is, because it is categorical.")
        return
    n = variable.values.size
    sizes = np.bincount(sliced(variable, slices).codes)
    if sizes.size < 2 or sizes.max() < 2 or slices > n:
        cause = "ties put all samples in one" if sizes.size < 2 else f"there are only {n} samples"
        raise DataError(
            f"{variable.name} cannot be cut into {slices} slices: {cause}. Change --slices."
        )
    journal.note(
        f"{variable.name} is cut into {sizes.size} slices of {sizes.min()} to {sizes.max()}."
    )
    if sizes.min() < 5 or sizes.max() > (n + 1) // 2:
        journal.warn(f"Slices work best with 5 to {n // 2} samples each. Consider other --slices.")
