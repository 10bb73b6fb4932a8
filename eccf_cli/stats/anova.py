"""Kernel ANOVA: the sums of squares of a kernel matrix under a linear model, and their p-values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from eccf_cli.arrays import Floats, Ints, Rows
from eccf_cli.data.variables import Variable, coordinates, crossed, indicators, joint_codes
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.engine.weights import Factor, Groups
from eccf_cli.errors import UsageError
from eccf_cli.stats.columns import extend_basis
from eccf_cli.stats.covariates import CovariateBasis, weighted_projection
from eccf_cli.stats.design import Design
from eccf_cli.stats.inference import Evidence, permuted_evidence
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import Advance, NullChoice
from eccf_cli.stats.nulls.pearson import NullMoments


@dataclass(frozen=True, eq=False)
class Term:
    """A main effect, or the interaction of several variables."""

    variables: tuple[Variable, ...]

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def is_categorical(self) -> bool:
        return all(variable.is_categorical for variable in self.variables)

    def take(self, rows: Rows) -> Term:
        """Return the term on a subset of the samples."""
        return Term(tuple(variable.take(rows) for variable in self.variables))

    def contains(self, other: Term) -> bool:
        """Tell whether this term has every variable of the other, as A:B has those of A."""
        return {v.name for v in other.variables} <= {v.name for v in self.variables}

    def as_variable(self) -> Variable:
        """Return the term as one variable: its crossed levels, or the product of its numbers.

        A term that has both gives the product, which leaves out the slopes by level.
        """
        numbers = [v.values - v.values.mean() for v in self.variables if not v.is_categorical]
        return Variable(self.name, np.prod(numbers, axis=0)) if numbers else crossed(self.variables)

    def columns(self) -> Floats:
        """Return samples × the term's columns of the design matrix."""
        factors = [v for v in self.variables if v.is_categorical]
        parts = [coordinates(v, scale=True) for v in self.variables if not v.is_categorical]
        if factors:
            parts.append(indicators(crossed(factors)))
        return reduce(np.multiply, parts)


@dataclass(frozen=True, eq=False)
class AnovaModel:
    """The terms of an ANOVA table, under a design.

    Sums of squares are sequential (type I). With `marginal` they are of type II: a term is
    adjusted for every other, except the interactions that contain it.
    """

    terms: tuple[Term, ...]
    design: Design
    marginal: bool = False

    @property
    def n(self) -> int:
        return self.terms[0].variables[0].values.size

    @property
    def variables(self) -> list[Variable]:
        """Each variable that a term uses, once."""
        return list({v.name: v for term in self.terms for v in term.variables}.values())

    @property
    def is_one_way(self) -> bool:
        """Whether it has one categorical term and no covariates."""
        return len(self.terms) == 1 and self.terms[0].is_categorical and self.design.basis is None

    def _basis_of(self, terms: Sequence[Term], with_covariates: bool = True) -> Floats:
        """Return centred, orthonormal columns that span these terms."""
        basis: Floats = np.empty((self.n, 0))
        if with_covariates and self.design.basis is not None:
            basis = self.design.basis
        for term in terms:
            basis = np.hstack([basis, extend_basis(basis, term.columns())])
        return basis

    @cached_property
    def basis(self) -> Floats:
        """Centred, orthonormal columns for the covariates and all the terms."""
        return self._basis_of(self.terms)

    @property
    def residual_df(self) -> int:
        return self.n - 1 - self.basis.shape[1]

    def reduced_terms(self, index: int) -> Sequence[Term]:
        """Return the terms for which the term at `index` is adjusted."""
        if self.marginal:
            return [term for term in self.terms if not term.contains(self.terms[index])]
        return self.terms[:index]

    def lower_effects(self, index: int) -> Floats:
        """Return a basis for the covariates, and for the effects that an interaction contains."""
        variables = self.terms[index].variables
        one_order_lower = [Term(part) for part in combinations(variables, len(variables) - 1)]
        main_effects = [Term((variable,)) for variable in variables]
        return self._basis_of(one_order_lower + main_effects)

    def nested_models(self, index: int) -> NestedModels:
        """Return the models with and without the term at `index`, whose difference tests it."""
        adjusted_for = self.reduced_terms(index)
        reduced = self._basis_of(adjusted_for)
        unadjusted = self._basis_of(adjusted_for, with_covariates=False)
        term_basis = extend_basis(unadjusted, self.terms[index].columns())
        return NestedModels(self, reduced, extend_basis(reduced, term_basis), term_basis)


def sum_of_squares(matrix: KernelMatrices, columns: Floats) -> float:
    """Return the sum of squares tr(K̃P) that orthonormal columns with hat matrix P explain."""
    return float(matrix.inner(Factor.of(columns))[0]) if columns.shape[1] else 0.0


def residual_sum_of_squares(matrix: KernelMatrices, basis: Floats | None) -> float:
    """Return the total tr K̃, less what the basis explains. What is only rounding error is 0."""
    total = float(matrix.terms(1)[0, T])
    residual = total if basis is None else total - sum_of_squares(matrix, basis)
    return residual if abs(residual) > 1e-10 * total else 0.0


