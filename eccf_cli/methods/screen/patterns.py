"""Naming the way in which a feature depends on the response. It describes; it is not a test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, crossed, sliced
from eccf_cli.engine import batch as batches
from eccf_cli.engine.lowrank import T
from eccf_cli.engine.weights import Groups
from eccf_cli.stats.kernels import Kernel
from eccf_cli.stats.responses import response_of
from eccf_cli.stats.responses.survival import Survival

_DEGREE = 4


def pattern(feature: Variable, response: Sequence[Variable]) -> str | None:
    """None where no word applies: a categorical feature, or several continuous responses."""
    present = ~np.isnan(feature.values)
    x, response = feature.values[present], [variable.take(present) for variable in response]
    if feature.is_categorical:
        return None
    kind = response_of(response)
    if isinstance(kind, Survival):
        return _in_survival(x, kind)
    response = kind.as_numbers()
    if all(variable.is_categorical for variable in response):
        return _between_groups(x, crossed(response).codes)
    if len(response) > 1:
        return None
    joint = (_rank_polynomials(x).T @ _rank_polynomials(response[0].values)) ** 2
    if joint[0, 0] >= max(joint[0, 1:].sum(), 0.5 * joint.max()):
        return "monotone"
    codes = sliced(response[0], int(np.clip(x.size // 25, 3, 6))).codes
    # A mean that moves, but not in one direction, is a shape.
    return "spread" if _among_values(x, codes) == "spread" else "shape"


def _in_survival(x: Floats, kind: Survival) -> str:
    """Whether risk rises steadily, is high at both ends of x, or changes sign over time."""
    residuals = np.linalg.qr(np.column_stack([kind.residuals, kind.late_residuals]))[0]
    joint = (_rank_polynomials(x).T @ residuals) ** 2
    parts = {"monotone": joint[0, 0], "u-shaped": joint[1:2, 0].sum(), "crossing": joint[0, 1]}
    return max(parts, key=lambda name: parts[name])


def _between_groups(x: Floats, codes: Ints) -> str:
    detected = x != 0
    if x.min() == 0 and 1 - detected.mean() >= 0.02:
        zeros = _explained(_rank_polynomials(detected.astype(float)), codes)[0]
        if detected.sum() < 6 or np.ptp(x[detected]) == 0 or np.ptp(codes[detected]) == 0:
            return "detection"
        if zeros >= _explained(_rank_polynomials(x[detected]), codes[detected]).max():
            return "detection"
        x, codes = x[detected], codes[detected]
    return _among_values(x, codes)


def _among_values(x: Floats, codes: Ints) -> str:
    codes = np.unique(codes, return_inverse=True)[1]
    parts = _explained(_rank_polynomials(x), codes)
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


def _rank_polynomials(values: Floats) -> Floats:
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
