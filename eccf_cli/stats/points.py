"""The model that `--replicates` fits: points, their columns, and F tests between them.

A point is one replicate at one value of the response: a donor, or a donor in one condition. Each
point, or each replicate's slope, has the variance τ + s/size: what replicates differ by, and what
sampling their rows adds. A term is tested against how its effect varies between replicates.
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
from eccf_cli.engine.single.points import FREEDOM, RESIDUAL, SQUARED, TESTED, UNPOOLED, Layout, Rows
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.design import Design, covariate_columns, extend_basis, rank_powers

FEWEST_FOR_CUBIC = 15
_LEAST_PAIRED_SHARE = 0.25
_FEWEST_FOR_CURVE = 5  # points in the usual replicate


@dataclass(frozen=True, eq=False)
class Points:
    codes: Ints  # each row's point
    replicates: Ints  # each point's replicate

    @classmethod
    def of(cls, replicates: Variable, response: Sequence[Variable]) -> Points:
        codes = joint_codes([replicates, *response])
        points = cls(codes, replicates.codes[np.unique(codes, return_index=True)[1]])
        is_number = not all(v.is_categorical and not v.is_ordered for v in response)
        # If too few replicates vary for a test within them, a number's values are no new evidence.
        return (
            cls.of(replicates, ())
            if is_number and points.paired and not points.is_within
            else points
        )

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

    def columns(
        self, variable: Variable, as_line: bool = False, is_covariate: bool = False
    ) -> Floats:
        """A variable's columns in the model: shares of its levels, or a curve in its means."""
        if variable.is_categorical:
            return self.means(indicators(variable))
        means = self.means(variable.values - variable.values.mean())
        means = np.round(means / (np.abs(variable.values).max() or 1.0), 12)  # so that ties tie
        if as_line or means.size < FEWEST_FOR_CUBIC:
            return covariate_columns(Variable(variable.name, means), as_line=True)
        return (
            covariate_columns(Variable(variable.name, means))
            if is_covariate
            else rank_powers(means)
        )

    def covariates(self, design: Design, as_lines: bool = False) -> list[Floats]:
        as_lines = as_lines or design.linear_covariates
        return [self.columns(each, as_lines, is_covariate=True) for each in design.covariates]

    def model(
        self,
        reduced: Sequence[Floats],
        tested: Floats,
        others: Sequence[Floats] = (),
        levels: Ints | None = None,
    ) -> PointModel:
        """Each argument is points × columns. `others` are fitted too, but after the tested ones.

        `levels` has each point's, if the tested columns are groups.
        """
        size, nothing = self.sizes.size, np.empty((0, 0))
        blocks = self.replicates if self.is_within else np.zeros(size, np.int64)
        rows = Rows(
            ints(self.codes), self.sizes, ints([]), nothing, nothing, self.sizes.sum() - size
        )
        levels = None if self.is_within else levels
        return PointModel(
            self, _layout(rows, self.sizes, blocks, (reduced, [tested], others), levels)
        )

    def slopes(
        self,
        tested: Floats,
        adjusted: Sequence[Floats],
        between: Sequence[Sequence[Floats]] | None = None,
    ) -> PointModel | None:
        """A model of each replicate's slopes on the `tested` columns, given the `adjusted` ones.

        By default it asks whether their mean is 0. `between` is the reduced, the tested and the
        other columns of another question. None if replicates have too few points to tell their
        slopes from noise: the points' model has one difference for each, and is right then.
        """
        size, roots = self.sizes.size, np.sqrt(self.sizes)[:, None]
        tested = extend_basis(None, tested) * np.sqrt(size)
        nuisance = np.hstack([np.ones((size, 1)), *adjusted]) * roots
        slopes, fitted = (
            np.zeros(tested.shape),
            np.zeros((size, nuisance.shape[1] + tested.shape[1])),
        )
        amounts, freedom = np.zeros(self.replicates.max() + 1), self.sizes.sum()
        order = np.argsort(self.replicates, kind="stable")
        for k, members in enumerate(np.split(order, np.bincount(self.replicates).cumsum()[:-1])):
            before, columns = _span(nuisance[members]), (tested * roots)[members]
            columns = columns - before @ (before.T @ columns)
            basis = np.hstack([before, added := _span(columns)])
            fitted[members, : basis.shape[1]], freedom = (
                basis * roots[members],
                freedom - basis.shape[1],
            )
            # A slope that lacks a direction still has a mean of 0, but compares with no other.
            if added.shape[1] >= (tested.shape[1] if between else 1) and added.size:
                inverse = np.linalg.pinv(added @ (added.T @ columns))
                slopes[members], amounts[k] = (
                    inverse.T * roots[members],
                    added.shape[1] / (inverse**2).sum(),
                )
        kept = amounts > 0
        if kept.sum() < max(2, self.paired / 2) or np.bincount(self.replicates).max() <= 2:
            return None
        owners = np.argsort(np.argsort(~kept, kind="stable"))[self.replicates]
        firsts = np.unique(self.replicates, return_index=True)[1][kept]
        groups = [
            [columns[firsts] for columns in group]
            for group in between or ([], [np.ones((size, 1))], [])
        ]
        rows = Rows(
            ints(self.codes), self.sizes, ints(owners), floats(slopes.T), floats(fitted.T), freedom
        )
        return PointModel(self, _layout(rows, amounts[kept], np.full(kept.sum(), -1), groups))

    def trend_models(self, design: Design, values: Floats) -> list[PointModel]:
        """For numbers that vary within replicates: their slopes, and a curve's if there is room."""
        adjusted = self.covariates(design, as_lines=True)
        if not self.is_within or (line := self.slopes(values, adjusted)) is None:
            return []
        if values.shape[1] > 1 or np.median(np.bincount(self.replicates)) < _FEWEST_FOR_CURVE:
            return [line]
        curve = self.slopes(rank_powers(values[:, 0])[:, [1]], [*adjusted, values])
        return [line, curve] if curve else [line]


