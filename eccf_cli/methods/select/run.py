"""Stepwise selection from top to bottom: read, search, cross-validate, and list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.names import readable_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design, is_constant_within
from eccf_cli.methods.common.feature_test import FeatureResults, without_values
from eccf_cli.methods.common.folds import training_sets
from eccf_cli.methods.common.imputation import complete, filled, varies
from eccf_cli.methods.common.ranked import Ranking, TableLayout, ranked_result
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.common.tables import comparable, samples_table
from eccf_cli.methods.models.features import FittedFeatures
from eccf_cli.methods.models.fitted import FittedModel
from eccf_cli.methods.models.outcome import Outcome
from eccf_cli.methods.models.panel_fit import PanelFit, Problem, covariate_table
from eccf_cli.methods.models.predictor import Predictor
from eccf_cli.methods.options import InferenceOptions
from eccf_cli.methods.result import Result
from eccf_cli.methods.scoring.scores import CONSTANT, FILTERED, OK, STATUSES
from eccf_cli.methods.select.description import describe
from eccf_cli.methods.select.search import Panel, StepwiseSearch
from eccf_cli.methods.select.validation import PanelValidation
from eccf_cli.stats.design import Design
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.base import Response

COLUMNS = ("rank", "feature", "p_value", "form", "stability", "selected", "status")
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
    """The study as independent observations: its samples, or the means of its replicates."""

    values: Floats  # features × observations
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
) -> tuple[Result, FittedModel]:
    """Select a panel stepwise, at a family-wise error rate, and fit its predictor."""
    study, response = open_study(dataset, options, journal, fewest=FEWEST_SAMPLES)
    kind = _one_response(response)
    design = checked_design(dataset, study, response, options, journal)
    block, given = _features(dataset, study, options, journal)
    data, codes = _independent_data(block, kind, design, journal)
    is_usable = _usable_features(block, data, given)
    data.values[~is_usable] = 0

    threshold = options.error_rate / max(1, is_usable.sum() - len(given))  # Bonferroni's.
    choose = partial(_choose, given=given, threshold=threshold, options=options)
    with journal.progress("Selecting", None):
        panel, predictor = choose(data)
    chosen = list(panel.fit.chosen)
    names = readable_names(block.names, block.annotation)
    _say_what_was_chosen(panel, names, threshold, is_usable.sum(), journal)

    predicted = predictor(data.values[chosen], data.covariates)
    stability = np.full(len(block), np.nan)
    cv = None
    if options.cv:
        cv, held_out, stability = _cross_validate(data, choose, options, journal)
        predicted = held_out if options.held_out else predicted
        journal.note(f"Held-out {cv}. A fold chose {cv.mean_size:.1f} features on average.")
    journal.record(
        error_rate=options.error_rate, given=[*block.names[list(given)]], features=len(block)
    )
    outcome = Outcome.of(kind, journal.settings.get("event", {}).get("values", ()))
    if kind.is_grouped and len(outcome.levels) == 2:
        journal.record(scored_level=outcome.levels[outcome.scored_level])

    samples = samples_table(dataset, study, outcome.scores(predicted[codes]), outcome.columns)
    ranked = _ranked(block, panel, stability, is_usable)
    result = replace(
        ranked,
        describe=partial(describe, panel, names, threshold, cv, ranked.table, journal.settings),
        samples=samples,
        extras={"cv": asdict(cv)} if cv else {},
    )
    features = FittedFeatures.of(study, block.take(chosen), options.impute)
    return result, FittedModel(features=features, outcome=outcome, predictor=predictor)


def _one_response(response: Sequence[Variable]) -> Response:
    if len(response) == 1:
        return response_of(response)
    if not all(variable.is_categorical for variable in response):
        raise UsageError(
            "select takes one number as the response, or columns of levels, which it crosses."
        )
    return response_of((crossed(response),))


def _usable_features(block: Block, data: _Data, given: tuple[int, ...]) -> Bools:
    """Tell which features vary and are not set aside. All the given ones must be such."""
    is_usable = varies(replace(block, values=data.values)) & ~block.is_rare
    if unusable := [block.names[row] for row in given if not is_usable[row]]:
        raise DataError(f"{examples(unusable)} is constant, so it cannot be --given.")
    if not is_usable.any():
        raise DataError(f"Every feature is constant or set aside ({examples(block.names)}).")
    return is_usable


def _features(
    dataset: Dataset, study: Study, options: SelectOptions, journal: Journal
) -> tuple[Block, tuple[int, ...]]:
    """Return the complete features that are numbers, and the rows of those that are given."""
    if columns := [name for name in options.given if dataset.has_column(name)]:
        raise UsageError(
            f"--given names features. {examples(columns)} is about the samples, so it goes in "
            "--covariates."
        )
    block = study.features.collect(keeps_rare=True)
    n = len(study.samples)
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


def _independent_data(
    block: Block, kind: Response, design: Design, journal: Journal
) -> tuple[_Data, Ints]:
    """Average the rows of each replicate. Return the data, and each sample's observation."""
    replicates = design.replicates
    values = block.values
    if replicates is None:
        return _Data(values.copy(), kind, design.covariates), np.arange(values.shape[1])
    for variable in (*kind.variables, *(x for x in design.covariates if x.is_categorical)):
        if not is_constant_within(variable, replicates):
            raise DataError(
                f"select averages the rows of each {replicates.name}, so that its tests count each "
                f"once, but {variable.name} varies within one. Keep one value of it with --where; "
                f"or for single features, run `eccf screen --replicates {replicates.name}`."
            )
    codes = replicates.codes
    firsts = np.unique(replicates.codes, return_index=True)[1]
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
    journal.note(
        f"Averaged the rows of each {replicates.name}, into {firsts.size:,} pseudobulk samples."
    )
    return _Data(means(values), kind.on_samples(firsts), covariates), codes


