"""Reading the features of a fit from a second matrix, as they were read for the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import normalised, survey
from eccf_cli.data.study import Study
from eccf_cli.data.transforms import NORMALISING, Transform
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedFeatures:
    """The features of a fit, with all that it takes to transform new values as theirs were."""

    names: Texts
    transform: Transform
    extremes: Floats  # the lowest and the highest value of each
    medians: Floats | None  # to fill missing values with, under --impute
    n_in_totals: int | None  # the features that a normalising transform added up
    for_zeros: dict[str, float] | None  # under `clr`, the mean log at which the fit's zeros tied
    ranked: Sequence[Floats] | None  # the fitted samples' sorted values, under --transform rank

    @classmethod
    def of(cls, study: Study, block: Block, impute: str | None) -> FittedFeatures:
        view = study.features.view
        values = block.dense()
        ranked = None
        medians = np.median(values, axis=1) if impute else None
        if view.transform.name == "rank":
            raw = replace(study.features, view=replace(view, transform=Transform())).unselected()
            values = np.sort(raw.at(block.positions).dense(), axis=1)
            ranked = list(values)
        extremes = np.array([np.nanmin(values, axis=1), np.nanmax(values, axis=1)])
        tied = view.transform.for_zeros
        return cls(
            names=block.names,
            transform=replace(view.transform, by_sample=None, for_zeros=None),
            extremes=extremes,
            medians=medians,
            n_in_totals=study.survey.main.profile.features if study.survey else None,
            for_zeros=None if tied is None else {key: float(x.max()) for key, x in tied.items()},
            ranked=ranked,
        )

    def read(self, features: Features, owner: str) -> Floats:
        """Return samples × the fit's features, from all those of the matrix named `owner`."""
        journal = features.journal
        transform = self.transform
        if transform.name in NORMALISING:
            surveyed = survey(features, transform.name)
            self._check_totals(surveyed.main.profile.features, owner, journal)
            transform = normalised(features, surveyed, transform).view.transform
        if self.for_zeros is not None:
            tied = {key: np.full(features.n_samples, x) for key, x in self.for_zeros.items()}
            transform = replace(transform, for_zeros=tied)
        if self.ranked is None:
            features = replace(features, view=replace(features.view, transform=transform))
        values = self._matched(features, owner).dense().T.copy()
        self._check_range(values, owner, journal)
        for k, known in enumerate(() if self.ranked is None else self.ranked):
            # A new sample takes the rank that it would have among the fitted ones.
            known = known[~np.isnan(known)]
            sides = [np.searchsorted(known, values[:, k], side) for side in ("left", "right")]
            values[:, k] = np.where(np.isnan(values[:, k]), np.nan, (sides[0] + sides[1] + 1) / 2)
        incomplete = np.isnan(values).any(axis=1)
        if self.medians is not None:
            values = np.where(np.isnan(values), self.medians, values)
        elif incomplete.any():
            journal.warn(
                f"{counted(incomplete.sum(), 'projected sample')} with missing values got no "
                "score. To fill them in, fit with --impute median."
            )
        return values

    def _matched(self, features: Features, owner: str) -> Block:
        wanted = set(self.names)
        block = features.collect(lambda block: np.array([n in wanted for n in block.names], bool))
        absent = [name for name in self.names if name not in set(block.names)]
        if absent:
            raise DataError(
                f"{owner} lacks {len(absent)} of the {len(self.names)} fitted features: "
                f"{examples(absent)}. Fit on the features that both have, with -x or --exclude."
            )
        if len(block) > len(wanted) or len(wanted) < len(self.names):
            names = pd.Index([*block.names] if len(block) > len(wanted) else [*self.names])
            raise DataError(
                f"{examples(names[names.duplicated()].unique())} names more than one feature, so "
                f"{owner} cannot be matched by name. Rename one, or leave it out with --exclude."
            )
        if block.levels:
            text = block.names[block.is_text]
            raise DataError(f"In {owner}, {examples(text)} holds text, and the fit needs numbers.")
        return block.take(pd.Index(block.names).get_indexer(self.names))

    def _check_totals(self, count: int, owner: str, journal: Journal) -> None:
        if self.n_in_totals and abs(count - self.n_in_totals) > 0.05 * self.n_in_totals:
            journal.warn(
                f"{owner} has {counted(count, 'feature')}, and the fitted matrix had "
                f"{self.n_in_totals:,}. --transform {self.transform.name} divides by their total, "
                "so the scores may be on another scale. Give both matrices with the same features."
            )

    def _check_range(self, values: Floats, owner: str, journal: Journal) -> None:
        (low, high) = self.extremes
        known = ~np.isnan(values)
        if known.sum() >= 4 and ((values < low) | (values > high))[known].mean() > 0.7:
            journal.warn(
                f"The values in {owner} ({np.nanmin(values):.4g} to {np.nanmax(values):.4g}) lie "
                f"far outside the fitted range ({low.min():.4g} to {high.max():.4g}), and may be "
                "on another scale. Give both matrices on one scale, and let --transform log them."
            )
