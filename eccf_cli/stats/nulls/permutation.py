"""P-values from permuting the response: at random, or in every distinct way."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.matrices import MOST_SAMPLES_AS_PAIRS, KernelMatrices, Shuffled
from eccf_cli.engine.weights import Dense, Factor, Groups, Weights
from eccf_cli.runtime.chunks import PRODUCT_CELLS, chunks
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.nulls.base import ENUMERATED, MONTE_CARLO, Advance, Null, NullChoice, PValues
from eccf_cli.stats.nulls.shuffling import PermutationResult, permutation_test
from eccf_cli.stats.nulls.unit_sums import UnitSums
from eccf_cli.stats.products import InnerProducts


class Permutations(Null):
    """A Monte Carlo permutation test."""

    name = "permutation"
    takes_restricted = True
    is_exact: ClassVar[bool] = False

    def p_values(
        self, products: InnerProducts, advance: Advance, rows: Ints | None = None
    ) -> PValues:
        """Return the p-values of every feature, or of these rows."""
        rows = np.arange(products.size) if rows is None else rows
        sums = UnitSums.of(products.hypothesis)
        n = products.hypothesis.n if sums is None else sums.span.shape[1]
        cells = _cells_per_feature(n, self.choice, len(products.matrices))
        parts = [
            self._test(products, chunk, sums, advance)
            for chunk in chunks(rows, cells, 3 * PRODUCT_CELLS)
        ]
        best = np.concatenate([part.best for part in parts])
        kept = parts[0].values
        return PValues(
            p_value=np.concatenate([part.p_value for part in parts]),
            best=best,
            draws=parts[0].draws,
            null_ratios=None if kept is None else kept[best[0], 0],
            how=ENUMERATED if self.is_exact else MONTE_CARLO,
        )

    def _test(
        self, products: InnerProducts, chunk: Ints, sums: UnitSums | None, advance: Advance
    ) -> PermutationResult:
        """Run the permutation test for one chunk of the features."""
        hypothesis = products.hypothesis
        divisors = products.divisors
        takes_largest = hypothesis.measure.takes_largest
        matrices = [matrix.take(chunk) for matrix in products.matrices]
        permuter = _OfSamples(matrices, hypothesis) if sums is None else _OfUnits(matrices, sums)
        unpermuted = np.arange(permuter.arrangements.n)[None]
        observed_scale = permuter.permuted_weights(unpermuted)[1][0]

        def statistics(rows: Ints, orders: Ints) -> Floats:
            weights, scales = permuter.permuted_weights(orders)
            ratios = permuter.inner(rows, weights) * (observed_scale / scales)
            ratios /= divisors[:, chunk[rows], None]
            return ratios.max(axis=0, keepdims=True) if takes_largest else ratios

        traces = products.kernel_terms[:, :, T] / products.n
        noise = (traces * _magnitude(hypothesis.weights) / divisors)[:, chunk]
        return permutation_test(
            statistics,
            permuter.arrangements,
            self.choice,
            n_rows=chunk.size,
            exact=self.is_exact,
            noise=noise.max(axis=0) if takes_largest else noise,
            cells_per_order=permuter.cells_per_order,
            advance=advance,
        )

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        if stops_early:
            return f"up to {draws:,} permutations, stopped early (Besag and Clifford 1991)"
        return f"{draws:,} permutations"

    def summary(self, hypothesis: Hypothesis) -> str:
        return f"p-values from up to {self.choice.permutations:,} permutations"

    def smallest_p(self, hypothesis: Hypothesis) -> tuple[float, str]:
        draws = self.choice.permutations + 1
        if not self.is_exact and draws < hypothesis.arrangements.count:
            return 1 / draws, "permutations"
        return super().smallest_p(hypothesis)


class Enumeration(Permutations):
    """An exact permutation test."""

    name = "exact"
    is_exact = True

    @classmethod
    def citation(cls, draws: int, stops_early: bool) -> str:
        return "all distinct arrangements of the response"

    def summary(self, hypothesis: Hypothesis) -> str:
        return f"exact p-values from all {hypothesis.arrangements.count:,.0f} arrangements"


class _OfSamples:
    """The statistics of some features under permutations of the samples."""

    def __init__(self, matrices: list[KernelMatrices], hypothesis: Hypothesis) -> None:
        self._matrices = matrices
        self._hypothesis = hypothesis
        self._held: Ints = np.arange(matrices[0].size)
        self.arrangements = hypothesis.arrangements
        self.cells_per_order = _cells_per_order(hypothesis)

    def permuted_weights(self, orders: Ints) -> tuple[Sequence[Weights], Floats]:
        """Return W under each order, and what to divide its statistics by to compare them."""
        hypothesis = self._hypothesis
        if hypothesis.adjusted:
            permuted = [hypothesis.adjusted.permuted(order) for order in orders]
            # Removing q covariates again shrinks a permuted W: by (n − q)/(n − 1) on average if
            # samples move freely, and not at all if the covariates are the strata.
            traces = np.array([weights.trace() for weights in permuted])
            is_left = traces > 1e-9 * np.sum(hypothesis.weights.trace())
            return permuted, np.where(is_left, traces, np.inf)
        if hypothesis.design.units is None:
            return Shuffled(hypothesis.weights, orders), np.ones(len(orders))
        # Units differ in size, so moving them changes W itself, not only the order of its rows.
        responses = ([v.take(order) for v in hypothesis.response] for order in orders)
        return [hypothesis.measure.weights(each) for each in responses], np.ones(len(orders))

    def inner(self, rows: Ints, weights: Any) -> Floats:
        """Return kernels × rows × orders of ⟨K, W⟩. Rows that have stopped are dropped for good."""
        if rows.size < self._held.size:
            kept = np.searchsorted(self._held, rows)
            self._matrices = [matrix.take(kept) for matrix in self._matrices]
            self._held = rows
        return np.array([matrix.inner_each(weights) for matrix in self._matrices])


class _OfUnits:
    """The same as `_OfSamples`, under permutations of whole units and from their sums."""

    def __init__(self, matrices: list[KernelMatrices], sums: UnitSums) -> None:
        self._sums = sums
        self._reduced = np.array([sums.reduced(matrix) for matrix in matrices])
        self.arrangements = sums.hypothesis.arrangements.of_units()
        self.cells_per_order = 2 * sums.sizes.size**2

    def permuted_weights(self, orders: Ints) -> tuple[Any, Floats]:
        """Return W under each order, and what to divide its statistics by to compare them."""
        return self._sums.weights(orders), np.ones(len(orders))

    def inner(self, rows: Ints, weights: Any) -> Floats:
        """Return kernels × rows × orders of ⟨K, W⟩."""
        return self._reduced[:, rows] @ weights.reshape(len(weights), -1).T


def _magnitude(weights: Weights) -> float:
    """Return the size of W: its trace, or its norm where U-centring has made the trace zero."""
    trace = float(np.sum(weights.trace()))
    if isinstance(weights, Groups | Factor):
        return trace
    return max(trace, float(np.abs(weights.squared_norm()).sum()) ** 0.5)


def _cells_per_feature(n: int, null: NullChoice, n_kernels: int) -> int:
    """Return how many values a feature holds during its test: its pairs, or its kept statistics."""
    pairs = n * n // 2 if n <= MOST_SAMPLES_AS_PAIRS else 0
    kept = 2 * null.permutations if n_kernels > 1 else 0
    return n_kernels * max(pairs, kept, 2048)


def _cells_per_order(hypothesis: Hypothesis) -> int:
    """Return the size of one permuted W, where a batch of permutations has to hold them all."""
    weights = hypothesis.weights
    if hypothesis.design.basis is None and hypothesis.design.units is None:
        return 0
    if isinstance(weights, Factor):
        return weights.columns.size // 4
    return hypothesis.n**2 if isinstance(weights, Dense) else hypothesis.n * hypothesis.design.rank
