"""The F test of `--replicates`: a weighted linear model of pseudobulk means in the kernel's space.

An *observation* of the model is a pseudobulk sample's mean, or a replicate's slope on a number that
varies within it. It has the variance τ + s/size, where τ is the variance between replicates and s
is that of one row. So a term is tested against how its effect varies between replicates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import embed
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.basics.shapes import GAUSSIAN
from eccf_cli.engine.compiled import floats, ints
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.single import replicates as engine
from eccf_cli.engine.single.replicates import (
    RESIDUAL,
    SQUARED,
    TESTED,
    UNPOOLED,
    UNPOOLED_DF,
    ReplicateLayout,
    RowGrouping,
)
from eccf_cli.engine.univariate import Univariate
from eccf_cli.stats.arrangements import log_arrangement_count
from eccf_cli.stats.columns import extend_basis, orthonormal_basis, scaled_ranks
from eccf_cli.stats.design import Design
from eccf_cli.stats.hypothesis import Hypothesis, once_per_hypothesis
from eccf_cli.stats.multiple import SMALLEST_P
from eccf_cli.stats.pseudobulk import Pseudobulk

_FEWEST_VALUES_FOR_CURVE = 5  # In the median replicate.
_NO_INTERCEPT = -1
_SWELLING_CHANCE = 0.2
OWN_VARIANCE = np.nan  # As a ratio of variances: estimate it from the feature alone.
EQUAL_WEIGHTS = 1e12


@dataclass(frozen=True, kw_only=True)
class ModelColumns:
    """The columns of a model by their roles. Each array is observations × columns."""

    reduced: Sequence[Floats] = ()  # Fitted first.
    tested: Floats
    others: Sequence[Floats] = ()  # Fitted after the tested ones, to take them from the residual.

    def take(self, rows: Ints) -> ModelColumns:
        """Return the columns on a subset of the observations."""
        return ModelColumns(
            reduced=[columns[rows] for columns in self.reduced],
            tested=self.tested[rows],
            others=[columns[rows] for columns in self.others],
        )


@once_per_hypothesis
def replicate_models(hypothesis: Hypothesis) -> list[ReplicateModel]:
    """Return the model that tests a hypothesis with replicates. A second one tests a curve."""
    design = hypothesis.design
    assert design.replicates is not None
    pseudobulk = Pseudobulk.of(design.replicates, hypothesis.response)
    levels = None
    if hypothesis.is_categorical:
        levels = hypothesis.levels.codes[pseudobulk.first_rows]
    else:
        values = pseudobulk.means(embed(hypothesis.kind.as_numbers(), scale=True))
        if models := _trend_models(pseudobulk, design, values):
            return models
    columns = ModelColumns(
        reduced=pseudobulk.covariates(design), tested=hypothesis.kind.pseudobulk_columns(pseudobulk)
    )
    return [model_of_means(pseudobulk, columns, levels)]


def _trend_models(pseudobulk: Pseudobulk, design: Design, values: Floats) -> list[ReplicateModel]:
    """Model the slopes on numbers that vary within replicates, and a curvature if there is room."""
    adjusted = pseudobulk.covariates(design, as_lines=True)
    line = model_of_slopes(pseudobulk, values, adjusted) if pseudobulk.is_within else None
    if line is None:
        return []
    if values.shape[1] > 1 or np.median(pseudobulk.per_replicate) < _FEWEST_VALUES_FOR_CURVE:
        return [line]
    squares = scaled_ranks(values[:, 0])[:, None] ** 2
    curvature = model_of_slopes(pseudobulk, squares, [*adjusted, values])
    return [line, curvature] if curvature else [line]


def model_of_means(
    pseudobulk: Pseudobulk, columns: ModelColumns, levels: Ints | None = None
) -> ReplicateModel:
    """Return the model whose observations are the pseudobulk samples' means.

    If the tested columns are groups, `levels` has each pseudobulk sample's, for Welch's test.
    """
    grouping = RowGrouping(
        codes=ints(pseudobulk.codes),
        sizes=pseudobulk.sizes,
        owners=ints([]),
        slopes=np.empty((0, 0)),
        fitted=np.empty((0, 0)),
        within_df=pseudobulk.sizes.sum() - pseudobulk.count,
    )
    levels = None if pseudobulk.is_within else levels
    layout = _engine_layout(grouping, pseudobulk.sizes, pseudobulk.blocks, columns, levels)
    return ReplicateModel(pseudobulk, layout)


def model_of_slopes(
    pseudobulk: Pseudobulk,
    tested: Floats,
    adjusted: Sequence[Floats],
    between: ModelColumns | None = None,
) -> ReplicateModel | None:
    """Return the model whose observations are each replicate's slopes on the `tested` columns.

    The slopes are fitted with the `adjusted` columns. By default the model asks whether their mean
    is 0; `between` asks how they differ between replicates instead. The result is None if the
    replicates have too few values to tell their slopes from noise. The model of means then has one
    difference for each replicate, and is right.
    """
    count = pseudobulk.count
    roots = np.sqrt(pseudobulk.sizes)[:, None]
    tested = extend_basis(None, tested) * np.sqrt(count) * roots
    nuisance = np.hstack([np.ones((count, 1)), *adjusted]) * roots
    slopes = np.zeros(tested.shape)
    fitted = np.zeros((count, nuisance.shape[1] + tested.shape[1]))
    precisions = np.zeros(pseudobulk.per_replicate.size)
    within_df = pseudobulk.sizes.sum()
    # A slope that lacks a direction still has a mean of 0, but compares with no other.
    fewest_directions = max(1, tested.shape[1]) if between else 1
    order = np.argsort(pseudobulk.replicates, kind="stable")
    for k, members in enumerate(np.split(order, pseudobulk.per_replicate.cumsum()[:-1])):
        reduced = orthonormal_basis(nuisance[members])
        columns = tested[members] - reduced @ (reduced.T @ tested[members])
        added = orthonormal_basis(columns)
        basis = np.hstack([reduced, added])
        fitted[members, : basis.shape[1]] = basis * roots[members]
        within_df -= basis.shape[1]
        if added.shape[1] >= fewest_directions:
            inverse = np.linalg.pinv(added @ (added.T @ columns))
            slopes[members] = inverse.T * roots[members]
            precisions[k] = added.shape[1] / (inverse**2).sum()
    has_slope = precisions > 0
    if has_slope.sum() < max(2, pseudobulk.n_paired / 2) or pseudobulk.per_replicate.max() <= 2:
        return None
    # The replicates that have a slope are numbered first.
    owners = np.argsort(np.argsort(~has_slope, kind="stable"))[pseudobulk.replicates]
    grouping = RowGrouping(
        codes=ints(pseudobulk.codes),
        sizes=pseudobulk.sizes,
        owners=ints(owners),
        slopes=floats(slopes.T),
        fitted=floats(fitted.T),
        within_df=within_df,
    )
    one_of_each = np.unique(pseudobulk.replicates, return_index=True)[1][has_slope]
    model = (between or ModelColumns(tested=np.ones((count, 1)))).take(one_of_each)
    blocks = np.full(one_of_each.size, _NO_INTERCEPT)
    return ReplicateModel(
        pseudobulk, _engine_layout(grouping, precisions[has_slope], blocks, model)
    )


def _engine_layout(
    grouping: RowGrouping,
    sizes: Floats,
    blocks: Ints,
    columns: ModelColumns,
    levels: Ints | None = None,
) -> ReplicateLayout:
    """Orthonormalise a model's columns, and find its leverages, for the compiled F test."""
    has_intercepts = blocks[0] != _NO_INTERCEPT
    basis = np.empty((sizes.size, 0))
    ranks = []
    for role in (columns.reduced, [columns.tested], columns.others):
        for part in role:
            if has_intercepts:
                added = extend_basis(basis, _centred_within(part, blocks))
            else:
                residuals = part - basis @ (basis.T @ part)
                added = orthonormal_basis(residuals / (np.abs(part).max() or 1.0))
            basis = np.hstack([basis, added])
        ranks.append(basis.shape[1])
    n_reduced, n_with_tested, n_all = ranks
    leverages = basis**2
    after_intercepts = 1 - 1 / np.bincount(blocks)[blocks] if has_intercepts else 1
    # Slopes that agree are what is tested, so their variance is taken about their own mean.
    n_settled = n_reduced if has_intercepts else n_all
    # Among equal numbers of replicates the pooled variance is right, whatever each level's is.
    if levels is None or not np.ptp(np.bincount(levels)):
        levels = np.zeros(sizes.size, np.int64)
    of_tested = leverages[:, n_reduced:n_with_tested].sum(axis=1)
    share_by_level = np.bincount(levels, of_tested) / (of_tested.sum() or 1)
    final_shares = after_intercepts - leverages.sum(axis=1)
    final_df = max(final_shares.sum(), 1)
    df_by_level = np.maximum(np.bincount(levels, final_shares), 1e-9)
    return ReplicateLayout(
        rows=grouping,
        sizes=floats(sizes),
        blocks=ints(blocks),
        columns=floats(basis.T),
        n_reduced=n_reduced,
        n_tested=n_with_tested - n_reduced,
        n_settled=n_settled,
        residual_shares=floats(after_intercepts - leverages[:, :n_settled].sum(axis=1)),
        final_shares=floats(final_shares),
        swelling=float(special.chdtri(final_df, _SWELLING_CHANCE) / final_df),
        levels=ints(levels),
        level_shares=floats([share_by_level, df_by_level]),
    )


