"""Principal components of samples, and how the columns of a sheet go with them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import TINY, Floats
from eccf_cli.data.variables import Variable, centred_ranks, indicators
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.response_models import f_test

MOST_VARIABLE = 500  # Features.


@dataclass(frozen=True, eq=False)
class Components:
    """The samples' scores on the components of the most variable features."""

    scores: Floats  # Samples × at least two components.
    shares: Floats  # Of the variance.
    n_features: int

    @classmethod
    def of(cls, values: Floats) -> Components:
        """Find them for features × samples. A missing value is taken as its feature's mean."""
        centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
        centred = centred[np.argsort(-(centred**2).sum(axis=1), kind="stable")[:MOST_VARIABLE]]
        vectors, sizes, _ = np.linalg.svd(np.pad(centred, ((0, 1), (0, 0))).T, full_matrices=False)
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(sizes.size)])
        return cls(vectors * sizes, sizes**2 / max(sizes @ sizes, TINY), len(centred))

    @property
    def titles(self) -> list[str]:
        """The titles of the axes give the share of the variance of the first two components."""
        return [f"Principal component {k + 1} ({self.shares[k]:.0%})" for k in (0, 1)]

    def explained_by(self, variable: Variable, count: int) -> tuple[Floats, Floats]:
        """Return the R² of the leading components on levels or on a number's ranks, and its p."""
        known = ~np.isnan(variable.values)
        variable = variable.take(known)
        columns = (
            indicators(variable) if variable.levels else centred_ranks(variable.values)[:, None]
        )
        basis = extend_basis(None, columns)
        scores = self.scores[known, :count] - self.scores[known, :count].mean(axis=0)
        shares = ((basis.T @ scores) ** 2).sum(axis=0) / np.maximum((scores**2).sum(axis=0), TINY)
        return shares, f_test(shares, basis.shape[1], known.sum() - 1 - basis.shape[1])
