"""How a measure of each sample, such as its depth, goes with the response under the design.

A test of distributions sees sequencing depth. Dividing by the total corrects a feature's mean, but
a shallower sample still has more zeros and more noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from eccf_cli.arrays import TINY, Floats, Ints, Matrix
from eccf_cli.data.variables import Variable, crossed, joint_codes, sliced


@dataclass(frozen=True, eq=False)
class Trend:
    """The response's part in the logarithm of a measure, within one subset."""

    subset: str | None
    rows: Ints
    effects: Floats  # of each row
    ratio: float  # of the highest level to the lowest; for a number, of its ends
    p_value: float
    n_independent: int  # how many independent values that rests on


@dataclass(frozen=True, eq=False)
class DepthDesign:
    """The columns of a study that depth may follow, by their roles."""

    response: tuple[Variable, ...] = ()
    subsets: tuple[Variable, ...] = ()
    replicates: tuple[Variable, ...] = ()
    adjusted: tuple[Variable, ...] = ()  # covariates and strata
    is_biology: bool = False  # whether levels are kinds of cell, which truly differ in their RNA
    normalises: bool = False  # whether the command normalises counts and matches depth by itself
    is_allowed_for: bool = False  # whether it does so in this run

    @property
    def levels(self) -> Variable:
        """The response as groups. A number is cut into thirds."""
        names = {2: ("low", "high"), 3: ("low", "middle", "high")}
        cut = [(variable, sliced(variable, 3)) for variable in self.response]
        return crossed([
            v if v.is_categorical else replace(s, levels=names.get(len(s.levels or ()), s.levels))
            for v, s in cut
        ])  # fmt: skip

    def pseudobulk_codes(self, n: int) -> Ints:
        """Return each row's pseudobulk sample. Without replicates, each row is one."""
        if not self.replicates:
            return np.arange(n)
        return joint_codes([*self.subsets, *self.replicates, *self.response])

    def each_subset(self, n: int) -> Iterator[tuple[str | None, Ints]]:
        if not self.subsets or not all(variable.is_categorical for variable in self.subsets):
            yield None, np.arange(n)
            return
        subsets = crossed(self.subsets)
        for code, name in enumerate(subsets.levels or ()):
            yield name, np.flatnonzero(subsets.codes == code)

    def take(self, rows: Ints) -> DepthDesign:
        roles = self.response, (), self.replicates, self.adjusted
        response, subsets, replicates, adjusted = (tuple(v.take(rows) for v in x) for x in roles)
        return DepthDesign(response, subsets, replicates, adjusted, self.is_biology)

    def trends(self, measure: Floats) -> Iterator[Trend]:
        """Give how the measure goes with the response in each subset. A measure of 0 has no say."""
        for name, rows in self.each_subset(measure.size):
            if (rows := rows[measure[rows] > 0]).size > 1 and self.response:
                yield Trend(name, rows, *self.take(rows)._fit(np.log(measure[rows])))

    def _fit(self, logs: Floats) -> tuple[Floats, float, float, int]:
        """Fit the pseudobulk means by least squares, with what the test itself would adjust for."""
        from scipy import sparse

        n = logs.size
        codes = self.pseudobulk_codes(logs.size)
        sizes = np.bincount(codes)
        levels = [v for v in self.response if v.is_categorical]
        means = sparse.csr_matrix((1 / sizes[codes], (codes, np.arange(n))))
        numbers = [variable for variable in self.response if not variable.is_categorical]
        tested, df = _columns([*([crossed(levels)] if levels else []), *numbers], sizes.size)
        adjusted = [Variable("", np.zeros(n), ("",)), *self.adjusted]
        if (
            self.replicates
            and 5 * (count := joint_codes(self.replicates).max() + 1) <= 4 * sizes.size
        ):
            adjusted.append(Variable("", 1.0 * joint_codes(self.replicates), ("",) * count))
        reduced, lost = _columns(adjusted, sizes.size)
        y = means @ (logs - logs.mean())
        coefficients, left = _least_squares(means @ sparse.hstack([tested, reduced]), y)
        effects = np.round(tested @ coefficients[: tested.shape[1]], 9)
        if numbers:  # a curve's end rests on few samples, and is no depth to match all others to
            effects = np.maximum(effects, np.percentile(effects, 1))
        gained = _least_squares(means @ reduced, y)[1] - left
        free = sizes.size - 1 - lost - df
        is_tested = df > 0 and free > 0 and gained > 1e-12
        p_value = (
            special.fdtrc(df, free, gained / df / max(left / free, TINY)) if is_tested else 1.0
        )
        span = np.ptp(np.percentile(effects, [5, 95]) if numbers else effects)
        return effects, float(np.exp(span)), float(p_value), sizes.size


def _columns(variables: Sequence[Variable], n_points: int) -> tuple[Matrix, int]:
    """Return indicators of levels and a curve in each number, and their degrees of freedom."""
    from scipy import sparse

    parts = []
    n = variables[0].values.size
    for variable in variables:
        if variable.is_categorical:
            parts.append(sparse.csr_matrix((np.ones(n), (np.arange(n), variable.codes))))
        else:
            # Straight between knots, which lie as normal scores do, so that the tails get some.
            count = int(np.clip(n_points // 30, 2, 10))
            edge = special.ndtri(1 / (n + 1))
            inner = special.ndtr(np.linspace(edge, -edge, count)[1:-1])
            knots = np.unique(np.quantile(variable.values, [0, *inner, 1]))
            hats = [np.interp(variable.values, knots, peak) for peak in np.eye(knots.size)]
            parts.append(sparse.csr_matrix(np.transpose(hats)))
    return sparse.hstack(parts, "csr"), sum(part.shape[1] - 1 for part in parts)


def _least_squares(columns: Matrix, y: Floats) -> tuple[Floats, float]:
    """Return the coefficients and the residual sum of squares. There may be thousands of levels."""
    from scipy.sparse import linalg

    norms = np.maximum(linalg.norm(columns, axis=0), 1e-12)
    solution = linalg.lsqr(
        columns.multiply(1 / norms).tocsr(), y, atol=1e-13, btol=1e-13, iter_lim=1000
    )
    return solution[0] / norms, float(((y - columns @ (solution[0] / norms)) ** 2).sum())
