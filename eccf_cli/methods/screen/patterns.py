"""The words that `--explain` gives to the hits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import survey
from eccf_cli.data.scale import Scale
from eccf_cli.data.transforms import LOG_BASES
from eccf_cli.data.values import is_sparse
from eccf_cli.journal import Journal
from eccf_cli.methods.screen.plan import Origin
from eccf_cli.methods.screen.screened import Screened
from eccf_cli.stats.covariates import CovariateBasis, regress_out
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.responses import response_of


def name_patterns(screened: Screened, origin: Origin | None, wanted: Bools) -> None:
    """Enter the word for each of the `wanted` tests."""
    if origin is None or "pattern" not in screened.outline.descriptions:
        return
    columns = np.flatnonzero(wanted.any(axis=0) & ~screened.features.categorical)
    positions = screened.features.positions[columns]
    block = origin.study.features.at(positions)
    counts = _as_counts(origin.study.features, positions) if columns.size else None
    for k, row in zip(*np.nonzero(wanted[:, columns]), strict=True):
        hypothesis = origin.plan.hypotheses[k]
        rows = hypothesis.study_rows
        x = block.variable(row).values[rows]
        if (is_missing := np.isnan(x)).any():
            hypothesis = hypothesis.take(np.flatnonzero(~is_missing))
        word = None
        if counts is not None:
            own = counts(row)[rows[~is_missing]]
            word = hypothesis.observed_kind.pattern_of_counts(own, hypothesis.design.basis)
        screened.scores.pattern[k, columns[row]] = word or _pattern(x[~is_missing], hypothesis)


def _pattern(x: Floats, hypothesis: Hypothesis) -> str | None:
    kind = hypothesis.observed_kind
    design = hypothesis.design
    if design.basis is not None and kind.can_take_kernel:
        kind = response_of(kind.residual_variables(CovariateBasis.of(design.basis)))
    return kind.pattern(regress_out(x[None], design)[0])


def _as_counts(features: Features, positions: Ints) -> Callable[[int], Floats] | None:
    """Return what gives each of these features as normalised counts, if the file has such values.

    Sparse values that were normalised or logged elsewhere were counts too.
    """
    transform = features.view.transform.name
    raw = replace(features, view=features.view.untransformed(), journal=Journal())
    profile = survey(raw, "none").main.profile
    values = raw.decide(profile)
    if not (values.are_counts or is_sparse(profile)) or profile.negatives:
        return None
    if transform in ("lognorm", "logcpm", "tmm"):
        block, scale = features.at(positions), Scale(LOG_BASES[transform])
    else:
        block, scale = raw.at(positions), Scale(values.base)
    is_by_total = values.are_counts and transform in ("clr", "proportion")
    depths = np.maximum(profile.totals, 1) if is_by_total else 1
    return lambda row: scale.unlogged(block.variable(row).values) / depths
