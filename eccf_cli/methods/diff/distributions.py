"""The other half of `diff`: the Gaussian test on the rows, which sees what means do not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import sample_totals
from eccf_cli.data.study import Study
from eccf_cli.data.thinning import Thinning
from eccf_cli.methods.common.feature_test import apply_test
from eccf_cli.methods.common.replicate_variance import variance_trends
from eccf_cli.methods.common.replicates import why_untestable
from eccf_cli.methods.contrasts.values import logged_on_depths
from eccf_cli.methods.scoring.job import Family, Scoring
from eccf_cli.methods.screen.plan import ScreenPlan, Subset
from eccf_cli.stats.hypothesis import Comparison, Hypothesis
from eccf_cli.stats.nulls.base import NullChoice
from eccf_cli.stats.testability import is_testable

FEWEST_ROWS = 10  # in a level


def is_worth_testing(hypothesis: Hypothesis) -> bool:
    """Tell whether there are enough rows for a distribution to say more than its mean."""
    rows = hypothesis.level_sizes.min() if hypothesis.is_categorical else hypothesis.n / 2
    has_replicates = hypothesis.design.replicates is not None
    return (
        rows >= FEWEST_ROWS
        and is_testable(hypothesis)
        and not (has_replicates and why_untestable(hypothesis))
    )


def matched(
    study: Study, kind: str, totals: Floats, factors: Floats, seed: int
) -> tuple[Features, float]:
    """Thin and normalise by total × TMM factor. Return the features and the share kept."""
    thinning = Thinning.of(
        {kind: totals * factors}, study.features.layout, study.samples, seed, None
    )
    features = replace(study.features, view=replace(study.features.view, thinning=thinning))
    left = sample_totals(features, None)[kind]
    return logged_on_depths(
        features, kind, np.maximum(left, 1) * factors
    ), left.sum() / totals.sum()


def p_values(
    features: Features, hypotheses: Sequence[Hypothesis], positions: Ints, wanted: Ints, seed: int
) -> Floats:
    """Return hypotheses × the features at `positions`, of which only the `wanted` are tested."""
    null = NullChoice(permutations=9999, seed=seed, fallback="counted", stops_early=True)
    # Two contrasts can have the same levels, so each is told apart by its place.
    hypotheses = [replace(x, comparison=Comparison(str(k))) for k, x in enumerate(hypotheses)]
    null = replace(null, variance_trends=variance_trends(features, hypotheses))
    subsets = [Subset(None, [Family.of(hypothesis) for hypothesis in hypotheses])]
    plan = ScreenPlan(hypotheses[0], subsets, Scoring(null, tests_missingness=False))
    chosen = replace(features, view=replace(features.view, only=partial(_is_among, wanted)))
    results = apply_test(plan, chosen, "Testing distributions", reports=False)
    values = np.full((len(hypotheses), positions.size), np.nan)
    values[:, np.searchsorted(positions, results.features.positions)] = results.columns["p_value"]
    return values


def _is_among(positions: Ints, block: Block) -> Bools:
    return np.isin(block.positions, positions)
