"""What every kind of response offers: its W, and the effect sizes that suit it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from eccf_cli.arrays import Bools, Column, Floats, Ints, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.blocks import texts
from eccf_cli.data.variables import Variable, crossed, embed, joint_codes
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.weights import Factor, Stack, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis, least_squares_residuals
from eccf_cli.stats.design import Design
from eccf_cli.stats.estimates import Estimates, MeanModel
from eccf_cli.stats.patterns import pattern_along, pattern_of_counts, slices_for_pattern
from eccf_cli.stats.pseudobulk import Pseudobulk

MOST_STACKED_RANK = 80


@dataclass(frozen=True, eq=False)
class Response(ABC):
    """The columns of an outcome, with the rule that says how alike two outcomes are."""

    variables: tuple[Variable, ...]

    # Whether a categorical feature forms groups, and the kernel goes on this response instead.
    can_take_kernel: ClassVar[bool] = False
    is_grouped: ClassVar[bool] = False  # Whether it is levels in no order.
    can_be_sliced: ClassVar[bool] = False  # Whether its columns' values say all that there is.
    takes_any_measure: ClassVar[bool] = True  # If not, it takes ech and the measures of a mean.
    effect_names: ClassVar[tuple[str, ...]] = ("spearman", "af")
    trend_names: ClassVar[tuple[str, str]] = ("down", "up")
    # The least share of the samples that a nearest-neighbour prediction of it needs.
    neighbour_share: ClassVar[float] = 0.0

    @classmethod
    @abstractmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        """Tell whether these columns are a response of this kind."""

    def on_samples(self, samples: Ints | Bools) -> Self:
        """Return the response of a subset of the samples."""
        return type(self)(tuple(variable.take(samples) for variable in self.variables))

    @property
    def column_names(self) -> list[str]:
        """The names of the sheet's columns that it came from."""
        return [variable.name for variable in self.variables]

    @property
    def as_variable(self) -> Variable:
        """One column that stands for it: the crossed levels, or else the first column."""
        has_levels = all(variable.is_categorical for variable in self.variables)
        return crossed(self.variables) if has_levels else self.variables[0]

    def as_numbers(self) -> tuple[Variable, ...]:
        """Return plain columns that stand for it, where a method has no use for its W."""
        return self.variables

    # The matrix W

    @abstractmethod
    def weights(self, resources: Resources) -> Weights:
        """Return W, which says how alike each two samples are in the response."""

    @abstractmethod
    def adjusted(self, covariates: CovariateBasis, resources: Resources) -> AdjustedResponse:
        """Return W from the residuals of a model on the covariates, for all the samples."""

    def weights_by_feature(self, present: Bools, resources: Resources) -> Stack:
        """Return a W on each feature's own samples. One that has no short factor gets rank 0."""
        stack = empty_stack(present)
        for feature, samples in enumerate(map(np.flatnonzero, present)):
            weights = self.on_samples(samples).weights(resources)
            if isinstance(weights, Factor) and (rank := weights.signs.size) <= MOST_STACKED_RANK:
                stack.rows[feature][:rank, samples] = weights.columns.T
                stack.ranks[feature] = rank
        return stack

    def adjusted_by_feature(self, covariates: CovariateBasis) -> AdjustedResponse | None:
        """Return `adjusted` on each feature's own samples, if that can be had for many at once."""
        return None

    def factor_by_unit(self, values: Floats, sizes: Floats) -> Floats | None:
        """Return a factor G of W = GGᵀ for each permutation of whole units, or None if it has none.

        `values` is orders × units of the response, and the result is orders × units × columns. The
        columns are still to be centred over the samples.
        """
        return None

    def rare_outcomes(self) -> Ints | None:
        """If a few samples carry nearly all of W, return a class from 1 for those, and else 0."""
        return None

    @property
    def smooth_in(self) -> Floats | None:
        """Values of which W's rows are a smooth function, if there are such."""
        return None

    # The response in a linear model

    @abstractmethod
    def pseudobulk_columns(self, pseudobulk: Pseudobulk) -> Floats:
        """Return pseudobulk samples × the response's columns in the model of `--replicates`."""

    def residual_variables(self, covariates: CovariateBasis) -> tuple[Variable, ...]:
        """Return its plain columns, with each number replaced by its least-squares residuals."""
        return tuple(
            v
            if v.is_categorical
            else replace(v, values=least_squares_residuals(v.values[None], covariates)[0])
            for v in self.as_numbers()
        )

    def is_determined_by(self, covariate: Variable) -> bool:
        """Tell whether a covariate's groups fix the response, or its values order it alike."""
        codes = joint_codes([covariate])
        if covariate.is_categorical:
            has_groups = codes.max() < codes.size - 1
            with_response = joint_codes([covariate, *self.variables])
            return bool(has_groups and with_response.max() == codes.max())
        outcomes = joint_codes(self.variables)
        return np.array_equal(codes, outcomes) or np.array_equal(codes, outcomes.max() - outcomes)

    def mean_model(self, design: Design) -> MeanModel:
        """Return the regression of a feature's mean on this response and the design."""
        return MeanModel(self.as_variable if self.is_grouped else self.as_numbers()[0], design)

    # Directions and effect sizes

    @abstractmethod
    def directions(self, batch: Batch) -> Texts | None:
        """Return, for each feature, a word for the way in which it goes with the response."""

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts | None:
        """Return `directions` for features with missing values, each on the samples that it has."""
        words = []
        for feature, samples in enumerate(map(np.flatnonzero, present)):
            values = batches.densify(batch.take([feature]), present.shape[1])[:, samples]
            words.append(self.on_samples(samples).directions(batches.from_dense(values)))
        known = [each for each in words if each is not None]
        return np.concatenate(known) if known else None

    def adjusted_directions(self, features: FeatureBatch, model: MeanModel) -> Texts | None:
        """Return `directions` with the design in the model: the sign of the slope of the ranks."""
        if len(self.variables) > 1:
            return None
        if features.is_complete.all():
            features = replace(features, batch=ranked(features.batch))
        return texts(self.trend_names)[1 * (model.coefficients(features)[:, 0] >= 0)]

    def rank_association(self, batch: Batch) -> Floats:
        """Return the first of the `effect_names` for each feature, such as Spearman's ρ."""
        return np.full(batch.size, np.nan)

    def effects(self, features: FeatureBatch) -> dict[str, Column]:
        """Return the descriptive effect sizes of each feature, by their names in a table."""
        batch = features.batch
        is_complete = features.is_complete
        association = np.full(batch.size, np.nan)
        if len(self.variables) == 1:
            if is_complete.any():
                association[is_complete] = self.rank_association(batch.take(is_complete))
            for alike, samples in features.take(~is_complete).by_missing_pattern():
                part = self.on_samples(samples)
                if not part.variables[0].is_constant:
                    rows = np.searchsorted(features.rows, alike.rows)
                    association[rows] = part.rank_association(alike.batch)
        means = batch.anchors + batches.project(batch, np.ones((1, features.width)))[:, 0] / batch.n
        return {self.effect_names[0]: association, "af": features.allele_frequencies(means)}

    def estimates(self, features: FeatureBatch, model: MeanModel) -> Estimates | None:
        """Return each feature's slope for one standard deviation of the response."""
        if len(self.variables) > 1:
            return None
        return model.estimates(features, np.ones((features.rows.size, 1)))

    def pattern(self, x: Floats) -> str | None:
        """Return a word for the way in which a continuous feature depends on it, if one applies."""
        return pattern_along(x, self.as_numbers()[0]) if len(self.variables) == 1 else None

    def pattern_of_counts(self, x: Floats, basis: Floats | None) -> str | None:
        """Return the word for normalised counts that are not logged, if it is not `pattern`'s.

        `basis` spans the covariates. Along a number, the ranks of counts fall as they spread.
        """
        if len(self.variables) > 1 or not self.can_take_kernel:
            return None
        word = pattern_of_counts(x, slices_for_pattern(self.as_numbers()[0]), basis)
        return word if word == "spread" else None

    # Prediction

    def training_targets(self, training: Ints) -> Floats:
        """Return training samples × the numbers that a predictor learns from."""
        return embed(self.as_numbers(), scale=True)[training]

    def prediction_metric(self, predicted: Floats, baseline: Floats) -> tuple[str, float, float]:
        """Return a metric's name, and its value for predictions with and without the features."""
        truth = embed(self.as_numbers(), scale=True)

        def r_squared(guesses: Floats) -> float:
            return float(1 - ((guesses - truth) ** 2).sum() / (truth**2).sum())

        return "r2", r_squared(predicted), r_squared(baseline)


def empty_stack(present: Bools) -> Stack:
    """Return room for a W on each feature's samples. Rows that are never filled cost no memory."""
    size, width = present.shape
    return Stack(np.zeros((size, MOST_STACKED_RANK, width)), np.zeros(size, np.int64))


def ranked(batch: Batch) -> Batch:
    """Replace each feature's values by their mid-ranks."""
    return batches.ranked(batch, batches.locate(batch))


def trend_words(batch: Batch, scores: Floats, words: Sequence[str] = ("down", "up")) -> Texts:
    """Return the second word where a feature's ranks rise with centred `scores`, else the first.

    Several rows of scores give features × rows.
    """
    rises = batches.project(ranked(batch), np.atleast_2d(scores)) >= 0
    return texts(words)[(rises if scores.ndim == 2 else rises[:, 0]).astype(int)]


def rank_correlations(batch: Batch, scores: Floats) -> Floats:
    """Return the correlation of each feature's ranks with the samples' centred `scores`."""
    ranks = ranked(batch)
    norms = batches.deviations(ranks) * np.sqrt((batch.n - 1) * (scores @ scores))
    return batches.project(ranks, scores[None])[:, 0] / norms
