"""Kernel ANOVA: how much of the samples' spread in the kernel's space each term explains."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from eccf_cli.arrays import Ints
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.selection import split_names
from eccf_cli.data.study import Study
from eccf_cli.data.variables import Variable, crossed, joint_codes, sliced
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.errors import DataError, UsageError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.joint_features import (
    joint_features,
    note_limits,
    permutation_null,
)
from eccf_cli.methods.common.replicates import check_replicates
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.kanova.description import describe
from eccf_cli.methods.kanova.geometry import FeatureSpace, Space, given_distances, metric_space
from eccf_cli.methods.kanova.rows import AnovaFit, ReplicatesFit, Row
from eccf_cli.methods.options import InferenceOptions, check_choice
from eccf_cli.methods.result import Result
from eccf_cli.stats.anova import AnovaModel, Term, distances_to_centroids
from eccf_cli.stats.covariates import CovariateBasis, least_squares_residuals
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.inference import Evidence
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.metrics import check_metric
from eccf_cli.stats.multiple import benjamini_hochberg
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.testability import FEWEST_SAMPLES

COLUMNS = ["source", "df", "sum_sq", "mean_sq", "F", "r2", "p_value", "q_value"]

_MOST_PAIRS = 5000


@dataclass(frozen=True, kw_only=True)
class KanovaOptions(InferenceOptions):
    permutes_replicates = True

    by: str = "terms"
    pairwise: bool = False
    dispersion: bool = False
    residuals: bool = False
    align: bool = False
    metric: str | None = None
    distances: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.event or self.order:
            raise UsageError(
                "kanova splits variation among groups, so it takes no --event or --order. "
                "`eccf test` takes both."
            )
        check_choice("--by", self.by, ("terms", "margin"))
        on_features = self.features or self.exclude or self.impute or self.scale or self.metric
        if self.distances and (on_features or self.transform != "none" or self.match_depth):
            raise UsageError(
                "--distances takes the matrix as it is, so -x, --exclude, --metric, --transform, "
                "--match-depth, --scale and --impute do not apply. Choose samples with --where."
            )
        if self.residuals and (self.distances or self.metric_name != "euclidean"):
            raise UsageError(
                "--residuals needs features and the Euclidean metric. Try --dispersion."
            )
        if self.align and (self.dispersion or not any(":" in term for term in self.response)):
            raise UsageError("--align is for an interaction such as A:B, and not for --dispersion.")
        if self.dispersion and self.kernel == "adaptive":
            raise UsageError("--dispersion measures spread under one --kernel, so not adaptive.")

    @property
    def takes_order(self) -> bool:
        return False

    @property
    def metric_name(self) -> str:
        return check_metric(self.metric or "euclidean")


def kanova(dataset: Dataset, options: KanovaOptions, journal: Journal) -> Result:
    """Split the samples' variation in the kernel's space among the terms, and test each."""
    measure = Ech(**options.kernel_choices, resources=options.resources)
    null = options.null_choice
    study, model = _open_model(dataset, options, journal)
    space = _space(dataset, study, model, measure, options, journal)
    matrix, fit = _fit_everyone(model, space, options.dispersion, journal)

    rows, tested = _test_terms(fit, space, null, options, journal)
    rows += fit.closing_rows()
    columns = [*COLUMNS, "best_kernel"] if options.kernel == "adaptive" else [*COLUMNS]
    if options.pairwise:
        rows += _pairwise_rows(model, space, options, journal)
    if options.pairwise and len(model.terms) > 1:
        columns.append("term")
    _record(model, measure, tested[0][1], options, journal)

    table = pd.DataFrame(rows).reindex(columns=columns).astype({"df": "Int64"})
    term, evidence = min(
        tested, key=lambda each: np.nan_to_num(each[1].p_value[0])
    )  # the strongest
    null_panel = permutation_null(evidence, f"F of {term.name}")
    term_rows = table[: len(model.terms)]
    in_words = partial(
        describe, term_rows, model, matrix, term.variables[:1], null_panel, journal.settings
    )
    return Result("kanova", table, in_words)


def _fit_everyone(
    model: AnovaModel, space: Space, dispersion: bool, journal: Journal
) -> tuple[KernelMatrices, AnovaFit]:
    """Return the first kernel's matrix and the fit, on all the samples."""
    everyone = np.arange(model.n)
    matrices = space.matrices(everyone)
    if not matrices:
        raise DataError("The samples are all the same, so there is nothing to test.")
    fit = _fit(model, matrices, space, everyone, dispersion, journal)
    if fit is None:
        raise DataError(
            "The samples are all equally far from their centres, so there is nothing to test."
        )
    return matrices[0], fit


