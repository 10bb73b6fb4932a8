"""A screen before it is ranked. This is what a shard holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Floats, Ints, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.names import names_at
from eccf_cli.methods.common.feature_test import FeatureResults
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.plots.genome import loci_of
from eccf_cli.stats.hypothesis import Comparison

# These take no memory where nothing fills them.
OFTEN_EMPTY = ("missingness_p_value", "direction", "best_kernel", "effects.af_in", "effects.af_out")


@dataclass(frozen=True, kw_only=True)
class Outline:
    """What ranking needs to know besides the scores."""

    kind: str  # screen or markers
    comparisons: Sequence[Comparison]
    floors: Sequence[float]  # the least p-value that each comparison allows
    limited_by: str  # samples or permutations
    n_samples: int
    rank_by: str | None
    top: int | None
    fdr: float | None
    logged: str | None  # the values' base, if the user gave it
    direction: str | None  # of the markers
    of_sets: bool
    has_covariates: bool = False
    has_design: bool = False  # covariates, replicates, strata or units
    # The optional columns that the table has.
    labels: Sequence[str]  # fields of a comparison
    descriptions: Sequence[str]  # fields of the scores
    effects: Sequence[str]

    @property
    def level(self) -> float:
        """The q-value that makes a hit."""
        return self.fdr or 0.05

    @property
    def has_fold_changes(self) -> bool:
        return "log2_fc" in self.effects

    @property
    def noun(self) -> str:
        return "set" if self.of_sets else "feature"


@dataclass(frozen=True)
class Screened:
    """The scores of a screen's features, with what is needed to rank them."""

    features: Block  # without values
    scores: Scores
    outline: Outline

    @classmethod
    def of(cls, results: FeatureResults, outline: Outline) -> Screened:
        """Build it from the results of a `ScreenPlan`."""
        return cls(results.features, Scores.of(results.columns), outline)

    @property
    def loci(self) -> tuple[Texts, Floats] | None:
        """Each feature's chromosome and position, if they are variants that have p-values."""
        is_one_test = len(self.scores.n) == 1 and not np.isnan(self.scores.p_value).all()
        return loci_of(self.features.annotation) if is_one_test else None

    def names_of(self, columns: Ints) -> list[str]:
        """Return the names by which a reader knows these features."""
        return names_at(self.features, columns)
