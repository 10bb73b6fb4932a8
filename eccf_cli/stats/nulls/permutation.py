"""P-values from dealing the response out again: at random, or in every possible way."""

from typing import Any, ClassVar

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS, KernelMatrices
from eccf_cli.engine.weights import Dense, Factor, Groups, Weights
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import COUNTED, DRAWN, Advance, Null, NullChoice, PValues
from eccf_cli.stats.nulls.shuffling import Permuted, permutation_test
from eccf_cli.stats.nulls.unit_sums import UnitSums
from eccf_cli.stats.products import InnerProducts


class Permutations(Null):
    name = "permutation"
    takes_restricted = True
    is_exact: ClassVar[bool] = False

    def p_values(
        self, products: InnerProducts, advance: Advance, rows: Ints | None = None
    ) -> PValues:
        """Of every variable, or of these rows."""
        rows = np.arange(products.size) if rows is None else rows
        sums = UnitSums.of(products.hypothesis)
        width = products.hypothesis.n if sums is None else sums.span.shape[1]
        chunks = _chunks(rows, width, self.choice, len(products.matrices))
        pieces = [self._permute(products, chunk, sums, advance) for chunk in chunks]
        best, kept = np.concatenate([piece.best for piece in pieces]), pieces[0].values
        return PValues(
            np.concatenate([piece.p_value for piece in pieces]),
            best,
            pieces[0].draws,
            None if kept is None else kept[best[0], 0],
            COUNTED if self.is_exact else DRAWN,
        )

    def _permute(
        self, products: InnerProducts, chunk: Ints, sums: UnitSums | None, advance: Advance
    ) -> Permuted:
        hypothesis, divisors = products.hypothesis, products.divisors
        takes_largest = hypothesis.measure.takes_largest
        matrices = [matrix.take(chunk) for matrix in products.matrices]
        route = _ByRows(matrices, hypothesis) if sums is None else _ByUnits(matrices, sums)
        reference = route.rearranged(np.arange(route.arrangements.n)[None])[1][0]

        def statistics(rows: Ints, orders: Ints) -> Floats:
            many, shrinkage = route.rearranged(orders)
            ratios = route.inner(rows, many) * (reference / shrinkage)
            ratios /= divisors[:, chunk[rows], None]
            return ratios.max(axis=0, keepdims=True) if takes_largest else ratios

        traces = products.terms[:, :, T] / products.n
        noise = (traces * _magnitude(hypothesis.weights) / divisors)[:, chunk]
        return permutation_test(
            statistics,
            chunk.size,
            route.arrangements,
            self.choice,
            self.is_exact,
            noise=noise.max(axis=0) if takes_largest else noise,
            cells_per_order=route.cells_per_order,
            advance=advance,
        )

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        if stops_early:
            return f"up to {draws:,} permutations, stopped early (Besag and Clifford 1991)"
        return f"{draws:,} permutations"

    def summary(self, hypothesis: Hypothesis) -> str:
        return f"p-values from up to {self.choice.permutations:,} permutations"

    def floor(self, hypothesis: Hypothesis) -> tuple[float, str]:
        draws = self.choice.permutations + 1
        if not self.is_exact and draws < hypothesis.arrangements.count:
            return 1 / draws, "permutations"
        return super().floor(hypothesis)


class Enumeration(Permutations):
    name = "exact"
    is_exact = True

    @classmethod
    def source(cls, draws: int, stops_early: bool) -> str:
        return "all distinct arrangements of the response"

    def summary(self, hypothesis: Hypothesis) -> str:
        return f"exact p-values from all {hypothesis.arrangements.count:,.0f} arrangements"


class _ByRows:
    """The statistics of some variables under orders of the samples."""

    def __init__(self, matrices: list[KernelMatrices], hypothesis: Hypothesis) -> None:
        self._matrices = matrices
        self._held: Ints = np.arange(matrices[0].size)
        self.arrangements, self.rearranged = hypothesis.arrangements, hypothesis.rearranged
        self.cells_per_order = _cells_per_order(hypothesis)

    def inner(self, rows: Ints, many: Any) -> Floats:
        if rows.size < self._held.size:
            kept = np.searchsorted(self._held, rows)
            self._matrices, self._held = [m.take(kept) for m in self._matrices], rows
        return np.array([matrix.inner_each(many) for matrix in self._matrices])


class _ByUnits:
    """The same, under orders of the units."""

    def __init__(self, matrices: list[KernelMatrices], sums: UnitSums) -> None:
        self._sums, self._cores = sums, np.array([sums.reduced(matrix) for matrix in matrices])
        self.arrangements = sums.hypothesis.arrangements.of_units()
        self.cells_per_order = 2 * sums.sizes.size**2

    def rearranged(self, orders: Ints) -> tuple[Any, Floats]:
        """As `Hypothesis.rearranged`."""
        return self._sums.weights(orders), np.ones(len(orders))

    def inner(self, rows: Ints, many: Any) -> Floats:
        return self._cores[:, rows] @ many.reshape(len(many), -1).T


def _magnitude(weights: Weights) -> float:
    """W's trace, or its norm where U-centring has made the trace zero."""
    trace = float(np.sum(weights.trace()))
    definite = isinstance(weights, Groups | Factor)
    return trace if definite else max(trace, float(np.abs(weights.squared_norm()).sum()) ** 0.5)


def _chunks(rows: Ints, n: int, null: NullChoice, n_kernels: int) -> list[Ints]:
    """Groups of variables whose pairs, and whose kept statistics, fit in about 100 MB."""
    cells = n * n // 2 if n <= MOST_SAMPLES_AS_PAIRS else 0
    cells = n_kernels * max(cells, 2048, 2 * null.permutations if n_kernels > 1 else 0)
    step = max(1, (12 << 20) // cells)
    return [rows[first : first + step] for first in range(0, rows.size, step)]


def _cells_per_order(hypothesis: Hypothesis) -> int:
    """The size of one rearranged W, where a batch has to hold them all."""
    weights = hypothesis.weights
    if hypothesis.design.basis is None and hypothesis.design.units is None:
        return 0
    if isinstance(weights, Factor):
        return weights.columns.size // 4
    return hypothesis.n**2 if isinstance(weights, Dense) else hypothesis.n * hypothesis.design.rank