def _test_terms(
    fit: AnovaFit, space: Space, null: NullChoice, options: KanovaOptions, journal: Journal
) -> tuple[list[Row], list[tuple[Term, Evidence]]]:
    """Return each term's row, and the terms that have a test, with their evidence."""
    rows = []
    tested = []
    with journal.progress("Testing terms", len(fit.model.terms)) as advance:
        for index, term in enumerate(fit.model.terms):
            row, evidence = fit.term_row(index, null, advance)
            can_align = len(term.variables) > 1 and space.measure.kernel != "linear"
            if can_align and options.align:
                row, evidence = _aligned(fit, index, space, null)
            elif (
                can_align
                and not options.dispersion
                and _is_significant(row)
                and not _is_significant(_aligned(fit, index, space, null)[0])
            ):
                journal.warn(
                    f"{term.name} is significant only before alignment. Under this kernel, "
                    "effects that merely add up make an interaction too. To ask whether one "
                    "effect depends on the other, pass --align."
                )
            rows.append(row)
            if evidence is None:
                journal.warn(
                    f"{term.name} adds nothing to the other terms, or leaves no residual, so it "
                    "has no test."
                )
            else:
                note_limits(evidence, term.name, journal)
                tested.append((term, evidence))
    if not tested:
        raise DataError("Each term repeats the others, so none can be tested. Leave one out.")
    return rows, tested


def _is_significant(row: Row) -> bool:
    return bool(row.get("p_value", 1) <= 0.05)


def _record(
    model: AnovaModel, measure: Ech, evidence: Evidence, options: KanovaOptions, journal: Journal
) -> None:
    journal.note(_method_note(measure, evidence, options))
    journal.record(
        measure="ech",
        kernel=measure.kernel_name,
        bandwidth=options.bandwidth,
        metric="given" if options.distances else options.metric_name,
        terms=[term.name for term in model.terms],
        by=options.by,
        align=options.align,
        pairwise=options.pairwise,
        dispersion=options.dispersion,
        residuals=options.residuals,
        null=evidence.method,
        permutations=evidence.draws or None,
    )


def _open_model(
    dataset: Dataset, options: KanovaOptions, journal: Journal
) -> tuple[Study, AnovaModel]:
    formulas = [
        split_names(text, dataset.column_names, ":") for text in dict.fromkeys(options.response)
    ]
    names = [name for formula in formulas for name in formula]
    as_levels = () if options.slices else names
    study, response = open_study(dataset, options, journal, response=names, as_levels=as_levels)
    if options.slices:
        response = tuple(sliced(variable, options.slices) for variable in response)
    by_name = {variable.name: variable for variable in response}
    terms = tuple(Term(tuple(by_name[name] for name in formula)) for formula in formulas)
    # The design must suit each term: `group:time` varies within a subject though `group` does not.
    moving = [
        crossed(term.variables)
        if term.is_categorical
        else Variable(term.name, joint_codes(term.variables).astype(float))
        for term in terms
    ]
    model = AnovaModel(
        terms, checked_design(dataset, study, moving, options, journal), options.by == "margin"
    )
    for term in terms if options.replicates else ():
        if len(term.variables) == 1 or len(terms) == 1:
            check_replicates(Hypothesis(term.variables, Ech(options.kernel), model.design), journal)
    if model.residual_df < 1:
        raise DataError(
            f"The terms use all the degrees of freedom of {model.n} samples, and leave no "
            "residual. Drop an interaction or merge levels."
        )
    if options.dispersion and not all(term.is_categorical for term in terms):
        raise UsageError("--dispersion compares groups, so the terms cannot be --continuous.")
    return study, model


def _space(
    dataset: Dataset,
    study: Study,
    model: AnovaModel,
    measure: Ech,
    options: KanovaOptions,
    journal: Journal,
) -> Space:
    if options.distances:
        return given_distances(dataset, study, measure)
    if options.metric_name != "euclidean":
        return metric_space(study, options.metric_name, options.impute, measure, journal)
    features = joint_features(study, options.impute, journal)
    if options.residuals:
        labels = [variable.name for variable in features if variable.is_categorical]
        if labels:
            raise DataError(f"--residuals needs continuous features, unlike {examples(labels)}.")
        values = np.array([variable.values for variable in features])
        residuals = least_squares_residuals(values, CovariateBasis.of(model.basis))
        features = [replace(v, values=x) for v, x in zip(features, residuals, strict=True)]
    return FeatureSpace(features, measure)


def _aligned(
    fit: AnovaFit, index: int, space: Space, null: NullChoice
) -> tuple[Row, Evidence | None]:
    """Return an interaction's row once the effects that it contains are removed from the values."""
    model = fit.model
    matrices = space.matrices(np.arange(model.n), model.lower_effects(index))
    if matrices is None:
        return {"source": model.terms[index].name, "df": model.nested_models(index).df}, None
    return type(fit)(model, matrices[0], matrices, fit.measure).term_row(
        index, null, lambda _: None
    )


