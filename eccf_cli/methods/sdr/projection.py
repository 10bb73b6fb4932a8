"""Fitted directions, and the scores of new samples on them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.blocks import Block
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.normalisation import normalised, survey
from eccf_cli.data.study import find_columns
from eccf_cli.data.transforms import NORMALISING, Transform
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.runtime.resources import Resources


@dataclass(frozen=True, eq=False)
class Projection:
    """scores = (X − mean)·loadings, on features transformed as they were for the fit."""

    names: Texts
    mean: Floats
    loadings: Floats
    response: tuple[str, ...]
    transform: Transform
    medians: Floats | None = None  # to fill gaps with, under --impute
    reference: Floats | None = None  # the fitted samples' sorted values, under --transform rank

    @property
    def columns(self) -> list[str]:
        return [f"dir{k + 1}" for k in range(self.loadings.shape[1])]

    def scores(self, values: Floats, samples: list[str]) -> pd.DataFrame:
        """Of samples × features."""
        index = pd.Index(samples, name="sample")
        return pd.DataFrame((values - self.mean) @ self.loadings, index, self.columns)

    def apply(self, dataset: Dataset, resources: Resources, journal: Journal) -> pd.DataFrame:
        """The scores of every sample, then the response if the dataset has it."""
        samples = dataset.source.samples
        features = Features(dataset.source, View(), len(samples), resources, journal)
        response: dict[str, pd.Series] = {}
        with suppress(DataError):  # new samples need not have one
            response, dropped = find_columns(dataset, features, self.response)
            features = replace(features, view=View(dropped=dropped))
        if self.transform.name in NORMALISING:
            features = normalised(features, survey(features, self.transform.name), self.transform)
        elif self.reference is None:
            features = replace(features, view=replace(features.view, transform=self.transform))
        values = self._matched(features, dataset.name).dense().T.copy()
        for k, known in enumerate(() if self.reference is None else self.reference):
            # A new sample takes the rank that it would have among the fitted ones.
            known = known[~np.isnan(known)]
            sides = [np.searchsorted(known, values[:, k], side) for side in ("left", "right")]
            values[:, k] = np.where(np.isnan(values[:, k]), np.nan, (sides[0] + sides[1] + 1) / 2)
        gappy = np.isnan(values).any(axis=1)
        if self.medians is not None:
            values = np.where(np.isnan(values), self.medians, values)
        elif gappy.any():
            journal.warn(
                f"{counted(gappy.sum(), 'projected sample')} with missing values got no score. "
                "To fill them in, pass --impute median."
            )
        labels = {name: column.to_numpy() for name, column in response.items()}
        return self.scores(values, samples).assign(**labels)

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
