"""The ANOVA table under `--replicates`: each term is tested at its own level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import crossed, indicators
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.points import RESIDUAL, TESTED
from eccf_cli.methods.common.design import is_constant_within
from eccf_cli.stats.anova import Model, Term
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.curve import SMALLEST_P
from eccf_cli.stats.points import PointModel, Points


@dataclass(frozen=True)
class TermTest:
    """Sums of squares are those of `shown`, in the units of a table of rows."""

    model: PointModel
    is_within: bool
    sum_sq: float = np.nan
    residual: float = np.nan
    ratio: float = np.nan
    p_value: float = np.nan
    best: int = 0


def varies_within(model: Model, term: Term) -> bool:
    assert model.design.replicates is not None
    return not all(is_constant_within(v, model.design.replicates) for v in term.variables)


def test_term(
    model: Model, index: int, shown: KernelMatrices, tested: Sequence[KernelMatrices]
) -> TermTest:
    is_within = varies_within(model, model.terms[index])
    fit = _point_model(model, index, is_within)
    if not fit.is_testable:
        return TermTest(fit, is_within)
    sums = fit.sums(shown)
    each = np.array([fit.p_values(sums if m is shown else fit.sums(m)) for m in tested])
    p_value = cauchy_combination(np.maximum(each, SMALLEST_P))[0]
    sum_sq, residual = sums[0, [TESTED, RESIDUAL]] * fit.layout.sizes.mean()
    ratio = fit.ratios(sums)[0]
    return TermTest(fit, is_within, sum_sq, residual, ratio, p_value, int(each.argmin()))


def _point_model(model: Model, index: int, is_within: bool) -> PointModel:
    """Between replicates, a point is a whole replicate, and other terms are averaged over it."""
    assert model.design.replicates is not None
    term, points = (
        model.terms[index],
        Points.of(model.design.replicates, model.variables if is_within else ()),
    )
    before: list[Floats] = []
    after: list[Floats] = []
    for k, other in enumerate(model.terms):
        if k == index:
            continue
        precedes = not other.contains(term) if model.marginal else k < index
        if not is_within and varies_within(model, other):
            # Its average is the same in every replicate, unless some lack a visit.
            if all(varies_within(model, Term((v,))) for v in other.variables):
                before.append(_columns(points, other))
        else:
            (before if precedes else after).append(_columns(points, other))
    return points.model([*points.covariates(model.design), *before], _columns(points, term), after)


def _columns(points: Points, term: Term) -> Floats:
    labels = [variable for variable in term.variables if variable.is_categorical]
    numbers = [variable for variable in term.variables if not variable.is_categorical]
    parts: list[Floats] = [points.columns(each, len(term.variables) > 1) for each in numbers]
    return reduce(
        np.multiply, parts + ([points.means(indicators(crossed(labels)))] if labels else [])
    )
