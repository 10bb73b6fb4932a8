"""The default measure: the explained share of a feature's variance in the kernel's space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.weights import Weights
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.kernels import KINDS, Kernel
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.smoother import Smoother


@dataclass(frozen=True)
class Ech(Measure):
    """The expected conditional characteristic function criterion (Ke and Yin 2020)."""

    density: bool = False  # Whether each response is weighted by its density.
    unbiased: bool = False  # Whether to use the U-statistic of that form.

    name = "ech"
    title = "the expected conditional characteristic function criterion (Ke and Yin 2020)"
    allowed_kernels = (*KINDS, "adaptive")
    order = 0

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        if self.kernel != "adaptive":
            return (self._kernel(),)
        gaussian = replace(self._kernel(), name="gaussian")
        return gaussian, Kernel("distance"), Kernel("distance", on_ranks=True)

    def weights(self, response: Sequence[Variable]) -> Weights:
        if self.unbiased:
            return Smoother(response).unbiased_weights(self.resources)
        if self.density:
            return Smoother(response).weights(self.resources, density=True)
        return response_of(response).weights(self.resources)

    def adjusted(
        self, response: Sequence[Variable], covariates: CovariateBasis
    ) -> AdjustedResponse:
        if self.density and not response_of(response).is_grouped:
            return super().adjusted(response, covariates)
        return response_of(response).adjusted(covariates, self.resources)

    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        """Return each feature's total variance in the kernel's space, tr K̃/n."""
        return terms[:, T] / n

    def weights_normaliser(self, weights: Weights) -> float:
        return 1.0
