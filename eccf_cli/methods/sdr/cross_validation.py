"""Cross-validation of fitted directions by nearest neighbours."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, embed, joint_codes
from eccf_cli.errors import DataError
from eccf_cli.stats.problem import FEWEST_SAMPLES

NEIGHBOURS = 5


def training_sets(response: Sequence[Variable], folds: int, seed: int) -> list[Ints]:
    """The samples outside each fold. Every fold has its share of each level or range."""
    n = response[0].values.size
    if folds > n or n - -(-n // folds) < FEWEST_SAMPLES:
        raise DataError(
            f"{n} samples are too few for --cv {folds}: each fold needs one, and must leave "
            f"{FEWEST_SAMPLES} to fit."
        )
    order = np.lexsort((np.random.default_rng(seed).random(n), joint_codes(response)))
    return [np.setdiff1d(np.arange(n), order[fold::folds]) for fold in range(folds)]


def held_out(response: Sequence[Variable], fits: Iterable[tuple[Ints, Floats]]) -> dict[str, Any]:
    """The score and baseline, from each training set and every sample's scores under its fit.

    The baseline ignores the features: it predicts the training set's commonest level, or its mean.
    """
    from scipy.spatial import KDTree

    is_categorical = all(variable.is_categorical for variable in response)
    truth: Any = joint_codes(response) if is_categorical else embed(response, scale=True)
    predicted, plain, folds = np.empty_like(truth), np.empty_like(truth), 0
    for training, scores in fits:
        tested = np.setdiff1d(np.arange(len(truth)), training)
        near = truth[training][KDTree(scores[training]).query(scores[tested], NEIGHBOURS)[1]]
        if is_categorical:  # a tie goes to the nearest of the tied levels
            votes = (near[:, :, None] == near[:, None, :]).sum(axis=2)
            predicted[tested] = near[np.arange(tested.size), votes.argmax(axis=1)]
            plain[tested] = np.bincount(truth[training]).argmax()
        else:
            predicted[tested], plain[tested] = near.mean(axis=1), truth[training].mean(axis=0)
        folds += 1

    def quality(guess: Any) -> float:
        if is_categorical:
            return float(np.mean(guess == truth))
        return float(1 - ((guess - truth) ** 2).sum() / (truth**2).sum())

    metric = "accuracy" if is_categorical else "r2"
    return {
        "score": quality(predicted),
        "baseline": quality(plain),
        "metric": metric,
        "folds": folds,
    }
