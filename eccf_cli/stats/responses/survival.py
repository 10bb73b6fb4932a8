"""A censored time: outcomes are alike if they have more, or fewer, events than due at like times.

At each event time a sample's *increment* is its event, if any, less its share of that time's events
while at risk. W = ΔM·L·ΔMᵀ, where ΔM holds the increments and L is a smooth kernel over the times
(compare Fernández et al. 2023). With L = 1 and the linear kernel, that is the log-rank test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Bools, Floats, Ints, Rows, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.variables import Variable, joint_codes, sliced
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.single.concordance import concordances
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.errors import counted
from eccf_cli.plots.style import BLUE, GREEN, RED, Axes, label
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.covariates import Adjusted, Covariates
from eccf_cli.stats.design import Design
from eccf_cli.stats.estimates import Estimates, MeanModel
from eccf_cli.stats.fits import cox_risks
from eccf_cli.stats.patterns import rank_polynomials
from eccf_cli.stats.points import Points
from eccf_cli.stats.regression import cox
from eccf_cli.stats.responses.base import Response, trend_words
from eccf_cli.stats.responses.smoother import compressed, low_rank

_FEW_EVENTS, _RARE_SHARE = 60, 0.2
_WIDTH = 0.5  # of L, as a share of all the events


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalTimes(Variable):
    """Times that end in an event, or are censored. Samples are at risk together within `strata`."""

    events: Bools
    event_name: str
    strata: Ints | None = None

    @property
    def keys(self) -> Floats:
        return 2.0 * np.unique(self.values, return_inverse=True)[1] + self.events

    @property
    def is_constant(self) -> bool:
        """Whether no event comes before anyone else's time is up."""
        first = self.values[self.events].min(initial=np.inf)
        return not ((self.values > first) | ((self.values == first) & ~self.events)).any()

    def take(self, rows: Rows) -> SurvivalTimes:
        strata = None if self.strata is None else self.strata[rows]
        return replace(self, values=self.values[rows], events=self.events[rows], strata=strata)

    def within(self, strata: Variable | None) -> SurvivalTimes:
        """Each stratum has its own risk sets."""
        return self if strata is None else replace(self, strata=strata.codes)

    def describe(self) -> str:
        span = f"from {self.values.min():.6g} to {self.values.max():.6g}"
        return f"survival times {span}, with {counted(int(self.events.sum()), 'event')}"


