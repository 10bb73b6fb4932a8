"""A fitted model, and its scores for the samples of another matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats
from eccf_cli.data.dataset import Dataset
from eccf_cli.data.features import Features
from eccf_cli.data.study import find_columns
from eccf_cli.data.variables import Variable, infer
from eccf_cli.data.view import View
from eccf_cli.errors import DataError, counted, examples
from eccf_cli.journal import Journal
from eccf_cli.methods.models.features import FittedFeatures
from eccf_cli.methods.models.outcome import Outcome
from eccf_cli.methods.models.predictor import Predictor
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.validation import Score


@dataclass(frozen=True, eq=False)
class Projection:
    """The directions of `sdr`: scores = (X − mean)·loadings."""

    mean: Floats
    loadings: Floats

    @property
    def columns(self) -> list[str]:
        """The directions' names."""
        return [f"dir{k + 1}" for k in range(self.loadings.shape[1])]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scored:
    """What a model makes of new samples. Each table is indexed by the sample."""

    scores: pd.DataFrame
    verdicts: pd.DataFrame  # The predicted level or number.
    outcomes: pd.DataFrame  # It has no column if they are not known.
    validation: Score | None

    @property
    def projected(self) -> pd.DataFrame:
        """The table of `--project`."""
        return self.scores.assign(**self.outcomes).reset_index()


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel:
    """The features as they were read, any directions in them, and a predictor on those."""

    features: FittedFeatures
    outcome: Outcome
    projection: Projection | None = None
    predictor: Predictor | None  # Directions for several responses at once have none.

    @property
    def command(self) -> str:
        """The command that makes such a model."""
        return "select" if self.projection is None else "sdr"

    @property
    def covariates(self) -> Sequence[Variable]:
        """The training samples' covariates."""
        return self.predictor.covariates if self.predictor else ()

    @property
    def needed(self) -> list[str]:
        """The names to look for in a second matrix."""
        return [*self.outcome.columns, *self.features.names, *(x.name for x in self.covariates)]

    def apply(
        self, dataset: Dataset, resources: Resources, journal: Journal, response: Sequence[str] = ()
    ) -> Scored:
        """Score every sample. `response` names the outcome's columns, if they have other names."""
        samples = dataset.source.samples
        features = Features(dataset.source, View(), len(samples), resources, journal)
        covariates = self._covariates_in(dataset, features, journal)
        try:
            known, dropped = find_columns(dataset, features, response or self.outcome.columns)
        except DataError:
            if response:
                raise
            known, dropped = {}, ()  # New samples need not have an outcome.
        values = self.features.read(replace(features, view=View(dropped=dropped)), dataset.name)

        if self.projection is not None:
            values = (values - self.projection.mean) @ self.projection.loadings
            scores = pd.DataFrame(values, columns=self.projection.columns)
        verdicts, validation = {}, None
        if self.predictor is not None:
            predicted = self.predictor(values.T, covariates)
            scores = scores if self.projection else self.outcome.scores(predicted)
            verdicts = self.outcome.verdicts(predicted)
            validation = self.outcome.validate(predicted, known, journal) if known else None
        index = pd.Index(samples, name="sample")
        return Scored(
            scores=scores.set_axis(index),
            verdicts=pd.DataFrame(verdicts, index),
            outcomes=pd.DataFrame({name: x.to_numpy() for name, x in known.items()}, index),
            validation=validation,
        )

    def _covariates_in(
        self, dataset: Dataset, features: Features, journal: Journal
    ) -> list[Variable]:
        try:
            columns = find_columns(dataset, features, [each.name for each in self.covariates])[0]
        except DataError as error:
            raise DataError(
                f"The samples of {dataset.name} need their covariates too. {error}"
            ) from None
        covariates = [infer(columns[each.name], each.is_categorical) for each in self.covariates]
        for known, new in zip(self.covariates, covariates, strict=True):
            if unseen := sorted(set(new.levels or ()) - set(known.levels or ())):
                journal.warn(
                    f"The fit saw no {known.name} {examples(unseen)}, so it takes an average one."
                )
            if lacking := np.isnan(new.values).sum():
                journal.warn(
                    f"{counted(lacking, 'projected sample')} without {known.name} got no score."
                )
        return covariates