def _centred_within(columns: Floats, blocks: Ints) -> Floats:
    """Subtract each block's means. A column of which only rounding error is left becomes 0."""
    means = np.array([np.bincount(blocks, column) for column in columns.T]) / np.bincount(blocks)
    centred = columns - means.T[blocks]
    return centred * (np.abs(centred).max(axis=0) > 1e-9 * np.abs(columns).max(axis=0))


@dataclass(frozen=True, eq=False)
class Embedding:
    """The observations under one kernel matrix."""

    sums: Floats  # As `engine.single.replicates` names them.
    weights: Floats  # Empty if nothing varies.
    gram: Floats  # Their inner products.


@dataclass(frozen=True, eq=False)
class ReplicateModel:
    """A weighted linear model of pseudobulk means or of replicates' slopes, with its F test."""

    pseudobulk: Pseudobulk
    layout: ReplicateLayout

    @property
    def df(self) -> int:
        """The degrees of freedom of the tested columns."""
        return self.layout.n_tested

    @property
    def residual_df(self) -> int:
        layout = self.layout
        return int(layout.sizes.size - (layout.blocks.max() + 1) - len(layout.columns))

    @property
    def is_testable(self) -> bool:
        """Whether both sides of the F ratio have degrees of freedom."""
        return self.df > 0 and self.residual_df > 0

    @property
    def is_of_slopes(self) -> bool:
        """Whether its observations are the replicates' slopes."""
        return bool(self.layout.rows.owners.size)

    @property
    def has_unequal_means(self) -> bool:
        """Whether its observations are means whose sizes differ enough for weights to matter."""
        return not self.is_of_slopes and self.pseudobulk.has_unequal_sizes

    def sums_of_squares(
        self, matrix: KernelMatrices, ratio: Floats | float = OWN_VARIANCE
    ) -> Floats:
        """Fit the model, and return features × the sums that `engine.single.replicates` names.

        `ratio` is each feature's variance between observations, over that of one row.
        """
        ratios = np.full(matrix.size, ratio)
        if isinstance(matrix, Univariate) and matrix.shape.is_linear:
            return engine.linear_sums(matrix.batch, matrix.scales, ratios, self.layout)
        # Between levels the equality kernel is 0, as a Gaussian one of its narrow width is.
        if isinstance(matrix, Univariate) and (matrix.shape.kind == GAUSSIAN or matrix.on_levels):
            return engine.gaussian_sums(matrix.batch, matrix.scales, ratios, self.layout)
        singles = (matrix.take(np.array([row])) for row in range(matrix.size))
        return np.array([self.embedded(*each).sums for each in zip(singles, ratios, strict=True)])

    def embedded(self, matrix: KernelMatrices, ratio: float = OWN_VARIANCE) -> Embedding:
        """Fit one kernel matrix, on coordinates from the eigenvectors of the Gram matrix."""
        rows = self.layout.rows
        size = self.layout.sizes.size

        def gram_of(coefficients: Floats, owners: Ints, count: int) -> Floats:
            """Return the inner products of each owner's linear combinations of pseudobulk means."""
            is_owner = owners[:, None] == np.arange(count)
            by_mean = (coefficients.T[:, :, None] * is_owner[:, None]).reshape(owners.size, -1)
            by_row = (by_mean / rows.sizes[:, None])[rows.codes]
            by_row = by_row - by_row.mean(axis=0)
            return matrix.times(by_row)[0] @ by_row

        if self.is_of_slopes:
            gram = gram_of(rows.slopes, rows.owners, size)
            explained = np.trace(gram_of(rows.fitted, rows.owners, rows.owners.max() + 1))
        else:
            gram = gram_of(np.ones((1, size)), np.arange(size), size)
            explained = rows.sizes @ np.diagonal(gram)
        n_slopes = len(gram) // size
        within = max(0.0, matrix.terms(1)[0, T] - explained)
        row_variance = n_slopes * within / rows.within_df if rows.within_df > 0 else 0.0
        values, vectors = np.linalg.eigh(gram)
        kept = np.abs(values) > 1e-13 * np.abs(values).max()
        coordinates = floats((vectors * np.sqrt(np.abs(values))).T[kept].reshape(-1, size))
        signs = np.sign(values[kept]).repeat(n_slopes)
        sums, weights = engine.embedded_sums(coordinates, signs, row_variance, ratio, self.layout)
        return Embedding(sums, weights, (coordinates.T * signs) @ coordinates)

    def f_ratios(self, sums: Floats) -> Floats:
        """Return each feature's F, from its `sums_of_squares`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums[:, TESTED] / self.df / (np.maximum(sums[:, RESIDUAL], 0) / self.residual_df)

    def p_values(self, sums: Floats) -> Floats:
        """Return each feature's p-value of F, from its `sums_of_squares`.

        A kernel's F has more degrees of freedom than a mean's: Box's (1954) ν times as many. That
        ν is itself estimated, and gives too many small p-values, so its square root is used.
        """
        tested = sums[:, TESTED]
        is_perfect_fit = sums[:, RESIDUAL] <= 1e-12 * tested
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.where(is_perfect_fit, 1.0, sums[:, RESIDUAL] / np.sqrt(sums[:, SQUARED]))
            p_values = special.fdtrc(self.df * root, self.residual_df * root, self.f_ratios(sums))
            if self.layout.levels.any():
                # Welch's test holds where the level with fewer replicates varies more. The pooled
                # one holds for a skewed feature, whose small level often seems not to vary at all.
                p_values = np.fmax(p_values, self._welch_p_values(sums, root))
        # A perfect fit of whole numbers can be chance, so it is worth one permutation in all.
        p_values = np.where(is_perfect_fit, self._smallest_permutation_p, p_values)
        return np.where(tested > 0, p_values, 1.0)

    def _welch_p_values(self, sums: Floats, df_factor: Floats) -> Floats:
        """Return the p-values of F where each level has its own variance.

        Satterthwaite's degrees of freedom grow when the small level's variance comes out too low,
        so they are held to what equal variances would give.
        """
        shares, df_by_level = self.layout.level_shares
        df = np.minimum(sums[:, UNPOOLED_DF], 1 / (shares**2 / df_by_level).sum())
        ratios = sums[:, TESTED] / self.df / sums[:, UNPOOLED]
        return special.fdtrc(self.df * df_factor, df * df_factor, ratios)

    @cached_property
    def _smallest_permutation_p(self) -> float:
        """The least two-sided p-value of a permutation test on the observations."""
        layout = self.layout
        if self.is_of_slopes:  # Each slope could have had the other sign.
            return 2.0 ** max(1 - layout.sizes.size, -990)
        tested = np.round(layout.columns[layout.n_reduced : layout.n_reduced + self.df], 9)
        labels = np.unique(tested, axis=1, return_inverse=True)[1]
        log_count = log_arrangement_count(labels, layout.blocks)
        return float(np.clip(2 * np.exp(-log_count), SMALLEST_P, 1.0))


def safe_ratios(model: ReplicateModel) -> list[float]:
    """Return the ratios of variances to test at, where no other features can tell the true one.

    The largest p-value counts. The feature's own estimate may trust the large replicates too much,
    and equal weights the small ones.
    """
    return [OWN_VARIANCE, EQUAL_WEIGHTS] if model.has_unequal_means else [OWN_VARIANCE]
