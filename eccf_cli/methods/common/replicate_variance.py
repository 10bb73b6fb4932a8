"""A first pass over all the features, for the variance between replicates of unequal sizes.

Every shard makes the whole pass, whatever `-x` chooses, so that a feature's p-value is the same.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import all_numbers, group_sums
from eccf_cli.engine.single.replicates import ReplicateLayout
from eccf_cli.stats.hypothesis import Comparison, Hypothesis
from eccf_cli.stats.regression import Regression
from eccf_cli.stats.replicate_model import replicate_models
from eccf_cli.stats.replicate_variance import VarianceTrend


def variance_trends(
    features: Features, hypotheses: Sequence[Hypothesis]
) -> dict[Comparison, VarianceTrend]:
    """Return the trend of each hypothesis that needs one, and has enough features for it."""
    layouts = {}
    for hypothesis in hypotheses:
        if hypothesis.design.replicates is not None:
            model = replicate_models(hypothesis)[0]
            if model.is_testable and model.has_unequal_means:
                layouts[hypothesis.comparison] = hypothesis.rows, model.layout
    if not layouts or features.source.holds_variants:
        return {}
    estimate = partial(_estimates, list(layouts.values()))
    by_block = all_numbers(features).map(estimate, "Weighing the replicates", reports=False)
    trends = (VarianceTrend.of(*np.hstack(parts)) for parts in zip(*by_block, strict=True))
    return {key: trend for key, trend in zip(layouts, trends, strict=False) if trend}


def _estimates(
    layouts: Sequence[tuple[Ints | None, ReplicateLayout]], block: Block
) -> list[Floats]:
    if len(layouts) > 1:
        block = block.by_sample()
    return [
        _means_and_ratios(block if rows is None else block.on_samples(rows), layout)
        for rows, layout in layouts
    ]


def _means_and_ratios(block: Block, layout: ReplicateLayout) -> Floats:
    """Return two rows: the complete features' means, and their moment estimates of the ratio."""
    sizes = layout.sizes
    sums = group_sums(block, layout.rows.codes)
    sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
    values = block.values
    squares = np.asarray((values.power(2) if block.is_sparse else values**2).sum(axis=1)).ravel()
    within = (squares - sums**2 @ (1 / sizes)) / layout.rows.within_df
    is_usable = within > 1e-10 * squares / sizes.sum()  # Not so if a value is missing.
    sums, within = sums[is_usable], within[is_usable]
    residuals = Regression(layout.columns.T, layout.blocks).least_squares(sums / sizes)[1]
    excess = (residuals**2).sum(axis=1) / within - layout.final_shares @ (1 / sizes)
    return np.array([sums.sum(axis=1) / sizes.sum(), excess / layout.final_shares.sum()])
