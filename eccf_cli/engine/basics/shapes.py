"""The kernels, as dissimilarities D = K(0) − K(d).

W's rows sum to zero, so ⟨K, W⟩ = −⟨D, W⟩. D is zero between tied values, which is what lets a
sparse feature cost only its non-zeros.
"""

from typing import NamedTuple

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.engine.basics.elementary import one_minus_exp_neg
from eccf_cli.engine.compiled import compiled, helper

GAUSSIAN, LAPLACIAN, IMQ, CAUCHY, DISTANCE = range(5)


class Shape(NamedTuple):
    """A kernel apart from its bandwidth. `alpha` is the distance kernel's exponent."""

    kind: int
    alpha: float = 1.0

    @property
    def is_linear(self) -> bool:
        return self.kind == DISTANCE and self.alpha == 2.0

    @property
    def is_markov(self) -> bool:
        """Whether a sweep over sorted values can carry the kernel from each to the next."""
        return self.kind == LAPLACIAN or (self.kind == DISTANCE and self.alpha == 1.0)


@compiled
def dissimilate(squares: Floats, kind: int, alpha: float) -> None:
    """Turn a vector of (d/σ)² into D, in place."""
    if kind == GAUSSIAN:
        for i in range(squares.size):
            squares[i] = one_minus_exp_neg(squares[i])
    elif kind == LAPLACIAN:
        for i in range(squares.size):
            squares[i] = one_minus_exp_neg(np.sqrt(squares[i]))
    elif kind == IMQ:
        for i in range(squares.size):
            squares[i] = 1.0 - 1.0 / np.sqrt(1.0 + squares[i])
    elif kind == CAUCHY:
        for i in range(squares.size):
            squares[i] = 1.0 - 1.0 / (1.0 + squares[i])
    elif alpha == 1.0:
        for i in range(squares.size):
            squares[i] = 0.5 * np.sqrt(squares[i])
    elif alpha == 2.0:
        for i in range(squares.size):
            squares[i] *= 0.5
    else:
        for i in range(squares.size):
            squares[i] = 0.5 * squares[i] ** (0.5 * alpha)


@helper
def dissimilarities(
    values: Floats, origin: float, scale: float, kind: int, alpha: float, out: Floats
) -> None:
    """Fill the start of `out` with D between each value and `origin`; `scale` is σ."""
    inverse = 1.0 / scale
    for i in range(values.size):
        out[i] = ((values[i] - origin) * inverse) ** 2
    dissimilate(out[: values.size], kind, alpha)
