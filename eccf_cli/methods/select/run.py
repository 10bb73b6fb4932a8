"""Stepwise selection from top to bottom: read, search, cross-validate, and list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, concatenate, texts
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design, is_constant_within
from eccf_cli.methods.common.folds import training_sets
from eccf_cli.methods.common.imputation import complete, filled, varies
from eccf_cli.methods.common.new_samples import FittedFeatures
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.tables import comparable, renamed_annotation, samples_table
from eccf_cli.methods.options import InferenceOptions
from eccf_cli.methods.result import Listing, Result
from eccf_cli.methods.select.description import describe
from eccf_cli.methods.select.model import Fit, Problem, covariate_table
from eccf_cli.methods.select.prediction import (
    FittedPanel,
    HeldOut,
    Predictor,
    scored_level,
    scores_table,
)
from eccf_cli.methods.select.search import Panel, Search
from eccf_cli.stats.design import Design
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.base import Response

FEWEST_SAMPLES = 10
_BYTES_PER_VALUE = 40


@dataclass(frozen=True, kw_only=True)
class SelectOptions(InferenceOptions):
    error_rate: float = 0.05
    given: tuple[str, ...] = ()
    cv: int | None = None
    held_out: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.error_rate < 1:
            raise UsageError(f"--error-rate must be above 0 and below 1, not {self.error_rate}.")
        if self.cv is not None and self.cv < 2:
            raise UsageError("--cv needs at least 2 folds.")
        if self.held_out and self.cv is None:
            raise UsageError("--held-out takes each sample's score from the folds of --cv.")
        if set(self.given) & set(self.response):
            raise UsageError("A column cannot be both the response and --given.")

    @property
    def ties_zeros(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class _Data:
    """On independent points: samples, or the means of replicates."""

    values: Floats  # features × points
    kind: Response
    covariates: Sequence[Variable]

    def take(self, rows: Ints) -> _Data:
        return _Data(
            self.values[:, rows],
            self.kind.on_samples(rows),
            [x.take(rows) for x in self.covariates],
        )


def select(
    dataset: Dataset, options: SelectOptions, journal: Journal
) -> tuple[Result, FittedPanel]:
    study, response = open_study(dataset, options, journal, fewest=FEWEST_SAMPLES)
    if len(response) > 1 and not all(variable.is_categorical for variable in response):
        raise UsageError(
            "select takes one number as the response, or columns of levels, which it crosses."
        )
    design = checked_design(dataset, study, response, options, journal)
    kind = response_of((crossed(response),) if len(response) > 1 else response)
    block, given = _features(dataset, study, options, journal)
    data, points = _on_points(block, kind, design, journal)
    is_usable = varies(replace(block, values=data.values)) & ~block.is_rare
    if not is_usable[list(given)].all():
        raise DataError(
            f"{examples(block.names[list(given)][~is_usable[list(given)]])} is constant, so it "
            "cannot be --given."
        )
    if not is_usable.any():
        raise DataError(f"Every feature is constant or set aside ({examples(block.names)}).")
    bar = options.error_rate / max(1, is_usable.sum() - len(given))
    data.values[~is_usable] = 0
    choose = partial(_choose, given=given, bar=bar, options=options)
    with journal.progress("Selecting", None):
        panel, predictor = choose(data)
    chosen = list(panel.fit.chosen)
    names = readable_names(block.names, block.annotation)
    _say_what_was_chosen(panel, names, bar, is_usable.sum(), journal)

    predicted = predictor(data.values[chosen], data.covariates, data.kind)
    stability, cv = np.full(len(block), np.nan), None
    if options.cv:
        cv, held_out, stability = _cross_validate(data, choose, options, journal)
        predicted = held_out if options.held_out else predicted
        journal.note(f"Held-out {cv}. A fold chose {cv.mean_size:.1f} features on average.")
    journal.record(
        error_rate=options.error_rate, given=[*block.names[list(given)]], features=len(block)
    )
    if kind.is_grouped and len(levels := kind.shown.levels or ()) == 2:
        journal.record(scored_level=levels[scored_level(levels)])

    table, listing = _table(block, panel, np.where(is_usable, stability, np.nan), is_usable)
    columns = list(dict.fromkeys(response_of(response).column_names))
    samples = samples_table(dataset, study, scores_table(predicted[points], data.kind), columns)
    in_words = partial(describe, panel, names, bar, cv, table, journal.settings)
    fitted = FittedPanel(
        FittedFeatures.of(study, block.take(chosen), columns, options.impute), predictor
    )
    return Result(
        "select", table, in_words, listing, samples, {"cv": asdict(cv)} if cv else {}
    ), fitted


def _features(
    dataset: Dataset, study: Study, options: SelectOptions, journal: Journal
) -> tuple[Block, tuple[int, ...]]:
    """The complete features that are numbers, and the rows of those that are given."""
    if columns := [name for name in options.given if dataset.has_column(name)]:
        raise UsageError(
            f"--given names features. {examples(columns)} is about the samples, so it goes in "
            "--covariates."
        )
    block, n = study.features.collect(keeps_rare=True), len(study.samples)
    remedy = "Choose fewer with --min-detected or -x, by a rule that does not look at the response."
    options.resources.require(
        _BYTES_PER_VALUE * n * len(block), "Selecting among these features", remedy
    )
    positions: list[int] = []
    if options.given:
        given = filled(
            study.features.unselected().named(list(dict.fromkeys(options.given))), options.impute
        )
        if (unfit := np.isnan(given.dense()).any(axis=1) | given.is_text).any():
            raise DataError(
                f"The given feature {given.names[unfit][0]!r} has text or missing values. Try "
                "--impute median."
            )
        positions = list(dict.fromkeys(given.positions.tolist()))
        block = concatenate([given, block], n)
        block = block.take(np.unique(block.positions, return_index=True)[1])
    if block.is_text.any():
        journal.warn(
            f"Left out {counted(block.is_text.sum(), 'text feature')} "
            f"({examples(block.names[block.is_text])})."
        )
        block = block.take(~block.is_text)
    block = complete(replace(block, values=block.dense()), options.impute, journal)
    return block, tuple(np.searchsorted(block.positions, positions).tolist())


def _on_points(
    block: Block, kind: Response, design: Design, journal: Journal
) -> tuple[_Data, Ints]:
    """And each sample's point."""
    replicates, values = design.replicates, block.values
    if replicates is None:
        return _Data(values.copy(), kind, design.covariates), np.arange(values.shape[1])
    for variable in (*kind.variables, *(x for x in design.covariates if x.is_categorical)):
        if not is_constant_within(variable, replicates):
            raise DataError(
                f"select averages the rows of each {replicates.name}, so that its tests count each "
                f"once, but {variable.name} varies within one. Keep one value of it with --where; "
                f"or for single features, run `eccf screen --replicates {replicates.name}`."
            )
    codes, firsts = replicates.codes, np.unique(replicates.codes, return_index=True)[1]
    if firsts.size < FEWEST_SAMPLES:
        raise DataError(
            f"select needs {FEWEST_SAMPLES} replicates, and {replicates.name} has {firsts.size}."
        )

    def means(rows: Floats) -> Floats:
        return np.array(pd.DataFrame(rows.T).groupby(codes).mean().T, order="C")

    covariates = [
        x.take(firsts) if x.is_categorical else replace(x, values=means(x.values[None])[0])
        for x in design.covariates
    ]
    journal.note(f"Averaged the rows of each {replicates.name}, into {firsts.size:,} points.")
    return _Data(means(values), kind.on_samples(firsts), covariates), codes


