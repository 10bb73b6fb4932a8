"""Kernels by name, and the rules that give them a bandwidth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics import shapes
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.basics.shapes import Shape
from eccf_cli.engine.joint.multivariate import Multivariate, SquaredDistances, euclidean_squares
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

    def on_features(
        self, batch: Batch, width: int, places: Ints | None = None, bandwidths: Floats | None = None
    ) -> Univariate:
        """On each feature of a batch, none of them constant.

        `bandwidths` come before the kernel's own rule, where they are not NaN.
        """
        if self.on_ranks:
            places = batches.locate(batch) if places is None else places
            batch = batches.ranked(batch, places)
        return Univariate(batch, width, self.shape, self._scales(batch, bandwidths), places)

    def _scales(self, batch: Batch, given: Floats | None) -> Floats:
        if self.shape.kind == shapes.DISTANCE:
            return batch.ranges
        if given is not None:
            scales, unknown = given.copy(), np.isnan(given)
            scales[unknown] = self._scales(batch.take(unknown), None)
            return scales
        if self.bandwidth is None:
            return median_bandwidths(batch)
        if self.standardise:
            return self.bandwidth * batches.deviations(batch)
        return np.full(batch.size, self.bandwidth)

    def with_missing(self, values: Floats, bandwidths: Floats | None = None) -> Univariate:
        """On features × samples, where a missing value is like another and unlike any number.

        It is put so far below the numbers that the kernel is 0. A distance kernel is never 0, so
        there it is one median gap below them, as a value under the limit of detection would be.
        """
        present, is_bounded = batches.from_dense(values), self.shape.kind != shapes.DISTANCE
        lowest, varies = present.atom[present.start], present.n_atoms > 1
        scales = np.maximum(np.abs(lowest), 1.0)
        if varies.any():
            taken, given = present.take(varies), None if bandwidths is None else bandwidths[varies]
            scales[varies] = self._scales(taken, given) if is_bounded else median_bandwidths(taken)
        far = {shapes.DISTANCE: 1.0, shapes.IMQ: 1e10, shapes.CAUCHY: 1e6}.get(self.shape.kind, 40)
        filled = np.where(np.isnan(values), (lowest - far * scales)[:, None], values)
        if not is_bounded:
            return self.on_features(batches.from_dense(filled), values.shape[1])
        matrices = Univariate(batches.from_dense(filled), values.shape[1], self.shape, scales)
        matrices.for_means = batches.from_dense(np.maximum(filled, (lowest - scales)[:, None]))
        return matrices

    def on_points(self, points: Floats, resources: Resources) -> Multivariate:
        """On the Euclidean distances between the rows of `points`."""
        if self.on_ranks:
            points = pd.DataFrame(points).rank().to_numpy()
        return self.on_distances(euclidean_squares(points), len(points), resources)

    def on_distances(self, squares: SquaredDistances, n: int, resources: Resources) -> Multivariate:
        return Multivariate(squares, n, self.shape, self.bandwidth, resources)


def equality_kernel(batch: Batch, width: int) -> Univariate:
    """1 for equal codes and 0 otherwise: a Laplacian kernel far narrower than their spacing."""
    matrices = Univariate(batch, width, Shape(shapes.LAPLACIAN), np.full(batch.size, 1e-3))
    matrices.on_levels = True
    return matrices
