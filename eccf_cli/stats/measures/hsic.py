"""The Hilbert-Schmidt independence criterion, which puts a kernel on the response too."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, embed, indicators
from eccf_cli.engine.basics import shapes
from eccf_cli.engine.basics.lowrank import T2
from eccf_cli.engine.weights import Dense, Distances, Factor, Weights
from eccf_cli.errors import UsageError
from eccf_cli.stats.kernels import Kernel
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.smoother import centred_low_rank, gaussian_low_rank


class Hsic(Measure):
    """The cosine between the centred kernel matrices of the feature and of the response."""

    name = "hsic"
    title = "the Hilbert-Schmidt independence criterion (Gretton et al. 2005)"
    allowed_kernels: ClassVar[tuple[str, ...]] = (
        "gaussian",
        "laplacian",
        "imq",
        "cauchy",
        "linear",
    )
    scales_by_default = True

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        return (self._kernel(np.sqrt(2) if columns == 1 else None),)

    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        """Return the Frobenius norm of each feature's K̃."""
        return np.sqrt(np.maximum(terms[:, T2], 0))

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        return inner / n**2

    def weights(self, response: Sequence[Variable]) -> Weights:
        kind = response_of(response)
        if not kind.takes_any_measure:
            raise UsageError(f"--measure {self.name} has no form for --event. Use ech or mc.")
        return self._kernel_of(kind.as_numbers())

    def _kernel_of(self, response: Sequence[Variable]) -> Weights:
        """Return the centred kernel matrix of the response, in the cheapest form that it has."""
        (kernel,) = self.kernels(len(response))
        positions = embed(response, self.scaled)
        if len(response) == 1 and response[0].is_categorical:
            # Any two levels are equally far apart, so every kernel is a multiple of equality.
            columns = indicators(response[0])
            apart = np.array([2.0 if kernel.shape.kind == shapes.DISTANCE else 1.0])
            shapes.dissimilate(apart, *kernel.shape)
            return Factor.of((columns - columns.mean(axis=0)) * np.sqrt(apart))
        if kernel.shape.is_linear:
            return Factor.of(positions)
        if len(response) == 1 and kernel.shape == shapes.Shape(shapes.DISTANCE):
            return Distances.of(positions[:, 0])
        if kernel.name == "gaussian" and kernel.bandwidth:
            factor = gaussian_low_rank(positions.T / kernel.bandwidth)
            if factor is not None:
                return centred_low_rank(factor, np.eye(len(factor)))
        matrix = kernel.on_coordinates(positions, self.resources)
        return Dense(matrix.centred() * matrix.unit)
