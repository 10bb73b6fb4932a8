"""The Nadaraya–Watson smoother of a response, and the matrices W that follow from it.

G is the Gaussian density between two responses, S is G with each row scaled to sum 1, and H is the
matrix that centres.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, coordinates
from eccf_cli.engine.basics.lowrank import gaussian_factor
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.weights import Dense, Factor, Weights
from eccf_cli.runtime.resources import Resources

LEVEL_DISTANCE = 100.0  # exp(−d²) is 0 at this distance, so it separates levels.
LARGEST_EXPONENT = 230  # Beyond this, products of exp(−d²) are subnormal numbers, which are slow.

_MOST_RANK = 640


def silverman_bandwidth(n: Any, q: int) -> Any:
    """Return the normal reference bandwidth for n samples of q columns, in standard deviations."""
    return 1.06 * n**-0.2 if q == 1 else (4 / ((q + 2) * n)) ** (1 / (q + 4))


class Smoother:
    """G = height·exp(−d²), for the distances d between the samples' `positions`.

    That is a product of normal densities over the continuous columns, and of indicators of
    equality over the categorical ones. `width` is the bandwidth in standard deviations.
    """

    def __init__(self, response: Sequence[Variable]) -> None:
        self._numbers = [v for v in response if not v.is_categorical and not v.is_constant]
        self.n = response[0].values.size
        self.dimension = len(self._numbers)
        self.width = silverman_bandwidth(self.n, self.dimension)
        axes = [coordinates(v, scale=True)[:, 0] / (self.width * np.sqrt(2)) for v in self._numbers]
        axes += [v.values * LEVEL_DISTANCE for v in response if v.is_categorical]
        self.positions = floats(axes or np.zeros((1, self.n)))

    def take(self, rows: Ints) -> Smoother:
        """Return the smoother on some of the samples, with the bandwidths of them all."""
        taken = copy(self)
        taken.n = rows.size
        taken.positions = floats(self.positions[:, rows])
        return taken

    @property
    def volume(self) -> float:
        """The product of the bandwidths, in the response's own units."""
        return float(np.prod([self.width * v.values.std(ddof=1) for v in self._numbers]))

    @property
    def height(self) -> float:
        """The density at a distance of 0."""
        return 1 / (self.volume * (2 * np.pi) ** (self.dimension / 2))

    def matrix(self) -> Floats:
        """Return the n × n matrix G, without its height."""
        exponents = np.zeros((self.n, self.n))
        for axis in self.positions:
            exponents -= (axis[:, None] - axis) ** 2
        return np.exp(np.maximum(exponents, -LARGEST_EXPONENT, out=exponents), out=exponents)

    def weights(self, resources: Resources, density: bool = False) -> Weights:
        """Return W = HSᵀSH/n, or HGGH/n³ with the density weight; in low rank if it has one."""
        factor = gaussian_low_rank(self.positions)
        if factor is None:
            resources.require_square(self.n)
            smoother = self.matrix()
            smoother *= self.height / self.n if density else 1 / smoother.sum(axis=1)[:, None]
            smoother -= smoother.mean(axis=1, keepdims=True)
            return Dense(smoother.T @ smoother / self.n)
        # With G = FᵀF and row scales r, W = H·Fᵀ·(F·r²·Fᵀ)·F·H/n.
        scaled = factor * (self.height / self.n if density else 1 / (factor.sum(axis=1) @ factor))
        core = scaled @ scaled.T / self.n
        del scaled
        return centred_low_rank(factor, core)

    def unbiased_weights(self, resources: Resources) -> Dense:
        """Return the W of the U-statistic: the mean of G₁₂G₁₃(K₂₃ − K₂₄ − K₃₅ + K₄₅).

        The mean is over five distinct samples (Ke and Yin 2020, equation 15). Sample 1 is called
        the centre, and samples 2 and 3 are its arms.
        """
        n = self.n
        resources.require_square(n, copies=6)
        g = self.matrix() * self.height
        np.fill_diagonal(g, 0)
        both_arms = g @ g  # Σ G₁ᵢG₁ⱼ over a third sample as the centre.
        np.fill_diagonal(both_arms, 0)
        as_arm = both_arms.sum(axis=1)
        arm_and_centre = g * (g.sum(axis=1) - g)  # With i as an arm and j as the centre.
        as_centre = arm_and_centre.sum(axis=0)
        one_arm = as_arm[:, None] - both_arms - arm_and_centre
        involved = as_centre + 2 * as_arm
        both_involved = both_arms + arm_and_centre + arm_and_centre.T
        neither = as_centre.sum() - involved[:, None] - involved + 2 * both_involved
        weights = (n - 3) * (n - 4) * both_arms - (n - 4) * (one_arm + one_arm.T) + neither
        np.fill_diagonal(weights, 0)
        return Dense(weights / np.prod(n - np.arange(5.0)))


def gaussian_low_rank(positions: Floats) -> Floats | None:
    """Return F with FᵀF = exp(−d²) for axes × samples, or None if its rank would be too high."""
    n = positions.shape[1]
    factor = np.empty((min(n, _MOST_RANK), n))  # Rows that are never filled cost no memory.
    rank = gaussian_factor(floats(positions), 1e-13, factor)
    return factor[:rank] if rank >= 0 else None


def centred_low_rank(factor: Floats, core: Floats) -> Factor:
    """Return H·Fᵀ·core·F·H with as few columns as keep it to 1e-12. The factor F is overwritten."""
    factor -= factor.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(core)
    root = vectors * np.sqrt(np.maximum(values, 0))
    values, vectors = np.linalg.eigh(root.T @ (factor @ factor.T) @ root)
    kept = np.flatnonzero(values > 1e-12 * values.sum())[::-1]
    return Factor.of(factor.T @ (root @ vectors[:, kept]))
