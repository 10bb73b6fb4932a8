"""Distances between samples, from a metric or from a given matrix."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.joint.multivariate import SquaredDistances
from eccf_cli.errors import DataError, UsageError, examples, suggestion

_ON_PRESENCE = ("dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule")
_ON_ABUNDANCE = ("braycurtis", "jensenshannon")
METRICS = (
    "euclidean", "canberra", "chebyshev", "cityblock", "correlation", "cosine", "hamming",
    "mahalanobis", "minkowski", "seuclidean", "sqeuclidean", *_ON_ABUNDANCE, *_ON_PRESENCE,
)  # fmt: skip


def _metric_squares(
    values: Floats, metric: str, options: dict[str, Any], rows: slice, columns: slice
) -> Floats:
    """Return the squared distances between two runs of samples."""
    from scipy.spatial.distance import cdist

    squares = cdist(values[rows], values[columns], metric, **options) ** 2
    if not np.isfinite(squares).all():
        raise DataError(
            f"The {metric} distance is undefined or too large for some pairs of samples. "
            "Choose another --metric, or a --transform."
        )
    return squares


def check_metric(metric: str) -> str:
    """Return SciPy's name for a metric, however the user spelt it."""
    name = metric.lower().replace("-", "").replace("_", "")
    name = {"bray": "braycurtis", "manhattan": "cityblock"}.get(name, name)
    if name not in METRICS:
        raise UsageError(f"There is no metric {metric!r}. {suggestion(metric, METRICS)}")
    return name


def from_metric(values: Floats, metric: str, samples: Sequence[str]) -> SquaredDistances:
    """Return the squared distances under a metric, of samples × values as they were given."""
    if metric in _ON_ABUNDANCE and (values < 0).any():
        raise DataError(f"The {metric} distance is for abundances, and some values are negative.")
    if metric in (*_ON_ABUNDANCE, "cosine", "dice", "sokalsneath"):
        empty = np.flatnonzero(~values.any(axis=1))
        if empty.size:
            raise DataError(
                f"The {metric} distance is undefined for samples that are all zero: "
                f"{examples(samples[i] for i in empty.tolist())}. Drop them with --where."
            )
    # SciPy would estimate these again from each band of rows.
    options: dict[str, Any] = {}
    if metric in ("seuclidean", "mahalanobis"):
        values = values[:, np.ptp(values, axis=0) > 0]
    if metric == "seuclidean":
        options["V"] = values.var(axis=0, ddof=1)
    if metric == "mahalanobis":
        if values.shape[1] >= len(values):
            raise DataError("The mahalanobis distance needs more samples than features.")
        options["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(values.T)), hermitian=True)
    coded: Any = np.ascontiguousarray(values != 0 if metric in _ON_PRESENCE else values)
    return partial(_metric_squares, coded, metric, options)


def from_matrix(distances: Floats) -> SquaredDistances:
    """Return the squares of a given distance matrix."""
    return lambda rows, columns: distances[rows, columns] ** 2


def why_not_distances(matrix: Floats) -> str | None:
    """Name the first property of a distance matrix that this matrix lacks, if there is one."""
    if matrix.shape[0] != matrix.shape[1]:
        return f"it is {matrix.shape[0]:,} × {matrix.shape[1]:,}, not square"
    if np.isnan(matrix).any():
        return "it has missing values"
    tolerance = 1e-6 * np.abs(matrix).max()
    if (np.abs(np.diagonal(matrix)) > tolerance).any():
        return "its diagonal is not zero"
    if (matrix < -tolerance).any():
        return "it has negative values"
    for first in range(0, len(matrix), 256):
        rows = slice(first, first + 256)
        if (np.abs(matrix[rows] - matrix[:, rows].T) > tolerance).any():
            return "it is not symmetric"
    return None
