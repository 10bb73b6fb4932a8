"""What every kind of response offers."""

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
from eccf_cli.plots import relations
from eccf_cli.plots import samples as sample_plots
from eccf_cli.plots.style import Axes, label
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats import patterns
from eccf_cli.stats.by_feature import ranks_where_present
from eccf_cli.stats.covariates import Adjusted, Covariates, without_covariates
from eccf_cli.stats.design import Design
from eccf_cli.stats.estimates import Estimates, MeanModel
from eccf_cli.stats.points import Points

MOST_STACKED_RANK = 80


@dataclass(frozen=True, eq=False)
class Response(ABC):
    variables: tuple[Variable, ...]

    # Whether a categorical feature forms groups, and the kernel goes on this response instead.
    can_take_kernel: ClassVar[bool] = False
    is_grouped: ClassVar[bool] = False  # levels in no order
    is_plain: ClassVar[bool] = False  # whether its columns' values say all, so it can be sliced
    effect_names: ClassVar[tuple[str, ...]] = ("spearman", "af")
    trend_names: ClassVar[tuple[str, str]] = ("down", "up")
    neighbour_share: ClassVar[float] = 0.0  # of the samples, that predicting one needs at least
    takes_any_measure: ClassVar[bool] = True  # if not, only those that model a mean do, and ech

    @classmethod
    @abstractmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool: ...

    @abstractmethod
    def weights(self, resources: Resources) -> Weights:
        """W."""

    @abstractmethod
    def adjusted(self, covariates: Covariates, resources: Resources) -> Adjusted:
        """W from the residuals of a model on the covariates, for one set of all the samples."""

    @abstractmethod
    def directions(self, batch: Batch) -> Texts | None:
        """For each feature, a word for the way in which it goes with the response."""

    @abstractmethod
    def on_points(self, points: Points) -> Floats:
        """Points × columns: the response in the model that `--replicates` fits."""

    def weights_by_feature(self, present: Bools, resources: Resources) -> Stack:
        """W on each feature's own samples. Where that has no short form, its rank is 0."""
        stack = empty_stack(present)
        for f, samples in enumerate(map(np.flatnonzero, present)):
            weights = self.on_samples(samples).weights(resources)
            if isinstance(weights, Factor) and (rank := weights.signs.size) <= MOST_STACKED_RANK:
                stack.rows[f][:rank, samples], stack.ranks[f] = weights.columns.T, rank
        return stack

    def adjusted_by_feature(self, covariates: Covariates) -> Adjusted | None:
        """`adjusted` on each feature's own samples, if that can be had for many at once."""
        return None

    def less(self, covariates: Covariates) -> tuple[Variable, ...]:
        """Its plain columns, with each number replaced by its residuals."""
        return tuple(
            v
            if v.is_categorical
            else replace(v, values=without_covariates(v.values[None], covariates)[0])
            for v in self.as_numbers()
        )

    def directions_where_present(self, batch: Batch, present: Bools) -> Texts | None:
        """`directions`, for features with gaps."""
        words = []
        for f, samples in enumerate(map(np.flatnonzero, present)):
            values = batches.densify(batch.take([f]), present.shape[1])[:, samples]
            words.append(self.on_samples(samples).directions(batches.from_dense(values)))
        known = [each for each in words if each is not None]
        return np.concatenate(known) if known else None

    def on_samples(self, samples: Ints | Bools) -> Self:
        return type(self)(tuple(variable.take(samples) for variable in self.variables))

    def as_numbers(self) -> tuple[Variable, ...]:
        """Plain columns that stand for it, where a method has no use for its W."""
        return self.variables

    def of_units(self, values: Floats, sizes: Floats) -> Floats | None:
        """Orders × units × columns of G, where W = GGᵀ once G's columns are centred over samples.

        `values` is orders × units of the response. None if there is no such short cut.
        """
        return None

    def rare_outcomes(self) -> Ints | None:
        """If a few samples carry nearly all of W: a kind from 1 for each of those, else 0."""
        return None

    @property
    def smooth_in(self) -> Floats | None:
        """Values of which W's rows are a smooth function, if there are such."""
        return None

    @property
    def column_names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def is_determined_by(self, covariate: Variable) -> bool:
        codes, outcomes = joint_codes([covariate]), joint_codes(self.variables)
        if covariate.is_categorical:
            return bool(
                codes.size - 1 > codes.max() == joint_codes([covariate, *self.variables]).max()
            )
        return np.array_equal(codes, outcomes) or np.array_equal(codes, outcomes.max() - outcomes)

    def trends(self, batch: Batch) -> Floats:
        """A size for each feature's trend: the first of the `effect_names`."""
        return np.full(batch.size, np.nan)

    def effects(self, features: FeatureBatch, levels: Ints | None = None) -> dict[str, Column]:
        """Each effect size by name. Only groups have `levels` to set against the rest."""
        batch, whole = features.batch, features.is_complete
        trends = np.full(batch.size, np.nan)
        if len(self.variables) == 1:
            trends[whole] = self.trends(batch.take(whole)) if whole.any() else np.nan
            for alike, samples in features.take(~whole).by_pattern():
                if not (part := self.on_samples(samples)).variables[0].is_constant:
                    trends[np.searchsorted(features.rows, alike.rows)] = part.trends(alike.batch)
        means = batch.anchors + batches.project(batch, np.ones((1, features.width)))[:, 0] / batch.n
        return {self.effect_names[0]: trends, "af": features.allele_frequencies(means)}

    def mean_model(self, design: Design) -> MeanModel:
        return MeanModel(self.shown if self.is_grouped else self.as_numbers()[0], design)

    def adjusted_directions(self, features: FeatureBatch, model: MeanModel) -> Texts | None:
        """`directions`, with the design in the model."""
        if len(self.variables) > 1:
            return None
        if features.is_complete.all():
            features = replace(
                features, batch=batches.ranked(features.batch, batches.locate(features.batch))
            )
        return texts(self.trend_names)[1 * (model.shifts(features)[:, 0] >= 0)]

    def estimates(self, features: FeatureBatch, model: MeanModel) -> Estimates | None:
        """The slope for each standard deviation of the response."""
        return (
            model.estimates(features, np.ones((features.rows.size, 1)))
            if len(self.variables) == 1
            else None
        )

    def pattern(self, x: Floats) -> str | None:
        """A word for the way in which a continuous feature depends on it, if one applies."""
        return patterns.along(x, self.as_numbers()[0]) if len(self.variables) == 1 else None

    def known_from(self, training: Ints) -> Floats:
        """Training samples × the numbers that a predictor learns from."""
        return embed(self.as_numbers(), scale=True)[training]

    def judge(self, predicted: Floats, plain: Floats) -> tuple[str, float, float]:
        """A metric's name, and its value for predictions with the features and without them."""
        truth = embed(self.as_numbers(), scale=True)
        errors = (((guess - truth) ** 2).sum() / (truth**2).sum() for guess in (predicted, plain))
        return "r2", 1 - float(next(errors)), 1 - float(next(errors))

    @property
    def shown(self) -> Variable:
        """The one column that plots show."""
        has_levels = all(variable.is_categorical for variable in self.variables)
        return crossed(self.variables) if has_levels else self.variables[0]

    @property
    def panel_height(self) -> float:
        """In inches, with room for long names of levels, which are slanted."""
        levels = self.shown.levels or ("",)
        longest = min(22, max(map(len, levels)))
        return 1.75 + (0.04 * longest if longest * len(levels) > 30 else 0)

    def draw(self, axes: Axes, feature: Variable, replicates: Variable | None = None) -> None:
        """One feature, with the response on the x-axis."""
        axes.set_xlabel(label(self.shown.name))
        if self.shown.is_categorical:
            relations.by_level(axes, feature, self.shown, replicates)
        else:
            relations.along(axes, feature, self.shown)

    def how_to_read(self, feature: Variable, replicates: Variable | None) -> str:
        """The caption of what `draw` draws."""
        if self.shown.is_categorical:
            return relations.how_to_read_levels(feature, replicates)
        return relations.how_to_read_along(feature)

    def draw_samples(self, axes: Axes, points: Floats, titles: Sequence[str]) -> None:
        """The samples on their first one or two axes, marked by the response."""
        if points.shape[1] > 1:
            sample_plots.scatter(axes, points, titles, self.shown)
        else:
            self.draw(axes, Variable("axis", points[:, 0]))
            axes.set_ylabel(titles[0])


