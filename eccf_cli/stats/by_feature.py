"""Tests in which each feature has a W of its own, so that many can still be computed together.

A feature with missing values is tested as if the study had only the samples that it has. A
categorical feature against a continuous response forms the groups, and so makes W itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.engine.compiled import floats
from eccf_cli.engine.single import stacks
from eccf_cli.engine.weights import Groups, Stack
from eccf_cli.stats.arrangements import log_multinomial
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis


@dataclass(frozen=True)
class WeightsByFeature:
    """For each feature, what replaces a hypothesis's W, covariates and count of permutations."""

    weights: Groups | Stack
    log_arrangements: Floats
    adjusted: AdjustedResponse | None = None
    groups: Groups | None = None  # Those that a categorical feature forms.

    @classmethod
    def of(cls, groups: Groups) -> WeightsByFeature:
        """Build it for plain groups whose sizes differ from feature to feature."""
        return cls(groups, log_multinomial(groups.sizes), groups=groups)


def adjusted_groups(codes: Ints, covariates: CovariateBasis) -> AdjustedResponse:
    """Return the W of groups given covariates, from the residuals of a multinomial fit.

    `codes` has a row for each set of samples, or one row for all. W gets the trace of a
    projection, so that the score is a share of what the covariates leave.
    """
    residuals, sizes = covariates.multinomial_residuals(codes)
    # The largest level adds nothing to the others and the intercept.
    levels = np.argsort(-sizes, axis=1, kind="stable")[:, 1:]
    present = np.broadcast_to(covariates.present, (len(sizes), codes.shape[1]))
    level_indicators = floats(codes[:, None] == levels[:, :, None])
    df = stacks.orthonormalise(level_indicators, floats(present), floats(covariates.basis))
    factor = residuals / np.sqrt(np.maximum(sizes, 1))[:, :, None]
    if sizes.shape[1] == 2:  # Each level's residuals are minus the other's.
        factor = factor[:, :1]
    return AdjustedResponse.of(factor, covariates, trace=df / covariates.n)