def _choose(
    data: _Data, given: tuple[int, ...], bar: float, options: SelectOptions
) -> tuple[Panel, Predictor]:
    means = data.values.mean(axis=1)
    values = data.values - means[:, None]
    largest = np.abs(values).max(axis=1)
    largest[largest <= 1e-13 * np.abs(means)] = np.inf  # constant, but for rounding
    values /= largest[:, None]
    spreads = np.maximum(values.std(axis=1), 1e-100)
    values /= spreads[:, None]
    columns = covariate_table(
        data.covariates, data.covariates, values.shape[1], options.linear_covariates
    )
    panel = Search(
        Problem(values, data.kind, columns), given, bar, options.resources, options.seed
    ).panel()
    chosen = list(panel.fit.chosen)
    return panel, Predictor(
        panel.fit,
        means[chosen],
        (largest * spreads)[chosen],
        data.covariates,
        options.linear_covariates,
    )


def _cross_validate(
    data: _Data,
    choose: Callable[[_Data], tuple[Panel, Predictor]],
    options: SelectOptions,
    journal: Journal,
) -> tuple[HeldOut, Floats, Floats]:
    """Also each point's held-out prediction, and the share of the folds that chose each feature."""
    folds, everyone = (
        training_sets(data.kind.variables, options.cv or 0, options.seed),
        np.arange(data.values.shape[1]),
    )
    tested, counts, found = (
        [np.setdiff1d(everyone, rows) for rows in folds],
        np.zeros(len(data.values)),
        [],
    )
    with journal.progress("Cross-validating", len(folds)) as advance:
        for rows, others in zip(folds, tested, strict=True):
            training, new = data.take(rows), [x.take(others) for x in data.covariates]
            if training.kind.variables[0].is_constant:
                raise DataError(
                    "Without one of the folds the response is constant. Leave out --cv."
                )
            panel, predictor = choose(training)
            chosen, none = list(panel.fit.chosen), np.empty(0)
            counts[chosen] += 1
            plain = replace(
                predictor, fit=Fit.of(panel.fit.problem, ()), means=none, deviations=none
            )
            values = data.values[chosen][:, others]
            found.append([predictor(values, new, data.kind), plain(values[:0], new, data.kind)])
            advance(1)
    order = np.argsort(np.concatenate(tested))
    predicted, baseline = (np.vstack(parts)[order] for parts in zip(*found, strict=True))
    cv = HeldOut.of(data.kind, predicted, baseline, tested, float(counts.sum() / len(folds)))
    return cv, predicted, counts / len(folds)


