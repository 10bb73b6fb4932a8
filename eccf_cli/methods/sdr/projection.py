"""Fitted directions, and the scores of new samples on them."""

from dataclasses import dataclass

import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.dataset import Dataset
from eccf_cli.journal import Journal
from eccf_cli.methods.common.new_samples import FittedFeatures
from eccf_cli.runtime.resources import Resources


@dataclass(frozen=True, eq=False)
class Projection:
    """scores = (X − mean)·loadings, on features transformed as they were for the fit."""

    features: FittedFeatures
    mean: Floats
    loadings: Floats

    @property
    def columns(self) -> list[str]:
        return [f"dir{k + 1}" for k in range(self.loadings.shape[1])]

    @property
    def needed(self) -> list[str]:
        """The names to look for in a second matrix."""
        return [*self.features.response, *self.features.names]

    def apply(self, dataset: Dataset, resources: Resources, journal: Journal) -> pd.DataFrame:
        """Return the scores of every sample, then the response if the dataset has it."""
        values, response = self.features.read(dataset, resources, journal)
        index = pd.Index(dataset.source.samples, name="sample")
        scores = pd.DataFrame((values - self.mean) @ self.loadings, index, self.columns)
        return scores.assign(**response)
