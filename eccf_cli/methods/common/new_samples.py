"""Reading the features of a fit from a second matrix, as they were read for the fit."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Column, Floats, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import normalised, survey
from eccf_cli.data.study import Study, find_columns
from eccf_cli.data.transforms import NORMALISING, Transform
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.runtime.resources import Resources


@dataclass(frozen=True, eq=False)
class FittedFeatures:
    names: Texts
    response: tuple[str, ...]
    transform: Transform
    extremes: Floats  # the lowest and the highest value of each
    medians: Floats | None  # to fill missing values with, under --impute
    n_in_totals: int | None  # the features that a normalising transform added up
    ranked: Floats | None  # the fitted samples' sorted values, under --transform rank

    @classmethod
    def of(
        cls, study: Study, block: Block, response: Sequence[str], impute: str | None
    ) -> FittedFeatures:
        view = study.features.view
        values = block.dense()
        ranked = None
        medians = np.median(values, axis=1) if impute else None
        if view.transform.name == "rank":
            raw = replace(study.features, view=replace(view, transform=Transform())).unselected()
            values = ranked = np.sort(raw.at(block.positions).dense(), axis=1)
        extremes = np.array([np.nanmin(values, axis=1), np.nanmax(values, axis=1)])
        transform = replace(view.transform, by_sample=None)
        count = study.survey.main.profile.features if study.survey else None
        return cls(block.names, tuple(response), transform, extremes, medians, count, ranked)

    def read(
        self, dataset: Dataset, resources: Resources, journal: Journal
    ) -> tuple[Floats, dict[str, Column]]:
        """Return samples × features, and the response, if the dataset has it."""
        samples = dataset.source.samples
        features = Features(dataset.source, View(), len(samples), resources, journal)
        response: dict[str, pd.Series] = {}
        with suppress(DataError):  # new samples need not have one
            response, dropped = find_columns(dataset, features, self.response)
            features = replace(features, view=View(dropped=dropped))
        if self.transform.name in NORMALISING:
            surveyed = survey(features, self.transform.name)
            self._check_totals(surveyed.main.profile.features, dataset.name, journal)
            features = normalised(features, surveyed, self.transform)
        elif self.ranked is None:
            features = replace(features, view=replace(features.view, transform=self.transform))
        values = self._matched(features, dataset.name).dense().T.copy()
        self._check_range(values, dataset.name, journal)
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
                "score. To fill them in, pass --impute median."
            )
        return values, {name: column.to_numpy() for name, column in response.items()}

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