def empty_stack(present: Bools) -> Stack:
    """Rows that are never filled cost no memory."""
    size, width = present.shape
    return Stack(np.zeros((size, MOST_STACKED_RANK, width)), np.zeros(size, np.int64))


def trend_words_where_present(batch: Batch, values: Floats, present: Bools) -> Texts:
    """The sign of each feature's rank correlation with `values`, on the samples that it has."""
    ranks = batches.densify(batches.ranked(batch, batches.locate(batch)), values.size)
    rises = np.einsum("fi,fi->f", ranks, ranks_where_present(values, present)) >= 0
    return texts(("down", "up"))[rises.astype(int)]


def trend_words(batch: Batch, scores: Floats, words: Sequence[str] = ("down", "up")) -> Texts:
    """The second word where a feature's ranks rise with the samples' centred `scores`."""
    ranked = batches.ranked(batch, batches.locate(batch))
    return texts(words)[(batches.project(ranked, scores[None])[:, 0] >= 0).astype(int)]


def rank_correlations(batch: Batch, scores: Floats) -> Floats:
    """Of each feature's ranks with the samples' centred `scores`."""
    ranked = batches.ranked(batch, batches.locate(batch))
    norms = batches.deviations(ranked) * np.sqrt((batch.n - 1) * (scores @ scores))
    return batches.project(ranked, scores[None])[:, 0] / norms
