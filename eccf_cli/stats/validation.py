"""How good predictions are on new samples, with 95% intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Bools, Floats
from eccf_cli.data.variables import centred_ranks
from eccf_cli.runtime.chunks import FIT_CELLS, slices

_Z = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Score:
    """A metric's value on n samples, and the ends of its interval."""

    metric: str
    score: float
    ci_low: float
    ci_high: float
    n: int


def _inverted(estimate: float, variance: Callable[[Floats], Floats]) -> tuple[float, float]:
    """Return the ends of the values from 0 to 1 that a score test would not reject.

    Unlike an interval from the estimate's own variance, this one has a width at 0 and at 1.
    """
    grid = np.append(np.linspace(0, 1, 10_001), estimate)
    kept = grid[(grid - estimate) ** 2 <= _Z**2 * variance(grid)]
    return float(kept.min()), float(kept.max())


def accuracy(is_right: Bools) -> Score:
    """Return the share that is right, with Wilson's interval."""
    share = float(is_right.mean())
    return Score(
        "accuracy", share, *_inverted(share, lambda p: p * (1 - p) / is_right.size), is_right.size
    )


def auc(scores: Floats, is_case: Bools) -> Score:
    """Return the area under the ROC curve, with Newcombe's (2006) score interval."""
    pairs = is_case.sum() * (~is_case).sum()
    area = float(0.5 + centred_ranks(scores)[is_case].sum() / pairs)

    def variance(a: Floats) -> Floats:
        """Return the variance of the estimate, if the true area is a."""
        shared = (scores.size / 2 - 1) * ((1 - a) / (2 - a) + a / (1 + a))
        return a * (1 - a) * (1 + shared) / pairs

    return Score("auc", area, *_inverted(area, variance), scores.size)


def r_squared(predicted: Floats, observed: Floats) -> Score:
    """Return 1 less the mean squared error over the variance, with an interval for that ratio."""
    n = observed.size
    errors = (predicted - observed) ** 2
    deviations = (observed - observed.mean()) ** 2
    ratio = errors.mean() / deviations.mean()
    influences = errors / max(errors.mean(), TINY) - deviations / deviations.mean()
    factor = np.exp(special.stdtrit(n - 1, 0.975) * influences.std(ddof=1) / np.sqrt(n))
    return Score("r2", float(1 - ratio), float(1 - ratio * factor), float(1 - ratio / factor), n)


def concordance(risks: Floats, times: Floats, events: Bools) -> Score | None:
    """Return Harrell's C, or None if no two samples can be compared.

    The interval takes the estimate for a share of as many trials as give it its variance.
    """
    n = risks.size
    compared = np.zeros(n)  # The pairs that each sample is in.
    agreeing = np.zeros(n)
    deaths = np.flatnonzero(events)
    for part in slices(deaths.size, n, FIT_CELLS):
        rows = deaths[part]
        is_later = (times > times[rows, None]) | ((times == times[rows, None]) & ~events)
        credit = is_later * (1 + np.sign(risks[rows, None] - risks)) / 2
        for totals, pairs in ((compared, is_later), (agreeing, credit)):
            totals += pairs.sum(axis=0)
            totals[rows] += pairs.sum(axis=1)
    if not compared.any():
        return None
    share = float(agreeing.sum() / compared.sum())
    variance = ((agreeing - share * compared) ** 2).sum() / (compared.sum() / 2) ** 2
    trials = share * (1 - share) / variance if variance > 1e-12 else deaths.size
    return Score("concordance", share, *_inverted(share, lambda p: p * (1 - p) / trials), n)
