"""Passing over the pairs of a variant and a number that could not be written.

With the kernel on the response, a pair's statistic is the squared norm of a small matrix: the
response's factor times the variant's two contrasts. So one matrix product gives nearly the
statistic of every pair, and only those near the limit get the screen's own test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Bools, Floats
from eccf_cli.engine.basics.batch import from_dense
from eccf_cli.engine.basics.lowrank import gaussian_factor
from eccf_cli.engine.compiled import floats
from eccf_cli.methods.scoring.job import kernel_matrices
from eccf_cli.runtime.chunks import FIT_CELLS, slices
from eccf_cli.stats.covariates import regress_out
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.response_models import residuals_on

# A pair gets its test if its rough p-value is within this factor of the limit. In simulations with
# rare variants, gaps and skewed responses, a factor of 2 lost a few pairs, and 4 lost none.
MARGIN = 5.0
_RANK = 6
_MOST_RANK = 96
_TOLERANCE = 1e-4
_FEWEST_FOR_TWO_DF = 20  # Samples in the rarest genotype.
_MOST_MISSING = 0.05


@dataclass(frozen=True, eq=False)
class Bounds:
    """The short factors of some responses that have all the samples, and their limits."""

    basis: Floats  # Of the covariates.
    factors: Floats  # Rank × responses × samples, in single precision.
    limits: Floats  # For 1 and for 2 degrees of freedom × responses.

    @classmethod
    def of(cls, values: Floats, like: Hypothesis, p_value: float) -> Bounds:
        """Prepare responses × samples, under the measure and the design of a hypothesis."""
        n = like.n
        basis = np.empty((n, 0)) if like.design.basis is None else like.design.basis
        residuals = regress_out(values, like.design)
        if like.measure.kernel_name == "linear":
            factors = residuals_on(basis, residuals)[None]
            factors /= np.maximum(np.linalg.norm(factors, axis=2, keepdims=True), TINY)
            powers, slack = np.ones((3, len(values))), np.zeros(len(values))
        else:
            scales = kernel_matrices(from_dense(residuals), like, categorical=False)[0].scales
            parts = [
                _short_factor(y / scale, basis) for y, scale in zip(residuals, scales, strict=True)
            ]
            factors = np.stack([part[0] for part in parts], axis=1)
            powers = np.column_stack([part[1] for part in parts])
            slack = np.array([part[2] for part in parts])
        df = np.array([[1], [2]])
        # The statistic is about Σλ·χ²(df) over the residual degrees of freedom.
        shape = df * powers[1] ** 3 / powers[2] ** 2 / 2
        scores = (special.gammainccinv(shape, min(MARGIN * p_value, 1.0)) - shape) / np.sqrt(shape)
        limits = (df * powers[0] + scores * np.sqrt(2 * df * powers[1])) / (n - 1 - basis.shape[1])
        return cls(basis, factors.astype(np.float32), limits - df * slack)

    def may_be_written(self, calls: Floats) -> Bools:
        """Return which of responses × variants need their test. `calls` are 0, 1, 2 or NaN."""
        is_missing = np.isnan(calls)
        classes = np.stack([calls == 1, calls == 2]).astype(float)
        counts = classes.sum(axis=2)
        called = np.maximum((~is_missing).sum(axis=1), 1)
        if is_missing.any():
            classes += is_missing * (counts / called)[:, :, None]
        first, second = residuals_on(self.basis, classes)
        first = _unit(first)
        second = _unit(second - first * np.einsum("vi,vi->v", first, second)[:, None])
        contrasts = np.concatenate([first, second]).astype(np.float32).T
        has_two = np.minimum(counts.min(axis=0), called - counts.sum(axis=0)) >= _FEWEST_FOR_TWO_DF

        rank, count, _ = self.factors.shape
        is_near = np.empty((count, len(calls)), bool)
        for rows in slices(count, contrasts.shape[1], FIT_CELLS // 8):
            squares = sum(np.square(self.factors[k, rows] @ contrasts) for k in range(rank))
            statistics = np.add(*np.hsplit(squares, 2))
            is_near[rows] = statistics >= np.where(
                has_two, *self.limits[::-1, rows, None].astype(np.float32)
            )
        return is_near | (is_missing.mean(axis=1) > _MOST_MISSING)


def _unit(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 1e-6, lengths, np.inf)


def _short_factor(y: Floats, basis: Floats) -> tuple[Floats, Floats, float]:
    """Return the leading rows of the kernel's factor, sums of its eigenvalues, and a margin.

    The sums are Σλ, Σλ² and Σλ³. The margin allows for the rows that are left out. It is infinite
    if the kernel has no short factor, so that all that response's pairs get the full test.
    """
    whole = np.empty((_MOST_RANK, y.size))
    short = np.zeros((_RANK, y.size))
    rank = gaussian_factor(floats((y - np.median(y))[None]), _TOLERANCE, whole)
    if rank < 0:
        return short, np.ones(3), np.inf
    factor = residuals_on(basis, whole[:rank])
    values, vectors = np.linalg.eigh(factor @ factor.T)
    values, vectors = values[::-1], vectors[:, ::-1]
    total = max(float(values.sum()), TINY)
    short[: min(rank, _RANK)] = vectors[:, :_RANK].T @ factor / np.sqrt(total)
    shares = np.maximum(values / total, 1e-30)
    # What is left out is a small and nearly constant part of the statistic. This is ten times its
    # mean.
    return (
        short,
        (shares ** np.arange(1, 4)[:, None]).sum(axis=1),
        10 * shares[_RANK:].sum() / y.size,
    )
