"""A panel's predictions, and how good they are for samples that it has not seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.names import is_baseline
from eccf_cli.data.study import find_columns
from eccf_cli.data.variables import Variable, centred_ranks, infer
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.new_samples import FittedFeatures
from eccf_cli.methods.select.model import PanelFit, covariate_table
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.responses.base import Response

METRICS = {"auc": "AUC", "r2": "R²", "accuracy": "accuracy", "concordance": "concordance"}


@dataclass(frozen=True, eq=False)
class Predictor:
    fit: PanelFit
    means: Floats  # of the chosen features
    deviations: Floats
    covariates: Sequence[Variable]
    as_lines: bool

    def __call__(self, values: Floats, covariates: Sequence[Variable], kind: Response) -> Floats:
        """Predict from chosen features × samples. A level that the fit lacks has probability 0."""
        columns = covariate_table(self.covariates, covariates, values.shape[1], self.as_lines)
        predicted = self.fit.predict(
            (values - self.means[:, None]) / self.deviations[:, None], columns
        )
        if not kind.is_grouped:
            return predicted
        chances = pd.DataFrame(predicted, columns=self.fit.problem.response.as_variable.levels)
        return chances.reindex(columns=kind.as_variable.levels, fill_value=0.0).to_numpy()


def scores_table(predicted: Floats, kind: Response) -> pd.DataFrame:
    levels = kind.as_variable.levels if kind.is_grouped else None
    if levels is None or len(levels) == 2:
        return pd.DataFrame({"score": predicted[:, 0 if levels is None else scored_level(levels)]})
    return pd.DataFrame(predicted, columns=[f"score_{level}" for level in levels])


def scored_level(levels: Sequence[str]) -> int:
    return int(is_baseline(levels[0]) or not is_baseline(levels[1]))


@dataclass(frozen=True, eq=False)
class FittedPanel:
    features: FittedFeatures
    predictor: Predictor

    @property
    def needed(self) -> list[str]:
        """The names to look for in a second matrix."""
        return [
            *self.features.response,
            *self.features.names,
            *(x.name for x in self.predictor.covariates),
        ]

    def apply(self, dataset: Dataset, resources: Resources, journal: Journal) -> pd.DataFrame:
        """Return the scores of every sample, then the response if the dataset has it."""
        samples = dataset.source.samples
        fitted = self.predictor.covariates
        features = Features(dataset.source, View(), len(samples), resources, journal)
        try:
            columns = find_columns(dataset, features, [each.name for each in fitted])[0]
        except DataError as error:
            raise DataError(
                f"The samples of {dataset.name} need their covariates too. {error}"
            ) from None
        covariates = [infer(columns[each.name], each.is_categorical) for each in fitted]
        for known, new in zip(fitted, covariates, strict=True):
            if unseen := sorted(set(new.levels or ()) - set(known.levels or ())):
                journal.warn(
                    f"The fit saw no {known.name} {examples(unseen)}, so it takes an average one."
                )
            if lacking := np.isnan(new.values).sum():
                journal.warn(
                    f"{counted(lacking, 'projected sample')} without {known.name} got no score."
                )
        values, response = self.features.read(dataset, resources, journal)
        kind = self.predictor.fit.problem.response
        scores = scores_table(self.predictor(values.T, covariates, kind), kind)
        return scores.assign(**response).set_axis(pd.Index(samples, name="sample"))


@dataclass(frozen=True)
class PanelValidation:
    """`spread` is the standard deviation over the folds. The baseline has the covariates alone."""

    metric: str
    score: float
    spread: float | None
    baseline: float
    folds: int
    mean_size: float

    @classmethod
    def of(
        cls, kind: Response, predicted: Floats, plain: Floats, tested: Sequence[Ints], size: float
    ) -> PanelValidation:
        """Judge each fold alone, since two folds' scores need not be on one scale."""
        metric = _metric(kind, predicted, tested[0])[0]
        each = np.array(
            [[_metric(kind, x, rows)[1] for x in (predicted, plain)] for rows in tested]
        )
        known = ~np.isnan(each).any(axis=1)
        if known.sum() < max(2, len(tested) / 2):  # the folds are too small to hold a pair
            score, baseline = (_metric(kind, x, np.arange(len(x)))[1] for x in (predicted, plain))
            return cls(metric, score, None, baseline, len(tested), size)
        score, baseline = np.average(
            each[known], 0, np.array(list(map(len, tested)))[known]
        ).tolist()
        return cls(metric, score, float(each[known, 0].std(ddof=1)), baseline, len(tested), size)

    def __str__(self) -> str:
        spread = "" if self.spread is None else f" (SD {self.spread:.2f} over {self.folds} folds)"
        return (
            f"{METRICS[self.metric]} {self.score:z.2f}{spread}, against {self.baseline:z.2f} "
            "without the features"
        )


def _metric(kind: Response, predicted: Floats, rows: Ints) -> tuple[str, float]:
    predicted = predicted[rows]
    if kind.is_grouped or len(kind.column_names) > 1:  # Equal scores must stay tied.
        predicted = np.round(predicted, 10)
    if kind.is_grouped and predicted.shape[1] > 2:
        return "accuracy", float(np.mean(predicted.argmax(axis=1) == kind.as_variable.codes[rows]))
    if kind.is_grouped:
        cases = kind.as_variable.codes[rows] == 1
        pairs = cases.sum() * (~cases).sum() or np.nan
        return "auc", float(0.5 + centred_ranks(predicted[:, 1])[cases].sum() / pairs)
    if len(kind.column_names) > 1:  # a time and its event
        part = kind.on_samples(rows)
        return "concordance", np.nan if part.variables[0].is_constant else part.prediction_metric(
            predicted, predicted
        )[1]
    y = kind.as_numbers()[0].values
    return "r2", float(1 - np.mean((predicted[:, 0] - y[rows]) ** 2) / y.var())
