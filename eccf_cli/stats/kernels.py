"""Kernels by name, and the rules that give them a bandwidth."""

from dataclasses import KW_ONLY, dataclass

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

# How many bandwidths below a feature's lowest value its missing values are put.
_MISSING_OFFSETS = {
    shapes.GAUSSIAN: 40.0,
    shapes.LAPLACIAN: 40.0,
    shapes.IMQ: 1e10,
    shapes.CAUCHY: 1e6,
    shapes.DISTANCE: 1.0,
}


@dataclass(frozen=True)
class Kernel:
    """One kernel, with its bandwidth rule."""

    name: str = "gaussian"
    bandwidth: float | None = None  # σ, or None for the median distance between samples.
    _: KW_ONLY
    alpha: float = 1.0  # The distance kernel's exponent.
    standardise: bool = False  # Whether a single feature's σ is in its standard deviations.
    on_ranks: bool = False  # Whether values are replaced by their ranks first.

    @property
    def label(self) -> str:
        """Its name in the `best_kernel` column."""
        return "rank" if self.on_ranks else self.name

    @property
    def shape(self) -> Shape:
        """The kernel as a function of distance, as the engine takes it."""
        return Shape(KINDS[self.name], 2.0 if self.name == "linear" else float(self.alpha))

    def on_features(
        self, batch: Batch, width: int, places: Ints | None = None, bandwidths: Floats | None = None
    ) -> Univariate:
        """Return the kernel matrix of each feature in a batch, none of which is constant.

        `width` is the number of samples. `places` is the result of `locate`, if that is at hand.
        `bandwidths` come before the kernel's own rule, where they are not NaN.
        """
        if self.on_ranks:
            places = batches.locate(batch) if places is None else places
            batch = batches.ranked(batch, places)
        return Univariate(batch, width, self.shape, self._bandwidths(batch, bandwidths), places)

    def _bandwidths(self, batch: Batch, given: Floats | None) -> Floats:
        """Return each feature's σ. A distance kernel has none, and is scaled by the range."""
        if self.shape.kind == shapes.DISTANCE:
            return batch.ranges
        if given is not None:
            bandwidths = given.copy()
            unknown = np.isnan(given)
            bandwidths[unknown] = self._bandwidths(batch.take(unknown), None)
            return bandwidths
        if self.bandwidth is None:
            return median_bandwidths(batch)
        if self.standardise:
            return self.bandwidth * batches.deviations(batch)
        return np.full(batch.size, self.bandwidth)

    def with_missing_as_value(self, values: Floats, bandwidths: Floats | None = None) -> Univariate:
        """Return kernel matrices in which a missing value is like another, and unlike any number.

        `values` is features × samples. A missing value is put so far below the numbers that the
        kernel is 0. A distance kernel is never 0, so there it is put one median distance below
        them, as a value under the limit of detection would be.
        """
        present = batches.from_dense(values)
        is_bounded = self.shape.kind != shapes.DISTANCE
        lowest = present.atom[present.start]
        varies = present.n_atoms > 1
        scales = np.maximum(np.abs(lowest), 1.0)
        if varies.any() and is_bounded:
            given = None if bandwidths is None else bandwidths[varies]
            scales[varies] = self._bandwidths(present.take(varies), given)
        elif varies.any():
            scales[varies] = median_bandwidths(present.take(varies))
        stand_ins = lowest - _MISSING_OFFSETS[self.shape.kind] * scales
        filled = np.where(np.isnan(values), stand_ins[:, None], values)
        if not is_bounded:
            return self.on_features(batches.from_dense(filled), values.shape[1])
        matrices = Univariate(batches.from_dense(filled), values.shape[1], self.shape, scales)
        matrices.for_means = batches.from_dense(np.maximum(filled, (lowest - scales)[:, None]))
        return matrices

    def on_coordinates(self, coordinates: Floats, resources: Resources) -> Multivariate:
        """Return one kernel matrix, of the Euclidean distances in samples × coordinates."""
        if self.on_ranks:
            coordinates = pd.DataFrame(coordinates).rank().to_numpy()
        return self.on_distances(euclidean_squares(coordinates), len(coordinates), resources)

    def on_distances(self, squares: SquaredDistances, n: int, resources: Resources) -> Multivariate:
        """Return one kernel matrix, of these squared distances between n samples."""
        return Multivariate(squares, n, self.shape, self.bandwidth, resources)


def equality_kernel(batch: Batch, width: int) -> Univariate:
    """Return kernel matrices that are 1 for equal codes and 0 otherwise.

    That is a Laplacian kernel far narrower than the spacing of the codes.
    """
    matrices = Univariate(batch, width, Shape(shapes.LAPLACIAN), np.full(batch.size, 1e-3))
    matrices.on_levels = True
    return matrices
