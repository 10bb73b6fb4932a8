"""One subset's samples as the test of spread sees them, and whether there are enough."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.variables import indicators
from eccf_cli.errors import DataError
from eccf_cli.methods.contrasts.design import ContrastDesign, LinearModel
from eccf_cli.stats.columns import cubic_in_ranks, extend_basis
from eccf_cli.stats.hypothesis import Hypothesis
from eccf_cli.stats.regression import Regression
from eccf_cli.stats.spread.model import SpreadModel

# With less, simulated p-values fail or nothing can be found. The manual has the figures.
FEWEST_SUBJECTS = 10  # In a level.
FEWEST_REPLICATES = 3
FEWEST_ROWS = 10  # In a replicate, or it takes no part.
_LEAST_BLOCK = 5  # Samples, for a block to have a centre and a spread of its own.
_MOST_LEVERAGE = 0.35


def is_within_replicates(design: ContrastDesign) -> bool:
    """Tell whether spread means that of a replicate's rows. Otherwise it is that of subjects."""
    has_replicates = design.subsets[0].design.replicates is not None
    sizes = np.bincount(design.pseudobulk_codes)
    return has_replicates and bool(np.median(sizes[design.pseudobulk_codes]) > 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """A subset's pseudobulk samples. Without replicates, each is one row."""

    subset: Hypothesis
    model: LinearModel
    samples: Ints  # Their numbers through all the subsets.
    is_within: bool  # Whether the spread is that of the rows within each.

    @classmethod
    def of(cls, design: ContrastDesign, subset: Hypothesis) -> Layout:
        """Lay out one of the design's subsets."""
        model, samples = design.model(subset)
        is_within = is_within_replicates(design)
        return cls(subset=subset, model=model, samples=samples, is_within=is_within)

    @property
    def rows(self) -> Ints:
        """The subset's rows among the study's."""
        return self.subset.study_rows

    @property
    def is_used(self) -> Bools:
        """Which samples have enough rows to take part."""
        return self.model.pseudobulk.sizes >= (FEWEST_ROWS if self.is_within else 1)

    @cached_property
    def _levels(self) -> tuple[Ints, tuple[str, ...]]:
        """Return each sample's level and the levels' names. A numeric response has one level."""
        if (groups := self.model.groups) is None:
            return np.zeros(self.samples.size, np.int64), ("the study",)
        return groups.codes, groups.levels or ()

    @property
    def levels(self) -> Ints:
        """This gives each sample's level, crossed with its group under `--interaction`."""
        return self._levels[0]

    @cached_property
    def members(self) -> Floats:
        """This samples × levels matrix marks the level of each sample that is used with a 1."""
        return (
            1.0 * (self.levels[:, None] == np.arange(self.levels.max() + 1)) * self.is_used[:, None]
        )

    @cached_property
    def spread_model(self) -> SpreadModel:
        """The model of the log spreads, which has the terms of the model of the means."""
        blocks = self.model.regression.blocks
        are_large = np.median(np.bincount(blocks)) >= _LEAST_BLOCK
        return SpreadModel(self.model.regression, blocks if are_large else np.zeros_like(blocks))

    @cached_property
    def centres(self) -> Regression:
        """The model of the means about which subjects vary.

        Pairs have no intercepts in it, since the two residuals of a pair would mirror each other.
        A number acts as a curve, or else a bend in the mean would pass for a change in spread.
        """
        columns = self.model.regression.columns
        response = self.model.response
        if not response.is_categorical:
            curve = cubic_in_ranks(response.values)
            if self.model.modifier is not None:
                groups = indicators(self.model.modifier)
                curve = (groups[:, :, None] * curve[:, None]).reshape(len(curve), -1)
            bends = extend_basis(extend_basis(None, columns), curve)
            columns = np.hstack([columns, np.sqrt(len(columns)) * bends])
        return Regression(columns, self.spread_model.intercepts)

    def levels_of(self, contrast: Floats) -> Ints:
        """Return the levels that a contrast of the model's columns compares."""
        return np.unique(self.levels[self.model.regression.columns @ contrast != 0])

    @property
    def fewest(self) -> int:
        """The samples that a level needs. A number's count as two levels."""
        fewest = FEWEST_REPLICATES if self.is_within else FEWEST_SUBJECTS
        return fewest if self.model.response.is_categorical else 2 * fewest

    def check(self, contrast: Floats) -> None:
        """Raise a `DataError` with the end of a sentence, if the evidence is too little."""
        counts = self.members.sum(axis=0)
        for level in self.levels_of(contrast).tolist():
            if counts[level] >= self.fewest:
                continue
            if self.is_within:
                raise DataError(
                    f"each level needs {self.fewest} replicates with {FEWEST_ROWS} rows or more. "
                    "For the spread between subjects, and not within them, name them with --units"
                )
            raise DataError(
                f"{self._levels[1][level]} has {counts[level]:.0f} subjects, and spread needs "
                f"{self.fewest}. Single cells need only {FEWEST_REPLICATES} --replicates a level"
            )
        everyone = np.ones((1, self.samples.size))
        if not self.is_within and self.centres.leverages(everyone).mean() > _MOST_LEVERAGE:
            raise DataError(
                "the covariates take over a third of the degrees of freedom, and leave too little "
                "spread to compare. If one of them names pairs, give it as --replicates"
            )
