"""The test of independence between some features, taken together, and the response."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, joint_codes
from eccf_cli.engine.lowrank import T
from eccf_cli.engine.matrices import KernelMatrices, Shuffled
from eccf_cli.errors import DataError, UsageError
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.joint_features import joint_features, note_limits, ordination
from eccf_cli.methods.common.replicates import check_replicates
from eccf_cli.methods.common.study import describe, open_study
from eccf_cli.methods.options import InferenceOptions, check_choice
from eccf_cli.methods.result import NullDraws, Result
from eccf_cli.stats.conditional import conditional_test
from eccf_cli.stats.inference import Evidence, evaluate, permuted_evidence
from eccf_cli.stats.measures import MEASURES, make_measure
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.problem import Problem
from eccf_cli.stats.responses.survival import within_strata


@dataclass(frozen=True, kw_only=True)
class IndependenceOptions(InferenceOptions):
    measure: tuple[str, ...] = ("ech",)
    given: tuple[str, ...] = ()
    weight: str = "none"
    unbiased: bool = False
    symmetric: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("--weight", self.weight, ("none", "density"))
        for name in self.measure or ("",):
            check_choice("--measure", name, tuple(MEASURES))
        used = {
            "--weight density": self.weight == "density",
            "--unbiased": self.unbiased,
            "--symmetric": self.symmetric,
            "--given": bool(self.given),
            "--covariates": bool(self.covariates),
            "--units": bool(self.units),
            "--replicates": bool(self.replicates),
            f"--null {self.null}": self.null in ("moments", "asymptotic", "bound"),
        }
        for option in ("--weight density", "--unbiased", "--symmetric"):
            if used[option] and "ech" not in self.measure:
                raise UsageError(f"{option} is a form of --measure ech, and needs it.")
        for option, allowed, what_works in _RESTRICTED:
            clash = [other for other in used if used[other] and other not in (option, *allowed)]
            if used[option] and clash:
                raise UsageError(f"{option} has no theory with {clash[0]}. {what_works}")
        for option in ("--weight density", "--unbiased", "--symmetric", "--given"):
            if used[option] and (self.event or self.order) and self.measure != ("cmc",):
                raise UsageError(
                    f"{option} has no theory with --event or --order. To adjust, use --covariates."
                )
        if self.replicates and (self.unbiased or self.weight == "density"):
            raise UsageError(
                "--replicates weights the replicates itself: no --weight or --unbiased."
            )
        if self.unbiased and self.covariates:
            raise UsageError(
                "--unbiased cannot be adjusted for --covariates; --weight density can."
            )
        if self.given and not set(self.measure) <= {"ech", "cmc"}:
            raise UsageError("--given works with --measure ech or cmc. Or use --covariates.")
        if "cmc" in self.measure and not self.given:
            raise UsageError("--measure cmc needs --given. Without it, the measure is mc.")
        if set(self.given) & set(self.response):
            raise UsageError("A column cannot be both the response and --given.")


# An option, the others that it can go with, and what to do instead.
_RESTRICTED = (
    ("--given", (), "It takes permutations and --strata; name covariates in --given itself."),
    ("--symmetric", ("--weight density", "--unbiased"), "It takes permutations and --strata."),
)


def independence(dataset: Dataset, options: IndependenceOptions, journal: Journal) -> Result:
    measures = [_measure(name, options) for name in dict.fromkeys(options.measure)]
    null = options.null_choice
    study, response = open_study(dataset, options, journal, also=options.given)
    design = checked_design(dataset, study, response, options, journal)
    given = tuple(_given(dataset, study, name, journal) for name in options.given)
    features = joint_features(study, options.impute, journal)

    rows, figures = [], None
    for measure in measures:
        problem = Problem(
            within_strata(response, design), replace(measure, given=given), design, options.slices
        )
        check_replicates(problem, journal)
        if design.covariates and not problem.is_testable:
            raise DataError("The covariates leave nothing of the response to test.")
        matrices = problem.measure.matrices(features)
        with journal.progress(f"Testing with {measure.name}", 1) as advance:
            if measure.name == "ech" and given:
                evidence = conditional_test(matrices, problem, given, null, advance)
            elif measure.name == "ech" and options.symmetric:
                evidence = _symmetric(matrices, features, problem, null, advance)
            else:
                evidence = evaluate(matrices, problem, null, advance=advance)
        note_limits(evidence, "this test", journal)
        rows.append(_row(problem, evidence, options))
        if figures is None:
            draws = evidence.null_scores
            label, observed = f"{measure.name} score", float(evidence.score[0])
            drawn = None if draws is None else NullDraws(label, draws, observed)
            figures = partial(ordination, matrices[evidence.best[0]], response, drawn)

    journal.record(
        measure=[measure.name for measure in measures],
        kernel=[measure.kernel_name for measure in measures],
        bandwidth=options.bandwidth,
        given=options.given,
        weight="density" if options.unbiased else options.weight,
        unbiased=options.unbiased,
        symmetric=options.symmetric,
        null=rows[0]["null"],
        permutations=rows[0]["permutations"],
    )
    return Result(pd.DataFrame(rows).astype({"permutations": "Int64"}), figures)


def _measure(name: str, options: IndependenceOptions) -> Measure:
    """In a list of measures, the kernel options go to those that can take the kernel."""
    choices = options.kernel_choices
    kernel = options.kernel or "gaussian"
    takers = [other for other in options.measure if kernel in MEASURES[other].allowed_kernels]
    if takers and name not in takers:
        choices |= {"kernel": None, "bandwidth": None}
        choices |= {"alpha": None} if name != "dcor" else {}
    elif "dcor" in options.measure and name != "dcor" and kernel != "distance":
        choices |= {"alpha": None}
    if name == "ech":
        choices |= {"density": options.weight == "density", "unbiased": options.unbiased}
    return make_measure(name, tuple(MEASURES), **choices, resources=options.resources)


def _given(dataset: Dataset, study: Study, name: str, journal: Journal) -> Variable:
    """A conditioning column. One that is a feature is transformed as the others are."""
    variable = study.variables[name]
    if not dataset.has_column(name) and not variable.is_categorical:
        block = study.features.view.transform.apply(Block.of([name], 0, variable.values[None]))
        variable = block.variable(0)
        if not np.isfinite(variable.values).all():
            raise DataError(f"The --transform makes some values of {name} infinite. Try log1p.")
    if variable.is_constant:
        raise DataError(f"{name} is constant, so there is nothing to condition on in --given.")
    describe(variable, "Given", journal)
    return variable


def _symmetric(
    matrices: Sequence[KernelMatrices],
    features: Sequence[Variable],
    problem: Problem,
    null: NullChoice,
    advance: Callable[[float], None],
) -> Evidence:
    """Both directions added. The p-value is that of the scores' sum, which no unit can change."""
    reverse = replace(problem, observed=tuple(features))
    sides = ((matrices, problem), (problem.measure.matrices(problem.observed), reverse))

    def scores(orders: Ints) -> Floats:
        total = np.zeros((len(matrices), len(orders)))
        for (own, against), moves in zip(sides, (orders, np.argsort(orders, axis=1)), strict=True):
            many = Shuffled(against.weights, moves)
            total += [m.inner_each(many)[0] * problem.n / m.terms(1)[0, T] for m in own]
        return total

    inner = [[(m.inner(against.weights) * m.unit)[0] for m in own] for own, against in sides]
    arrangements = problem.design.arrangements(joint_codes(problem.observed))
    found = permuted_evidence(scores, arrangements, null, advance)
    return replace(found, statistic=np.sum(inner, axis=0)[found.best])


def _row(problem: Problem, evidence: Evidence, options: IndependenceOptions) -> dict[str, Any]:
    row = {
        "measure": problem.measure.name,
        "statistic": evidence.statistic[0],
        "score": evidence.score[0],
        "n": problem.n,
        "p_value": evidence.p_value[0],
        "null": evidence.method,
        "permutations": evidence.draws or None,
    }
    if options.kernel == "adaptive":
        row["best_kernel"] = problem.measure.kernels()[evidence.best[0]].label
    return row
