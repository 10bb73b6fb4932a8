"""Kernels by name, and the rules that give them a bandwidth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine import batch as batches
from eccf_cli.engine import shapes
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.median import median_bandwidths
from eccf_cli.engine.multivariate import Multivariate, SquaredDistances, euclidean_squares
from eccf_cli.engine.shapes import Shape
from eccf_cli.engine.univariate import Univariate
from eccf_cli.runtime.resources import Resources

KINDS = {
    "gaussian": shapes.GAUSSIAN,
    "laplacian": shapes.LAPLACIAN,
    "imq": shapes.IMQ,
    "cauchy": shapes.CAUCHY,
    "distance": shapes.DISTANCE,
    "linear": shapes.DISTANCE,
}


@dataclass(frozen=True)
class Kernel:
    """One kernel. `bandwidth` is σ, or None for the median rule.

    With `standardise`, the bandwidth of a single feature is in its standard deviations. With
    `on_ranks`, values are replaced by their ranks first.
    """

    name: str = "gaussian"
    bandwidth: float | None = None
    alpha: float = 1.0
    standardise: bool = False
    on_ranks: bool = False

    @property
    def label(self) -> str:
        return "rank" if self.on_ranks else self.name

    @property
    def shape(self) -> Shape:
        return Shape(KINDS[self.name], 2.0 if self.name == "linear" else float(self.alpha))

    def on_features(self, batch: Batch, width: int, places: Ints | None = None) -> Univariate:
        """On each feature of a batch, none of them constant."""
        if self.on_ranks:
            places = batches.locate(batch) if places is None else places
            batch = batches.ranked(batch, places)
        if self.shape.kind == shapes.DISTANCE:
            scales = batch.ranges
        elif self.bandwidth is None:
            scales = median_bandwidths(batch)
        elif self.standardise:
            scales = self.bandwidth * batches.deviations(batch)
        else:
            scales = np.full(batch.size, self.bandwidth)
        return Univariate(batch, width, self.shape, scales, places)

    def on_points(self, points: Floats, resources: Resources) -> Multivariate:
        """On the Euclidean distances between the rows of `points`."""
        if self.on_ranks:
            points = pd.DataFrame(points).rank().to_numpy()
        return self.on_distances(euclidean_squares(points), len(points), resources)

    def on_distances(self, squares: SquaredDistances, n: int, resources: Resources) -> Multivariate:
        return Multivariate(squares, n, self.shape, self.bandwidth, resources)


def equality_kernel(batch: Batch, width: int) -> Univariate:
    """1 for equal codes and 0 otherwise: a Laplacian kernel far narrower than their spacing."""
    return Univariate(batch, width, Shape(shapes.LAPLACIAN), np.full(batch.size, 1e-3))
