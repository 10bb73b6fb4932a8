"""The folds of a cross-validation."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.variables import Variable, joint_codes
from eccf_cli.errors import DataError
from eccf_cli.stats.testability import FEWEST_SAMPLES


def training_sets(
    response: Sequence[Variable], folds: int, seed: int, replicates: Variable | None = None
) -> list[Ints]:
    """Return the samples outside each fold. Every fold has its share of each level or range."""
    n = response[0].values.size
    if replicates is not None:
        return _by_replicate(response, folds, seed, replicates)
    if folds > n or n - -(-n // folds) < FEWEST_SAMPLES:
        raise DataError(
            f"{n} samples are too few for --cv {folds}: each fold needs one, and must leave "
            f"{FEWEST_SAMPLES} to fit."
        )
    order = np.lexsort((np.random.default_rng(seed).random(n), joint_codes(response)))
    return [np.setdiff1d(np.arange(n), order[fold::folds]) for fold in range(folds)]


def _by_replicate(
    response: Sequence[Variable], folds: int, seed: int, replicates: Variable
) -> list[Ints]:
    """Hold each replicate out whole, since its other samples would give its response away."""
    codes = replicates.codes
    firsts = np.unique(replicates.codes, return_index=True)[1]
    order = np.lexsort(
        (np.random.default_rng(seed).random(firsts.size), joint_codes(response)[firsts])
    )
    sets: list[Ints] = [
        np.flatnonzero(~np.isin(codes, order[fold::folds])) for fold in range(folds)
    ]
    if folds > firsts.size or min(map(len, sets)) < FEWEST_SAMPLES:
        raise DataError(
            f"{firsts.size} replicates are too few for --cv {folds}: each fold needs one, and must "
            f"leave {FEWEST_SAMPLES} samples to fit."
        )
    return sets
