"""Robust locally weighted regression (Cleveland 1979), with the usual defaults."""

import numpy as np

from eccf_cli.arrays import Floats

_ROUNDS = 3  # of down-weighting outliers
_STEP = 0.01  # of the range: between fitted points the curve is straight


def lowess(x: Floats, y: Floats, span: float) -> tuple[Floats, Floats]:
    """Rising values of x, and the curve at them. A local line uses a share `span` of the points."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    places, count = [0], int(np.clip(span * x.size + 1e-7, 2, x.size))
    while (following := np.searchsorted(x, x[places[-1]], "right")) < x.size:
        within = np.searchsorted(x, x[places[-1]] + _STEP * (x[-1] - x[0]), "right") - 1
        places.append(int(max(following, within)))
    knots, trust = x[places], np.ones(x.size)
    for _ in range(_ROUNDS + 1):
        fitted = np.array([_local_line(x, y, trust, place, count) for place in places])
        errors = np.abs(y - np.interp(x, knots, fitted))
        if (limit := 6 * np.median(errors)) <= 1e-7 * errors.mean():
            break
        trust[:] = _tapered(errors / limit, 2)
    return knots, fitted


def _tapered(distances: Floats, power: int) -> Floats:
    return np.where(distances <= 0.001, 1.0, (distances <= 0.999) * (1 - distances**power) ** power)


def _local_line(x: Floats, y: Floats, trust: Floats, place: int, count: int) -> float:
    distances = np.abs(x - x[place])
    reach = np.partition(distances, count - 1)[count - 1]
    near = slice(
        *np.searchsorted(
            x, [x[place] - 1.001 * reach, np.nextafter(x[place] + 1.001 * reach, np.inf)]
        )
    )
    weights = _tapered(distances[near] / (reach or 1.0), 3) * trust[near]
    if not weights.any():
        return y[place]
    weights, gaps = weights / weights.sum(), x[near] - x[place]
    spread = weights @ (gaps - (centre := weights @ gaps)) ** 2
    if np.sqrt(spread) > 0.001 * (x[-1] - x[0]):
        weights = weights * (1 - centre * (gaps - centre) / spread)
    return weights @ y[near]
