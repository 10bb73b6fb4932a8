"""The study design: what is adjusted for, and which samples are exchangeable."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Ints, Rows
from eccf_cli.data.variables import Variable
from eccf_cli.stats.arrangements import Arrangements
from eccf_cli.stats.columns import covariate_columns, extend_basis


@dataclass(frozen=True, eq=False)
class Design:
    """The columns about the samples that shape a test, apart from the response."""

    covariates: tuple[Variable, ...] = ()
    _: KW_ONLY
    strata: Variable | None = None  # Permutations stay within these.
    units: Variable | None = None  # Permutations move these whole.
    replicates: Variable | None = None  # These are the independent observations, as donors are.
    linear_covariates: bool = False  # Whether a numeric covariate is a line, and not a curve.

    def take(self, rows: Rows) -> Design:
        """Return the design of a subset of the samples."""
        return replace(
            self,
            covariates=tuple(covariate.take(rows) for covariate in self.covariates),
            strata=self.strata and self.strata.take(rows),
            units=self.units and self.units.take(rows),
            replicates=self.replicates and self.replicates.take(rows),
        )

    @property
    def is_restricted(self) -> bool:
        """Whether strata or units restrict the permutations."""
        return self.strata is not None or self.units is not None

    @property
    def is_plain(self) -> bool:
        """Whether the samples are independent and nothing is adjusted for."""
        return not (self.covariates or self.is_restricted or self.replicates)

    def arrangements(self, labels: Ints) -> Arrangements:
        """Return the distinct permutations of these labels that the design allows."""
        strata = None if self.strata is None else self.strata.codes
        units = None if self.units is None else self.units.codes
        return Arrangements(labels, strata, units)

    @cached_property
    def basis(self) -> Floats | None:
        """Centred, orthonormal columns that span the covariates, or None if they span nothing."""
        if not self.covariates:
            return None
        columns = [covariate_columns(each, self.linear_covariates) for each in self.covariates]
        basis = extend_basis(None, np.hstack(columns))
        return basis if basis.shape[1] else None

    @property
    def rank(self) -> int:
        """The degrees of freedom that the covariates and the intercept take."""
        return 1 if self.basis is None else 1 + self.basis.shape[1]