def _span(columns: Floats) -> Floats:
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-8]


def _layout(
    rows: Rows,
    sizes: Floats,
    blocks: Ints,
    groups: Sequence[Sequence[Floats]],
    levels: Ints | None = None,
) -> Layout:
    """`groups` are the reduced, the tested and the other columns."""
    basis, ranks, has_blocks = np.empty((sizes.size, 0)), [], blocks[0] >= 0
    for group in groups:
        for columns in group:
            if has_blocks:
                added = extend_basis(basis, _within(columns, blocks))
            else:
                added = _span(
                    (columns - basis @ (basis.T @ columns)) / (np.abs(columns).max() or 1.0)
                )
            basis = np.hstack([basis, added])
        ranks.append(basis.shape[1])
    free, leverages = 1 - (1 / np.bincount(blocks)[blocks] if has_blocks else 0), basis**2
    # Slopes that agree are what is tested, so their spread is about their own mean.
    settled = ranks[0] if has_blocks else ranks[2]
    # Among equal numbers of replicates the pooled variance is right, whatever each level's is.
    if levels is None or not np.ptp(np.bincount(levels)):
        levels = np.zeros(sizes.size, np.int64)
    tested, left = leverages[:, ranks[0] : ranks[1]].sum(axis=1), free - leverages.sum(axis=1)
    shares = [
        np.bincount(levels, tested) / (tested.sum() or 1),
        np.maximum(np.bincount(levels, left), 1e-9),
    ]
    model = floats(basis.T), ranks[0], ranks[1] - ranks[0], settled
    shares_left = floats(free - leverages[:, :settled].sum(axis=1))
    return Layout(
        rows, floats(sizes), ints(blocks), *model, shares_left, ints(levels), floats(shares)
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
        """From the units' kernel matrix, as coordinates."""
        rows, size = self.layout.rows, self.layout.sizes.size

        def gram(coefficients: Floats, owners: Ints, count: int) -> Floats:
            by_point = coefficients.T[:, :, None] * (owners[:, None] == np.arange(count))[:, None]
            columns = (by_point.reshape(owners.size, -1) / rows.sizes[:, None])[rows.codes]
            columns = columns - columns.mean(axis=0)
            return matrix.times(columns)[0] @ columns

        if rows.owners.size:
            units = gram(rows.slopes, rows.owners, size)
            explained = np.trace(gram(rows.fitted, rows.owners, rows.owners.max() + 1))
        else:
            units = gram(np.ones((1, size)), np.arange(size), size)
            explained = rows.sizes @ np.diagonal(units)
        count, within = len(units) // size, max(0.0, matrix.terms(1)[0, T] - explained)
        values, vectors = np.linalg.eigh(units)
        kept = np.abs(values) > 1e-13 * np.abs(values).max()
        means = floats((vectors * np.sqrt(np.abs(values))).T[kept].reshape(-1, size))
        noise = count * within / rows.freedom if rows.freedom > 0 else 0.0
        return engine.embedded_sums(means, np.sign(values[kept]).repeat(count), noise, self.layout)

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
            if self.layout.levels.any():
                # Welch's test holds where the level with fewer replicates varies more. The pooled
                # one holds for a skewed feature, whose small level often seems not to vary at all.
                # Satterthwaite's degrees of freedom grow when that level's variance comes out too
                # low, so they are held to what equal variances would give.
                shares, freedom = self.layout.level_shares
                freedom = np.minimum(sums[:, FREEDOM], 1 / (shares**2 / freedom).sum())
                ratios = tested / self.df / sums[:, UNPOOLED]
                p_values = np.fmax(p_values, special.fdtrc(self.df * root, freedom * root, ratios))
        # A perfect fit of whole numbers can be chance, so it is worth one arrangement in all.
        return np.where(tested > 0, np.where(is_exact, self._one_arrangement, p_values), 1.0)

    @cached_property
    def _one_arrangement(self) -> float:
        layout = self.layout
        if layout.blocks[0] < 0:  # each slope could have had the other sign
            return 2.0 ** max(1 - layout.sizes.size, -990)
        tested = np.round(layout.columns[layout.n_reduced : layout.n_reduced + self.df], 9)
        cells = np.unique(np.vstack([layout.blocks, tested]), axis=1, return_counts=True)[1]
        ways = (
            special.gammaln(np.bincount(layout.blocks) + 1).sum() - special.gammaln(cells + 1).sum()
        )
        return float(np.clip(2 * np.exp(-ways), 1e-300, 1.0))
