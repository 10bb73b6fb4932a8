"""Permuting whole units without visiting their rows again.

Every W that moving units can make lies in the span of the units' indicators. So
K is reduced to that span once, and a permutation then costs nothing for each row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import indicators
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech

_MOST_UNITS = 200
_PRODUCT_CELLS = 1 << 22


@dataclass(frozen=True, eq=False)
class UnitSums:
    hypothesis: Hypothesis
    span: Floats  # samples × k, orthonormal and centred
    units: Floats  # k × units: the indicators in that span
    sizes: Floats

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> UnitSums | None:
        """None where there is no such short cut, or it would save nothing."""
        units, measure = hypothesis.design.units, hypothesis.measure
        if units is None or hypothesis.adjusted or len(units.levels or ()) > _MOST_UNITS:
            return None
        if not isinstance(measure, Ech) or measure.density or measure.unbiased:
            return None
        columns = indicators(units)
        span = extend_basis(None, columns)
        found = cls(hypothesis, span, span.T @ columns, columns.sum(axis=0))
        return found if found.weights(np.arange(found.sizes.size)[None]) is not None else None

    def reduced(self, matrix: KernelMatrices) -> Floats:
        """Variables × k² of K̃ in the span."""
        step = max(1, _PRODUCT_CELLS // self.span.size)
        chunks = np.split(np.arange(matrix.size), range(step, matrix.size, step))
        cores = [matrix.take(rows).times(self.span) @ self.span for rows in chunks]
        return np.concatenate(cores).reshape(matrix.size, -1)

    def weights(self, orders: Ints) -> Floats | None:
        """Orders × k × k of W in the span, for orders of the units."""
        hypothesis, firsts = self.hypothesis, self.hypothesis.arrangements.movers
        if hypothesis.is_categorical:
            codes = hypothesis.levels.codes[firsts][orders]
            columns = self.units @ (codes[:, :, None] == np.arange(codes.max() + 1))
            vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
            factor = vectors * (lengths > 1e-7)[:, None] / np.sqrt(hypothesis.n)
        else:
            found = hypothesis.kind.of_units(
                hypothesis.response[0].values[firsts][orders], self.sizes
            )
            if found is None:
                return None
            factor = self.units @ found
        return factor @ factor.mT
