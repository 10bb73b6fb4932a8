"""How good a panel's predictions are in the folds of a cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import centred_ranks
from eccf_cli.methods.models.outcome import METRICS
from eccf_cli.stats.responses.base import Response


@dataclass(frozen=True)
class PanelValidation:
    """This holds a panel's cross-validated score.

    `spread` is the score's standard deviation over the folds. `baseline` is the score of a model
    that has the covariates alone.
    """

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
