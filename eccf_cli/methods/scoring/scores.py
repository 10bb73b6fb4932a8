"""The arrays that hold the results of testing features against hypotheses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np

from eccf_cli.arrays import Column, Floats, Ints, Texts
from eccf_cli.data.blocks import texts
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence
from eccf_cli.stats.responses.groups import PAIR

STATUSES = texts(["ok", "constant", "too_few", "filtered"])
OK, CONSTANT, TOO_FEW, FILTERED = range(4)

# Hypotheses and features, as an index of the scores.
Place: TypeAlias = tuple[int | Ints, Ints]

# What an array holds before anything is entered, if that is not NaN.
_BLANKS: dict[str, object] = {
    "n": 0,
    "how": np.int8(0),
    "route": np.int8(0),
    "status": np.int8(TOO_FEW),
    **dict.fromkeys(("direction", "best_kernel", "pattern", *(f"effects.{x}" for x in PAIR))),
}
_NESTED = ("effects", "variances")


@dataclass(frozen=True, eq=False)
class Scores:
    """The results of a screen. Each array is hypotheses × features."""

    score: Floats
    adjusted: Floats
    p_value: Floats
    q_value: Floats
    missingness_p_value: Floats  # Of the null that a feature's missing values ignore the response.
    direction: Texts
    best_kernel: Texts
    pattern: Texts
    n: Ints
    how: Ints  # How each p-value was obtained, as an index of `WAYS`.
    route: Ints  # An index of `ROUTES`.
    status: Ints  # An index of `STATUSES`.
    effects: dict[str, Column]
    variances: dict[str, Floats]  # The `MEAN_TEST_TERMS`, for --share-variance.

    @classmethod
    def _plain_names(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in _NESTED]

    @classmethod
    def empty(
        cls, shape: tuple[int, int], effects: Sequence[str] = (), variances: Sequence[str] = ()
    ) -> Scores:
        """Return blank scores, in which every feature is `too_few` until it is found otherwise."""
        names = cls._plain_names()
        names += [f"effects.{name}" for name in effects]
        names += [f"variances.{name}" for name in variances]
        return cls.of({name: np.full(shape, _BLANKS.get(name, np.nan)) for name in names})

    def arrays(self) -> dict[str, Column]:
        """Return all the arrays by name, such as `score` and `effects.auc`."""
        named = {name: getattr(self, name) for name in self._plain_names()}
        for group in _NESTED:
            named |= {f"{group}.{name}": array for name, array in getattr(self, group).items()}
        return named

    @classmethod
    def of(cls, arrays: Mapping[str, Column]) -> Scores:
        """Build it from what `arrays` returns."""

        def under(prefix: str) -> dict[str, Column]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        plain = {name: arrays[name] for name in cls._plain_names()}
        return cls(**plain, effects=under("effects."), variances=under("variances."))

    def of_hypotheses(self, rows: slice) -> Scores:
        """Return a view of some hypotheses. What is entered there is entered here."""
        return Scores.of({name: array[rows] for name, array in self.arrays().items()})

    @contextmanager
    def part(self, hypotheses: Ints, features: Ints) -> Iterator[Scores]:
        """Give scores to fill in whole, and enter them at these rising rows and columns."""
        arrays = self.arrays()
        if hypotheses.size == len(self.n) and features[-1] - features[0] + 1 == features.size:
            run = slice(features[0], features[-1] + 1)
            yield Scores.of({name: array[:, run] for name, array in arrays.items()})
            return
        part = Scores.empty((hypotheses.size, features.size), [*self.effects], [*self.variances])
        yield part
        for name, values in part.arrays().items():
            arrays[name][np.ix_(hypotheses, features)] = values

    def enter(self, place: Place, evidence: Evidence, hypothesis: Hypothesis) -> None:
        """Enter the scores and the p-values of a test."""
        self.score[place] = evidence.score
        self.adjusted[place] = evidence.adjusted
        self.status[place] = OK
        if hypothesis.measure.kernel == "adaptive":
            labels = texts([kernel.label for kernel in hypothesis.measure.kernels()])
            self.best_kernel[place] = labels[evidence.best]
        self.enter_p_values(place, evidence)

    def enter_p_values(self, place: Place, evidence: Evidence) -> None:
        """Enter the p-values of a test, and leave the scores as they are."""
        self.p_value[place] = evidence.p_value
        self.how[place] = evidence.how
        for name, values in evidence.mean_test.items():
            self.variances[name][place] = values
