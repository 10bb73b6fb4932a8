"""Many responses in one run: open them, test each pair as a screen would, and adjust over all."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eccf_cli.data import depth_checks
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.depth import DepthDesign
from eccf_cli.data.proportions import levels_as_features
from eccf_cli.data.scale import scale_of
from eccf_cli.data.study import Roles, Study, prepare
from eccf_cli.data.variables import MOST_LEVELS, Variable
from eccf_cli.errors import DataError, UsageError, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.replicate_variance import variance_trends
from eccf_cli.methods.common.replicates import why_untestable
from eccf_cli.methods.pairs import responses as many
from eccf_cli.methods.pairs.bounds import Bounds
from eccf_cli.methods.pairs.found import BYTES_PER_ROW, WRITE_FEWER, Found
from eccf_cli.methods.pairs.plan import NO_PLACES, PairPlan
from eccf_cli.methods.pairs.responses import Responses
from eccf_cli.methods.pairs.table import PairOutline, finish
from eccf_cli.methods.pairs.windows import Places
from eccf_cli.methods.result import Result
from eccf_cli.methods.scoring.job import Scoring
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.runtime.chunks import FIT_CELLS
from eccf_cli.stats.design import Design
from eccf_cli.stats.measures import SCREEN_MEASURES, make_measure
from eccf_cli.stats.response_models import residuals_on
from eccf_cli.stats.testability import FEWEST_SAMPLES, confounded_levels, is_testable

_MOST_ROWS = 1e9
_FEWEST_PAIRS_FOR_BOUNDS = 1e6
_FEWEST_SAMPLES_FOR_BOUNDS = 100
_MOST_CHECKED = 200  # Responses, for their relation to the depth.


def screen_pairs(
    dataset: Dataset, second: Dataset | None, options: ScreenOptions, journal: Journal
) -> Result:
    """Test every feature against every response, which are `-y`'s or the `second` matrix's."""
    found, outline, origin = test_pairs(dataset, second, options, journal)
    return finish(found, outline, origin, journal)


def test_pairs(
    dataset: Dataset, second: Dataset | None, options: ScreenOptions, journal: Journal
) -> tuple[Found, PairOutline, tuple[Study, PairPlan]]:
    """Run the steps that take each feature alone. A shard stops after these."""
    study, responses, design = _open(dataset, second, options, journal)
    plan, statuses = _plan(study, responses, design, options, journal)
    _check_size(study, plan, options)
    _warn_of_depth(study, plan, journal)
    plan = _with_bounds(study, plan, options, journal)
    cells = FIT_CELLS if plan.bounds else FIT_CELLS // 8
    parts = study.features.map(plan, "Testing", shard=options.shard or (1, 1), cells=cells)
    nothing = Block.of([], 0, np.empty((0, len(study.samples))))
    found = Found.joined(itertools.chain([plan(nothing)], parts), options.resources)
    outline = PairOutline(
        responses=responses.about.names.tolist(),
        statuses=statuses,
        fdr=options.fdr or 0.05,
        write_below=options.write_below,
        window=options.window,
        has_best_kernel=options.kernel == "adaptive",
        is_bounded=plan.bounds is not None,
    )
    return found, outline, (study, plan)


def _open(
    dataset: Dataset, second: Dataset | None, options: ScreenOptions, journal: Journal
) -> tuple[Study, Responses, Design]:
    """Keep the samples that have the design's columns. Each response then keeps its own."""
    if options.proportions:
        dataset = levels_as_features(dataset, options.proportions, journal)
    groups = [*options.replicates, *options.strata, *options.units]
    options = replace(options, covariates=many.expanded(options.covariates, dataset))
    names: Sequence[str] = ()
    if second is None:
        names = many.expanded(options.response, dataset, [*groups, *options.covariates])
    else:
        dataset = many.on_shared_samples(dataset, second, journal)
        if dataset.source.holds_variants and options.window is not None:
            dataset = replace(dataset, joined=None)  # Variants have their places already.
    study = prepare(
        dataset,
        replace(options, min_detected=None),  # It counts among each response's samples.
        [*options.covariates, *groups],
        options.resources,
        journal,
        as_levels=groups,
        no_features=names,
        roles=Roles(
            replicates=options.replicates or options.units,
            adjusted=[*options.covariates, *options.strata],
        ),
    )
    if second is None:
        responses = many.of_columns(dataset, study, names, options, journal)
    else:
        responses = many.of_matrix(second, study, options, journal)
    return study, responses, checked_design(dataset, study, (), options, journal)


def _plan(
    study: Study, responses: Responses, design: Design, options: ScreenOptions, journal: Journal
) -> tuple[PairPlan, list[str]]:
    """Return the plan, and for each response the reason why it has no test, or empty text."""
    measure = make_measure(
        options.measure,
        SCREEN_MEASURES,
        **options.kernel_choices,
        resources=options.resources.serial,
    )
    scoring = Scoring(
        options.null_choice,
        finds_directions=True,
        includes_missing=options.missing == "include",
        tests_missingness=False,
    )
    if (options.effects or options.estimates) and any(
        x.is_categorical for x in responses.variables
    ):
        scoring = replace(scoring, scale=scale_of(study.features, options.logged, journal))
    places = Places.of(responses.about) if options.window is not None else None
    if options.window is not None and places is None:
        raise DataError(NO_PLACES.format("response"))
    plan = PairPlan(
        responses=responses,
        testable=np.arange(len(responses)),
        measure=measure,
        design=design,
        scoring=scoring,
        transform=study.features.view.transform,
        slices=options.slices,
        min_detected=options.min_detected,
        write_below=options.write_below,
        has_effects=options.effects,
        has_estimates=options.estimates,
        are_variants=study.features.source.holds_variants,
        places=places,
        window=options.window or 0,
    )
    statuses = [_why_untestable(plan, number) for number in range(len(responses))]
    testable = np.flatnonzero([not status for status in statuses])
    if design.replicates is not None:
        trends = variance_trends(study.features, [plan.hypothesis(k) for k in testable.tolist()])
        scoring = replace(scoring, null=replace(scoring.null, variance_trends=trends))
    if options.estimates:
        journal.note(
            "For a variant and a number, an estimate is the number's change for each allele. "
            "Otherwise it is the feature's log₂ fold change, or its slope for each SD of the "
            "response."
        )
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        responses=len(responses),
        window=options.window,
        write_below=options.write_below,
        fdr=options.fdr,
        seed=options.seed,
    )
    return replace(plan, testable=testable, scoring=scoring), statuses