@dataclass(frozen=True, eq=False)
class NestedModels:
    """A reduced model, and the columns that one term adds to it. All are orthonormal bases."""

    model: AnovaModel
    reduced: Floats
    added: Floats
    term_basis: Floats  # The term's columns before the covariates are projected out.

    @property
    def df(self) -> int:
        """The term's degrees of freedom."""
        return self.added.shape[1]

    @cached_property
    def others(self) -> Floats:
        """A basis for the rest of the whole model, orthogonal to the term's columns."""
        return extend_basis(self.added, self.model.basis)

    def test(
        self, matrices: Sequence[KernelMatrices], null: NullChoice, advance: Advance
    ) -> Evidence:
        """Test the term under each kernel's matrix. The score is F/(1 + F), which stays finite."""
        design = self.model.design
        fixed = design.covariates if design.units is None else ()
        arrangements = design.arrangements(joint_codes([*self.model.variables, *fixed]))
        method = null.resolve(design, arrangements).name
        if method in ("asymptotic", "bound"):
            raise UsageError(
                f"--null {method} is known only for one categorical term without --covariates. "
                "Use --null permutation or moments."
            )
        permute = self._permute_residuals if design.units is None else self._permute_units
        totals = [residual_sum_of_squares(matrix, self.reduced) for matrix in matrices]

        def scores(orders: Ints) -> Floats:
            return np.array([permute(*pair, orders) for pair in zip(matrices, totals, strict=True)])

        moments = self._null_moments(matrices) if method == "moments" else None
        if moments is None or moments.lost_to_rounding.all():
            cells_per_order = self.model.basis.size // 2
            return permuted_evidence(scores, arrangements, null, advance, cells_per_order)
        by_kernel = moments.p_values()
        return replace(
            permuted_evidence(scores, arrangements, replace(null, method="none"), advance),
            p_value=np.maximum(cauchy_combination(by_kernel), np.exp(-arrangements.log_count)),
            best=by_kernel.argmin(axis=0),
            method=method,
        )

    def _null_moments(self, matrices: Sequence[KernelMatrices]) -> NullMoments:
        """Return the permutation moments of the term's sum of squares, given the other columns."""
        weights = Factor.of(self.added)
        projection = None
        if self.others.size:
            equal_weights = np.ones((1, self.model.n))
            projection = weighted_projection(CovariateBasis.of(self.others), equal_weights)
        return NullMoments.of(
            inner=np.array([matrix.inner(weights) for matrix in matrices]),
            kernel_terms=np.array([matrix.terms(3, projection) for matrix in matrices]),
            weight_terms=weights.terms,
            n=np.array([float(self.model.n)]),
            covariate_df=1 + self.others.shape[1],
        )

    def _permute_residuals(self, matrix: KernelMatrices, total: float, orders: Ints) -> Floats:
        """Return F/(1 + F) with the reduced model's residuals permuted (Freedman and Lane 1983).

        That equals permuting the model's columns and then projecting the reduced model out.
        `total` is the reduced model's residual sum of squares.
        """

        def sums_of_squares(columns: Floats) -> Floats:
            if not columns.size:
                return np.zeros(len(orders))
            permuted = [Factor.of(columns[order]).project(self.reduced) for order in orders]
            return matrix.inner_each(permuted)[0]

        between = sums_of_squares(self.added)
        within = total - between - sums_of_squares(self.others)
        return _bounded_f(between / self.df, within / self.model.residual_df, total)

    def _permute_units(self, matrix: KernelMatrices, total: float, orders: Ints) -> Floats:
        """Return F/(1 + F) with the term's values permuted among whole units.

        Units differ in size, so their residuals cannot be exchanged.
        """
        later = extend_basis(self.reduced, self.others)
        added = [extend_basis(self.reduced, self.term_basis[order]) for order in orders]
        rest = [extend_basis(np.hstack([self.reduced, columns]), later) for columns in added]

        def sums_of_squares_and_df(bases: list[Floats]) -> tuple[Floats, Ints]:
            df = np.array([basis.shape[1] for basis in bases])
            if not df.any():
                return np.zeros(len(bases)), df
            padded = [basis if basis.size else np.zeros((self.model.n, 1)) for basis in bases]
            return matrix.inner_each([Factor.of(basis) for basis in padded])[0], df

        between, df = sums_of_squares_and_df(added)
        other, other_df = sums_of_squares_and_df(rest)
        residual_df = self.model.n - 1 - self.reduced.shape[1] - df - other_df
        within = (total - between - other) / np.maximum(residual_df, 1)
        return _bounded_f(between / np.maximum(df, 1), within, total)


def _bounded_f(between: Floats, within: Floats, total: float) -> Floats:
    """Return F/(1 + F) from the two mean squares, and 0 where there is nothing to explain."""
    both = np.abs(between) + np.maximum(within, 0)
    return between / np.where((both > 0) & (total > 0), both, np.inf)


def distances_to_centroids(matrix: KernelMatrices, codes: Ints) -> Floats:
    """Return each sample's distance to its group's mean in the kernel's space (Anderson 2006)."""
    n = codes.size
    sizes = Groups.of(codes).sizes[0]
    centred_indicators = (codes[:, None] == np.arange(sizes.size)) - sizes / n
    to_group = matrix.times(centred_indicators)[0][codes, np.arange(n)] / sizes[codes]
    squares = matrix.diagonals()[0] - 2 * to_group + (np.bincount(codes, to_group) / sizes)[codes]
    squares[np.abs(squares) < 1e-10 * matrix.terms(1)[0, T] / n] = 0.0
    # A distance that is not Euclidean can make a square negative.
    return np.sqrt(np.abs(squares) * matrix.unit[0])
