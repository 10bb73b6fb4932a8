"""Stage two's score: how much a feature depends on the response and all the others together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.joint import leave_one_out
from eccf_cli.engine.joint.leave_one_out import Totals
from eccf_cli.errors import DataError
from eccf_cli.methods.common import first_pass
from eccf_cli.stats.mahalanobis import ShrunkenCovariance
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.responses.smoother import LEVEL_DISTANCE, silverman_bandwidth


@dataclass(frozen=True, eq=False)
class Others:
    """Sums over features, from which the distances without any one of them follow."""

    totals: Totals
    covariances: tuple[ShrunkenCovariance, ...] = ()  # Each slice's, for Mahalanobis distances.

    def __add__(self, other: Others) -> Others:
        pairs = zip(self.covariances, other.covariances, strict=True)
        return Others(self.totals.merged(other.totals), tuple(a + b for a, b in pairs))

    @cached_property
    def distances(self) -> Totals:
        """The squared distances between samples over all the features."""
        if not self.covariances:
            return self.totals
        from scipy import linalg

        within = linalg.block_diag(*(each.squared_distances() for each in self.covariances))
        # The samples of slices too small to score come last, and so do their pairs.
        pairs = np.zeros(self.totals.rest.size)
        pairs[: len(within) * (len(within) - 1) // 2] = within[np.tril_indices(len(within), -1)]
        return Totals(pairs, np.zeros(pairs.size))


@dataclass(frozen=True, eq=False)
class StageTwo:
    """How features enter stage two: scaled or not, and with each slice's samples together."""

    measure: Measure
    impute: str | None
    order: Ints
    bounds: Ints
    is_mahalanobis: bool

    def columns(self, block: Block) -> Iterator[tuple[Block, Floats, Floats]]:
        """Give pieces of the block, with their values and steps as they are among the others.

        A count or a genotype is a number there, which keeps its order. Only text has levels.
        """
        n = self.order.size
        for piece in first_pass.varying_pieces(block, self.impute):
            values = piece.values[:, self.order]
            steps = np.zeros(len(piece))
            is_text = piece.is_text
            if self.is_mahalanobis and is_text.any():
                name = piece.names[is_text.argmax()]
                raise DataError(f"--mahalanobis needs numbers, and {name!r} is text.")
            values[~is_text] = first_pass.centred_rows(values[~is_text], self.measure.scaled)
            for row in np.flatnonzero(is_text):
                sizes = np.unique(values[row], return_counts=True)[1]
                variance = (n - sizes @ sizes / n) / (n - 1)  # Of its indicators, summed.
                steps[row] = 2 / variance if self.measure.scaled else 2
            yield piece, floats(values), steps

    def sums(self, values: Floats, steps: Floats | None = None) -> Others:
        """Sum over features × samples, which are numbers unless they have steps."""
        steps = np.zeros(len(values)) if steps is None else steps
        parts = self._by_slice(values) if self.is_mahalanobis else []
        return Others(
            leave_one_out.total_squares(values, steps), tuple(map(ShrunkenCovariance.of, parts))
        )

    def scores(self, others: Others, block: Block) -> list[pd.Series]:
        """Score each feature against the others. A categorical one forms the groups."""
        measure = self.measure
        shape = measure.kernels(2)[0].shape
        variance = 2.0 if self.is_mahalanobis else (measure.bandwidth or 0.0) ** 2
        out = []
        for piece, values, steps in self.columns(block):
            added = self._contributions(others, values)
            shared = added, steps, others.distances, self.bounds, *shape, variance
            if measure.name == "ech":
                points = _smoother_points(values, piece)
                scores = leave_one_out.explained_shares(points, *shared)
            else:
                variances = np.full((len(piece), self.bounds.size - 1), variance or 2.0)
                if measure.scaled:  # To unit variance within each slice.
                    parts = self._by_slice(values)
                    variances *= np.column_stack([part.var(axis=1, ddof=1) for part in parts])
                own_steps = 2.0 * piece.categorical
                cosines = leave_one_out.cosines(*shared, values, own_steps, variances)
                scores = measure.score(cosines).sum(axis=1)
            out.append(pd.Series(scores, piece.positions))
        return out

    def _by_slice(self, values: Floats) -> list[Floats]:
        return [values[:, first:last] for first, last in pairwise(self.bounds)]

    def _contributions(self, others: Others, values: Floats) -> Floats:
        """Return the coordinates whose squared differences each feature adds to the distances."""
        if not self.is_mahalanobis:
            return values
        pairs = zip(others.covariances, self._by_slice(values), strict=True)
        scored = [covariance.contributions(part) for covariance, part in pairs]
        return floats(np.hstack([*scored, values[:, self.bounds[-1] :]]))


def _smoother_points(values: Floats, piece: Block) -> Floats:
    """Return each feature in units of its smoother's width. Levels lie too far apart to mix."""
    width = silverman_bandwidth(values.shape[1], 1) * np.sqrt(2)
    points = first_pass.centred_rows(values, scale=True) / width
    for row in np.flatnonzero(piece.categorical):
        points[row] = np.unique(values[row], return_inverse=True)[1] * LEVEL_DISTANCE
    return points
