"""The one permutation test: exact or Monte Carlo, with or without early stopping."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS
from eccf_cli.runtime.chunks import PRODUCT_CELLS
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.nulls.base import Advance, NullChoice, no_progress

# From the rows that are still being tested, and some orders, to kernels × rows × orders.
Statistics = Callable[[Ints, Ints], Floats]

_ENOUGH_EXCEEDANCES = 20
_TIE = 1e-10


@dataclass(frozen=True, kw_only=True)
class PermutationResult:
    """The result of a permutation test of several rows of statistics."""

    p_value: Floats
    best: Ints  # The kernel with the fewest exceedances.
    draws: int
    values: Floats | None  # Kernels × rows × draws, if all were kept.
    observed: Floats  # Kernels × rows.


def permutation_test(
    statistics: Statistics,
    arrangements: Arrangements,
    null: NullChoice,
    *,
    n_rows: int,
    exact: bool,
    noise: Floats | float = 0.0,
    cells_per_order: int = 0,
    advance: Advance = no_progress,
) -> PermutationResult:
    """Find permutation p-values for `n_rows` statistics that are large under dependence.

    With several kernels the statistic is the smallest of their p-values, and its null comes from
    the same permutations. `noise` is the size of the terms that a statistic is a difference of:
    it decides ties when the statistic itself is near zero.
    """
    rows = np.arange(n_rows)
    # It is computed as the permuted ones are, so that equal statistics round alike.
    observed = statistics(rows, np.arange(arrangements.n)[None])[:, :, 0]
    with np.errstate(invalid="ignore"):
        tolerance = _TIE * np.maximum(np.abs(observed), noise)
    tolerance = np.where(np.isfinite(tolerance), tolerance, 0.0)
    stops_early = null.stops_early and not exact
    has_several_kernels = len(observed) > 1
    keeps_values = has_several_kernels or not null.stops_early
    total = int(arrangements.count) if exact else null.permutations
    values = np.empty((*observed.shape, total if keeps_values else 0))
    exceedances = np.zeros(observed.shape, np.int64)
    p_value = np.empty(n_rows)
    draws = 0
    itself = 0 if exact else 1  # A Monte Carlo test counts the observed order as one more.

    def finish(finished: Ints) -> None:
        if not has_several_kernels:
            p_value[finished] = (itself + exceedances[0, finished]) / (itself + draws)
            return
        for row in finished:
            drawn = values[:, row, :draws]
            if not exact:
                drawn = np.column_stack([observed[:, row], drawn])
            fewest = itself + exceedances[:, row].min()
            p_value[row] = _min_p_adjusted(drawn, tolerance[:, row], fewest)

    for orders in _batches_of_orders(arrangements, null, exact, cells_per_order):
        drawn = statistics(rows, orders)
        earlier_draws = draws
        draws += len(orders)
        if keeps_values:
            values[:, rows, earlier_draws:draws] = drawn
        exceeds = drawn >= (observed - tolerance)[:, rows, None]
        earlier = exceedances[:, rows]
        exceedances[:, rows] += exceeds.sum(axis=2)
        advance(len(orders) / total)
        if not stops_early:
            continue
        done = exceedances[:, rows].min(axis=0) >= _ENOUGH_EXCEEDANCES
        if has_several_kernels:
            finish(rows[done])
        else:  # Besag and Clifford (1991) divide the exceedances by the draws that they took.
            running = earlier[0, done, None] + exceeds[0, done].cumsum(axis=1)
            needed = earlier_draws + (running < _ENOUGH_EXCEEDANCES).sum(axis=1) + 1
            p_value[rows[done]] = _ENOUGH_EXCEEDANCES / needed
        rows = rows[~done]
        if not rows.size:
            break
    finish(rows)
    return PermutationResult(
        p_value=p_value,
        best=exceedances.argmin(axis=0),
        draws=draws,
        values=values if keeps_values and not stops_early else None,
        observed=observed,
    )


def _min_p_adjusted(values: Floats, tolerance: Floats, fewest: int) -> float:
    """Return the permutation p-value of the smallest of several kernels' p-values.

    `values` is kernels × permutations. The result is the share of permutations in which some
    kernel's statistic has no more than the `fewest` exceedances that the observed one had.
    """
    total = values.shape[1]
    if fewest >= total:
        return 1.0
    # To have at most `fewest`, a value must be clear of the next largest after those.
    thresholds = np.partition(values, total - fewest - 1, axis=1)[:, total - fewest - 1]
    as_extreme = (values > (thresholds + tolerance)[:, None]).any(axis=0)
    return max(fewest, int(as_extreme.sum())) / total


def _batches_of_orders(
    arrangements: Arrangements, null: NullChoice, exact: bool, cells_per_order: int
) -> Iterator[Ints]:
    """Give the permutations in batches that fit in memory."""
    n = arrangements.n
    cells = max(cells_per_order, n * n // 2 if n <= MOST_SAMPLES_AS_PAIRS else n)
    largest = int(np.clip(PRODUCT_CELLS // cells, 1, 1024))
    if exact:
        return arrangements.every(largest)
    # Most features of a screen stop within the first hundred draws.
    growing = (32 << min(step // 2, 10) for step in itertools.count())
    sizes = (min(size, largest) if null.stops_early else largest for size in growing)
    return arrangements.random(null.permutations, null.seed, sizes)
