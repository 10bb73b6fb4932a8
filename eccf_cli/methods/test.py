"""The test of independence between some features, taken together, and the response."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, joint_codes
from eccf_cli.engine.basics.lowrank import T
from eccf_cli.engine.matrices import KernelMatrices, Shuffled
from eccf_cli.errors import DataError, UsageError
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.design import checked_design, warn_of_determined
from eccf_cli.methods.common.joint_features import (
    facts,
    joint_features,
    note_limits,
    ordination,
    permutation_null,
)
from eccf_cli.methods.common.replicates import check_replicates
from eccf_cli.methods.common.study import describe, open_study
from eccf_cli.methods.options import InferenceOptions, check_choice
from eccf_cli.methods.result import Description, Result
from eccf_cli.settings import Settings
from eccf_cli.stats.conditional import conditional_test
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence, evaluate, joint_matrices, permuted_evidence
from eccf_cli.stats.measures import MEASURES, make_measure
from eccf_cli.stats.measures.base import Measure
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.testability import confounded_levels, is_testable


@dataclass(frozen=True, kw_only=True)
class IndependenceOptions(InferenceOptions):
    permutes_replicates = True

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
    """Test the features, taken together, against the response under each of the measures."""
    measures = [_measure(name, options) for name in dict.fromkeys(options.measure)]
    null = options.null_choice
    study, response = open_study(dataset, options, journal, also=options.given)
    design = checked_design(dataset, study, response, options, journal)
    given = tuple(_given(dataset, study, name, journal) for name in options.given)
    features = joint_features(study, options.impute, journal)

    rows = []
    first = None
    for measure in measures:
        hypothesis = Hypothesis(
            response, replace(measure, given=given), design, slices=options.slices
        )
        _check_testable(hypothesis, journal)
        matrix, evidence = _test(features, hypothesis, null, options.symmetric, journal)
        rows.append(_row(hypothesis, evidence, options))
        first = first or (matrix, permutation_null(evidence, f"{measure.name} score"))
    _record(measures, rows[0], options, journal)
    table = pd.DataFrame(rows).astype({"permutations": "Int64"})

    def in_words() -> Description:
        assert first is not None
        matrix, beside = first
        lines = [f"{row['measure']} score = {row['score']:.2g}" for row in rows]
        section = ordination(matrix, response, beside, facts(lines, table["p_value"], hypothesis.n))
        finding = _finding(rows[0]["score"], rows[0]["p_value"], prose.response(journal.settings))
        return Description(finding, list(_methods(journal.settings)), [section])

    return Result("test", table, in_words)


def _check_testable(hypothesis: Hypothesis, journal: Journal) -> None:
    check_replicates(hypothesis, journal)
    if hypothesis.design.covariates and not is_testable(hypothesis):
        raise DataError("The covariates leave nothing of the response to test.")
    if lost := confounded_levels(hypothesis):
        levels = hypothesis.levels.levels or ()
        warn_of_determined([levels[k] for k in lost], hypothesis.design, journal)


def _test(
    features: Sequence[Variable],
    hypothesis: Hypothesis,
    null: NullChoice,
    is_symmetric: bool,
    journal: Journal,
) -> tuple[KernelMatrices, Evidence]:
    """Run the test under one measure. Return the best kernel's matrix, and the evidence."""
    measure = hypothesis.measure
    matrices = joint_matrices(features, hypothesis)
    if matrices is None:
        raise DataError("The covariates leave nothing of the features to test.")
    with journal.progress(f"Testing with {measure.name}", 1) as advance:
        if measure.name == "ech" and measure.given:
            evidence = conditional_test(matrices, hypothesis, measure.given, null, advance)
        elif measure.name == "ech" and is_symmetric:
            evidence = _symmetric(matrices, features, hypothesis, null, advance)
        else:
            evidence = evaluate(matrices, hypothesis, null, advance=advance)
    note_limits(evidence, "this test", journal)
    return matrices[evidence.best[0]], evidence


def _record(
    measures: Sequence[Measure], row: dict[str, Any], options: IndependenceOptions, journal: Journal
) -> None:
    journal.record(
        measure=[measure.name for measure in measures],
        kernel=[measure.kernel_name for measure in measures],
        bandwidth=options.bandwidth,
        given=options.given,
        weight="density" if options.unbiased else options.weight,
        unbiased=options.unbiased,
        symmetric=options.symmetric,
        null=row["null"],
        permutations=row["permutations"],
    )


def _finding(score: float, p_value: float, response: str) -> str:
    if np.isnan(p_value):
        return f"The features' dependence on {response} scores {score:.3g}."
    verdict = "depend" if p_value <= 0.05 else "show no clear dependence"
    return f"The features, taken together, {verdict} on {response}{prose.p_value(p_value)}."


def _methods(settings: Settings) -> Iterator[str]:
    response = prose.response(settings)
    yield from prose.preparation(settings)
    given = f", given {', '.join(settings['given'])}," if settings["given"] else ""
    measure = prose.measure(settings)
    yield f"Independence of the features and {response}{given} was tested by {measure}."
    if settings["weight"] == "density":
        estimator = ", in its unbiased form" if settings["unbiased"] else ""
        yield f"The criterion was weighted by the response's density{estimator}."
    if settings["symmetric"]:
        yield "Its two directions were added."
    yield from prose.design(settings)
    yield from prose.p_values(settings)


def _measure(name: str, options: IndependenceOptions) -> Measure:
    """Build one of the listed measures. The kernel options go to those that can take the kernel."""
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
    """Return a conditioning column. One that is a feature is transformed as the others are."""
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
    hypothesis: Hypothesis,
    null: NullChoice,
    advance: Callable[[float], None],
) -> Evidence:
    """Add both directions. The p-value is that of the scores' sum, which no unit can change."""
    reverse = replace(hypothesis, observed=tuple(features))
    sides = ((matrices, hypothesis), (hypothesis.measure.matrices(hypothesis.observed), reverse))

    def scores(orders: Ints) -> Floats:
        total = np.zeros((len(matrices), len(orders)))
        for (kernels, against), moves in zip(
            sides, (orders, np.argsort(orders, axis=1)), strict=True
        ):
            many = Shuffled(against.weights, moves)
            total += [m.inner_each(many)[0] * hypothesis.n / m.terms(1)[0, T] for m in kernels]
        return total

    inner = [
        [(m.inner(against.weights) * m.unit)[0] for m in kernels] for kernels, against in sides
    ]
    arrangements = hypothesis.design.arrangements(joint_codes(hypothesis.observed))
    evidence = permuted_evidence(scores, arrangements, null, advance)
    return replace(evidence, statistic=np.sum(inner, axis=0)[evidence.best])


def _row(
    hypothesis: Hypothesis, evidence: Evidence, options: IndependenceOptions
) -> dict[str, Any]:
    row = {
        "measure": hypothesis.measure.name,
        "statistic": evidence.statistic[0],
        "score": evidence.score[0],
        "n": hypothesis.n,
        "p_value": evidence.p_value[0],
        "null": evidence.method,
        "permutations": evidence.draws or None,
    }
    if options.kernel == "adaptive":
        row["best_kernel"] = hypothesis.measure.kernels()[evidence.best[0]].label
    return row
