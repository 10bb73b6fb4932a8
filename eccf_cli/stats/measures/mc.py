"""A measure of how far a feature predicts the mean of the response."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, embed
from eccf_cli.engine.basics.lowrank import S2, T2, T
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.weights import Diagonal, Factor, Sum, Weights
from eccf_cli.errors import UsageError
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.kernels import Kernel
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses import response_of


class Mc(Measure):
    """Martingale correlation: dependence of the response's mean (Fang, Ye, Yuan and Yin)."""

    name = "mc"
    title = "martingale correlation (Fang et al. 2022)"
    allowed_kernels = ("gaussian", "laplacian", "cauchy", "imq")
    scales_by_default = True
    takes_largest = True

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        if self.bandwidth:
            return (self._kernel(),)
        return self._kernel(np.sqrt(2)), self._kernel(np.sqrt(6))

    def centred_response(self, response: Sequence[Variable]) -> Floats:
        """Return samples × the centred columns v of the response. Two levels are coded 0 and 1."""
        several = len(response) > 1
        response = response_of(response).as_numbers()
        columns = embed(response, self.scaled and several)
        two_levels = not several and len(response[0].levels or ()) == 2
        return columns[:, 1:] if two_levels else columns

    def adjusted(
        self, response: Sequence[Variable], covariates: CovariateBasis
    ) -> AdjustedResponse:
        raise UsageError(
            f"--measure {self.name} cannot be adjusted for --covariates. Use ech, dcor or hsic; or "
            "`eccf cmc-screen --given`, which is the conditional form of mc."
        )

    def weights(self, response: Sequence[Variable]) -> Weights:
        """Return vvᵀ, U-centred (Székely and Rizzo 2014): a low-rank part, and a correction."""
        plain = Factor.of(self.centred_response(response))
        diagonal = plain.diagonal()
        n = diagonal.size
        correction = Diagonal((diagonal.sum() / (n - 1) - n * diagonal) / (n - 2))
        columns = floats(np.hstack([plain.columns, correction.off_diagonal.columns]))
        signs = np.concatenate([plain.signs, correction.off_diagonal.signs])
        return Sum((plain, correction), partial(Factor(columns, signs).terms_with, np.zeros(n)))

    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        """Return the Frobenius norm of each feature's U-centred kernel matrix."""
        squared = terms[:, T2] - n / (n - 2) * terms[:, S2] + terms[:, T] ** 2 / ((n - 1) * (n - 2))
        # U-centring leaves nothing of a feature in which one sample alone differs.
        return np.sqrt(np.where(squared > 1e-10 * terms[:, T2], squared, 0))

    def weights_normaliser(self, weights: Weights) -> Floats | float:
        # The same goes for the response.
        plain = weights.parts[0].trace() if isinstance(weights, Sum) else 0.0
        squared = weights.squared_norm()
        return np.sqrt(np.where(squared > 1e-10 * plain**2, squared, 0))

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        return inner / (n * (n - 3))
