"""Trimmed means of M-values (Robinson and Oshlack 2010).

A feature that takes a larger share of a library lowers all the others. A library's factor is the
share that the usual feature is left with, so total × factor is the depth at which that was read.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Matrix, Texts

_RATIO_TRIM = 0.3
_ABUNDANCE_TRIM = 0.05


@dataclass(frozen=True, eq=False)
class Baseline:
    """The library that the others are compared with, and its own factor."""

    names: Texts
    counts: Floats
    factor: float


def tmm_factors(
    names: Texts, counts: Matrix, baseline: Baseline | None = None
) -> tuple[Floats, Baseline]:
    """Return the TMM factors of features × libraries (Robinson and Oshlack 2010).

    They have a geometric mean of 1, unless a `baseline` is given.
    """
    is_sparse = not isinstance(counts, np.ndarray)
    seen = np.asarray(counts.sum(axis=1)).ravel() > 0
    names = names[seen]
    counts = counts[seen].T.tocsr() if is_sparse else counts[seen].T

    def library(k: int) -> Floats:
        return counts[[k]].toarray()[0] if is_sparse else counts[k]

    places = range(counts.shape[0])
    if baseline is not None:
        theirs = pd.Series(baseline.counts, baseline.names).groupby(level=0).sum()
        reference = theirs.reindex(names, fill_value=0.0).to_numpy()
        total = theirs.sum()
        logs = np.array([_log_factor(library(k), reference, total) for k in places])
        return baseline.factor * 2**logs, baseline
    summaries = [
        (np.quantile(x, 0.75) / (x.sum() or 1), np.sqrt(x).sum()) for x in map(library, places)
    ]
    quartiles, richness = np.array(summaries).T
    # Where most libraries are three quarters zeros, quartiles say nothing: take the fullest.
    typical = (
        np.abs(quartiles - quartiles.mean()).argmin() if np.median(quartiles) else richness.argmax()
    )
    reference = library(int(typical))
    logs = np.array([_log_factor(library(k), reference, reference.sum()) for k in places])
    return 2 ** (logs - logs.mean()), Baseline(names, reference, 2 ** -logs.mean())


def _log_factor(counts: Floats, reference: Floats, reference_total: float) -> float:
    total = counts.sum()
    both = (counts > 0) & (reference > 0)
    counts = counts[both]
    reference = reference[both]
    shares = counts / (total or 1)
    reference_shares = reference / reference_total
    ratios = np.log2(shares / reference_shares)
    abundances = (np.log2(shares) + np.log2(reference_shares)) / 2
    kept = _middle(ratios, _RATIO_TRIM) & _middle(abundances, _ABUNDANCE_TRIM)
    variances = ((1 - shares) / counts + (1 - reference_shares) / reference)[kept]
    if not kept.any() or not variances.all():
        return 0.0
    return float(np.average(ratios[kept], weights=1 / variances))


def _middle(values: Floats, trim: float) -> Bools:
    """Tell which values survive the trimming. Ties stay or go together, by their mid-rank."""
    _, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (sizes.cumsum() - (sizes - 1) / 2)[codes]
    cut = np.floor(values.size * trim)
    return (ranks >= cut + 1) & (ranks <= values.size - cut)
