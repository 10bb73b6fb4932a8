"""The measures. Each is a way to build W, and a way to normalise ⟨K, W⟩."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, coordinates, embed, indicators, joint_codes
from eccf_cli.engine import batch as batches
from eccf_cli.engine import shapes
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.lowrank import S2, T2, T
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.resources import Resources
from eccf_cli.engine.weights import Dense, Diagonal, Factor, Gaps, Groups, Sum, Weights
from eccf_cli.errors import UsageError, suggestion
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.kernels import KINDS, Kernel, equality_kernel
from eccf_cli.stats.smoother import Smoother, compressed, low_rank

Response = Sequence[Variable]


@dataclass(frozen=True)
class Measure(ABC):
    """A measure with the user's choices. `None` leaves a choice to the measure."""

    kernel: str | None = None
    bandwidth: float | None = None
    alpha: float | None = None
    scale: bool | None = None
    resources: Resources = field(default_factory=Resources)
    given: tuple[Variable, ...] = ()  # what W depends on besides the response

    name: ClassVar[str]
    allowed_kernels: ClassVar[tuple[str, ...]]  # the first is the default
    scales_by_default: ClassVar[bool] = False
    order: ClassVar[int] = 2  # of the terms that normalise it
    takes_largest: ClassVar[bool] = False  # of the scores under its kernels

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
        return self.scales_by_default if self.scale is None else self.scale

    def _kernel(self, default_bandwidth: float | None = None) -> Kernel:
        bandwidth = self.bandwidth or default_bandwidth
        return Kernel(self.kernel_name, bandwidth, self.alpha or 1.0, self.scaled)

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        """The kernels for features that have this many columns."""
        return (self._kernel(),)

    def matrices(self, variables: Sequence[Variable]) -> list[KernelMatrices]:
        """K for variables taken jointly, under each of the kernels."""
        kernels = self.kernels(len(variables))
        if len(variables) > 1:
            points = embed(variables, self.scaled)
            return [kernel.on_points(points, self.resources) for kernel in kernels]
        (variable,) = variables
        n = variable.values.size
        if variable.is_categorical:
            return [equality_kernel(batches.from_dense(variable.values[None]), n)] * len(kernels)
        values = coordinates(variable, True)[:, 0] if self.scaled else variable.values
        return [kernel.on_features(batches.from_dense(values[None]), n) for kernel in kernels]

    @abstractmethod
    def weights(self, response: Response, basis: Floats | None) -> Weights:
        """W, with the covariates that `basis` spans removed."""

    @abstractmethod
    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        """What ⟨K, W⟩ is divided by on account of K."""

    def weights_normaliser(self, weights: Weights) -> Floats | float:
        """And on account of W."""
        return np.sqrt(weights.squared_norm())

    def score(self, ratio: Floats) -> Floats:
        return ratio

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        """⟨K, W⟩ in the measure's customary scale."""
        return inner


@dataclass(frozen=True)
class Ech(Measure):
    """The expected conditional characteristic function criterion (Ke and Yin 2020)."""

    density: bool = False
    unbiased: bool = False

    name = "ech"
    allowed_kernels = (*KINDS, "adaptive")
    order = 0

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        if self.kernel != "adaptive":
            return (self._kernel(),)
        gaussian = replace(self._kernel(), name="gaussian")
        return gaussian, Kernel("distance"), Kernel("distance", on_ranks=True)

    def weights(self, response: Response, basis: Floats | None) -> Weights:
        if self.unbiased:
            return Smoother(response).unbiased_weights(self.resources)
        if self.density or not all(variable.is_categorical for variable in response):
            weights = Smoother(response).weights(self.resources, self.density)
            return weights if basis is None else weights.project(basis)
        groups = Groups.of(joint_codes(response))
        if basis is None:
            return groups
        return Factor.of(extend_basis(basis, groups.factor.columns) / np.sqrt(len(basis)))

    def normaliser(self, terms: Floats, n: Floats) -> Floats:
        return terms[:, T] / n

    def weights_normaliser(self, weights: Weights) -> float:
        return 1.0


class Hsic(Measure):
    """The cosine between the centred kernel matrices of the feature and of the response."""

    name = "hsic"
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
        return np.sqrt(np.maximum(terms[:, T2], 0))

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        return inner / n**2

    def weights(self, response: Response, basis: Floats | None) -> Weights:
        weights = self._kernel_of(response)
        if basis is None:
            return weights
        projected = weights.project(basis)
        if isinstance(weights, Gaps) and isinstance(projected, Sum):
            return Sum(projected.parts, partial(_projected_gap_terms, weights.y, basis))
        return projected

    def _kernel_of(self, response: Response) -> Weights:
        (kernel,) = self.kernels(len(response))
        points = embed(response, self.scaled)
        if len(response) == 1 and response[0].is_categorical:
            # Any two levels are equally far apart, so every kernel is a multiple of equality.
            columns = indicators(response[0])
            apart = np.array([2.0 if kernel.shape.kind == shapes.DISTANCE else 1.0])
            shapes.dissimilate(apart, *kernel.shape)
            return Factor.of((columns - columns.mean(axis=0)) * np.sqrt(apart))
        if kernel.shape.is_linear:
            return Factor.of(points)
        if len(response) == 1 and kernel.shape == shapes.Shape(shapes.DISTANCE):
            return Gaps.of(points[:, 0])
        if kernel.name == "gaussian" and kernel.bandwidth:
            factor = low_rank(points.T / kernel.bandwidth)
            if factor is not None:
                return compressed(factor, np.eye(len(factor)))
        matrix = kernel.on_points(points, self.resources)
        return Dense(matrix.centred() * matrix.unit)


