"""Pseudobulk samples, and the design matrix that they have.

A pseudobulk sample holds the rows of one replicate at one value of the response: a donor, or a
donor in one condition. Without replicates, each row is a pseudobulk sample of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, indicators, joint_codes
from eccf_cli.stats.columns import covariate_columns, cubic_in_ranks, extend_basis
from eccf_cli.stats.design import Design
from eccf_cli.stats.regression import Regression

_FEWEST_FOR_CUBIC = 15
_LEAST_PAIRED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Pseudobulk:
    """How a study's rows form pseudobulk samples, and those form replicates."""

    codes: Ints  # Each row's pseudobulk sample.
    replicates: Ints  # Each pseudobulk sample's replicate.

    @classmethod
    def of(cls, replicates: Variable, response: Sequence[Variable]) -> Pseudobulk:
        """Group the rows by their replicate and their value of the response."""
        pseudobulk = cls.from_codes(joint_codes([replicates, *response]), replicates)
        is_number = not all(v.is_categorical and not v.is_ordered for v in response)
        # If too few replicates vary for a test within them, a number's values are no new evidence.
        if is_number and pseudobulk.n_paired and not pseudobulk.is_within:
            return cls.of(replicates, ())
        return pseudobulk

    @classmethod
    def from_codes(cls, codes: Ints, replicates: Variable) -> Pseudobulk:
        """Group the rows by these codes, each of which lies within one replicate."""
        return cls(codes, replicates.codes[np.unique(codes, return_index=True)[1]])

    @classmethod
    def under(cls, design: Design, response: Sequence[Variable]) -> Pseudobulk:
        """Group the rows by the design's replicates or units, or leave them single without any."""
        if replicates := design.replicates or design.units:
            return cls.of(replicates, response)
        rows = np.arange(response[0].values.size)
        return cls(rows, rows)

    @property
    def count(self) -> int:
        """The number of pseudobulk samples."""
        return self.replicates.size

    @cached_property
    def sizes(self) -> Floats:
        """The number of rows in each pseudobulk sample."""
        return np.bincount(self.codes).astype(float)

    @property
    def has_unequal_sizes(self) -> bool:
        """Whether one has over twice the rows of another. Up to that, weights hardly matter."""
        return bool(self.sizes.max() > 2 * self.sizes.min())

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of each pseudobulk sample."""
        return np.unique(self.codes, return_index=True)[1]

    @cached_property
    def per_replicate(self) -> Ints:
        """The number of pseudobulk samples in each replicate."""
        return np.bincount(self.replicates)

    @property
    def n_paired(self) -> int:
        """The number of replicates that have several values of the response."""
        return int((self.per_replicate > 1).sum())

    @property
    def is_within(self) -> bool:
        """Whether to compare within replicates, which leaves the unpaired ones no say."""
        return self.n_paired >= max(2, _LEAST_PAIRED_SHARE * self.per_replicate.size)

    @property
    def blocks(self) -> Ints:
        """Each pseudobulk sample's intercept: its replicate's in a paired design, else just one."""
        return self.replicates if self.is_within else np.zeros(self.count, np.int64)

    def clusters(self, response: Variable) -> Ints | None:
        """Return the clusters for robust standard errors, if the design needs them.

        Where a replicate has many values of a number, its own slope is no sign of a common one.
        """
        is_trend = self.is_within and not response.is_categorical
        return self.replicates if is_trend and self.per_replicate.max() > 2 else None

    def means(self, columns: Floats) -> Floats:
        """Average rows × columns, or one column, within each pseudobulk sample."""
        sums = np.apply_along_axis(lambda column: np.bincount(self.codes, column), 0, columns)
        return (sums.T / self.sizes).T

    def columns(
        self, variable: Variable, as_line: bool = False, is_covariate: bool = False
    ) -> Floats:
        """Return a variable's columns in the model: the shares of its levels, or a curve.

        A number is averaged first. It enters as a line if the pseudobulk samples are few.
        """
        if variable.is_categorical:
            return self.means(indicators(variable))
        means = self.means(variable.values - variable.values.mean())
        # Rounding keeps equal means tied.
        means = np.round(means / (np.abs(variable.values).max() or 1.0), 12)
        as_line = self.has_lines(as_line)
        if as_line or is_covariate:
            return covariate_columns(Variable(variable.name, means), as_line)
        return cubic_in_ranks(means)

    def has_lines(self, are_asked_for: bool) -> bool:
        """Tell whether numbers enter as lines, which they always do among few samples."""
        return are_asked_for or self.count < _FEWEST_FOR_CUBIC

    def covariates(self, design: Design, as_lines: bool = False) -> list[Floats]:
        """Return the `columns` of each of the design's covariates."""
        as_lines = as_lines or design.linear_covariates
        return [self.columns(each, as_lines, is_covariate=True) for each in design.covariates]

    def regression(
        self, tested: Floats, design: Design, also_adjusted: Sequence[Floats] = ()
    ) -> Regression:
        """Return the linear model with the `tested` columns first, and then the covariates.

        Each stratum has its own intercept. So does each replicate, in a paired design.
        """
        blocks = self.blocks
        if design.strata is not None:
            blocks = joint_codes([design.strata.take(self.first_rows)])
        columns = tested
        if adjusted := [*self.covariates(design), *also_adjusted]:
            basis = extend_basis(None, np.hstack(adjusted))
            columns = np.hstack([tested, basis * np.sqrt(self.count)])
        return Regression(columns, blocks)
