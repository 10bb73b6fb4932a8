"""The many responses: columns of the sheet, or the features of a second matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.selection import Names
from eccf_cli.data.study import (
    Selection,
    Study,
    find_columns,
    forced_type,
    prepare,
    typed_column,
)
from eccf_cli.data.variables import Variable, as_labels
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples, suggestion
from eccf_cli.journal import Journal
from eccf_cli.methods.common.feature_test import without_values
from eccf_cli.methods.screen.options import ScreenOptions


@dataclass(frozen=True, eq=False)
class Responses:
    """The responses of a scan. Each has a value for every sample, which is NaN if missing."""

    variables: Sequence[Variable]
    about: Block  # Their names and annotation, without values.

    def __len__(self) -> int:
        return len(self.variables)


def expanded(
    patterns: Sequence[str], dataset: Dataset, skipped: Sequence[str] = ()
) -> tuple[str, ...]:
    """Replace each glob by the sheet's columns that it matches, but for ids and `skipped` ones."""
    names: list[str] = []
    for pattern in patterns:
        if dataset.has_column(pattern) or not {"*", "?"} & set(pattern):
            names.append(pattern)
            continue
        known = list(dataset.table) or dataset.column_names
        glob = Names((pattern,))
        if not (matches := [name for name in known if glob.matching(name)]):
            raise DataError(f"No column matches {pattern!r}. {suggestion(pattern, known)}")
        names += [name for name in matches if name not in skipped and not _has_ids(dataset, name)]
    return tuple(dict.fromkeys(names))


def _has_ids(dataset: Dataset, name: str) -> bool:
    if name not in dataset.table:
        return False
    return bool((dataset.table[name].to_numpy() == dataset.source.samples)[dataset.matched].all())


def of_columns(
    dataset: Dataset, study: Study, names: Sequence[str], options: ScreenOptions, journal: Journal
) -> Responses:
    """Type each column on the samples that have it, as a screen of it alone would."""
    everything = Features(
        dataset.source, View(), len(dataset.source.samples), options.resources, journal
    )
    columns = find_columns(dataset, everything, names)[0]
    variables = []
    for name in names:
        column = columns[name].iloc[study.rows]
        if forced_type(name, options) is None and name in dataset.plink_statuses:
            column = column.mask(column == "0", "")
        is_known = np.array([label is not None for label in as_labels(column)])
        values = np.full(is_known.size, np.nan)
        variable = Variable(name, values)
        if is_known.any():
            variable = typed_column(
                column[is_known], name, dataset, options, journal, as_number=bool(options.slices)
            )
            values[is_known] = variable.values
        variables.append(replace(variable, values=values))
    levels = [x.name for x in variables if x.is_categorical]
    numbers = [x.name for x in variables if not x.is_categorical]
    kinds = [
        f"{examples(x, 5)} as {word}" for x, word in ((numbers, "numbers"), (levels, "levels")) if x
    ]
    journal.note(f"Taking {', and '.join(kinds)}; see --categorical and --continuous.")
    return Responses(variables, Block.of(names, 0, np.empty((len(names), 0))))


@dataclass(frozen=True, kw_only=True)
class _SecondSelection(Selection):
    """These options prepare the second matrix, whose features are also tested one at a time."""

    @property
    def ties_zeros(self) -> bool:
        return True


def on_shared_samples(dataset: Dataset, second: Dataset, journal: Journal) -> Dataset:
    """Keep the first matrix's samples that the second has too."""
    is_shared = pd.Index(dataset.source.samples).isin(
        np.array(second.source.samples, object)[second.matched]
    )
    if not (is_shared & dataset.matched).any():
        raise DataError(
            f"{second.name} and {dataset.name} have no sample in common. They have "
            f"{examples(second.source.samples)}, and {examples(dataset.source.samples)}."
        )
    if lost := (dataset.matched & ~is_shared).sum():
        journal.note(f"Dropped {counted(lost, 'sample')} that {second.name} lacks.")
    return replace(dataset, matched=dataset.matched & is_shared)


def of_matrix(second: Dataset, study: Study, options: ScreenOptions, journal: Journal) -> Responses:
    """Read those of the second matrix's features that `-y` picks, with its own transform."""
    second = replace(second, matched=pd.Index(second.source.samples).isin(study.samples))
    selection = _SecondSelection(features=options.response, transform=options.response_transform)
    inner = Journal()
    theirs = prepare(second, selection, [], options.resources.serial, inner)
    block = theirs.features.collect()
    for warning in inner.warnings:
        if "annotates" not in warning:  # --annotation may be meant for the first matrix alone.
            journal.warn(f"In {second.name}: {warning}")
    if (is_repeated := pd.Index(block.names).duplicated()).any():
        raise DataError(
            f"{second.name} has {examples(block.names[is_repeated])} twice. Rename one, or "
            "choose with -y."
        )
    options.resources.require(
        24.0 * len(block) * len(study.samples), "The responses", "Choose fewer with -y."
    )
    places: Ints = pd.Index(theirs.samples).get_indexer(study.samples)
    variables = [replace(x, values=np.append(x.values, np.nan)[places]) for x in block.variables()]
    journal.note(f"The responses are {counted(len(block), 'feature')} of {second.name}.")
    journal.record(response_transform=options.response_transform)
    return Responses(variables, without_values(block))
