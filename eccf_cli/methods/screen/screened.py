"""A screen before it is ranked. This is what a shard holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eccf_cli.arrays import Ints
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.names import readable_names
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.stats.hypothesis import Comparison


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
    features: Block  # without values
    scores: Scores
    outline: Outline

    @classmethod
    def joined(cls, parts: Sequence[tuple[Block, Scores]], outline: Outline) -> Screened:
        arrays = [scores.arrays() for _, scores in parts]
        scores = Scores.of({name: np.hstack([each[name] for each in arrays]) for name in arrays[0]})
        return cls(concatenate((block for block, _ in parts), 0), scores, outline)

    def names_of(self, columns: Ints) -> list[str]:
        """As a reader knows them."""
        chosen = self.features.take(columns)
        return readable_names(chosen.names, chosen.annotation)