class Survival(Response):
    takes_any_measure = False
    effect_names = ("concordance", "af")
    trend_names = ("protective", "risk")
    neighbour_share = 0.1  # one patient's outcome says so little that many are needed

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return isinstance(variables[0], SurvivalTimes)

    @property
    def times(self) -> SurvivalTimes:
        (times,) = self.variables
        assert isinstance(times, SurvivalTimes)
        return times

    @cached_property
    def _event_times(self) -> tuple[Floats, Floats]:
        """The distinct ones, and how far through all the events each lies."""
        times, deaths = np.unique(self.times.values[self.times.events], return_counts=True)
        return times, (np.cumsum(deaths) - deaths / 2) / max(1, deaths.sum())

    @cached_property
    def _strata(self) -> list[Ints]:
        strata = (
            np.zeros(self.times.values.size, int)
            if self.times.strata is None
            else self.times.strata
        )
        order = np.argsort(strata, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)

    def increments_times(self, columns: Floats, risks: Floats | None = None) -> Floats:
        """ΔM times event times × columns, by running sums, since ΔM itself would be n × n.

        A sample's share of a time's events is in proportion to its relative hazard in `risks`.
        """
        times, out = self.times, np.zeros((self.times.values.size, columns.shape[1]))
        for rows in self._strata:
            time, event = times.values[rows], times.events[rows]
            risk, order = np.ones(rows.size) if risks is None else risks[rows], np.argsort(time)
            distinct, deaths = np.unique(time[event], return_counts=True)
            at_risk = risk[order][::-1].cumsum()[::-1][np.searchsorted(time[order], distinct)]
            values = columns[np.searchsorted(self._event_times[0], distinct)]
            due = np.vstack([np.zeros(out.shape[1]), values * (deaths / at_risk)[:, None]])
            passed = np.searchsorted(distinct, time, "right")
            out[rows] = -np.cumsum(due, axis=0)[passed] * risk[:, None]
            out[rows[event]] += values[passed[event] - 1]
        return out

    def weights(self, resources: Resources, risks: Floats | None = None) -> Weights:
        factor = low_rank(self._event_times[1][None] / _WIDTH)
        assert factor is not None  # it has about a dozen rows, whatever n
        rows = self.increments_times(factor.T, risks).T.copy()
        rows /= np.linalg.norm(rows) * np.sqrt(rows.shape[1]) or 1.0
        return compressed(rows, np.eye(len(rows))) if rows.any() else Factor.of(rows.T)

    def risks(self, covariates: Covariates) -> Floats:
        if not covariates.basis.size:
            return np.ones(self.times.values.size)
        return cox_risks(covariates.z[0, 1:].T, self.times.values, self.times.events, self._strata)

    def adjusted(self, covariates: Covariates, resources: Resources) -> Adjusted:
        return Adjusted.of(
            self.weights(resources, self.risks(covariates)).as_columns().T[None], covariates
        )

    def less(self, covariates: Covariates) -> tuple[Variable, ...]:
        return (self.times,)

    @cached_property
    def residuals(self) -> Floats:
        """The martingale residuals: each sample's events, less those due in its time at risk."""
        return self.residuals_given(None)

    def residuals_given(self, basis: Floats | None) -> Floats:
        """Under a Cox model on these centred, orthonormal columns."""
        risks = None if basis is None else self.risks(Covariates.of(basis))
        return self.increments_times(np.ones((self._event_times[0].size, 1)), risks)[:, 0]

    @property
    def column_names(self) -> list[str]:
        return [self.times.name, self.times.event_name]

    def rare_outcomes(self) -> Ints | None:
        """Under heavy censoring: the early, the middle and the late events."""
        events, kinds = self.times.events, np.zeros(self.times.events.size, np.int64)
        kinds[events] = 1 + sliced(Variable("", self.times.values[events]), 3).codes
        return kinds if events.sum() <= min(_FEW_EVENTS, _RARE_SHARE * events.size) else None

    def is_determined_by(self, covariate: Variable) -> bool:
        return False

    def as_numbers(self) -> tuple[Variable, ...]:
        return (Variable(self.times.name, self.residuals),)

    def on_points(self, points: Points) -> Floats:
        # Each point counts once in the risk sets, however many rows it has.
        return Survival((self.times.take(points.firsts),)).residuals[:, None]

    def directions(self, batch: Batch) -> Texts:
        return trend_words(batch, self.residuals, self.trend_names)

    def trends(self, batch: Batch) -> Floats:
        # Someone censored at the time of an event is known to have outlived it.
        keys = ints(self.times.keys) ^ 1
        order = np.argsort(-keys, kind="stable"), keys, ints(self.times.events)
        return concordances(batch, batches.locate(batch), *order)

    def mean_model(self, design: Design) -> MeanModel:
        """Of the martingale residuals, given the covariates."""
        residuals = self.residuals_given(design.basis)
        if design.replicates is not None:  # so that a replicate stays one point
            codes = joint_codes([design.replicates, self.times])
            residuals = (np.bincount(codes, residuals) / np.bincount(codes))[codes]
        return MeanModel(Variable(self.times.name, residuals), design)

    def estimates(self, features: FeatureBatch, model: MeanModel) -> Estimates:
        """The log hazard ratio for each standard deviation of the feature."""
        points = model.points
        kind, adjusted = (
            Survival((self.times.take(points.firsts),)),
            model.regression.columns[:, 1:],
        )
        parts = []
        for values in model.on_points(features):
            values -= np.nanmean(values, axis=1, keepdims=True)
            values /= np.maximum(np.nanstd(values, axis=1, ddof=1, keepdims=True), 1e-300)
            parts.append(cox(values, adjusted, kind.times.values, kind.times.events, kind._strata))
        estimate, error = map(np.concatenate, zip(*parts, strict=True))
        return Estimates(estimate, error, np.full(error.size, 1e12))

    def pattern(self, x: Floats) -> str:
        """Whether risk rises steadily, is high at both ends of x, or changes sign over time."""
        late = self.increments_times(self._event_times[1][:, None] - 0.5)
        joint = (
            rank_polynomials(x).T @ np.linalg.qr(np.column_stack([self.residuals, late]))[0]
        ) ** 2
        parts = {"monotone": joint[0, 0], "u-shaped": joint[1:2, 0].sum(), "crossing": joint[0, 1]}
        return max(parts, key=lambda name: parts[name])

    def known_from(self, training: Ints) -> Floats:
        return self.on_samples(training).residuals[:, None]

    def judge(self, predicted: Floats, plain: Floats) -> tuple[str, float, float]:
        return "concordance", float(self.trends(batches.from_dense(predicted.T))[0]), 0.5

    @property
    def panel_height(self) -> float:
        return 2.3

    def how_to_read(self, feature: Variable, replicates: Variable | None) -> str:
        return (
            "Each panel has Kaplan–Meier curves for the low, middle and high third of a feature, "
            "or for each of its levels, with the numbers still at risk below."
        )

    def draw_samples(self, axes: Axes, points: Floats, titles: Sequence[str]) -> None:
        self.draw(axes, Variable("axis", points[:, 0]))
        axes.set_title(f"By thirds of {titles[0].lower()}")

    def draw(self, axes: Axes, feature: Variable, replicates: Variable | None = None) -> None:
        axes.set_xlabel(label(self.times.name))
        groups, end = _thirds(feature), self.times.values.max()
        largest = sorted(np.argsort(-np.bincount(groups.codes), kind="stable")[:4].tolist())
        axes.set(xlim=(-0.05 * end, 1.03 * end), ylim=(0, 1.03), ylabel="Share without the event")
        axes.locator_params(axis="x", nbins=5)
        ticks = [tick for tick in axes.get_xticks() if 0 <= tick <= end]

        def write(text: str, x: float, line: int, **look: str) -> None:
            place, offset = ("data", "axes fraction"), (0, -28 - 7.5 * line)
            axes.annotate(
                text, (x, 0), offset, place, "offset points", size=6, annotation_clip=False, **look
            )

        write("At risk", -0.12 * end, 0, ha="right")
        for line, (code, colour) in enumerate(
            zip(largest, (BLUE, "#666666", RED, GREEN), strict=False), 1
        ):
            group = self.times.take(groups.codes == code)
            colour = RED if line == len(largest) == 2 else colour
            axes.step(*kaplan_meier(group.values, group.events), where="post", color=colour)
            write(
                label((groups.levels or ())[code], 8), -0.12 * end, line, ha="right", color=colour
            )
            for tick in ticks:
                write(f"{(group.values >= tick).sum():,}", tick, line, ha="center", color=colour)


def kaplan_meier(times: Floats, events: Bools) -> tuple[Floats, Floats]:
    """The curve's steps, from time 0 to the last time."""
    distinct, deaths = np.unique(times[events], return_counts=True)
    at_risk = times.size - np.searchsorted(np.sort(times), distinct)
    surviving = np.cumprod(np.append(1.0, 1 - deaths / at_risk))
    return np.array([0, *distinct, times.max()]), np.append(surviving, surviving[-1])


def _thirds(feature: Variable) -> Variable:
    if feature.is_categorical:
        return feature
    thirds = sliced(feature, 3)
    if thirds.is_constant:  # the highest value is that of over two thirds
        thirds = Variable("", 1.0 * (feature.values == feature.values.max()), ("", ""))
    names = ("low", "middle", "high") if len(thirds.levels or ()) == 3 else ("low", "high")
    return Variable(feature.name, thirds.values, names)
