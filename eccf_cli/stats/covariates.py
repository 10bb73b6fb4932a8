"""Adjusting for covariates: model the response, and weight each row by the variance that is left.

Projecting covariates out of K and W is not enough. Effects that add up in the values do not add up
in the kernel's space, so both sides keep a remainder, and the remainders agree. Where the
response's residuals have a mean of 0 at every value of the covariates, they agree with nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.engine.basics.lowrank import N_TERMS, S2, S3, B, R, U
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.weights import Factor, Stack
from eccf_cli.stats.fits import level_chances, log_linear_fit

_MOST_CLASSES = 512


@dataclass(frozen=True, eq=False)
class Covariates:
    """On one set of samples, or on each feature's own."""

    present: Bools  # sets × samples
    basis: Floats  # sets × columns × samples: centred and orthonormal, or zero

    @classmethod
    def of(cls, basis: Floats) -> Covariates:
        """From `Design.basis`."""
        return cls(np.ones((1, len(basis)), bool), floats(basis.T)[None])

    def of_sets(self, chosen: Bools) -> Covariates:
        is_shared = len(self.present) == 1 or chosen.all()
        return self if is_shared else Covariates(self.present[chosen], self.basis[chosen])

    @cached_property
    def n(self) -> Floats:
        return self.present.sum(axis=1).astype(float)

    @cached_property
    def z(self) -> Floats:
        """As `stats.fits` takes them."""
        return np.concatenate(
            [self.present[:, None], self.basis * np.sqrt(self.n)[:, None, None]], 1
        )

    def residuals(self, rows: Floats) -> Floats:
        """Of sets × rows × samples, by least squares. The rows are 0 where a sample is absent."""
        return rows - (rows @ self.z.mT / self.n[:, None, None]) @ self.z

    def level_residuals(self, codes: Ints) -> tuple[Floats, Floats]:
        """Sets × levels × samples of indicators less their chances; and the levels' sizes."""
        found = 1.0 * (
            (codes[:, None] == np.arange(codes.max() + 1)[:, None]) & self.present[:, None]
        )
        sizes = found.sum(axis=2)
        counts = np.count_nonzero(sizes, axis=1)
        for count in np.unique(counts):
            sets = np.flatnonzero(counts == count)
            levels = sets[:, None], np.nonzero(sizes[sets])[1].reshape(-1, count)
            z = self.of_sets(counts == count).z
            found[levels] -= level_chances(z, found[levels]) if count > 1 else found[levels]
        return found, sizes


def without_covariates(values: Floats, covariates: Covariates) -> Floats:
    """Features × samples, less their least-squares fits. What is only rounding is 0."""
    known = np.where(covariates.present, values, 0.0)
    left = covariates.residuals(known[:, None] if len(covariates.n) > 1 else known[None])
    left, scale = left.reshape(values.shape), np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
    left *= np.abs(left).max(axis=1, keepdims=True) > 1e-11 * scale
    return np.where(covariates.present, left, np.nan)


@dataclass(frozen=True, eq=False)
class Adjusted:
    """A response given the covariates, for each set of samples. W is rowsᵀ·rows."""

    rows: Floats  # sets × rank × samples
    adjustment: Adjustment  # what is done to K

    @classmethod
    def of(cls, residuals: Floats, covariates: Covariates, trace: Floats | None = None) -> Adjusted:
        """From a factor of the response's residuals. `trace` is what to scale W's to."""
        left = covariates.residuals(residuals)
        norms = np.einsum("ski,ski->si", left, left)
        norms *= (covariates.n / np.maximum(norms.sum(axis=1), 1e-300))[:, None]
        norms = np.where(norms.any(axis=1, keepdims=True), norms, covariates.present)
        variances = log_linear_fit(covariates.z, norms)
        roots = np.sqrt(variances * (covariates.n / variances.sum(axis=1))[:, None])
        adjustment = weighted(covariates, roots)
        rows = residuals * (covariates.present / np.maximum(roots, 1e-150))[:, None]
        rows -= rows @ adjustment.basis.mT @ adjustment.basis
        rows *= roots[:, None]
        if trace is not None:
            rows *= np.sqrt(trace / np.maximum((rows**2).sum(axis=(1, 2)), 1e-300))[:, None, None]
        return cls(floats(rows), adjustment)

    def of_sets(self, chosen: Bools) -> Adjusted:
        parts = {
            name: getattr(self.adjustment, name)[chosen] for name in ("roots", "basis", "counts")
        }
        return (
            self if chosen.all() else Adjusted(self.rows[chosen], self.adjustment._replace(**parts))
        )

    @property
    def factor(self) -> Factor:
        """Of the first set."""
        return Factor.of(self.rows[0].T)

    @property
    def stack(self) -> Stack:
        is_used = self.rows.any(axis=2)
        return Stack(self.rows, ints((is_used * np.arange(1, is_used.shape[1] + 1)).max(axis=1)))

    @cached_property
    def removed(self) -> Floats:
        """The degrees of freedom that the covariates take: their leverages, weighted."""
        return np.einsum("si,sci,sci->s", self.adjustment.roots**2, *[self.adjustment.basis] * 2)

    @cached_property
    def inflation(self) -> Floats:
        """Sets × terms: what unequal variances add to W's terms, which K's hold already."""
        roots, found = self.adjustment.roots, np.ones((len(self.rows), N_TERMS))
        variances, n = roots * roots, np.count_nonzero(roots, axis=1)
        for terms, power, outer in (
            ([S2, R], variances, 1),
            ([S3], variances**2, 1),
            ([U, B], roots, 2),
        ):
            found[:, terms] = (((variances * power).sum(axis=1) / n) ** outer)[:, None]
        return found

    def rearranged(self, order: Ints) -> Factor:
        """W with the standardised residuals dealt out again, and adjusted again."""
        roots, basis = self.adjustment.roots[0], self.adjustment.basis[0]
        columns = (self.rows[0] / roots).T[order]
        return Factor.of((columns - basis.T @ (basis @ columns)) * roots[:, None])


def weighted(covariates: Covariates, roots: Floats) -> Adjustment:
    """`roots` is sets × samples of standard deviations."""
    columns = covariates.z * roots[:, None]
    gram = columns @ columns.mT
    gram += np.eye(gram.shape[1]) * ~gram.any(axis=2, keepdims=True)
    basis = floats(np.linalg.inv(np.linalg.cholesky(gram)) @ columns)
    every = np.arange(roots.shape[1])
    classes, firsts = (
        _classes(basis[0])
        if len(roots) == 1 == len(covariates.n) and covariates.present.all()
        else (every, every)
    )
    counts = np.bincount(classes)[None] if firsts is not every else roots > 0
    return Adjustment(floats(roots), basis, floats(counts), ints(classes), ints(firsts))


def _classes(basis: Floats) -> tuple[Ints, Ints]:
    """Samples with equal covariates; if those are many, samples of like leverage.

    Only the terms that correct the curve for small samples depend on that choice.
    """
    _, firsts, classes = np.unique(np.round(basis, 12), True, True, axis=1)
    if firsts.size <= _MOST_CLASSES:
        return classes, firsts
    order, n = np.argsort(-(basis**2).sum(axis=0), kind="stable"), basis.shape[1]
    bounds = np.unique(
        [*range(_MOST_CLASSES // 2), *np.linspace(0, n, _MOST_CLASSES // 2).astype(int)]
    )
    classes[order] = np.arange(bounds.size - 1).repeat(np.diff(bounds))
    return classes, order[(bounds[:-1] + bounds[1:]) // 2]
