"""The one permutation engine: exact or random, with or without early stopping."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS
from eccf_cli.stats.design import Arrangements
from eccf_cli.stats.nulls.base import NullChoice

# Given the rows still in play and some orders: kernels × rows × orders of statistics.
Statistics = Callable[[Ints, Ints], Floats]

_ENOUGH_EXCEEDANCES = 20
_TIE = 1e-10


@dataclass(frozen=True)
class Permuted:
    p_value: Floats
    best: Ints  # the kernel with the fewest exceedances
    draws: int
    values: Floats | None  # kernels × rows × draws, if all were kept
    observed: Floats


def permutation_test(
    statistics: Statistics,
    n_rows: int,
    arrangements: Arrangements,
    null: NullChoice,
    exact: bool,
    *,
    noise: Floats | float = 0.0,
    cells_per_order: int = 0,
    advance: Callable[[float], None] = lambda amount: None,
) -> Permuted:
    """P-values for `n_rows` statistics that are large under dependence.

    With several kernels the statistic is the smallest of their p-values, and its null comes from
    the same permutations. `noise` is the size of the terms that a statistic is a difference of:
    it decides ties when the statistic itself is near zero.
    """
    rows = np.arange(n_rows)
    # By the same route as the shuffled ones, so that equal statistics round alike.
    observed = statistics(rows, np.arange(arrangements.n)[None])[:, :, 0]
    with np.errstate(invalid="ignore"):
        slack = _TIE * np.maximum(np.abs(observed), noise)
    slack = np.where(np.isfinite(slack), slack, 0.0)
    stops_early = null.stops_early and not exact
    several = len(observed) > 1
    keeps = several or not null.stops_early
    total = int(arrangements.count) if exact else null.permutations
    values = np.empty((*observed.shape, total if keeps else 0))
    reached = np.zeros(observed.shape, np.int64)
    p_value, draws, added = np.empty(n_rows), 0, 0 if exact else 1

    def settle(finished: Ints) -> None:
        if not several:
            p_value[finished] = (added + reached[0, finished]) / (added + draws)
            return
        for row in finished:
            drawn = values[:, row, :draws]
            if not exact:
                drawn = np.column_stack([observed[:, row], drawn])
            p_value[row] = _smallest_p(drawn, slack[:, row], added + reached[:, row].min())

    for orders in _batches(arrangements, null, exact, cells_per_order):
        drawn = statistics(rows, orders)
        if keeps:
            values[:, rows, draws : draws + len(orders)] = drawn
        hits = drawn >= (observed - slack)[:, rows, None]
        before, draws = reached[:, rows], draws + len(orders)
        reached[:, rows] += hits.sum(axis=2)
        advance(len(orders) / total)
        if not stops_early:
            continue
        done = reached[:, rows].min(axis=0) >= _ENOUGH_EXCEEDANCES
        if several:
            settle(rows[done])
        else:  # Besag and Clifford (1991): the 20 over the number of draws that it took
            short = before[0, done, None] + hits[0, done].cumsum(axis=1) < _ENOUGH_EXCEEDANCES
            p_value[rows[done]] = _ENOUGH_EXCEEDANCES / (
                draws - len(orders) + short.sum(axis=1) + 1
            )
        rows = rows[~done]
        if not rows.size:
            break
    settle(rows)
    kept = values if keeps and not stops_early else None
    return Permuted(p_value, reached.argmin(axis=0), draws, kept, observed)


def _smallest_p(values: Floats, slack: Floats, fewest: int) -> float:
    """The share of arrangements whose best kernel is reached by no more than `fewest` of them."""
    total = values.shape[1]
    if fewest >= total:
        return 1.0
    # To be reached by at most `fewest`, a value must be clear of the next largest after them.
    bars = np.partition(values, total - fewest - 1, axis=1)[:, total - fewest - 1]
    return max(fewest, int((values > (bars + slack)[:, None]).any(axis=0).sum())) / total


def _batches(
    arrangements: Arrangements, null: NullChoice, exact: bool, cells_per_order: int
) -> Iterator[Ints]:
    n = arrangements.n
    cells = max(cells_per_order, n * n // 2 if n <= MOST_SAMPLES_AS_PAIRS else n)
    largest = int(np.clip((1 << 22) // cells, 1, 1024))
    if exact:
        return arrangements.every(largest)
    # Most features of a screen stop within the first hundred draws.
    growing = (32 << min(step // 2, 10) for step in itertools.count())
    sizes = (min(size, largest) if null.stops_early else largest for size in growing)
    return arrangements.random(null.permutations, null.seed, sizes)
