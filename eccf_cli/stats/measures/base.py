"""What every measure offers: its kernels, its W, and what it divides ⟨K, W⟩ by."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, coordinates, embed
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Weights
from eccf_cli.errors import UsageError
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.kernels import Kernel, equality_kernel
from eccf_cli.stats.responses import response_of


@dataclass(frozen=True)
class Measure(ABC):
    """A measure with the user's choices. `None` leaves a choice to the measure."""

    kernel: str | None = None
    bandwidth: float | None = None
    alpha: float | None = None
    scale: bool | None = None
    resources: Resources = field(default_factory=Resources)
    given: tuple[Variable, ...] = ()  # What W depends on besides the response.

    name: ClassVar[str]
    title: ClassVar[str]  # For a methods paragraph, with its citation.
    allowed_kernels: ClassVar[tuple[str, ...]]  # The first is the default.
    scales_by_default: ClassVar[bool] = False
    order: ClassVar[int] = 2  # The highest power of K that its normaliser needs.
    takes_largest: ClassVar[bool] = False  # Whether its score is the largest of its kernels'.

    def __post_init__(self) -> None:
        if self.kernel_name not in self.allowed_kernels:
            allowed = ", ".join(self.allowed_kernels)
            raise UsageError(f"--measure {self.name} takes --kernel {allowed}; not {self.kernel}.")
        if self.alpha is not None and self.kernel_name != "distance":
            raise UsageError("--alpha is the exponent of --kernel distance, and needs it.")
        if self.alpha is not None and not 0 < self.alpha <= 2:
            raise UsageError(f"--alpha must be above 0 and at most 2, not {self.alpha}.")
        if self.bandwidth is not None and self.kernel_name in ("distance", "linear"):
            raise UsageError(f"The {self.kernel_name} kernel has no --bandwidth.")
        if self.bandwidth is not None and not 0 < self.bandwidth < np.inf:
            raise UsageError(f"--bandwidth must be a positive number, not {self.bandwidth}.")

    @property
    def kernel_name(self) -> str:
        return self.kernel or self.allowed_kernels[0]

    @property
    def scaled(self) -> bool:
        """Whether each column is scaled to unit variance."""
        return self.scales_by_default if self.scale is None else self.scale

    def _kernel(self, default_bandwidth: float | None = None) -> Kernel:
        """Return the kernel that the user chose, with this bandwidth unless they gave one."""
        bandwidth = self.bandwidth or default_bandwidth
        return Kernel(self.kernel_name, bandwidth, alpha=self.alpha or 1.0, standardise=self.scaled)

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        """Return the kernels for features that have this many columns."""
        return (self._kernel(),)

    def matrices(self, variables: Sequence[Variable]) -> list[KernelMatrices]:
        """Return the matrix K of variables taken jointly, under each of the kernels."""
        kernels = self.kernels(len(variables))
        if len(variables) > 1:
            positions = embed(variables, self.scaled)
            return [kernel.on_coordinates(positions, self.resources) for kernel in kernels]
        (variable,) = variables
        n = variable.values.size
        if variable.is_categorical:
            return [equality_kernel(batches.from_dense(variable.values[None]), n)] * len(kernels)
        values = coordinates(variable, True)[:, 0] if self.scaled else variable.values
        return [kernel.on_features(batches.from_dense(values[None]), n) for kernel in kernels]

    @abstractmethod
    def weights(self, response: Sequence[Variable]) -> Weights:
        """Return W, which says how alike each two samples are in the response."""

    def adjusted(
        self, response: Sequence[Variable], covariates: CovariateBasis
    ) -> AdjustedResponse:
        """Return the W of the response's residuals, given the covariates."""
        kind = response_of(response)
        if kind.is_grouped:
            residuals, _ = covariates.multinomial_residuals(kind.as_variable.codes[None])
        else:
            residuals = self.weights(kind.residual_variables(covariates)).as_columns().T[None]
        return AdjustedResponse.of(residuals, covariates)

    @abstractmethod
    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        """Return what ⟨K, W⟩ is divided by on account of K, from features × the terms of K."""

    def weights_normaliser(self, weights: Weights) -> Floats | float:
        """Return what ⟨K, W⟩ is divided by on account of W. For a cosine, that is its norm."""
        return np.sqrt(weights.squared_norm())

    def score(self, ratio: Floats) -> Floats:
        """Turn the normalised statistic into the score that a table shows."""
        return ratio

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        """Return ⟨K, W⟩ in the scale that is customary for the measure."""
        return inner
