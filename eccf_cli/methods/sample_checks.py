"""The page of `inspect --report`: the samples' depths, components and correlations."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Selection, Study, prepare
from eccf_cli.data.transforms import NORMALISING
from eccf_cli.data.variables import Variable, crossed, infer
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.repeats import SUBJECT
from eccf_cli.methods.contrasts.values import Summed, effective_depths, prepared, summed
from eccf_cli.methods.result import Description, Listing, Result
from eccf_cli.plots import quality, samples
from eccf_cli.plots.style import Section, some
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats import voom
from eccf_cli.stats.components import Components

_MOST_SAMPLES = 1000
_MOST_COMPONENTS = 5
_MOST_COLUMNS = 14
_CONDITION = re.compile(r"cond|treat|stim|group|drug", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class CheckOptions(Selection):
    """The options of `inspect` that its page uses."""

    response: tuple[str, ...] = ()
    replicates: tuple[str, ...] = ()

    @property
    def models_values(self) -> bool:
        return True


def check_samples(
    dataset: Dataset, options: CheckOptions, resources: Resources, journal: Journal
) -> Result:
    """Normalise the samples as `diff` would, and describe how they differ."""
    grouping = options.replicates or _guessed_replicates(dataset, options.response, journal)
    if options.transform in NORMALISING and options.transform != "clr":
        options = replace(options, transform="none")
    needed = [*options.response, *grouping]
    study = prepare(dataset, options, needed, resources, journal, as_levels=grouping, by_id=False)
    study, codes, names = _samples(
        study, [*grouping, *options.response] if grouping else [], journal
    )
    if len(names) < 3:
        raise DataError(f"The page compares samples, and needs three. There are {len(names)}.")
    features, log_base = prepared(study, None, journal)
    sums = summed(study, features, codes, log_base, journal)
    logs, table = _logs_and_depths(sums, names, log_base is None)

    components = Components.of(logs)
    correlations: Any = (
        pd.DataFrame(logs).corr().to_numpy() if np.isnan(logs).any() else np.corrcoef(logs.T)
    )
    table["median_correlation"] = np.nanmedian(
        correlations + np.diag(np.full(len(names), np.nan)), axis=1
    )
    count = min(_MOST_COMPONENTS, len(names) - 1, len(logs))
    table[[f"pc{k + 1}" for k in range(count)]] = components.scores[:, :count]
    columns = [*_sheet_columns(dataset.table.iloc[study.rows], dataset, codes)]
    journal.record(samples=len(study.samples), replicates=", ".join(grouping) or None)

    page = _Page(table, components, correlations, columns, options.response, log_base is None)
    listing = Listing(np.arange(len(table)), np.zeros(len(table), bool))
    return Result("inspect", table, page.describe, listing)


def _guessed_replicates(
    dataset: Dataset, response: tuple[str, ...], journal: Journal
) -> tuple[str, ...]:
    """Guess the columns by which to pool the rows, if they are too many to show one by one.

    One is named like a donor. If no response is given, one that is named like a condition joins it.
    """
    table = dataset.table[dataset.matched]
    if len(table) <= _MOST_SAMPLES:
        return ()

    def named(pattern: Callable[[str], object], most: float) -> list[str]:
        """Return the first column with such a name, and up to this many levels."""
        return [name for name in table if pattern(name) and 1 < table[name].nunique() <= most][:1]

    donors = named(SUBJECT.fullmatch, len(table) / 10)
    if donors:
        donors += [] if response else named(_CONDITION.search, 12)
        journal.note(
            f"The page takes the rows of each {' and '.join(donors)} together; see --replicates."
        )
    return tuple(dict.fromkeys(donors))


def _samples(study: Study, grouping: list[str], journal: Journal) -> tuple[Study, Ints, list[str]]:
    """Return the study's rows that are shown, each one's sample, and the samples' names."""
    if variables := [
        study.variables[x] for x in dict.fromkeys(grouping) if study.variables[x].levels
    ]:
        groups = crossed(variables)
        return study, groups.codes, list(groups.levels or ())
    n = len(study.samples)
    if n > _MOST_SAMPLES:
        journal.note(f"The page shows {_MOST_SAMPLES:,} of the {n:,} rows, drawn at random.")
        study = study.take(np.isin(np.arange(n), some(n, _MOST_SAMPLES)))
    return study, np.arange(len(study.samples)), study.samples


