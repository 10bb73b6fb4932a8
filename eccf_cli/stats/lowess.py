"""Robust locally weighted regression (Cleveland 1979), with the defaults of R's `lowess`."""

import numpy as np

from eccf_cli.arrays import Floats

_ROBUSTNESS_ROUNDS = 3
_KNOT_SPACING = 0.01  # As a share of the range. Between knots the curve is straight.


def lowess(x: Floats, y: Floats, span: float) -> tuple[Floats, Floats]:
    """Smooth y against x, and return rising values of x with the curve at them.

    Each local line is fitted to a share `span` of the observations.
    """
    order = np.argsort(x, kind="stable")
    x = x[order]
    y = y[order]
    neighbours = int(np.clip(span * x.size + 1e-7, 2, x.size))
    knots = _knots(x)
    robustness = np.ones(x.size)
    for _ in range(_ROBUSTNESS_ROUNDS + 1):
        fitted = np.array([_local_line(x, y, robustness, knot, neighbours) for knot in knots])
        errors = np.abs(y - np.interp(x, x[knots], fitted))
        limit = 6 * np.median(errors)
        if limit <= 1e-7 * errors.mean():
            break
        robustness[:] = _taper(errors / limit, 2)
    return x[knots], fitted


def _knots(x: Floats) -> list[int]:
    """Return the places, in sorted x, at which a local line is fitted."""
    knots = [0]
    while (following := np.searchsorted(x, x[knots[-1]], "right")) < x.size:
        furthest = np.searchsorted(x, x[knots[-1]] + _KNOT_SPACING * (x[-1] - x[0]), "right") - 1
        knots.append(int(max(following, furthest)))
    return knots


def _taper(distances: Floats, power: int) -> Floats:
    """Return the bisquare weights for a power of 2, and the tricube weights for a power of 3."""
    return np.where(distances <= 0.001, 1.0, (distances <= 0.999) * (1 - distances**power) ** power)


def _local_line(x: Floats, y: Floats, robustness: Floats, knot: int, neighbours: int) -> float:
    """Return the value at x[knot] of a weighted line through its nearest neighbours."""
    distances = np.abs(x - x[knot])
    reach = np.partition(distances, neighbours - 1)[neighbours - 1]
    bounds = [x[knot] - 1.001 * reach, np.nextafter(x[knot] + 1.001 * reach, np.inf)]
    near = slice(*np.searchsorted(x, bounds))
    weights = _taper(distances[near] / (reach or 1.0), 3) * robustness[near]
    if not weights.any():
        return y[knot]
    weights = weights / weights.sum()
    offsets = x[near] - x[knot]
    centre = weights @ offsets
    variance = weights @ (offsets - centre) ** 2
    if np.sqrt(variance) > 0.001 * (x[-1] - x[0]):
        weights = weights * (1 - centre * (offsets - centre) / variance)
    return weights @ y[near]
