"""Levels set against a reference, as hypotheses that are made when they are asked for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eccf_cli.arrays import Bools, Ints
from eccf_cli.data.variables import Variable
from eccf_cli.stats.hypothesis import Hypothesis

_MOST_KEPT_ROWS = 1 << 22


def against_level(hypothesis: Hypothesis, level: str, reference: str, others: Bools) -> Hypothesis:
    pair = Variable(level, others.astype(float), (level, reference))
    comparison = replace(hypothesis.comparison, level=level, reference=reference)
    return replace(hypothesis, observed=(pair,), comparison=comparison)


class Pairs(Sequence[Hypothesis]):
    """Each holds all the reference's rows, so thousands of them would not fit in memory."""

    def __init__(self, whole: Hypothesis, levels: Sequence[int], reference: int) -> None:
        codes = whole.levels.codes
        self.whole = whole
        self.levels = levels
        self.reference = reference
        self._members: list[Ints] = np.split(
            np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
        )
        self._kept: dict[int, Hypothesis] = {}

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, index: Any) -> Any:
        code = self.levels[index]
        whole = self.whole
        if code in self._kept:
            return self._kept[code]
        rows = np.sort(
            np.concatenate([self._members[code], self._members[self.reference]]), kind="stable"
        )
        names = whole.levels.levels or ()
        design = whole.design.take(rows)
        taken = replace(
            whole,
            design=design,
            serves_many=False,
            rows=rows if whole.rows is None else whole.rows[rows],
        )
        pair = against_level(
            taken, names[code], names[self.reference], whole.levels.values[rows] != code
        )
        if (len(self._kept) + 1) * rows.size <= _MOST_KEPT_ROWS:
            self._kept[code] = pair
        return pair
