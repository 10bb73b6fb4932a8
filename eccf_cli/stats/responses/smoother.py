"""The response's smoother, and the matrices W that follow from it."""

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

_MOST_RANK = 640
APART = 100.0  # exp(−d²) is 0 at this distance, so it separates levels


def rule_of_thumb(n: Any, q: int) -> Any:
    """The bandwidth for each of q columns, in its standard deviations."""
    return 1.06 * n**-0.2 if q == 1 else (4 / ((q + 2) * n)) ** (1 / (q + 4))


class Smoother:
    """G = height·exp(−d²) between the columns of `points`.

    That is a product of normal densities over the continuous columns, and of indicators of
    equality over the categorical ones. `width` is the bandwidth in standard deviations.
    """

    def __init__(self, response: Sequence[Variable]) -> None:
        self.n = n = response[0].values.size
        smooth = [v for v in response if not v.is_categorical and not v.is_constant]
        self.dimension = q = len(smooth)
        self.width = rule_of_thumb(n, q)
        rows = [coordinates(v, scale=True)[:, 0] / (self.width * np.sqrt(2)) for v in smooth]
        rows += [variable.values * APART for variable in response if variable.is_categorical]
        self.points = floats(rows or np.zeros((1, n)))
        self._smooth = smooth

    def take(self, rows: Ints) -> Smoother:
        """On some of the samples, with the bandwidths of them all."""
        taken = copy(self)
        taken.n, taken.points = rows.size, floats(self.points[:, rows])
        return taken

    @property
    def volume(self) -> float:
        """The product of the bandwidths h, in the response's own units."""
        return float(np.prod([self.width * v.values.std(ddof=1) for v in self._smooth]))

    @property
    def height(self) -> float:
        return 1 / (self.volume * (2 * np.pi) ** (self.dimension / 2))

    def matrix(self) -> Floats:
        """G without its height."""
        squares = np.zeros((self.n, self.n))
        for axis in self.points:
            squares -= (axis[:, None] - axis) ** 2
        return np.exp(np.maximum(squares, -230, out=squares), out=squares)

    def weights(self, resources: Resources, density: bool = False) -> Weights:
        """H·SᵀS·H/n, or H·G·G·H/n³ with the density weight."""
        factor = low_rank(self.points)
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
        return compressed(factor, core)

    def unbiased_weights(self, resources: Resources) -> Dense:
        """W for the average of G₁₂G₁₃(K₂₃ − K₂₄ − K₃₅ + K₄₅) over distinct indices."""
        n = self.n
        resources.require_square(n, copies=6)
        g = self.matrix() * self.height
        np.fill_diagonal(g, 0)
        shared = g @ g  # Σ G₁ᵢG₁ⱼ over a third sample
        np.fill_diagonal(shared, 0)
        as_arm = shared.sum(axis=1)
        through = g * (g.sum(axis=1) - g)  # triples with i as an arm and j as the centre
        as_centre = through.sum(axis=0)
        one_arm = as_arm[:, None] - shared - through
        involved = as_centre + 2 * as_arm
        neither = (
            as_centre.sum() - involved[:, None] - involved + 2 * (shared + through + through.T)
        )
        weights = (n - 3) * (n - 4) * shared - (n - 4) * (one_arm + one_arm.T) + neither
        np.fill_diagonal(weights, 0)
        return Dense(weights / np.prod(n - np.arange(5.0)))


def low_rank(points: Floats) -> Floats | None:
    """F with FᵀF = exp(−d²) between the columns of `points`, or None if it would be too tall."""
    n = points.shape[1]
    factor = np.empty((min(n, _MOST_RANK), n))  # rows that are never filled cost no memory
    rank = gaussian_factor(floats(points), 1e-13, factor)
    return factor[:rank] if rank >= 0 else None


def compressed(factor: Floats, core: Floats) -> Factor:
    """H·Fᵀ·core·F·H with as few columns as keep it to 1e-12. Overwrites F."""
    factor -= factor.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(core)
    root = vectors * np.sqrt(np.maximum(values, 0))
    values, vectors = np.linalg.eigh(root.T @ (factor @ factor.T) @ root)
    kept = np.flatnonzero(values > 1e-12 * values.sum())[::-1]
    return Factor.of(factor.T @ (root @ vectors[:, kept]))
