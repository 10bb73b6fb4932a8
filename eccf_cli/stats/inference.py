"""Scores and p-values for kernel matrices against a problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.lowrank import T
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS, KernelMatrices
from eccf_cli.engine.weights import Dense, Factor, Groups, Weights
from eccf_cli.stats.asymptotic import limit_p_value
from eccf_cli.stats.design import Arrangements, log_multinomial
from eccf_cli.stats.moments import moments, pearson_tail
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.permutation import Permuted, permutation_test
from eccf_cli.stats.problem import Null, Problem


@dataclass(frozen=True)
class Evidence:
    """An entry a variable. With several kernels, all but the p-value are the `best` one's."""

    statistic: Floats
    score: Floats
    adjusted: Floats
    p_value: Floats
    best: Ints
    method: str
    draws: int = 0
    null_scores: Floats | None = None  # of the first variable, under each arrangement


def evaluate(
    matrices: Sequence[KernelMatrices],
    problem: Problem,
    null: Null,
    *,
    groups: Groups | None = None,
    advance: Callable[[float], None] = lambda amount: None,
) -> Evidence:
    """Test each variable; `matrices` has an item for each of the measure's kernels.

    `groups` replaces the problem's W with groups that differ from feature to feature. It is for
    the moments, or for no p-values.
    """
    measure, design = problem.measure, problem.design
    method = problem.null_method(null) if groups is None else null.resolve(design, None)
    weights = groups or problem.weights
    n = matrices[0].n.astype(float)

    order = 3 if method == "moments" else measure.order
    inner = np.array([matrix.inner(weights) for matrix in matrices])
    terms = [matrix.terms(order, design.basis) for matrix in matrices]
    divisors = np.array([measure.normaliser(own, n) for own in terms])
    divisors *= measure.weights_normaliser(weights)
    divisors[~(divisors > 0)] = np.inf  # nothing is left to correlate: the score is 0
    ratios = inner / divisors
    expected = (
        np.array([own[:, T] for own in terms]) * weights.trace() / (n - design.rank) / divisors
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        adjusted = np.where(np.abs(1 - expected) > 1e-12, (ratios - expected) / (1 - expected), 0.0)

    best, p_value = adjusted.argmax(axis=0), np.full(n.size, np.nan)
    draws, null_scores = 0, None

    def permuted(rows: Ints) -> list[Permuted]:
        noise = np.array([own[:, T] for own in terms]) * _magnitude(weights) / n / divisors
        return [
            _permute(matrices, chunk, divisors, noise, problem, null, method == "exact", advance)
            for chunk in _chunks(rows, problem.n, null, len(matrices))
        ]

    if method == "moments":
        shrunk = inner * (n - design.rank) / (n - 1)
        mean, variance, skewness = np.stack([moments(own, weights.terms, n) for own in terms], 1)
        each = np.array(list(map(pearson_tail, shrunk, mean, variance, skewness)))
        each[np.isinf(divisors)] = 1.0
        ways = problem.arrangements.log_count if groups is None else log_multinomial(groups.sizes)
        p_value = np.maximum(cauchy_combination(each), np.exp(-ways))
        best = np.lexsort((-adjusted, each), axis=0)[0]
        # Under an unbounded kernel, one outlier can leave the variance below the rounding of the
        # moments. The statistic then differs from a mean that it supposedly cannot leave.
        lost = (variance == 0) & (np.abs(shrunk - mean) > 1e-9 * np.abs(mean)) & (divisors < np.inf)
        if groups is None and (rows := np.flatnonzero(lost.all(axis=0))).size:
            p_value[rows] = np.concatenate([piece.p_value for piece in permuted(rows)])
    elif method in ("exact", "permutation"):
        pieces = permuted(np.arange(n.size))
        p_value = np.concatenate([piece.p_value for piece in pieces])
        best, draws = np.concatenate([piece.best for piece in pieces]), pieces[0].draws
        if pieces[0].values is not None:
            null_scores = measure.score(pieces[0].values[best[0], 0])
    elif method != "none":
        p_value = np.array([limit_p_value(matrices[0], problem, method)])
    if measure.takes_largest:
        best = ratios.argmax(axis=0)

    chosen = best, np.arange(n.size)
    with np.errstate(over="ignore", invalid="ignore"):
        statistic = measure.statistic(inner * np.array([m.unit for m in matrices]), n)[chosen]
    score = measure.score(ratios[chosen])
    return Evidence(statistic, score, adjusted[chosen], p_value, best, method, draws, null_scores)


def permuted_evidence(
    scores: Callable[[Ints], Floats],
    statistics: Floats,
    arrangements: Arrangements,
    null: Null,
    advance: Callable[[float], None],
    cells_per_order: int = 0,
) -> Evidence:
    """For one test that is no plain ⟨K, W⟩. `scores(orders)` is kernels × orders, of size 1."""
    observed, nothing = scores(np.arange(arrangements.n)[None])[:, 0], np.full(1, np.nan)
    if null.method == "none":
        return Evidence(statistics[:1], observed[:1], nothing, nothing, np.zeros(1, int), "none")
    exact = null.method == "auto" and arrangements.is_enumerable
    found = permutation_test(
        lambda rows, orders: scores(orders)[:, None],
        1,
        arrangements,
        null,
        exact,
        noise=1 / arrangements.n,
        cells_per_order=cells_per_order,
        advance=advance,
    )
    assert found.values is not None
    return Evidence(
        statistics[found.best],
        observed[found.best],
        nothing,
        found.p_value,
        found.best,
        "exact" if exact else "permutation",
        found.draws,
        found.values[found.best[0], 0],
    )


def _magnitude(weights: Weights) -> float:
    """W's trace, or its norm where U-centring has made the trace zero."""
    trace = float(np.sum(weights.trace()))
    definite = isinstance(weights, Groups | Factor)
    return trace if definite else max(trace, float(np.abs(weights.squared_norm()).sum()) ** 0.5)


def _chunks(rows: Ints, n: int, null: Null, n_kernels: int) -> list[Ints]:
    """Groups of variables whose pairs, and whose kept statistics, fit in about 100 MB."""
    cells = n * n // 2 if n <= MOST_SAMPLES_AS_PAIRS else 0
    cells = n_kernels * max(cells, 2048, 2 * null.permutations if n_kernels > 1 else 0)
    step = max(1, (12 << 20) // cells)
    return [rows[first : first + step] for first in range(0, rows.size, step)]


def _permute(
    matrices: Sequence[KernelMatrices],
    chunk: Ints,
    divisors: Floats,
    noise: Floats,
    problem: Problem,
    null: Null,
    exact: bool,
    advance: Callable[[float], None],
) -> Permuted:
    current = [matrix.take(chunk) for matrix in matrices]
    held: Ints = np.arange(chunk.size)
    reference = problem.rearranged(np.arange(problem.n)[None])[1][0]

    def statistics(rows: Ints, orders: Ints) -> Floats:
        nonlocal current, held
        if rows.size < held.size:
            current, held = [m.take(np.searchsorted(held, rows)) for m in current], rows
        many, shrinkage = problem.rearranged(orders)
        ratios = np.array([matrix.inner_each(many) for matrix in current])
        ratios *= (reference / shrinkage) / divisors[:, chunk[rows], None]
        return ratios.max(axis=0, keepdims=True) if problem.measure.takes_largest else ratios

    own_noise = noise[:, chunk]
    return permutation_test(
        statistics,
        chunk.size,
        problem.arrangements,
        null,
        exact,
        noise=own_noise.max(axis=0) if problem.measure.takes_largest else own_noise,
        cells_per_order=_cells_per_order(problem),
        advance=advance,
    )


def _cells_per_order(problem: Problem) -> int:
    """The size of one rearranged W, where a batch has to hold them all."""
    weights = problem.weights
    if problem.design.basis is None and problem.design.units is None:
        return 0
    if isinstance(weights, Factor):
        return weights.columns.size // 4
    return problem.n**2 if isinstance(weights, Dense) else problem.n * problem.design.rank
