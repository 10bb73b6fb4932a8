"""Sums of squares of a kernel matrix under a linear model, and their p-values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from eccf_cli.stats.covariates import Covariates, weighted
from eccf_cli.stats.design import Design, extend_basis
from eccf_cli.stats.inference import Evidence, permuted_evidence
from eccf_cli.stats.multiple import cauchy_combination
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.nulls.moments import Curves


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
        return Term(tuple(variable.take(rows) for variable in self.variables))

    def contains(self, other: Term) -> bool:
        return {v.name for v in other.variables} <= {v.name for v in self.variables}

    def as_variable(self) -> Variable:
        """Its cells; or the product of its numbers, which leaves out their slopes by level."""
        numbers = [v.values - v.values.mean() for v in self.variables if not v.is_categorical]
        return Variable(self.name, np.prod(numbers, axis=0)) if numbers else crossed(self.variables)

    def columns(self) -> Floats:
        labels = [v for v in self.variables if v.is_categorical]
        slopes = [coordinates(v, scale=True) for v in self.variables if not v.is_categorical]
        return reduce(np.multiply, slopes + ([indicators(crossed(labels))] if labels else []))


@dataclass(frozen=True, eq=False)
class Model:
    """With `marginal`, a term is adjusted for every other but the interactions that contain it."""

    terms: tuple[Term, ...]
    design: Design
    marginal: bool = False

    @property
    def n(self) -> int:
        return self.terms[0].variables[0].values.size

    @property
    def variables(self) -> list[Variable]:
        return list({v.name: v for term in self.terms for v in term.variables}.values())

    @property
    def is_one_way(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].is_categorical and self.design.basis is None

    def _span(self, terms: Sequence[Term], covariates: bool = True) -> Floats:
        basis = self.design.basis if covariates else None
        basis = np.empty((self.n, 0)) if basis is None else basis
        for term in terms:
            basis = np.hstack([basis, extend_basis(basis, term.columns())])
        return basis

    @cached_property
    def basis(self) -> Floats:
        """Centred, orthonormal columns for the covariates and all the terms."""
        return self._span(self.terms)

    @property
    def residual_df(self) -> int:
        return self.n - 1 - self.basis.shape[1]

    def reduced_terms(self, index: int) -> Sequence[Term]:
        others = [term for term in self.terms if not term.contains(self.terms[index])]
        return others if self.marginal else self.terms[:index]

    def lower_effects(self, index: int) -> Floats:
        """Columns for the covariates, and for every effect that an interaction contains."""
        variables = self.terms[index].variables
        return self._span(
            [Term(part) for part in combinations(variables, len(variables) - 1)]
            + [Term((v,)) for v in variables]
        )

    def contrast(self, index: int) -> Contrast:
        term, before = self.terms[index], self.reduced_terms(index)
        reduced = self._span(before)
        term_basis = extend_basis(self._span(before, covariates=False), term.columns())
        return Contrast(self, reduced, extend_basis(reduced, term_basis), term_basis)


def sum_of_squares(matrix: KernelMatrices, columns: Floats) -> float:
    """tr(K̃·P), for the projection P on orthonormal columns."""
    return float(matrix.inner(Factor.of(columns))[0]) if columns.shape[1] else 0.0


def residual_sum(matrix: KernelMatrices, basis: Floats | None) -> float:
    total = float(matrix.terms(1)[0, T])
    left = total - (0.0 if basis is None else sum_of_squares(matrix, basis))
    return left if abs(left) > 1e-10 * total else 0.0


@dataclass(frozen=True, eq=False)
class Contrast:
    """The columns that a term has `added` to a `reduced` model. `term_basis` has no covariates."""

    model: Model
    reduced: Floats
    added: Floats
    term_basis: Floats

    @property
    def df(self) -> int:
        return self.added.shape[1]

    @cached_property
    def others(self) -> Floats:
        """The rest of the whole model."""
        return extend_basis(self.added, self.model.basis)

    def test(
        self, matrices: Sequence[KernelMatrices], null: NullChoice, advance: Callable[[float], None]
    ) -> Evidence:
        """Its scores are F/(1 + F), which stays finite and has the order of F."""
        design = self.model.design
        fixed = design.covariates if design.units is None else ()
        arrangements = design.arrangements(joint_codes([*self.model.variables, *fixed]))
        method = null.resolve(design, arrangements).name
        if method in ("asymptotic", "bound"):
            raise UsageError(
                f"--null {method} is known only for one categorical term without --covariates. "
                "Use --null permutation or moments."
            )
        shares = self._freedman_lane if design.units is None else self._moving_units
        left = np.array([residual_sum(matrix, self.reduced) for matrix in matrices])

        def scores(orders: Ints) -> Floats:
            return np.array([shares(*pair, orders) for pair in zip(matrices, left, strict=True)])

        curves = self._curves(matrices) if method == "moments" else None
        if curves is None or curves.are_lost.all():
            return permuted_evidence(
                scores, arrangements, null, advance, self.model.basis.size // 2
            )
        each = curves.tails()
        return replace(
            permuted_evidence(scores, arrangements, replace(null, method="none"), advance),
            p_value=np.maximum(cauchy_combination(each), np.exp(-arrangements.log_count)),
            best=each.argmin(axis=0),
            method=method,
        )

    def _curves(self, matrices: Sequence[KernelMatrices]) -> Curves:
        weights, others = Factor.of(self.added), None
        if self.others.size:
            others = weighted(Covariates.of(self.others), np.ones((1, self.model.n)))
        return Curves.fit(
            np.array([matrix.inner(weights) for matrix in matrices]),
            np.array([matrix.terms(3, others) for matrix in matrices]),
            weights.terms,
            np.array([float(self.model.n)]),
            1 + self.others.shape[1],
        )

    def _freedman_lane(self, matrix: KernelMatrices, left: float, orders: Ints) -> Floats:
        """Shuffling R·K̃·R against the model is shuffling the model's columns, then applying R."""

        def sums(columns: Floats) -> Floats:
            if not columns.size:
                return np.zeros(len(orders))
            many = [Factor.of(columns[order]).project(self.reduced) for order in orders]
            return matrix.inner_each(many)[0]

        between = sums(self.added)
        within = left - between - sums(self.others)
        return _share(between / self.df, within / self.model.residual_df, left)

    def _moving_units(self, matrix: KernelMatrices, left: float, orders: Ints) -> Floats:
        """Units differ in size, so their residuals cannot trade places. The term moves instead."""
        later = extend_basis(self.reduced, self.others)
        added = [extend_basis(self.reduced, self.term_basis[order]) for order in orders]
        rest = [extend_basis(np.hstack([self.reduced, columns]), later) for columns in added]

        def sums(many: list[Floats]) -> tuple[Floats, Ints]:
            padded = [columns if columns.size else np.zeros((self.model.n, 1)) for columns in many]
            ranks = np.array([columns.shape[1] for columns in many])
            if not ranks.any():
                return np.zeros(len(many)), ranks
            return matrix.inner_each([Factor.of(columns) for columns in padded])[0], ranks

        (between, df), (other, other_df) = sums(added), sums(rest)
        residual_df = self.model.n - 1 - self.reduced.shape[1] - df - other_df
        within = (left - between - other) / np.maximum(residual_df, 1)
        return _share(between / np.maximum(df, 1), within, left)


def _share(between: Floats, within: Floats, left: float) -> Floats:
    both = np.abs(between) + np.maximum(within, 0)
    return between / np.where((both > 0) & (left > 0), both, np.inf)


def distances_to_centroids(matrix: KernelMatrices, codes: Ints) -> Floats:
    """From each sample to the mean of its group, in the kernel's space (Anderson 2006)."""
    sizes, n = Groups.of(codes).sizes[0], codes.size
    columns = (codes[:, None] == np.arange(sizes.size)) - sizes / n
    to_group = matrix.times(columns)[0][codes, np.arange(n)] / sizes[codes]
    squares = matrix.diagonals()[0] - 2 * to_group + (np.bincount(codes, to_group) / sizes)[codes]
    squares[np.abs(squares) < 1e-10 * matrix.terms(1)[0, T] / n] = 0.0
    # A distance that is not Euclidean can make a square negative.
    return np.sqrt(np.abs(squares) * matrix.unit[0])