def _choose(
    data: _Data, given: tuple[int, ...], threshold: float, options: SelectOptions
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
    panel = StepwiseSearch(
        Problem(values, data.kind, columns), given, threshold, options.resources, options.seed
    ).panel()
    chosen = list(panel.fit.chosen)
    return panel, Predictor.of(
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
) -> tuple[PanelValidation, Floats, Floats]:
    """Return the summary, the held-out predictions, and each feature's share of the folds."""
    folds = training_sets(data.kind.variables, options.cv or 0, options.seed)
    everyone = np.arange(data.values.shape[1])
    tested = [np.setdiff1d(everyone, rows) for rows in folds]
    counts = np.zeros(len(data.values))
    predictions = []
    with journal.progress("Cross-validating", len(folds)) as advance:
        for rows, others in zip(folds, tested, strict=True):
            training = data.take(rows)
            new = [x.take(others) for x in data.covariates]
            if training.kind.variables[0].is_constant:
                raise DataError(
                    "Without one of the folds the response is constant. Leave out --cv."
                )
            panel, predictor = choose(training)
            chosen = list(panel.fit.chosen)
            none = np.empty(0)
            counts[chosen] += 1
            fit = PanelFit.of(panel.fit.problem, ())
            plain = Predictor.of(fit, none, none, training.covariates, options.linear_covariates)
            values = data.values[chosen][:, others]
            both = predictor(values, new), plain(values[:0], new)
            predictions.append([_for_all_levels(x, predictor, data.kind) for x in both])
            advance(1)
    order = np.argsort(np.concatenate(tested))
    predicted, baseline = (np.vstack(parts)[order] for parts in zip(*predictions, strict=True))
    cv = PanelValidation.of(
        data.kind, predicted, baseline, tested, float(counts.sum() / len(folds))
    )
    return cv, predicted, counts / len(folds)


def _for_all_levels(predicted: Floats, predictor: Predictor, kind: Response) -> Floats:
    """Give a chance of 0 to any level that a fold's training samples lacked."""
    if predictor.levels is None:
        return predicted
    chances = pd.DataFrame(predicted, columns=predictor.levels)
    return chances.reindex(columns=kind.as_variable.levels, fill_value=0.0).to_numpy()


def _say_what_was_chosen(
    panel: Panel, names: Sequence[str], threshold: float, count: int, journal: Journal
) -> None:
    chosen = [names[k] for k in panel.fit.chosen]
    among = counted(count, "feature")
    if chosen:
        journal.note(
            f"Selected {len(chosen)} of {among} ({examples(chosen, 10)}). Each needs p ≤ "
            f"{threshold:.2g} given the others."
        )
    else:
        journal.note(
            f"Selected none of {among}: the best has p = {panel.p_values.min():.2g}, and needs "
            f"{threshold:.2g}."
        )


def _ranked(block: Block, panel: Panel, stability: Floats, is_usable: Bools) -> Result:
    """Rank the chosen features first, and the others by their p-values given those."""
    chosen = list(panel.fit.chosen)
    p_values = np.where(is_usable, panel.p_values, np.nan)
    rest = np.argsort(comparable(p_values), kind="stable")
    order = np.append(chosen, rest[~np.isin(rest, chosen)]).astype(int)
    forms = np.full(len(block), None, object)
    forms[chosen] = [panel.form(k, block.names[chosen].tolist()) for k in range(len(chosen))]
    columns = {
        "p_value": p_values,
        "form": forms,
        "stability": np.where(is_usable, stability, np.nan),
        "status": np.where(block.is_rare, FILTERED, np.where(is_usable, OK, CONSTANT)),
    }
    results = FeatureResults(without_values(block), {name: x[None] for name, x in columns.items()})
    layout = TableLayout(
        first=COLUMNS, words={"status": STATUSES}, reserved=["substitutes"], spare=["status"]
    )
    return ranked_result("select", results, Ranking.of_first(order, len(chosen)), layout)
