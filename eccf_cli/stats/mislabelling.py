"""Finding samples that lie far from all others, or that fit another level better than their own."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.stats.estimates import Estimates
from eccf_cli.stats.moderation import fit_prior
from eccf_cli.stats.multiple import benjamini_hochberg
from eccf_cli.stats.regression import Regression

_FAR = 2.0  # Times the distance at which samples usually have their nearest neighbour.
_FEWEST_HITS = 10
# On a scale from a sample's own level, at 0, to the other one, at 1:
_LEAST_MISFIT = 0.7
_MOST_SCATTER = 0.12
_MOST_OF_OTHERS = 1 / 3  # If any other sample goes further, the levels shade into each other.
_MOST_TO_TRY_EACH = 16  # Samples.
_MOST_TO_TRY_SWAPS = 10
_MOST_SUSPECTS = 0.1


def far_samples(values: Floats, variances: Floats, levels: Ints) -> Ints:
    """Return the samples whose nearest neighbour is unusually far, overall and for their level.

    Both arrays are features × samples. A distance is measured against the two samples' own noise.
    """
    n = levels.size
    centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    scales = variances.mean(axis=1, keepdims=True)
    gram = centred.T @ (centred / scales)
    noise = (variances / scales).mean(axis=0)
    squares = (gram.diagonal()[:, None] + gram.diagonal() - 2 * gram) / (noise[:, None] + noise)
    nearest = np.sqrt(np.maximum(squares + np.diag(np.full(n, np.inf)), 0).min(axis=1))
    far = []
    for sample in np.flatnonzero(nearest > _FAR * np.median(nearest)).tolist():
        peers = (levels == levels[sample]) & (np.arange(n) != sample)
        if peers.sum() >= 2 and nearest[sample] > _FAR * np.median(nearest[peers]):
            far.append(sample)
    return np.array(far, np.int64)


@dataclass(frozen=True, eq=False)
class LabelCheck:
    """The check of one comparison of two levels."""

    regression: Regression
    values: Floats  # Complete features × samples, in units that make their variances alike.
    contrast: Floats

    @property
    def _sides(self) -> Floats:
        """1 for a sample of the first level, −1 for one of the second, and 0 for any other."""
        is_one = self.contrast[self.contrast != 0] > 0
        return self.regression.columns[:, self.contrast != 0] @ (2.0 * is_one - 1)

    def misfits(self) -> Ints:
        """Return the fewest samples without which the levels part cleanly, and that lie wrongly."""
        for suspects in self._suspects():
            is_clean = ~np.isin(np.arange(self._sides.size), suspects)
            misfits = self._misfits(is_clean)
            if misfits is None or (misfits[suspects] < _LEAST_MISFIT).any():
                continue
            others = misfits[is_clean & (self._sides != 0)]
            if np.sqrt(np.mean(others**2)) < _MOST_SCATTER and others.max() < _MOST_OF_OTHERS:
                return suspects
        return np.empty(0, np.int64)

    def _suspects(self) -> Iterator[Ints]:
        """Give sets of samples to try without. Among few, one wrong label can hide all the hits."""
        sides = self._sides
        blocks = self.regression.blocks
        compared = np.flatnonzero(sides)
        if compared.size > _MOST_TO_TRY_EACH:
            misfits = self._misfits(np.ones(sides.size, bool))
            suspects = np.flatnonzero(np.zeros(1) if misfits is None else misfits > _LEAST_MISFIT)
            if 0 < suspects.size <= max(2, _MOST_SUSPECTS * compared.size):
                yield suspects
            return
        if np.bincount(blocks).max() > 2:
            yield from compared[:, None]
        if compared.size <= _MOST_TO_TRY_SWAPS or blocks.any():
            for pair in itertools.product(np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)):
                if blocks[pair[0]] == blocks[pair[1]]:
                    yield np.sort(pair)

    def _misfits(self, is_clean: Bools) -> Floats | None:
        """Return how far each sample lies towards the other level, on the clean ones' hits.

        The result is None if those have too few hits, or too few samples.
        """
        sides = self._sides
        regression = self.regression
        weights = 1.0 * is_clean[None]
        if min((sides[is_clean] == side).sum() for side in (1, -1)) < 2:
            return None
        fit, residuals = regression.least_squares(self.values, weights)
        df = fit.df - (~is_clean).sum()
        if df[0] < 2 or not regression.is_estimable(is_clean[None], self.contrast)[0]:
            return None
        variances = np.maximum(residuals**2 @ weights[0] / df, 1e-8)
        prior = fit_prior(variances, df, np.ones((df.size, 1)))
        variances = prior.posterior(variances, df)
        changes, errors = fit.contrast(self.contrast)
        estimates = Estimates(changes, errors * np.sqrt(variances), np.minimum(df + prior.df, 1e6))
        is_hit = benjamini_hochberg(estimates.p_values) <= 0.05
        if is_hit.sum() < _FEWEST_HITS:
            return None
        loadings = is_hit * changes / variances
        misfits = loadings @ residuals / max(float(loadings @ changes), TINY)
        # A pair that is left out whole has no intercept, so it is centred on its own.
        is_lost = np.bincount(regression.blocks, is_clean)[regression.blocks] == 0
        misfits = np.where(is_lost, regression.centred(misfits, np.ones(sides.size)), misfits)
        return -sides * misfits
