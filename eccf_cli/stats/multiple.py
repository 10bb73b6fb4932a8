"""Combining p-values, and adjusting many."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats

SMALLEST_P = TINY


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Return the q-values of Benjamini and Hochberg (1995), over the entries that are not NaN."""
    tested = np.flatnonzero(~np.isnan(p_values))
    order = tested[np.argsort(p_values[tested])[::-1]]
    q_values = np.full(p_values.shape, np.nan)
    scaled = p_values[order] * order.size / np.arange(order.size, 0, -1)
    q_values[order] = np.minimum.accumulate(np.minimum(scaled, 1.0))
    return q_values


def cauchy_combination(p_values: Floats, weights: Sequence[float] | None = None) -> Floats:
    """Join p-values along the first axis, whatever their dependence (Liu and Xie 2020)."""
    if len(p_values) == 1:
        return p_values[0]
    statistic = np.average(cauchy_quantiles(p_values), axis=0, weights=weights)
    return cauchy_p_value(statistic, p_values.min(axis=0))


def cauchy_quantiles(p_values: Floats) -> Floats:
    """Return the standard Cauchy quantiles that have these upper tail probabilities.

    A p-value of 1 maps to −∞ and would erase the others in a mean, so each is capped at 0.99.
    """
    return 1 / np.tan(np.pi * np.minimum(p_values, 0.99))


def cauchy_p_value(statistic: Floats, smallest: Floats) -> Floats:
    """Return the p-value of a mean of Cauchy quantiles, given the smallest p-value in that mean."""
    # It cannot be below the smallest, which also keeps it at 1 when all are.
    return np.maximum(np.arctan2(1, statistic) / np.pi, smallest)


def inflation_factor(p_values: Floats) -> float:
    """Return the genomic inflation factor λ: the median χ²(1) statistic over its null median."""
    return float((special.ndtri(np.nanmedian(p_values) / 2) / special.ndtri(0.25)) ** 2)
