"""Cross-validation of fitted directions by nearest neighbours."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eccf_cli.arrays import Column, Floats, Ints
from eccf_cli.data.variables import Variable, joint_codes
from eccf_cli.stats.responses import response_of

NEIGHBOURS = 5


@dataclass(frozen=True)
class NeighbourValidation:
    """The baseline ignores the features: it is the training set's commonest level, or its mean."""

    metric: str
    score: float
    baseline: float
    folds: int
    neighbours: int
    positions: Floats  # samples × directions, each under the fit that did not see it

    @property
    def summary(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("score", "baseline", "metric", "folds")}


def held_out(
    response: Sequence[Variable], fits: Iterable[tuple[Ints, Floats]], fitted: Floats
) -> NeighbourValidation:
    """Predict each fold from its training set and the scores under that fit.

    `fitted` has the scores under the fit to all the samples.
    """
    from scipy.spatial import KDTree

    kind = response_of(response)
    n = len(fitted)
    is_categorical = all(variable.is_categorical for variable in response)
    truth: Column = joint_codes(response) if is_categorical else kind.training_targets(np.arange(n))
    count = max(NEIGHBOURS, int(kind.neighbour_share * n))
    predicted = np.empty_like(truth)
    plain = np.empty_like(truth)
    folds = 0
    positions = np.empty(fitted.shape)
    for training, scores in fits:
        tested = np.setdiff1d(np.arange(n), training)
        known = truth[training] if is_categorical else kind.training_targets(training)
        near = known[KDTree(scores[training]).query(scores[tested], count)[1]]
        if is_categorical:  # a tie goes to the nearest of the tied levels
            votes = (near[:, :, None] == near[:, None, :]).sum(axis=2)
            predicted[tested] = near[np.arange(tested.size), votes.argmax(axis=1)]
            plain[tested] = np.bincount(known).argmax()
        else:
            predicted[tested] = near.mean(axis=1)
            plain[tested] = known.mean(axis=0)
        # Each fold's directions come in an order and with signs of their own.
        left, _, right = np.linalg.svd(scores[training].T @ fitted[training], full_matrices=False)
        positions[tested] = scores[tested] @ left @ right
        folds += 1

    if is_categorical:
        score, baseline = (float(np.mean(guess == truth)) for guess in (predicted, plain))
        return NeighbourValidation("accuracy", score, baseline, folds, count, positions)
    return NeighbourValidation(*kind.prediction_metric(predicted, plain), folds, count, positions)
