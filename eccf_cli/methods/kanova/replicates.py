"""The ANOVA table under `--replicates`: each term is tested at its own level."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, crossed, indicators
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.points import RESIDUAL, TESTED
from eccf_cli.stats.anova import Model, Term
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.curve import SMALLEST_P
from eccf_cli.stats.points import PointModel, Points


@dataclass(frozen=True)
class TermTest:
    """Sums of squares are those of `shown`, in the units of a table of rows."""

    model: PointModel
    error: tuple[str, ...]  # the columns within replicates whose effects make its error
    sum_sq: float = np.nan
    residual: float = np.nan
    ratio: float = np.nan
    p_value: float = np.nan
    best: int = 0

    @property
    def columns(self) -> int:
        """How many slopes a replicate has."""
        return max(1, len(self.model.layout.rows.slopes))


def _within_part(model: Model, term: Term) -> tuple[Variable, ...]:
    replicates = model.design.replicates
    assert replicates is not None
    return tuple(v for v in term.variables if Points.of(replicates, [v]).paired)


def varies_within(model: Model, term: Term) -> bool:
    return bool(_within_part(model, term))


def test_term(
    model: Model, index: int, shown: KernelMatrices, tested: Sequence[KernelMatrices]
) -> TermTest:
    within = _within_part(model, model.terms[index])
    fit = _slope_model(model, index) if within else None
    error = tuple(v.name for v in within) if fit else ("",) * bool(within)
    fit = fit or _point_model(model, index, bool(within))
    if not fit.is_testable:
        return TermTest(fit, error)
    sums = fit.sums(shown)
    each = np.array([fit.p_values(sums if m is shown else fit.sums(m)) for m in tested])
    p_value = cauchy_combination(np.maximum(each, SMALLEST_P))[0]
    sum_sq, residual = sums[0, [TESTED, RESIDUAL]] * fit.layout.sizes.mean()
    ratio = fit.ratios(sums)[0]
    return TermTest(fit, error, sum_sq, residual, ratio, p_value, int(each.argmin()))


def _slope_model(model: Model, index: int) -> PointModel | None:
    """A term within replicates has its own error: how much its effect differs between them.

    None where one factor alone varies within them, and the points' residual is that error.
    """
    assert model.design.replicates is not None
    term, moving = model.terms[index], _within_part(model, Term(tuple(model.variables)))
    points = Points.of(model.design.replicates, moving)
    if not points.is_within or (len(moving) == 1 and moving[0].is_categorical):
        return None
    parts = [Term(_within_part(model, other)) for other in model.terms]
    inner = parts[index]
    beside = [
        _columns(points, part, True)
        for part in parts
        if part.variables and not part.contains(inner)
    ]
    contained = [
        _columns(points, p, True)
        for p in parts
        if p.variables and inner.contains(p) and not p.contains(inner)
    ]
    tested = extend_basis(
        extend_basis(None, np.hstack(contained)) if contained else None,
        _columns(points, inner, True),
    )
    if not tested.size:
        return None

    def outer(other: Term) -> Floats:
        """The columns of what a term crosses with its part within."""
        constant = tuple(v for v in other.variables if v not in moving)
        return (
            _columns(points, Term(constant), True) if constant else np.ones((points.sizes.size, 1))
        )

    ones = np.ones((points.sizes.size, 1))
    alike = [
        k
        for k, part in enumerate(parts)
        if k != index and part.contains(inner) and inner.contains(part)
    ]
    before = [
        k for k in alike if (not model.terms[k].contains(term) if model.marginal else k < index)
    ]
    after = [
        outer(model.terms[k]) - outer(model.terms[k]).mean(axis=0) for k in alike if k not in before
    ]
    between = None
    if len(term.variables) > len(inner.variables):
        between = [ones, *(outer(model.terms[k]) for k in before)], [outer(term)], after
    elif after:
        between = [], [ones], after
    return points.slopes(
        tested, [*points.covariates(model.design, as_lines=True), *beside], between
    )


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
    is_factor = len(term.variables) == 1 and term.is_categorical
    levels = term.variables[0].codes[points.firsts] if is_factor else None
    reduced = [*points.covariates(model.design), *before]
    return points.model(reduced, _columns(points, term), after, levels)


def _columns(points: Points, term: Term, as_line: bool = False) -> Floats:
    labels = [variable for variable in term.variables if variable.is_categorical]
    numbers = [variable for variable in term.variables if not variable.is_categorical]
    parts: list[Floats] = [
        points.columns(each, as_line or len(term.variables) > 1) for each in numbers
    ]
    return reduce(
        np.multiply, parts + ([points.means(indicators(crossed(labels)))] if labels else [])
    )
