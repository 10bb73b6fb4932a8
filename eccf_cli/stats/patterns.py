"""Naming the way in which a feature depends on the response. It describes; it is not a test."""

import numpy as np
import pandas as pd

from eccf_cli.arrays import TINY, Floats, Ints
from eccf_cli.data.variables import Variable, sliced
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.weights import Groups
from eccf_cli.stats.kernels import Kernel

_DEGREE = 4
# Of the largest χ² of a count's ranks or zeros, how much its mean must have.
_LEAST_SHARE_OF_SHIFT = 0.3
_CLEAR_SHARE_OF_SHIFT = 0.6


def pattern_along(x: Floats, response: Variable) -> str:
    """Name a feature's relation to a number: `monotone`, `spread` or `shape`."""
    squared_correlations = (rank_polynomials(x).T @ rank_polynomials(response.values)) ** 2
    linear = squared_correlations[0, 0]
    if linear >= max(squared_correlations[0, 1:].sum(), 0.5 * squared_correlations.max()):
        return "monotone"
    codes = slices_for_pattern(response)
    # A mean that moves, but not in one direction, is a shape.
    return "spread" if _shift_spread_or_shape(x, codes) == "spread" else "shape"


def slices_for_pattern(response: Variable) -> Ints:
    """Cut a number into three to six groups."""
    return sliced(response, int(np.clip(response.values.size // 25, 3, 6))).codes


def pattern_between_groups(x: Floats, codes: Ints) -> str:
    """Name how a feature differs between groups: `detection`, `shift`, `spread` or `shape`."""
    detected = x != 0
    if x.min() == 0 and 1 - detected.mean() >= 0.02:
        of_zeros = _chi_squares(rank_polynomials(detected.astype(float)), codes)[0]
        x = x[detected]
        codes = codes[detected]
        if x.size < 6 or np.ptp(x) == 0 or np.ptp(codes) == 0:
            return "detection"
        if of_zeros >= _chi_squares(rank_polynomials(x), codes).max():
            return "detection"
    return _shift_spread_or_shape(x, codes)


def pattern_of_counts(x: Floats, codes: Ints, basis: Floats | None = None) -> str:
    """Name how normalised counts differ between groups: `shift`, `detection` or `spread`.

    Their zeros and their ranks follow both the mean and the dispersion, so neither tells which has
    changed. The mean on the linear scale does. `basis` spans the covariates.
    """

    def chi_squares(columns: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Return how much each column differs between the groups, given the covariates."""
        columns = columns - columns.mean(axis=0)
        if basis is not None:
            columns = columns - basis[rows] @ np.linalg.lstsq(basis[rows], columns)[0]
        return _chi_squares(
            columns / np.maximum(np.linalg.norm(columns, axis=0), TINY), codes[rows]
        )

    of_mean, of_zeros = chi_squares(np.column_stack([x, x > 0]))
    share = of_mean / max(of_zeros, *chi_squares(rank_polynomials(x)), TINY)
    if share >= _CLEAR_SHARE_OF_SHIFT:
        return "shift"
    seen = np.flatnonzero(x > 0)
    if np.ptp(x[seen]) == 0 or chi_squares(rank_polynomials(x[seen]), seen).max() < 0.1 * of_zeros:
        return "detection"  # Some rows are switched off, and the others are as before.
    return "shift" if share >= _LEAST_SHARE_OF_SHIFT else "spread"


def _shift_spread_or_shape(x: Floats, codes: Ints) -> str:
    """Name how values differ between groups, with no regard to zeros."""
    codes = np.unique(codes, return_inverse=True)[1]
    chi_squares = _chi_squares(rank_polynomials(x), codes)
    if chi_squares[0] >= 0.6 * chi_squares.max():
        return "shift"
    # Spread is what goes away when each group is scaled to the same deviation.
    for values in (x, np.log(x)) if x.min() > 0 else (x,):
        centred = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
        deviations = np.sqrt(np.bincount(codes, centred**2) / np.bincount(codes))
        scaled = centred / np.where(deviations > 0, deviations, 1.0)[codes]
        if _score_above_chance(scaled, codes) < 0.35 * _score_above_chance(values, codes):
            return "spread"
    return "shape"


def rank_polynomials(values: Floats) -> Floats:
    """Return orthonormal polynomials in the ranks, of degree 1 (location), 2 (spread) and up."""
    ranks = pd.Series(values).rank().to_numpy() / values.size - 0.5
    degree = min(_DEGREE, np.unique(values).size - 1)
    return np.linalg.qr(ranks[:, None] ** np.arange(degree + 1))[0][:, 1:]


def _chi_squares(polynomials: Floats, codes: Ints) -> Floats:
    """Return a χ² between groups for each polynomial. The first is that of Kruskal and Wallis."""
    sizes = np.maximum(np.bincount(codes), 1)
    between = [(np.bincount(codes, column) ** 2 / sizes).sum() for column in polynomials.T]
    return codes.size * np.array(between)


def _score_above_chance(values: Floats, codes: Ints) -> float:
    """Return the Gaussian kernel's score between groups, less its mean under independence."""
    if np.ptp(values) == 0:
        return 0.0
    matrix = Kernel().on_features(batches.from_dense(values[None]), values.size)
    score = matrix.inner(Groups.of(codes))[0] * values.size / matrix.terms(1)[0, T]
    return float(score - codes.max() / (values.size - 1))