def _logs_and_depths(
    sums: Summed, names: list[str], are_counts: bool
) -> tuple[Floats, pd.DataFrame]:
    """Return features × samples of log₂ values, and the first columns of the samples' table."""
    values = sums.values
    table = pd.DataFrame({"sample": names})
    if not are_counts:
        table["median"] = np.nanmedian(values, axis=0)
        table["detected"] = (values > np.nanmin(values)).sum(axis=0)
        return values[
            sums.is_listed & (np.fmin.reduce(values, 1) < np.fmax.reduce(values, 1))
        ], table
    depths = values[sums.in_totals].sum(axis=0)
    table["depth"] = depths
    table["detected"] = (values > 0).sum(axis=0)
    kept = values.any(axis=1)
    with suppress(DataError):  # Shallow or empty samples are what the page is there to show.
        kept, depths = effective_depths(len(names) / 4, sums.features.names, values, sums.in_totals)
    return voom.log_cpm(values[kept & sums.is_listed], depths), table


def _sheet_columns(sheet: pd.DataFrame, dataset: Dataset, codes: Ints) -> Iterator[Variable]:
    """Give the columns that describe the samples: numbers averaged, and levels that rows share."""
    firsts = np.unique(codes, return_index=True)[1]
    for name, column in sheet.items():
        with suppress(DataError):
            variable = infer(column, dataset.declared.get(str(name)))
            by_sample = pd.Series(variable.values).groupby(codes)
            if not variable.levels:
                variable = replace(variable, values=by_sample.mean().to_numpy())
            elif by_sample.nunique().max() == 1:
                variable = variable.take(firsts)
            else:
                continue
            known = variable.values[~np.isnan(variable.values)]
            count = np.unique(known).size
            if known.size > 2 and count > 1 and not (variable.levels and count > 0.7 * known.size):
                yield variable


@dataclass(frozen=True, eq=False)
class _Page:
    """What the figure draws."""

    table: pd.DataFrame
    components: Components
    correlations: Floats
    columns: list[Variable]
    response: tuple[str, ...]
    are_counts: bool

    def describe(self) -> Description:
        """Return the page's words and sections."""
        table = self.table
        names = table["sample"].tolist()
        level = "depth" if self.are_counts else "median"
        variables = [
            *self.columns,
            *(
                Variable(f"({x})", 1.0 * table[x].to_numpy())
                for x in (level, "detected")
                if np.ptp(table[x])
            ),
        ]
        count = sum(name.startswith("pc") for name in table)
        fits = np.array([self.components.explained_by(x, count) for x in variables]).reshape(
            -1, 2, count
        )
        order = np.argsort(fits[:, 1].min(axis=1), kind="stable").tolist()
        # The response, and then the columns that go best with the two components that are drawn.
        by_first = np.argsort(fits[: len(self.columns), 1, :2].min(axis=1), kind="stable").tolist()
        marks = sorted((variables[k] for k in by_first), key=lambda x: x.name not in self.response)[
            :2
        ]

        unit = "Reads" if self.are_counts else "Median log₂ value"
        sections = [
            Section(
                f"Each sample's {level}, and how many features it has.",
                2.3,
                [
                    partial(
                        quality.by_sample, names=names, values=table[level].to_numpy(), unit=unit
                    ),
                    partial(
                        quality.by_sample,
                        names=names,
                        values=table["detected"].to_numpy(),
                        unit="Features detected",
                    ),
                ],
                (1, 1),
            ),
            self._components(names, marks),
            Section(
                "The samples' correlations over all the features, with like samples side by side.",
                min(5.5, 2.4 + 0.09 * len(names)),
                [partial(quality.correlations, names=names, values=self.correlations)],
            ),
        ]
        if shown := order[:_MOST_COLUMNS]:
            left_out = f" It leaves out {len(order) - len(shown):,} weaker ones." * (shown != order)
            caption = (
                f"The share of each component that a column explains. A star is p < 0.01.{left_out}"
            )
            panel = partial(
                quality.associations,
                names=[variables[k].name for k in shown],
                fits=fits[shown],
                shares=self.components.shares[:count],
            )
            sections.append(Section(caption, 0.7 + 0.2 * len(shown), [panel], (1.3, 0.7)))

        lowest = int(table["median_correlation"].fillna(-1).argmin())
        finding = (
            f"Of {counted(len(names), 'sample')}, {names[lowest]} is least like the others, with a "
            f"median correlation of {table['median_correlation'][lowest]:.3f}."
        )
        if linked := [variables[k].name for k in order if fits[k, 1, 0] < 0.01]:
            finding += f" The first component goes with {examples(linked)}."
        scale = (
            "log₂ counts per million, by TMM (Robinson and Oshlack 2010)"
            if self.are_counts
            else "log₂ values"
        )
        return Description(finding, [f"The samples were compared on {scale}."], sections)

    def _components(self, names: list[str], marks: list[Variable]) -> Section:
        components = self.components
        draw = partial(
            samples.scatter, points=components.scores[:, :2], titles=components.titles, names=names
        )
        marks = marks or [Variable("", np.zeros(len(names)), ("samples",))]
        caption = f"The samples on the {components.n_features:,} most variable features."
        caption += samples.how_named(names)
        return Section(caption, 2.8, [partial(draw, response=each) for each in marks], (1, 1))
