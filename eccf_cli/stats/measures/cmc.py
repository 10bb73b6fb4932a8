"""A measure of how far a feature predicts the mean of the response, given other features."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, embed
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Dense, Weights
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.kernels import Kernel
from eccf_cli.stats.measures.mc import Mc


class Cmc(Mc):
    """Conditional martingale correlation, of a feature's residual on the `given` variables."""

    name = "cmc"
    title = "conditional martingale correlation (Fang et al. 2022)"
    takes_largest = False

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        # A residual is not rescaled, so the bandwidth is in the units of the scaled feature.
        return (replace(self._kernel(np.sqrt(2)), standardise=False),)

    def residuals(self, columns: Floats) -> Floats:
        """Regress centred samples × columns on `given`. One that is fully explained becomes 0."""
        basis = extend_basis(None, embed(self.given, scale=True))
        residuals = columns - basis @ (basis.T @ columns)
        return residuals * (np.abs(residuals).max(axis=0) > 1e-7 * np.abs(columns).max(axis=0))

    def matrices(self, variables: Sequence[Variable]) -> list[KernelMatrices]:
        positions = self.residuals(embed(variables, self.scaled))
        return [self.kernels()[0].on_coordinates(positions, self.resources)]

    def weights(self, response: Sequence[Variable]) -> Weights:
        """Return the U-centred product of vvᵀ, for the centred response v, and `given`'s kernel."""
        n = response[0].values.size
        self.resources.require_square(n)
        given = self.kernels()[0].on_coordinates(embed(self.given, self.scaled), self.resources)
        v = self.centred_response(response)
        matrix = given.centred()
        matrix += 1 - given.offsets[:, None] - given.offsets
        matrix *= v @ v.T
        np.fill_diagonal(matrix, 0)
        sums = matrix.sum(axis=1)
        matrix += sums.sum() / ((n - 1) * (n - 2)) - (sums[:, None] + sums) / (n - 2)
        np.fill_diagonal(matrix, 0)
        return Dense(matrix)
