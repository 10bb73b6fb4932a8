"""Permuting whole units without visiting their rows again.

Every W that permuting units can make lies in the span of the units' indicators. So K is reduced to
that span once, and a permutation then costs nothing for each row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import indicators
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.runtime.chunks import PRODUCT_CELLS, chunks
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures.ech import Ech

_MOST_UNITS = 200


@dataclass(frozen=True, eq=False)
class UnitSums:
    """The span of a design's units, which has k dimensions."""

    hypothesis: Hypothesis
    span: Floats  # Samples × k, orthonormal and centred.
    units: Floats  # k × units: the units' indicators in that span.
    sizes: Floats  # The number of samples in each unit.

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> UnitSums | None:
        """Build it, or return None where there is no such short cut or it would save nothing."""
        units = hypothesis.design.units
        measure = hypothesis.measure
        if units is None or hypothesis.adjusted or len(units.levels or ()) > _MOST_UNITS:
            return None
        if not isinstance(measure, Ech) or measure.density or measure.unbiased:
            return None
        columns = indicators(units)
        span = extend_basis(None, columns)
        sums = cls(hypothesis, span, span.T @ columns, columns.sum(axis=0))
        unpermuted = np.arange(sums.sizes.size)[None]
        return None if sums.weights(unpermuted) is None else sums

    def reduced(self, matrix: KernelMatrices) -> Floats:
        """Return each feature's K̃ in the span, as features × k²."""
        parts = chunks(np.arange(matrix.size), self.span.size, PRODUCT_CELLS)
        reduced = [matrix.take(rows).times(self.span) @ self.span for rows in parts]
        return np.concatenate(reduced).reshape(matrix.size, -1)

    def weights(self, orders: Ints) -> Floats | None:
        """Return W in the span, as orders of the units × k × k; or None if it has no such form."""
        hypothesis = self.hypothesis
        one_of_each = hypothesis.arrangements.exchangeable
        if hypothesis.is_categorical:
            codes = hypothesis.levels.codes[one_of_each][orders]
            columns = self.units @ (codes[:, :, None] == np.arange(codes.max() + 1))
            vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
            factor = vectors * (lengths > 1e-7)[:, None] / np.sqrt(hypothesis.n)
        else:
            values = hypothesis.response[0].values[one_of_each][orders]
            by_unit = hypothesis.kind.factor_by_unit(values, self.sizes)
            if by_unit is None:
                return None
            factor = self.units @ by_unit
        return factor @ factor.mT
