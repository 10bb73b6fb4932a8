"""A screen before it is ranked. This is what a shard holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats, Ints, Texts
from eccf_cli.data.blocks import Block, concatenate
from eccf_cli.data.names import readable_names
from eccf_cli.methods.scoring.scores import Scores
from eccf_cli.stats.hypothesis import Comparison

# These take no memory where nothing fills them.
_OFTEN_EMPTY = ("gap_p_value", "direction", "best_kernel", "effects.af_in", "effects.af_out")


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
    def joined(cls, parts: Iterable[tuple[Block, Scores]], outline: Outline) -> Screened:
        """Arrays grow in place, a feature a row, so that a large result is never held twice."""
        blocks, size = [], 0
        grown: dict[str, Column] = {}
        for block, scores in parts:
            blocks.append(block)
            for name, values in (arrays := scores.arrays()).items():
                if name not in grown and name in _OFTEN_EMPTY and pd.isna(values).all():
                    continue
                if name not in grown:
                    grown[name] = np.full((size, len(values)), _filler(values), values.dtype)
                grown[name].resize((size + len(block), len(values)), refcheck=False)
                grown[name][size:] = values.T
            size += len(block)
        whole = {
            name: np.ascontiguousarray(grown.pop(name).T)
            if name in grown
            else np.broadcast_to(np.array(_filler(values), values.dtype), (len(values), size))
            for name, values in arrays.items()
        }
        return cls(concatenate(blocks, 0), Scores.of(whole), outline)

    @property
    def loci(self) -> tuple[Texts, Floats] | None:
        """Each feature's chromosome and position, if they are variants that have p-values."""
        about = self.features.annotation
        is_placed = {"chromosome", "position"} <= about.keys() and about.keys() & {
            "alt",
            "allele_1",
        }
        if not is_placed or len(self.scores.n) > 1 or np.isnan(self.scores.p_value).all():
            return None
        return about["chromosome"], np.nan_to_num(
            pd.to_numeric(about["position"], errors="coerce") * 1.0
        )

    def names_of(self, columns: Ints) -> list[str]:
        """As a reader knows them."""
        chosen = self.features.take(columns)
        return readable_names(chosen.names, chosen.annotation)


def _filler(values: Column) -> object:
    return {"f": np.nan, "O": None}.get(values.dtype.kind, 0)
