"""A few weighted points that stand for many values, in any sum of a smooth function over them."""

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.compiled import helper

_NODES = 10
_WIDTH = 0.5  # of a bin, in bandwidths. A sum of the Gaussian kernel is then right to about 1e-10.
_PLACES = np.cos(np.pi * (np.arange(_NODES)[::-1] + 0.5) / _NODES)  # Chebyshev's, from −1 to 1
_FROM_MOMENTS = np.ascontiguousarray(np.linalg.inv(np.vander(_PLACES, increasing=True)).T)


@helper
def _moments(x: Floats, tally: Floats, middle: float, inverse: float, out: Floats) -> None:
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = m9 = 0.0
    for a in range(x.size):
        t = (x[a] - middle) * inverse
        w = tally[a]
        t2 = t * t
        w2 = w * t2
        w4 = w * t2 * t2
        w6 = w4 * t2
        w8 = w4 * t2 * t2
        m0 = m0 + w
        m2 = m2 + w2
        m4 = m4 + w4
        m6 = m6 + w6
        m8 = m8 + w8
        m1 = m1 + w * t
        m3 = m3 + w2 * t
        m5 = m5 + w4 * t
        m7 = m7 + w6 * t
        m9 = m9 + w8 * t
    for k, moment in enumerate((m0, m1, m2, m3, m4, m5, m6, m7, m8, m9)):
        out[k] = moment


@helper
def condense(
    x: Floats, tally: Floats, anchor: int, scale: float, points: Floats, weights: Floats
) -> tuple[int, int]:
    """Fill in rising points from sorted atoms, and give their number and the anchor's place.

    In each bin, the points have the atoms' moments. A weight can be negative. The anchor stays.
    """
    first = 0
    size = 0
    place = 0
    moments = np.empty(_NODES)
    while first < x.size:
        last = first + 1
        width = (anchor if first <= anchor else x.size) - first
        while width > 1:
            half = width // 2
            last += half * (x[last + half - 1] - x[first] <= _WIDTH * scale)
            width -= half
        place = size if first == anchor else place
        if last - first <= _NODES:
            for a in range(first, last):
                points[size] = x[a]
                weights[size] = tally[a]
                size = size + 1
        else:
            reach = 0.5 * (x[last - 1] - x[first])
            _moments(x[first:last], tally[first:last], x[first] + reach, 1.0 / reach, moments)
            for node in range(_NODES):
                points[size] = x[first] + reach * (1.0 + _PLACES[node])
                weights[size] = 0.0
                for k in range(_NODES):
                    weights[size] += _FROM_MOMENTS[node, k] * moments[k]
                size += 1
        first = last
    return size, place
