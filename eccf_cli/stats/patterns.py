"""Naming the way in which a feature depends on the response. It describes; it is not a test."""

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, sliced
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.weights import Groups
from eccf_cli.stats.kernels import Kernel

_DEGREE = 4


def along(x: Floats, response: Variable) -> str:
    joint = (rank_polynomials(x).T @ rank_polynomials(response.values)) ** 2
    if joint[0, 0] >= max(joint[0, 1:].sum(), 0.5 * joint.max()):
        return "monotone"
    codes = sliced(response, int(np.clip(x.size // 25, 3, 6))).codes
    # A mean that moves, but not in one direction, is a shape.
    return "spread" if _among_values(x, codes) == "spread" else "shape"


def between_groups(x: Floats, codes: Ints) -> str:
    detected = x != 0
    if x.min() == 0 and 1 - detected.mean() >= 0.02:
        zeros = _explained(rank_polynomials(detected.astype(float)), codes)[0]
        if detected.sum() < 6 or np.ptp(x[detected]) == 0 or np.ptp(codes[detected]) == 0:
            return "detection"
        if zeros >= _explained(rank_polynomials(x[detected]), codes[detected]).max():
            return "detection"
        x, codes = x[detected], codes[detected]
    return _among_values(x, codes)


def _among_values(x: Floats, codes: Ints) -> str:
    codes = np.unique(codes, return_inverse=True)[1]
    parts = _explained(rank_polynomials(x), codes)
    if parts[0] >= 0.6 * parts.max():
        return "shift"
    # Spread is what goes away when each group is scaled to the same deviation.
    for values in (x, np.log(x)) if x.min() > 0 else (x,):
        centred = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
        deviations = np.sqrt(np.bincount(codes, centred**2) / np.bincount(codes))
        scaled = centred / np.where(deviations > 0, deviations, 1.0)[codes]
        if _excess(scaled, codes) < 0.35 * _excess(values, codes):
            return "spread"
    return "shape"


def rank_polynomials(values: Floats) -> Floats:
    """Orthonormal polynomials in the ranks, of degree 1 (location), 2 (spread) and up."""
    ranks = pd.Series(values).rank().to_numpy() / values.size - 0.5
    degree = min(_DEGREE, np.unique(values).size - 1)
    return np.linalg.qr(ranks[:, None] ** np.arange(degree + 1))[0][:, 1:]


def _explained(polynomials: Floats, codes: Ints) -> Floats:
    """A χ² for each polynomial. The first is the Kruskal–Wallis statistic."""
    sizes = np.maximum(np.bincount(codes), 1)
    return codes.size * np.array(
        [(np.bincount(codes, p) ** 2 / sizes).sum() for p in polynomials.T]
    )


def _excess(values: Floats, codes: Ints) -> float:
    """How far ρ is above its mean under independence."""
    if np.ptp(values) == 0:
        return 0.0
    matrix = Kernel().on_features(batches.from_dense(values[None]), values.size)
    rho = matrix.inner(Groups.of(codes))[0] * values.size / matrix.terms(1)[0, T]
    return float(rho - codes.max() / (values.size - 1))
