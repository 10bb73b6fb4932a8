"""A screen from top to bottom: plan the hypotheses, score each block, adjust, and describe."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.proportions import levels_as_features
from eccf_cli.data.study import Study
from eccf_cli.data.variables import MOST_LEVELS, Variable, crossed
from eccf_cli.engine.weights import Factor
from eccf_cli.journal import Journal
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.design import checked_design
from eccf_cli.methods.common.feature_test import FeatureResults, apply_test
from eccf_cli.methods.common.outcomes import pooled
from eccf_cli.methods.common.study import open_study
from eccf_cli.methods.result import Description, Result
from eccf_cli.methods.scoring.routes import count_routes
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.methods.screen import figures, summary
from eccf_cli.methods.screen.missingness import warn_about_missingness
from eccf_cli.methods.screen.options import ScreenOptions
from eccf_cli.methods.screen.patterns import name_patterns
from eccf_cli.methods.screen.plan import Origin, ScreenPlan, plan_screen
from eccf_cli.methods.screen.ranking import adjust, rank, result_of
from eccf_cli.methods.screen.screened import OFTEN_EMPTY, Outline, Screened
from eccf_cli.methods.screen.sets import score_sets
from eccf_cli.runtime.chunks import BLOCK_CELLS
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.measures import SCREEN_MEASURES, make_measure
from eccf_cli.stats.nulls.base import WAYS
from eccf_cli.stats.replicate_model import replicate_models
from eccf_cli.stats.responses.survival import SurvivalTimes
from eccf_cli.stats.testability import is_testable

COLUMNS = (
    "rank", "feature", "score", "adjusted", "n", "p_value", "q_value", "direction", "selected",
    "status",
)  # fmt: skip

_BYTES_PER_RESULT = 200
_MANY_LEVELS = 20
_MOST_LEVELS_WITH_REFERENCE = 20_000


def screen(dataset: Dataset, options: ScreenOptions, journal: Journal) -> Result:
    """Test each feature against the response, and rank them."""
    return finish(*score(dataset, options, journal), journal)


def score(dataset: Dataset, options: ScreenOptions, journal: Journal) -> tuple[Screened, Origin]:
    """Run the steps that take each feature alone. A shard stops after these."""
    if options.proportions:
        dataset = levels_as_features(dataset, options.proportions, journal)
    study, whole = _open(dataset, options, journal)
    plan = plan_screen(study, whole, options, journal)
    shard = options.shard or (1, 1)
    _announce(plan, options, journal)
    if options.sets is None:
        results = _score_features(study, plan, shard)
    else:
        results = score_sets(study, options.sets, plan, options.impute, shard, journal)
    screened = Screened.of(results, _outline(plan, options))
    origin = Origin(study, plan, dataset.table.iloc[study.rows])
    _record_how(screened.scores, options, journal)
    if options.shard:
        name_patterns(screened, origin, _may_be_selected(screened))
    return screened, origin


def finish(screened: Screened, origin: Origin | None, journal: Journal) -> Result:
    """Run the steps that need every feature. Merged shards start here, and have no `origin`."""
    adjust(screened, journal)
    ranking = rank(screened, journal)
    summary.summarise(screened, ranking, journal)
    warn_about_missingness(screened, origin, journal)
    name_patterns(screened, origin, ranking.selected)

    def describe() -> Description:
        sized = figures.with_effects(screened, origin)
        settings = journal.settings
        # A screen selects features that are lower in a level too.
        is_higher = sized.scores.effects["shift"] > 0 if sized.outline.has_fold_changes else True
        return Description(
            summary.finding(screened, ranking, prose.response(settings)),
            list(summary.methods(settings)),
            figures.sections(sized, ranking, origin, ranking.selected & is_higher),
            result_of(sized, ranking, COLUMNS, sized.outline.effects).table,
        )

    return result_of(screened, ranking, COLUMNS, screened.outline.effects, describe)


def _open(dataset: Dataset, options: ScreenOptions, journal: Journal) -> tuple[Study, Hypothesis]:
    serial = options.resources.serial
    measure = make_measure(
        options.measure, SCREEN_MEASURES, **options.kernel_choices, resources=serial
    )
    study, response = open_study(
        dataset,
        replace(options, min_detected=None) if options.each else options,  # it counts by subset
        journal,
        each=options.each,
        is_biology=options.direction is not None and options.reference is None,
        as_levels=options.response if options.names_levels else (),
        most_levels=MOST_LEVELS if options.reference is None else _MOST_LEVELS_WITH_REFERENCE,
    )
    if len(response) > 1 and options.kind == "screen":
        journal.note(
            f"This is one joint test of {', '.join(x.name for x in response)}. For a test of each, "
            "pass --each-response."
        )
    if options.estimates and len(response) == 1:
        journal.note(f"An estimate is {_unit_of_estimates(response[0])}.")
    if options.pool:
        response = (pooled(crossed(response), options.pool, journal),)
    design = checked_design(dataset, study, response, options, journal)
    is_single = options.sets is None
    return study, Hypothesis(
        response, measure, design, slices=options.slices, serves_many=is_single
    )


def _unit_of_estimates(response: Variable) -> str:
    if isinstance(response, SurvivalTimes):
        return "the log hazard ratio for each SD of the feature"
    if response.is_categorical and not response.is_ordered:
        return "the feature's log₂ fold change"
    return (
        f"the feature's change for each SD of {response.name}. For a variant, --each-response "
        "gives the reverse: the change for each allele"
    )


def _announce(plan: ScreenPlan, options: ScreenOptions, journal: Journal) -> None:
    measure = plan.whole.measure
    hypotheses = plan.hypotheses
    nulls = [plan.scoring.null.for_hypothesis(each) for each in hypotheses]
    kinds = Counter(null.name for null in nulls)
    ways = Counter(null.summary(each) for null, each in zip(nulls, hypotheses, strict=True))
    joined = " and linear kernels" if "replicates" in kinds and not options.kernel else " kernel"
    if len(ways) > 1:  # exact tests differ in how many arrangements they count
        ways = Counter(
            re.sub(r"[\d,]+ arrangements", "arrangements", way) for way in ways.elements()
        )
    journal.note(f"Measure {measure.name}, {measure.kernel_name}{joined}, {prose.each(ways)}.")
    if (
        options.reference is not None
        and options.bandwidth is None
        and len(hypotheses) >= _MANY_LEVELS
        and plan.whole.design.is_plain
        and measure.kernel_name == "gaussian"
    ):
        journal.note("With this many levels, --bandwidth reference is several times as fast.")
    if options.replicates:
        layouts = (replicate_models(each)[0].pseudobulk.is_within for each in hypotheses)
        journal.record(layouts=dict(Counter("within" if x else "between" for x in layouts)))
    journal.record(
        measure=measure.name,
        kernel=measure.kernel_name,
        bandwidth=options.bandwidth,
        alpha=measure.alpha,
        scale=measure.scaled,
        null=nulls[0].recorded_as or nulls[0].name,
        null_in_full=nulls[0].name,
        nulls=dict(kinds),
        permutations=plan.scoring.null.permutations if "permutation" in kinds else None,
        min_detected=options.min_detected,
        sets=None if options.sets is None else len(options.sets),
        one_vs_rest=options.one_vs_rest,
        reference=options.reference,
        each=options.each,
        missing=options.missing,
        share_variance=options.share_variance,
        direction=options.direction,
    )


def _score_features(study: Study, plan: ScreenPlan, shard: tuple[int, int]) -> FeatureResults:
    _prepare_weights(plan)
    features = study.features
    n_tests = (features.source.n_features or 0) * len(plan.hypotheses) / shard[1]
    reserved = n_tests * _BYTES_PER_RESULT
    if isinstance(weights := plan.hypotheses[0].weights, Factor):
        reserved += 3 * weights.columns.nbytes
    # Hypotheses that each take a few of the samples need larger blocks to be worth a call.
    cells = BLOCK_CELLS * min(6, features.n_samples // max(each.n for each in plan.hypotheses))
    return apply_test(
        plan,
        features,
        "Screening",
        often_empty=OFTEN_EMPTY,
        shard=shard,
        reserved=reserved,
        cells=cells,
        takes_calls=plan.is_scan,
    )


def _prepare_weights(plan: ScreenPlan) -> None:
    """Build each W once here, and not once on each thread or worker."""
    families = (family.hypotheses for family in plan.families if family.reference is None)
    for each in filter(is_testable, chain.from_iterable(families)):
        _ = each.weights.terms if plan.scoring.null.for_hypothesis(each).order else each.weights


def _record_how(scores: Scores, options: ScreenOptions, journal: Journal) -> None:
    """Record how many p-values were obtained in each way, and how many tests took each route."""
    ways = np.bincount(scores.how[~np.isnan(scores.p_value)]).tolist()
    journal.record(p_values={way: count for way, count in zip(WAYS, ways, strict=False) if count})
    if options.sets is None:
        journal.record(routes=count_routes(scores))


def _outline(plan: ScreenPlan, options: ScreenOptions) -> Outline:
    floors = [plan.scoring.null.for_hypothesis(each).smallest_p(each) for each in plan.hypotheses]
    by_p = options.kernel == "adaptive" or (options.replicates and options.null != "none")
    names_pairs = options.one_vs_rest and (options.effects or options.estimates)
    labels = {
        "subset": options.each,
        "level": options.compares_levels,
        "reference": options.reference is not None or names_pairs,
    }
    descriptions = {"best_kernel": options.kernel == "adaptive", "pattern": options.explain}
    return Outline(
        kind=options.kind,
        comparisons=plan.comparisons,
        floors=[floor for floor, _ in floors],
        limited_by=floors[0][1],
        n_samples=plan.whole.n,
        rank_by=options.rank_by or ("p" if by_p else None),
        top=options.top,
        fdr=options.fdr,
        logged=options.logged,
        direction=options.direction,
        of_sets=options.sets is not None,
        has_covariates=bool(plan.whole.design.covariates),
        has_design=not plan.whole.design.is_plain,
        labels=[name for name, is_shown in labels.items() if is_shown],
        descriptions=[name for name, is_shown in descriptions.items() if is_shown],
        effects=plan.effect_names,
    )


def _may_be_selected(screened: Screened) -> Bools:
    """Tell which entries of a shard could be selected once all shards are ranked."""
    scores = screened.scores
    outline = screened.outline
    if outline.fdr is not None:
        return scores.p_value <= (1 if scores.variances else outline.fdr)
    keys = (pd.DataFrame(key.T) for key in (-scores.score, -scores.adjusted, scores.p_value))
    return np.any(
        [(outline.top or outline.n_samples) >= key.rank(method="min").T for key in keys], 0
    )