def _projected_gap_terms(y: Floats, basis: Floats) -> Floats:
    matrix = Kernel("distance").on_features(batches.from_dense(y[None]), y.size)
    return matrix.terms(3, basis) * matrix.unit ** np.array([1, 2, 3, 2, 3, 3, 3, 3])


class Dcor(Hsic):
    """Distance correlation (Székely, Rizzo and Bakirov 2007)."""

    name = "dcor"
    allowed_kernels = ("distance",)
    scales_by_default = False

    def score(self, ratio: Floats) -> Floats:
        return np.sqrt(np.maximum(ratio, 0))

    def statistic(self, inner: Floats, n: Floats) -> Floats:
        return 4 * inner / n**2  # both kernels are half a distance


class Mc(Measure):
    """Martingale correlation: dependence of the response's mean (Fang, Ye, Yuan and Yin)."""

    name = "mc"
    allowed_kernels = ("gaussian", "laplacian", "cauchy", "imq")
    scales_by_default = True
    takes_largest = True

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        if self.bandwidth:
            return (self._kernel(),)
        return self._kernel(np.sqrt(2)), self._kernel(np.sqrt(6))

    def centred_response(self, response: Response) -> Floats:
        """v. Two levels give two indicators, which is 0/1 coding up to a factor."""
        several = len(response) > 1
        columns = embed(response, self.scaled and several)
        two_levels = not several and len(response[0].levels or ()) == 2
        return columns[:, 1:] if two_levels else columns

    def weights(self, response: Response, basis: Floats | None) -> Weights:
        if basis is not None:
            raise UsageError(
                f"--measure {self.name} cannot be adjusted for --covariates. Use ech, dcor or "
                "hsic; or `eccf cmc-screen --given`, which is the conditional form of mc."
            )
        plain = Factor.of(self.centred_response(response))
        own = plain.diagonal()
        n = own.size
        correction = Diagonal((own.sum() / (n - 1) - n * own) / (n - 2))
        columns = floats(np.hstack([plain.columns, correction.off_diagonal.columns]))
        signs = np.concatenate([plain.signs, correction.off_diagonal.signs])
        return Sum((plain, correction), partial(Factor(columns, signs).terms_with, np.zeros(n)))

    def normaliser(self, terms: Floats, n: Floats) -> Floats:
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


class Cmc(Mc):
    """Conditional martingale correlation, of a feature's residual on the `given` variables."""

    name = "cmc"
    takes_largest = False

    def kernels(self, columns: int = 1) -> tuple[Kernel, ...]:
        # A residual is not rescaled, so the bandwidth is in the units of the scaled feature.
        return (replace(self._kernel(np.sqrt(2)), standardise=False),)

    def residuals(self, columns: Floats) -> Floats:
        """Of centred samples × columns. One that `given` explains fully becomes exactly 0."""
        basis = extend_basis(None, embed(self.given, scale=True))
        left = columns - basis @ (basis.T @ columns)
        return left * (np.abs(left).max(axis=0) > 1e-7 * np.abs(columns).max(axis=0))

    def matrices(self, variables: Sequence[Variable]) -> list[KernelMatrices]:
        points = self.residuals(embed(variables, self.scaled))
        return [self.kernels()[0].on_points(points, self.resources)]

    def weights(self, response: Response, basis: Floats | None) -> Weights:
        n = response[0].values.size
        self.resources.require_square(n)
        given = self.kernels()[0].on_points(embed(self.given, self.scaled), self.resources)
        v = self.centred_response(response)
        matrix = given.centred()
        matrix += 1 - given.offsets[:, None] - given.offsets
        matrix *= v @ v.T
        np.fill_diagonal(matrix, 0)
        sums = matrix.sum(axis=1)
        matrix += sums.sum() / ((n - 1) * (n - 2)) - (sums[:, None] + sums) / (n - 2)
        np.fill_diagonal(matrix, 0)
        return Dense(matrix)


MEASURES: dict[str, type[Measure]] = {m.name: m for m in (Ech, Dcor, Hsic, Mc, Cmc)}


def make_measure(name: str, allowed: Sequence[str], **choices: Any) -> Measure:
    if name not in allowed:
        raise UsageError(f"There is no measure {name!r} here. {suggestion(name, allowed)}")
    return MEASURES[name](**choices)