def _why_untestable(plan: PairPlan, number: int) -> str:
    variable = plan.responses.variables[number]
    known = variable.values[~np.isnan(variable.values)]
    if plan.places is not None and not plan.places.is_known[number]:
        return "it has no place"
    if known.size < max(FEWEST_SAMPLES, plan.design.rank + 3):
        return "it has too few samples"
    if not np.ptp(known):
        return "it does not vary"
    if variable.is_categorical and (count := np.unique(known).size) > min(
        MOST_LEVELS, known.size - 1
    ):
        return "each sample has its own level" if count == known.size else "it has too many levels"
    if plan.design.is_plain or (
        plan.design.basis is not None
        and known.size == variable.values.size
        and _is_ordinary(variable, plan.design)
    ):
        return ""
    hypothesis = plan.hypothesis(number)
    if hypothesis.design.replicates is not None and why_untestable(hypothesis):
        return "it has too few replicates"
    return (
        ""
        if is_testable(hypothesis) and not confounded_levels(hypothesis)
        else "the design leaves nothing of it"
    )


def _is_ordinary(variable: Variable, design: Design) -> bool:
    """Tell, without preparing its test, that it is a number which the covariates leave much of."""
    if variable.is_categorical or design.is_restricted or design.replicates or design.basis is None:
        return False
    return bool(residuals_on(design.basis, variable.values).std() > 1e-3 * variable.values.std())


def _check_size(study: Study, plan: PairPlan, options: ScreenOptions) -> None:
    """Refuse at once a table that is plainly too long. `Found.joined` watches the others."""
    features = study.features
    if options.window is not None or features.view.include or not features.source.n_features:
        return
    shards = options.shard[1] if options.shard else 1
    rows = plan.testable.size * features.source.n_features * (options.write_below or 1)
    if rows > _MOST_ROWS:
        raise UsageError(f"This would write about {rows:.2g} rows. {WRITE_FEWER}")
    options.resources.require(
        BYTES_PER_ROW * rows / shards, "The table of these pairs", WRITE_FEWER
    )


def _warn_of_depth(study: Study, plan: PairPlan, journal: Journal) -> None:
    """Name the responses of which a screen would warn that the depth follows them."""
    if study.survey is None or plan.testable.size > _MOST_CHECKED:
        return
    features = study.features
    linked = []
    for number in plan.testable.tolist():
        hypothesis = plan.hypothesis(number)
        rows = hypothesis.study_rows
        profile = study.survey.on_samples(rows).main.profile
        design = hypothesis.design
        replicates = tuple(filter(None, [design.replicates or design.units]))
        layout = DepthDesign(hypothesis.observed, (), replicates, design.covariates)
        inner = Journal()
        depth_checks.of_normalised(
            profile, features.decide(profile), profile.totals, layout, features.source, inner
        )
        linked += [hypothesis.observed[0].name] * bool(inner.warnings)
    if linked:
        journal.warn(
            f"Sequencing depth goes with {examples(linked, 8)}, which gives false hits. Screen "
            f"{'it' if len(linked) == 1 else 'each of those'} alone, with --match-depth."
        )


def _with_bounds(
    study: Study, plan: PairPlan, options: ScreenOptions, journal: Journal
) -> PairPlan:
    """Return the plan with a quick approximation of each pair's statistic, if that saves time.

    It does in a large scan of variants under `--write-below`. A pair whose p-value is clearly above
    that limit then skips the full test.
    """
    source = study.features.source
    design = plan.design
    is_wanted = options.write_below is not None and not options.summary and options.window is None
    is_large = (source.n_features or 0) * plan.testable.size >= _FEWEST_PAIRS_FOR_BOUNDS
    has_calls = source.holds_variants or "*" in options.categorical
    is_usual = (
        plan.measure.name == "ech"
        and plan.measure.kernel_name in ("gaussian", "linear")
        and plan.scoring.null.resolve(design, None).name in ("counted", "moments")
        and not (options.slices or plan.scoring.includes_missing)
        and len(study.samples) >= _FEWEST_SAMPLES_FOR_BOUNDS
    )
    if not (is_wanted and is_large and has_calls and is_usual):
        return plan
    variables = plan.responses.variables
    adjusted = {each.name for each in design.covariates}
    numbers = [
        k
        for k in plan.testable.tolist()
        if not (
            variables[k].is_categorical
            or np.isnan(variables[k].values).any()
            or variables[k].name in adjusted
        )
    ]
    if not numbers:
        return plan
    with journal.progress("Preparing the responses", None):
        values = np.array([variables[k].values for k in numbers])
        bounds = Bounds.of(values, plan.hypothesis(numbers[0]), options.write_below or 1)
    return replace(plan, bounds=bounds, bounded=np.array(numbers))