def _say_what_was_chosen(
    panel: Panel, names: Sequence[str], bar: float, count: int, journal: Journal
) -> None:
    chosen, among = [names[k] for k in panel.fit.chosen], counted(count, "feature")
    if chosen:
        journal.note(
            f"Selected {len(chosen)} of {among} ({examples(chosen, 10)}). Each needs p ≤ "
            f"{bar:.2g} given the others."
        )
    else:
        journal.note(
            f"Selected none of {among}: the best has p = {panel.p_values.min():.2g}, and needs "
            f"{bar:.2g}."
        )


def _table(
    block: Block, panel: Panel, stability: Floats, is_usable: Bools
) -> tuple[pd.DataFrame, Listing]:
    chosen, p_values = list(panel.fit.chosen), np.where(is_usable, panel.p_values, np.nan)
    rest = np.argsort(comparable(p_values), kind="stable")
    order, ranks = (
        np.append(chosen, rest[~np.isin(rest, chosen)]).astype(int),
        1 + np.arange(len(block)),
    )
    forms = [panel.fit.form(k, block.names[chosen].tolist()) for k in range(len(chosen))]
    annotation = renamed_annotation(block.annotation, ("form", "stability", "substitutes"))
    columns = {
        "rank": ranks,
        "feature": block.names[order],
        "p_value": p_values[order],
        "form": texts([*forms, *[None] * (len(block) - len(forms))]),
        "stability": stability[order],
        "selected": ranks <= len(chosen),
        "status": texts(
            np.where(block.is_rare, "filtered", np.where(is_usable, "ok", "constant"))[
                order
            ].tolist()
        ),
    }
    table = pd.DataFrame(columns | {key: column[order] for key, column in annotation.items()})
    return table, Listing(ranks, ranks <= len(chosen), [*annotation], spare=["status"])
