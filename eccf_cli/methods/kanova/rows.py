"""The rows of an ANOVA table, for a model on kernel matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eccf_cli.arrays import TINY
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.methods.kanova.replicates import TermTest, test_term
from eccf_cli.stats.anova import AnovaModel, residual_sum_of_squares, sum_of_squares
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence, evaluate
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.nulls.replicates import with_linear_kernel
from eccf_cli.stats.testability import is_testable

Row = dict[str, Any]  # by column


@dataclass(frozen=True)
class AnovaFit:
    """A model on kernel matrices. The sums come from `shown`, and the p-values from `tested`."""

    model: AnovaModel
    shown: KernelMatrices
    tested: Sequence[KernelMatrices]
    measure: Ech
    # Under covariates: the matrices once those are removed from the values.
    adjusted: Sequence[KernelMatrices] | None = None

    @cached_property
    def _total(self) -> float:
        return residual_sum_of_squares(self.shown, self.model.design.basis)

    @cached_property
    def _residual(self) -> float:
        return residual_sum_of_squares(self.shown, self.model.basis)

    def _row(self, source: str, df: int, sum_sq: float) -> Row:
        total = self._total
        unit = self.shown.unit[0]
        return {
            "source": source,
            "df": df,
            "sum_sq": sum_sq * unit,
            "mean_sq": sum_sq * unit / df if df else np.nan,
            "r2": sum_sq / total if total else np.nan,
        }

    def closing_rows(self) -> list[Row]:
        model = self.model
        design = self.model.design
        total = self._row("Total", model.n - design.rank, self._total)
        residual = self._row("Residual", model.residual_df, self._residual)
        return [residual, total | {"mean_sq": np.nan}]

    def _given_the_rest(self, index: int) -> Hypothesis:
        """Return the term as a response, with the terms that it is adjusted for as covariates."""
        model = self.model
        rest = (term.as_variable() for term in model.reduced_terms(index))
        design = replace(model.design, covariates=(*model.design.covariates, *rest))
        return Hypothesis((model.terms[index].as_variable(),), self.measure, design)

    def term_row(
        self, index: int, null: NullChoice, advance: Callable[[float], None]
    ) -> tuple[Row, Evidence | None]:
        """Return a term's row and its evidence, whose scores are F. A redundant term has none."""
        model = self.model
        nested = self.model.nested_models(index)
        between = sum_of_squares(self.shown, nested.added)
        row = self._row(model.terms[index].name, nested.df, between)
        if not nested.df:
            return row, None
        if model.is_one_way:  # the test of `eccf test`, with its O(n) engines
            hypothesis = Hypothesis(model.terms[0].variables, self.measure, model.design)
            evidence = evaluate(self.tested, hypothesis, null, advance=advance)
            scale = model.residual_df / nested.df
        elif (
            self.adjusted
            and len(model.terms[index].variables) == 1
            and is_testable(hypothesis := self._given_the_rest(index))
        ):
            evidence = evaluate(self.adjusted, hypothesis, null, advance=advance)
            scale = model.residual_df / nested.df
        else:
            evidence = nested.test(self.adjusted or self.tested, null, advance)
            scale = 1.0
        within = np.float64(self._residual) / model.residual_df
        with np.errstate(divide="ignore", invalid="ignore"):
            row["F"] = between / nested.df / within
            row["smallest_p"] = evidence.smallest_p
            drawn = evidence.null_scores
            evidence = replace(
                evidence,
                score=scale * evidence.score / np.maximum(1 - evidence.score, 0),
                null_scores=None if drawn is None else scale * drawn / np.maximum(1 - drawn, TINY),
            )
        row["p_value"] = evidence.p_value[0]
        row["best_kernel"] = self.measure.kernels()[evidence.best[0]].label
        return row, evidence


class ReplicatesFit(AnovaFit):
    """A term is tested against what is left at its own level: between replicates, or within."""

    @cached_property
    def _tests(self) -> dict[int, TermTest]:
        return {}

    @cached_property
    def _kernels(self) -> list[KernelMatrices]:
        return with_linear_kernel(list(self.tested), self.measure.kernel)

    def term_row(
        self, index: int, null: NullChoice, advance: Callable[[float], None]
    ) -> tuple[Row, Evidence | None]:
        test = test_term(self.model, index, self.shown, self._kernels, null)
        row = self._row(self.model.terms[index].name, test.model.df * test.columns, test.sum_sq)
        advance(1)
        if not test.model.is_testable:
            return row, None
        self._tests[index] = test
        best = test.best if test.best < len(self.tested) else 0
        p_value = np.array([test.p_value])
        label = self.measure.kernels()[best].label
        ratio = np.array([test.ratio])
        method = "none" if null.method == "none" else "replicates"
        evidence = Evidence(
            statistic=ratio,
            score=ratio,
            adjusted=ratio,
            p_value=p_value,
            best=np.array([best]),
            method=method,
            draws=test.draws,
            least_p=test.least_p,
        )
        row |= {"F": test.ratio, "p_value": p_value[0], "smallest_p": test.least_p}
        return row | {"best_kernel": label}, evidence

    def closing_rows(self) -> list[Row]:
        """Return a row for each error.

        The last, which is that of the lowest level, is `Residual`.
        """
        assert self.model.design.replicates is not None
        errors = {test.error: test for test in self._tests.values()}
        tests = sorted(errors.values(), key=lambda test: len(test.error))
        names = [
            f"Residual ({':'.join((self.model.design.replicates.name, *x.error))})" for x in tests
        ]
        rows = [
            self._row(name, test.model.residual_df * test.columns, test.residual)
            for name, test in zip([*names[:-1], "Residual"], tests, strict=True)
        ]
        return [*rows, super().closing_rows()[-1]]
