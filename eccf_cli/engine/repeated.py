"""Kernel matrices that stand in many tests, so that all that costs a pass is found once."""

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.univariate import Univariate
from eccf_cli.engine.weights import Groups, Weights


class Repeated(Univariate):
    """Row k is feature `rows[k]` of the `features`."""

    def __init__(self, features: Univariate, rows: Ints) -> None:
        self._features = features
        self._rows = rows
        batch = features.batch.take(rows)
        scales = features.scales[rows]
        super().__init__(batch, features.width, features.shape, scales, features._places)

    def terms(self, order: int, adjustment: Adjustment | None = None) -> Floats:
        if adjustment is not None:  # which is each row's own
            return super().terms(order, adjustment)
        return self._features.terms(order)[self._rows]

    def log_arrangements(self) -> Floats:
        return self._features.log_arrangements()[self._rows]


class EachLevel(Repeated):
    """Row l·p + f is feature f, for the l-th of `levels` against the rest.

    It stands for those tests and no others: `inner` gives their statistics, whatever it is passed.
    """

    def __init__(self, features: Univariate, groups: Groups, levels: Ints) -> None:
        super().__init__(features, np.tile(np.arange(features.size), levels.size))
        self._groups = groups
        self._levels = levels

    def inner(self, weights: Weights) -> Floats:
        return self._features.against_rest(self._groups)[:, self._levels].T.ravel()