def _fit(
    model: AnovaModel,
    matrices: list[KernelMatrices],
    space: Space,
    rows: Ints,
    dispersion: bool,
    journal: Journal,
) -> AnovaFit | None:
    kind = AnovaFit if model.design.replicates is None else ReplicatesFit
    measure = space.measure
    basis = model.design.basis
    if not dispersion:
        # The linear kernel keeps no remainder of covariates, and replicates have their own model.
        is_plain = basis is None or measure.kernel == "linear" or kind is ReplicatesFit
        adjusted = None if is_plain else space.matrices(rows, basis, every=False)
        return kind(model, matrices[0], matrices, measure, adjusted)
    codes = joint_codes(model.variables)
    distances = distances_to_centroids(matrices[0], codes)
    sizes = np.bincount(codes)[codes]
    if np.ptp(distances) <= 1e-9 * distances.max():
        return None
    if np.ptp(sizes):
        journal.note(
            "A small group lies nearer to its own centre, so the p-values use distances "
            "multiplied by √(size/(size − 1)). The sums and F use the plain distances."
        )
    linear = Ech("linear", resources=measure.resources)
    corrected = distances * np.sqrt(sizes / np.maximum(sizes - 1, 1))
    shown, tested = (linear.matrices([Variable("", z)]) for z in (distances, corrected))
    return kind(model, shown[0], tested, linear)


def _pairwise_rows(
    model: AnovaModel, space: Space, options: KanovaOptions, journal: Journal
) -> list[Row]:
    """Return the term's row in an analysis of each two of its levels alone, bandwidth and all."""
    pairs = list(itertools.islice(_pairs(model), _MOST_PAIRS + 1))
    if not pairs:
        raise UsageError("--pairwise compares the levels of a term, and no term has levels.")
    if len(pairs) > _MOST_PAIRS:
        raise DataError(f"--pairwise is limited to {_MOST_PAIRS:,} pairs. Keep fewer with --where.")
    rows = []
    with journal.progress("Testing pairs", len(pairs)) as advance:
        for index, name, samples in pairs:
            terms = tuple(term.take(samples) for term in model.terms)
            pair = replace(model, terms=terms, design=model.design.take(samples))
            enough = samples.size >= (FEWEST_SAMPLES if options.null == "moments" else 3)
            matrices = space.matrices(samples) if enough and pair.residual_df > 0 else None
            fit = matrices and _fit(pair, matrices, space, samples, options.dispersion, journal)
            row = fit.term_row(index, options.null_choice, advance)[0] if fit else {}
            rows.append(row | {"source": name, "term": model.terms[index].name})
    untested = [row["source"] for row in rows if "p_value" not in row]
    if untested:
        journal.warn(f"Too few samples, or too little variation, to test {examples(untested)}.")
    best = benjamini_hochberg(np.array([row.get("smallest_p", np.nan) for row in rows]))
    if stuck := [row["source"] for row, q in zip(rows, best, strict=True) if q > 0.05]:
        journal.warn(
            f"{counted(len(stuck), 'pair')} of levels ({examples(stuck)}) cannot reach q ≤ 0.05, "
            "whatever the data: the samples or the --permutations are too few."
        )
    q_values = benjamini_hochberg(np.array([row.get("p_value", np.nan) for row in rows]))
    return [row | {"q_value": q} for row, q in zip(rows, q_values, strict=True)]


def _pairs(model: AnovaModel) -> Iterator[tuple[int, str, Ints]]:
    """Give the pairs of each main effect's levels, or of the cells of a lone interaction."""
    for index, term in enumerate(model.terms):
        if term.is_categorical and (len(term.variables) == 1 or len(model.terms) == 1):
            groups = crossed(term.variables)
            for (a, first), (b, second) in itertools.combinations(
                enumerate(groups.levels or ()), 2
            ):
                yield index, f"{first} vs {second}", np.flatnonzero(np.isin(groups.codes, (a, b)))


def _method_note(measure: Ech, evidence: Evidence, options: KanovaOptions) -> str:
    how = {
        "exact": f"exact p-values from all {evidence.draws:,} arrangements",
        "permutation": f"p-values from {evidence.draws:,} permutations",
        "replicates": "each term tested between or within replicates"
        + f", by {evidence.draws:,} permutations of them" * bool(evidence.draws),
        "none": "no p-values",
    }.get(evidence.method, f"p-values by --null {evidence.method}")
    note = f"Kernel ANOVA, {measure.kernel_name} kernel, {how}."
    if options.kernel == "adaptive":
        note += " The sums and F are the Gaussian kernel's."
    if options.kernel is None and (options.metric or options.distances):
        note += " For PERMANOVA, pass --kernel linear."
    return note
