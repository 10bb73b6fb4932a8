"""The ANOVA table under `--replicates`: each term is tested at its own level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable, crossed, indicators
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single.replicates import RESIDUAL, TESTED
from eccf_cli.stats.anova import AnovaModel, Term
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.multiple import SMALLEST_P, cauchy_combination
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.nulls.replicate_permutations import is_joint, permute_replicates
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.replicate_model import (
    ModelColumns,
    ReplicateModel,
    model_of_means,
    model_of_slopes,
    safe_ratios,
)


@dataclass(frozen=True)
class TermTest:
    """Sums of squares are those of `shown`, in the units of a table of rows."""

    model: ReplicateModel
    error: tuple[str, ...]  # the columns within replicates whose effects make its error
    sum_sq: float = np.nan
    residual: float = np.nan
    ratio: float = np.nan
    p_value: float = np.nan
    best: int = 0
    draws: int = 0  # permutations
    least_p: float = 0.0  # that they allow

    @property
    def columns(self) -> int:
        """How many slopes a replicate has."""
        return max(1, len(self.model.layout.rows.slopes))


def _within_part(model: AnovaModel, term: Term) -> tuple[Variable, ...]:
    replicates = model.design.replicates
    assert replicates is not None
    return tuple(v for v in term.variables if Pseudobulk.of(replicates, [v]).n_paired)


def varies_within(model: AnovaModel, term: Term) -> bool:
    return bool(_within_part(model, term))


def test_term(
    model: AnovaModel,
    index: int,
    shown: KernelMatrices,
    tested: Sequence[KernelMatrices],
    null: NullChoice,
) -> TermTest:
    """Test a term at its own level. For several features, that permutes the replicates."""
    within = _within_part(model, model.terms[index])
    fit = _slope_model(model, index) if within else None
    error = tuple(v.name for v in within) if fit else ("",) * bool(within)
    fit = fit or _means_model(model, index, bool(within))
    if not fit.is_testable:
        return TermTest(fit, error)
    sums = fit.sums_of_squares(shown)
    sum_sq, residual = sums[0, [TESTED, RESIDUAL]] * fit.layout.sizes.mean()
    found = TermTest(fit, error, sum_sq, residual, fit.f_ratios(sums)[0])
    if null.method == "none":
        return found
    if is_joint(shown):
        drawn = permute_replicates(fit, tested, null)
        return replace(
            found,
            p_value=drawn.p_value[0],
            best=int(drawn.best[0]),
            draws=drawn.draws,
            least_p=drawn.least_p,
        )
    by_ratio = [[fit.p_values(fit.sums_of_squares(m, r)) for m in tested] for r in safe_ratios(fit)]
    each = np.maximum(np.max(by_ratio, axis=0), SMALLEST_P)
    return replace(found, p_value=cauchy_combination(each)[0], best=int(each.argmin()))


def _slope_model(model: AnovaModel, index: int) -> ReplicateModel | None:
    """Model a term within replicates, whose error is how much its effect differs between them.

    None where one factor alone varies within them, and the residual of the means is that error.
    """
    assert model.design.replicates is not None
    term = model.terms[index]
    moving = _within_part(model, Term(tuple(model.variables)))
    pseudobulk = Pseudobulk.of(model.design.replicates, moving)
    if not pseudobulk.is_within or (len(moving) == 1 and moving[0].is_categorical):
        return None
    parts = [Term(_within_part(model, other)) for other in model.terms]
    inner = parts[index]
    beside = [
        _columns(pseudobulk, part, True)
        for part in parts
        if part.variables and not part.contains(inner)
    ]
    contained = [
        _columns(pseudobulk, p, True)
        for p in parts
        if p.variables and inner.contains(p) and not p.contains(inner)
    ]
    tested = extend_basis(
        extend_basis(None, np.hstack(contained)) if contained else None,
        _columns(pseudobulk, inner, True),
    )
    if not tested.size:
        return None

    def outer(other: Term) -> Floats:
        """Return the columns of what a term crosses with its part within."""
        constant = tuple(v for v in other.variables if v not in moving)
        return (
            _columns(pseudobulk, Term(constant), True)
            if constant
            else np.ones((pseudobulk.count, 1))
        )

    ones = np.ones((pseudobulk.count, 1))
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
        reduced = [ones, *(outer(model.terms[k]) for k in before)]
        between = ModelColumns(reduced=reduced, tested=outer(term), others=after)
    elif after:
        between = ModelColumns(tested=ones, others=after)
    adjusted = [*pseudobulk.covariates(model.design, as_lines=True), *beside]
    return model_of_slopes(pseudobulk, tested, adjusted, between)


def _means_model(model: AnovaModel, index: int, is_within: bool) -> ReplicateModel:
    """Model the pseudobulk means. Between replicates, the other terms are averaged over each."""
    assert model.design.replicates is not None
    term = model.terms[index]
    pseudobulk = Pseudobulk.of(model.design.replicates, model.variables if is_within else ())
    before: list[Floats] = []
    after: list[Floats] = []
    for k, other in enumerate(model.terms):
        if k == index:
            continue
        precedes = not other.contains(term) if model.marginal else k < index
        if not is_within and varies_within(model, other):
            # Its average is the same in every replicate, unless some lack a visit.
            if all(varies_within(model, Term((v,))) for v in other.variables):
                before.append(_columns(pseudobulk, other))
        else:
            (before if precedes else after).append(_columns(pseudobulk, other))
    is_factor = len(term.variables) == 1 and term.is_categorical
    levels = term.variables[0].codes[pseudobulk.first_rows] if is_factor else None
    reduced = [*pseudobulk.covariates(model.design), *before]
    columns = ModelColumns(reduced=reduced, tested=_columns(pseudobulk, term), others=after)
    return model_of_means(pseudobulk, columns, levels)


def _columns(pseudobulk: Pseudobulk, term: Term, as_line: bool = False) -> Floats:
    labels = [variable for variable in term.variables if variable.is_categorical]
    numbers = [variable for variable in term.variables if not variable.is_categorical]
    parts: list[Floats] = [
        pseudobulk.columns(each, as_line or len(term.variables) > 1) for each in numbers
    ]
    return reduce(
        np.multiply, parts + ([pseudobulk.means(indicators(crossed(labels)))] if labels else [])
    )
