"""Trimming each feature's outliers within each stratum, and its power sums, from its non-zeros.

The features are the rows of a CSR matrix, whose `values` are overwritten.
"""

import math

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.compiled import compiled, helper

_KEPT = 4  # The three most extreme values are drawn in to the fourth.


@compiled
def trim_counts(pointers: Ints, rows: Ints, values: Floats, strata: Ints, depths: Floats) -> None:
    """Lower the three largest standardised residuals to the fourth, to a whole count from 1."""
    count = strata.max() + 1
    totals = np.zeros((count, 2))
    for i in range(depths.size):
        totals[strata[i], 0] += depths[i]
        totals[strata[i], 1] += depths[i] ** 2
    rates = np.empty(count)
    dispersions = np.empty(count)
    largest = np.empty((count, _KEPT))
    places = np.empty((count, _KEPT), np.int64)
    for f in range(pointers.size - 1):
        rates[:] = 0.0
        dispersions[:] = 0.0
        for k in range(pointers[f], pointers[f + 1]):
            rates[strata[rows[k]]] += values[k]
            dispersions[strata[rows[k]]] += values[k] * (values[k] - 1)
        for g in range(count):
            if rates[g] > 0:
                rates[g] /= totals[g, 0]
                excess = dispersions[g] / (rates[g] ** 2 * totals[g, 1]) - 1
                dispersions[g] = min(max(excess, 0.0), 1.0)
        largest[:] = -np.inf
        places[:] = -1
        for k in range(pointers[f], pointers[f + 1]):
            g = strata[rows[k]]
            mean = rates[g] * depths[rows[k]]
            z = (values[k] - mean) / math.sqrt(mean + dispersions[g] * mean * mean)
            if z > largest[g, -1]:
                _insert(largest[g], places[g], z, k)
        for g in range(count):
            for k in places[g, :-1]:
                if k >= 0:
                    mean = rates[g] * depths[rows[k]]
                    cap = mean + largest[g, -1] * math.sqrt(mean + dispersions[g] * mean * mean)
                    values[k] = min(values[k], max(np.ceil(cap - 1e-9), 1.0))


@compiled
def clip_values(pointers: Ints, rows: Ints, values: Floats, strata: Ints, sizes: Floats) -> None:
    """Clip the three highest and the three lowest values. Zeros that are not stored stay."""
    largest = np.empty((sizes.size, _KEPT))
    places = np.empty((sizes.size, _KEPT), np.int64)
    stored = np.empty(sizes.size)
    for f in range(pointers.size - 1):
        for sign in (1.0, -1.0):
            largest[:] = -np.inf
            places[:] = -1
            stored[:] = 0
            for k in range(pointers[f], pointers[f + 1]):
                g = strata[rows[k]]
                stored[g] += 1
                if sign * values[k] > largest[g, -1]:
                    _insert(largest[g], places[g], sign * values[k], k)
            for g in range(sizes.size):
                cap = max(largest[g, -1], 0.0) if stored[g] < sizes[g] else largest[g, -1]
                for k in places[g, :-1]:
                    if k >= 0 and cap > -np.inf:
                        values[k] = sign * min(sign * values[k], cap)


@helper
def _insert(largest: Floats, places: Ints, value: float, place: int) -> None:
    """Put a value among the largest, which fall, in place of the least."""
    k = largest.size - 1
    while k > 0 and largest[k - 1] < value:
        largest[k] = largest[k - 1]
        places[k] = places[k - 1]
        k -= 1
    largest[k] = value
    places[k] = place


@compiled
def power_sums(pointers: Ints, rows: Ints, values: Floats, strata: Ints) -> Floats:
    """Return features × strata × the sums of x, x² and x³."""
    sums = np.zeros((pointers.size - 1, strata.max() + 1, 3))
    for f in range(pointers.size - 1):
        for k in range(pointers[f], pointers[f + 1]):
            g = strata[rows[k]]
            x = values[k]
            sums[f, g, 0] += x
            sums[f, g, 1] += x * x
            sums[f, g, 2] += x * x * x
    return sums
