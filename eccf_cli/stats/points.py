"""The model that `--replicates` fits: points, their columns, and F tests between them.

A point is one replicate at one value of the response: a donor, or a donor in one condition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, indicators, joint_codes
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.basics.shapes import GAUSSIAN
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single import points as engine
from eccf_cli.engine.single.points import RESIDUAL, SQUARED, TESTED, Layout
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.design import Design, covariate_columns, extend_basis

FEWEST_FOR_CUBIC = 15
_LEAST_PAIRED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Points:
    codes: Ints  # each row's point
    replicates: Ints  # each point's replicate

    @classmethod
    def of(cls, replicates: Variable, response: Sequence[Variable]) -> Points:
        codes = joint_codes([replicates, *response])
        return cls(codes, replicates.codes[np.unique(codes, return_index=True)[1]])

    @cached_property
    def sizes(self) -> Floats:
        return np.bincount(self.codes).astype(float)

    @cached_property
    def firsts(self) -> Ints:
        return np.unique(self.codes, return_index=True)[1]

    @property
    def paired(self) -> int:
        """How many replicates have several points."""
        return int((np.bincount(self.replicates) > 1).sum())

    @property
    def is_within(self) -> bool:
        """Whether to compare within replicates, which leaves the unpaired ones no say."""
        return self.paired >= max(2, _LEAST_PAIRED_SHARE * (self.replicates.max() + 1))

    def means(self, columns: Floats) -> Floats:
        """Points × columns, from rows × columns."""
        sums = np.apply_along_axis(lambda column: np.bincount(self.codes, column), 0, columns)
        return (sums.T / self.sizes).T

    def columns(self, variable: Variable, as_line: bool = False) -> Floats:
        """A variable's columns in the model: shares of its levels, or a curve in its means."""
        if variable.is_categorical:
            return self.means(indicators(variable))
        means = self.means(variable.values - variable.values.mean())
        means = np.round(means / (np.abs(variable.values).max() or 1.0), 12)  # so that ties tie
        line = as_line or means.size < FEWEST_FOR_CUBIC
        return covariate_columns(Variable(variable.name, means), line)

    def covariates(self, design: Design) -> list[Floats]:
        return [self.columns(each, design.linear_covariates) for each in design.covariates]

    def model(
        self, reduced: Sequence[Floats], tested: Floats, others: Sequence[Floats] = ()
    ) -> PointModel:
        """Each argument is points × columns. `others` are fitted too, but after the tested ones."""
        size = self.sizes.size
        blocks = self.replicates if self.is_within else np.zeros(size, np.int64)
        basis, ranks = np.empty((size, 0)), []
        for group in (reduced, [tested], others):
            for columns in group:
                basis = np.hstack([basis, extend_basis(basis, _within(columns, blocks))])
            ranks.append(basis.shape[1])
        shares = 1 - 1 / np.bincount(blocks)[blocks] - (basis[:, : ranks[0]] ** 2).sum(axis=1)
        rows = ints(self.codes), self.sizes, ints(blocks)
        return PointModel(
            self, Layout(*rows, floats(basis.T), ranks[0], ranks[1] - ranks[0], shares)
        )


def _within(columns: Floats, blocks: Ints) -> Floats:
    """Less their means in each block. What rounding alone leaves is 0."""
    means = np.array([np.bincount(blocks, column) for column in columns.T]) / np.bincount(blocks)
    left = columns - means.T[blocks]
    return left * (np.abs(left).max(axis=0) > 1e-9 * np.abs(columns).max(axis=0))


@dataclass(frozen=True, eq=False)
class PointModel:
    points: Points
    layout: Layout

    @property
    def df(self) -> int:
        return self.layout.n_tested

    @property
    def residual_df(self) -> int:
        layout = self.layout
        return int(layout.sizes.size - (layout.blocks.max() + 1) - len(layout.columns))

    @property
    def is_testable(self) -> bool:
        return self.df > 0 and self.residual_df > 0

    def sums(self, matrix: KernelMatrices) -> Floats:
        """Variables × the sums that `engine.points` names."""
        if isinstance(matrix, Univariate) and matrix.shape.is_linear:
            return engine.linear_sums(matrix.batch, matrix.scales, self.layout)
        # Between levels the equality kernel is 0, as a Gaussian one of its narrow width is.
        if isinstance(matrix, Univariate) and (matrix.shape.kind == GAUSSIAN or matrix.on_levels):
            return engine.gaussian_sums(matrix.batch, matrix.scales, self.layout)
        each = (matrix.take(np.array([row])) for row in range(matrix.size))
        return np.array([self._sums_of_any(one) for one in each])

    def _sums_of_any(self, matrix: KernelMatrices) -> Floats:
        """The steps of `engine.points`, on the points' kernel matrix G."""
        layout, sizes, n = self.layout, self.layout.sizes, self.layout.codes.size
        averages = (layout.codes[:, None] == np.arange(sizes.size)) / sizes - 1 / n
        gram = matrix.times(averages)[0] @ averages
        within = max(0.0, matrix.terms(1)[0, T] - sizes @ np.diagonal(gram))
        noise = within / (n - sizes.size) if n > sizes.size else 0.0
        blocks = layout.blocks[:, None] == np.arange(layout.blocks.max() + 1)
        design, reduced = np.hstack([blocks, layout.columns.T]), blocks.shape[1] + layout.n_reduced

        plain = np.linalg.qr(design[:, :reduced])[0]
        spread = np.trace(gram) - np.vdot(plain, gram @ plain)
        if spread <= 1e-12 * np.trace(gram):
            return np.zeros(4)
        shares = layout.residual_shares
        weights = 1 / (
            max(0.0, spread - noise * (shares / sizes).sum()) / shares.sum() + noise / sizes
        )
        roots = np.sqrt(weights / weights.mean())
        basis, gram = np.linalg.qr(design * roots[:, None])[0], gram * np.outer(roots, roots)
        tested = basis[:, reduced : reduced + self.df]
        left = gram - basis @ (basis.T @ gram)
        left -= left @ basis @ basis.T
        sums = np.vdot(tested, gram @ tested), np.trace(left), np.vdot(left, left)
        return np.array([*sums, np.mean(roots**2 * noise / sizes)])

    def ratios(self, sums: Floats) -> Floats:
        """F, from variables × sums."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums[:, TESTED] / self.df / (np.maximum(sums[:, RESIDUAL], 0) / self.residual_df)

    def p_values(self, sums: Floats) -> Floats:
        """A kernel's F has more degrees of freedom than a mean's: Box's (1954) ν times as many.

        That ν is itself estimated, and gave too many small p-values, so its square root is used.
        """
        tested, left = sums[:, TESTED], sums[:, RESIDUAL]
        is_exact = left <= 1e-12 * tested
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.where(is_exact, 1.0, left / np.sqrt(sums[:, SQUARED]))
            p_values = special.fdtrc(self.df * root, self.residual_df * root, self.ratios(sums))
        # A perfect fit of whole numbers can be chance, so it is worth one arrangement in all.
        return np.where(tested > 0, np.where(is_exact, self._one_arrangement, p_values), 1.0)

    @cached_property
    def _one_arrangement(self) -> float:
        layout = self.layout
        tested = np.round(layout.columns[layout.n_reduced : layout.n_reduced + self.df], 9)
        cells = np.unique(np.vstack([layout.blocks, tested]), axis=1, return_counts=True)[1]
        ways = (
            special.gammaln(np.bincount(layout.blocks) + 1).sum() - special.gammaln(cells + 1).sum()
        )
        return float(np.clip(2 * np.exp(-ways), 1e-300, 1.0))
