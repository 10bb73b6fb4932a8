"""The columns of a design matrix: how a covariate enters a model, and orthonormal bases."""

import numpy as np
from scipy import special

from eccf_cli.arrays import Bools, Floats
from eccf_cli.data.variables import Variable, centred_ranks, indicators
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.compiled import floats

# Below this squared correlation of values with their ranks, a covariate counts as skewed.
_LEAST_AGREEMENT_WITH_RANKS = 0.8


def covariate_columns(
    covariate: Variable, as_line: bool = False, new: Variable | None = None
) -> Floats:
    """Return samples × the columns by which a covariate enters a model.

    Levels enter as indicators. A number enters as its standardised value and, unless `as_line`,
    with the `curve_columns` of its ranks. Given `new` samples, the rows are theirs, and they are
    coded on the levels, the scale and the ranks of the fitted ones.
    """
    if covariate.is_categorical:
        return indicators(covariate) if new is None else _indicators_of_new(covariate, new)
    values = covariate.values if new is None else new.values
    mean = covariate.values.mean()
    centred = covariate.values - mean
    line = (values - mean) / _standard_deviation(centred)
    if as_line:
        return line[:, None]
    ranks = scaled_ranks(covariate.values)
    skewed = is_skewed(centred / _standard_deviation(centred), ranks)
    if new is not None:
        ranks = scaled_ranks_among(covariate.values, values)
    return np.column_stack([line, *curve_columns(ranks, skewed)])


def _standard_deviation(centred: Floats) -> float:
    """Return it without overflow for huge values, and 1 for a constant."""
    if np.ptp(centred) == 0:
        return 1.0
    largest = np.abs(centred).max()
    return float(largest * np.sqrt(((centred / largest) ** 2).sum() / (centred.size - 1)))


def _indicators_of_new(fitted: Variable, new: Variable) -> Floats:
    """Code new samples on the fitted levels. An unseen level gets the average of the rows."""
    columns = 1.0 * (new.labels()[:, None] == np.array(fitted.levels, object))
    columns[~columns.any(axis=1)] = indicators(fitted).mean(axis=0)
    columns[np.isnan(new.values)] = np.nan
    return columns


def curve_columns(ranks: Floats, skewed: Bools) -> list[Floats]:
    """Return the three columns that let a covariate act as a curve: u, u² and u³ of its ranks u.

    The first is zero unless the covariate is `skewed`, since its value already gives a line. The
    samples lie along the last axis.
    """
    return [ranks * skewed[..., None], ranks * ranks, ranks * ranks * ranks]


def is_skewed(values: Floats, ranks: Floats) -> Bools:
    """Tell whether a line in the values is a poor stand-in for a line in their ranks.

    A depth or a concentration may act by its logarithm, and then needs both. The two arrays are
    centred along their last axis.
    """
    product = (values * ranks).sum(-1)
    return product**2 < _LEAST_AGREEMENT_WITH_RANKS * (values**2).sum(-1) * (ranks**2).sum(-1)


def scaled_ranks(values: Floats) -> Floats:
    """Return the mid-ranks, centred and scaled to lie between −1 and 1."""
    return 2 * centred_ranks(values) / values.size


def scaled_ranks_among(fitted: Floats, values: Floats) -> Floats:
    """Return the `scaled_ranks` that new values would have among the fitted ones."""
    ordered = np.sort(fitted)
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return np.where(np.isnan(values), np.nan, places / fitted.size - 1)


def normal_scores(rows: Floats) -> Floats:
    """Return the normal quantiles of each row's mid-ranks."""
    n = rows.shape[1]
    batch = batches.from_dense(rows)
    ranks = batches.densify(batches.ranked(batch, batches.locate(batch)), n)
    return special.ndtri((np.arange(2 * n + 1) / 2 - 0.5).clip(0.5) / n)[(2 * ranks).astype(int)]


def cubic_in_ranks(values: Floats) -> Floats:
    """Return samples × the first three powers of the `scaled_ranks`."""
    return scaled_ranks(values)[:, None] ** np.arange(1, 4)


def extend_basis(basis: Floats | None, columns: Floats) -> Floats:
    """Return orthonormal columns for what `columns` add to the intercept and to `basis`."""
    columns = columns - columns.mean(axis=0)
    norms = np.linalg.norm(columns, axis=0)
    columns = columns[:, norms > 0] / norms[norms > 0]
    for _ in range(2):  # The second pass removes the rounding error of the first.
        if basis is not None:
            columns = columns - basis @ (basis.T @ columns)
        columns = columns - columns.mean(axis=0)
    return floats(orthonormal_basis(columns) if columns.size else columns)


def orthonormal_basis(columns: Floats) -> Floats:
    """Return orthonormal columns with the same span, for columns whose lengths are near 1."""
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-8]
