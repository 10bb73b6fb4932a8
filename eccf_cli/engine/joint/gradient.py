"""⟨K(U), W⟩ and its gradient in the points U, by bands of rows and with no n × n array."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.elementary import exp_neg
from eccf_cli.engine.compiled import compiled, floats, helper
from eccf_cli.engine.weights import Factor, Groups, Weights
from eccf_cli.runtime.resources import Resources

_BAND_PAIRS = 1 << 21
_SOFTENING = 1e-12  # keeps the slope of a distance finite where two points meet


class _Rows(NamedTuple):
    """Wᵢⱼ = constant + withinᵢ·[codesᵢ = codesⱼ] + Σₖ factorₖᵢ·factorₖⱼ."""

    constant: float
    within: Floats
    codes: Ints
    factor: Floats


@dataclass(frozen=True, eq=False)
class Criterion:
    """The Gaussian kernel with σ² = `variance`, or the distance kernel if that is 0."""

    rows: _Rows
    variance: float
    resources: Resources

    @classmethod
    def of(cls, weights: Weights, variance: float, resources: Resources) -> Criterion:
        if isinstance(weights, Groups):
            codes = weights.codes[0]
            n = weights.codes.shape[1]
            rows = _Rows(-1 / n**2, 1 / (n * weights.sizes[0, codes]), codes, np.empty((0, n)))
            return cls(rows, variance, resources)
        if isinstance(weights, Factor):
            factor = weights.columns
        else:
            values, vectors = np.linalg.eigh(weights.tile())
            factor = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10 * values[-1]]
        n = len(factor)
        rows = _Rows(0.0, np.zeros(n), np.zeros(n, np.int64), floats(factor.T))
        return cls(rows, variance, resources)

    def __call__(self, points: Floats) -> tuple[float, Floats]:
        """For dimensions × samples. The bands depend on n alone, and so does the rounding."""
        n = points.shape[1]
        count = n * n // (2 * _BAND_PAIRS) + 1
        if count == 1:
            return _band(points, self.rows, self.variance, 0, n)
        edges = np.rint(n * np.sqrt(np.arange(count + 1) / count)).astype(int).tolist()
        value = 0.0
        gradient = np.zeros(points.shape)
        for part, slope in self.resources.map(
            lambda ends: _band(points, self.rows, self.variance, *ends), itertools.pairwise(edges)
        ):
            value += part
            gradient += slope
        return value, gradient

    def values(self, many: Floats) -> Floats:
        """For each of several sets of points."""
        return _values(floats(many), self.rows, self.variance)


@helper
def _row(points: Floats, rows: _Rows, variance: float, i: int, work: Floats) -> float:
    """Row i's share left of the diagonal. `work[0]` gets each pair's pull per unit gap."""
    pull = work[0]
    weight = work[1]
    code = rows.codes[i]
    within = rows.within[i]
    codes = rows.codes
    constant = rows.constant
    for j in range(i):
        weight[j] = constant + (within if codes[j] == code else 0.0)
        pull[j] = _SOFTENING
    for k in range(rows.factor.shape[0]):
        column = rows.factor[k]
        at_row = column[i]
        for j in range(i):
            weight[j] += at_row * column[j]
    for axis in range(points.shape[0]):
        along = points[axis]
        at_row = along[i]
        for j in range(i):
            pull[j] += (along[j] - at_row) ** 2
    total = 0.0
    if variance > 0.0:
        inverse = 1.0 / variance
        for j in range(i):
            kernel = exp_neg(pull[j] * inverse)
            total += 2.0 * weight[j] * (kernel - 1.0)
            pull[j] = 4.0 * inverse * weight[j] * kernel
    else:
        for j in range(i):
            square = pull[j]
            pull[j] = weight[j] / np.sqrt(square)
            total -= pull[j] * square
    return total


@compiled
def _band(
    points: Floats, rows: _Rows, variance: float, first: int, last: int
) -> tuple[float, Floats]:
    """The share of rows `first` to `last`. Points and gradient are dimensions × samples."""
    gradient = np.zeros(points.shape)
    work = np.empty((2, last))
    value = 0.0
    pull = work[0]
    for i in range(first, last):
        value += _row(points, rows, variance, i, work)
        for axis in range(points.shape[0]):
            along = points[axis]
            slope = gradient[axis]
            total = 0.0
            at_row = along[i]
            for j in range(i):
                force = pull[j] * (at_row - along[j])
                slope[j] += force
                total += force
            slope[i] -= total
    return value, gradient


@compiled
def _values(many: Floats, rows: _Rows, variance: float) -> Floats:
    """The criterion for each of sets × dimensions × samples."""
    out = np.zeros(many.shape[0])
    work = np.empty((2, many.shape[2]))
    for k in range(out.size):
        for i in range(many.shape[2]):
            out[k] += _row(many[k], rows, variance, i, work)
    return out
