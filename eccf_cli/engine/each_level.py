"""Features' kernel matrices, repeated once for each level that is set against the rest."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups, Weights


class EachLevel(Univariate):
    """Row l·p + f is feature f, for the l-th of `levels`. All that costs a pass is found once.

    It stands for those tests and no others: `inner` gives their statistics, whatever it is passed.
    """

    def __init__(self, features: Univariate, groups: Groups, levels: Ints) -> None:
        self._features, self._groups, self._levels = features, groups, levels
        self._rows = np.tile(np.arange(features.size), levels.size)
        batch, scales = features.batch.take(self._rows), features.scales[self._rows]
        super().__init__(batch, features.width, features.shape, scales)

    def inner(self, weights: Weights) -> Floats:
        return self._features.against_rest(self._groups)[:, self._levels].T.ravel()

    def _terms(self, order: int) -> Floats:
        return self._features.terms(order)[self._rows]

    def log_arrangements(self) -> Floats:
        return self._features.log_arrangements()[self._rows]
