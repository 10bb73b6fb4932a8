"""A censored time: outcomes are alike if they have an excess, or a lack, of events at like times.

At each event time a sample's martingale increment is its event, if any, less its share of that
time's events while at risk. W = ΔM·L·ΔMᵀ, where ΔM holds the increments and L is a smooth kernel
over the times (compare Fernández et al. 2023). With L = 1 and the linear kernel, that is the
log-rank test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints, Rows, Texts
from eccf_cli.data.batches import FeatureBatch
from eccf_cli.data.variables import Variable, joint_codes, sliced
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.batch import Batch
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.single.concordance import concordances
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.errors import counted
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats import cox
from eccf_cli.stats.covariates import AdjustedResponse, CovariateBasis
from eccf_cli.stats.design import Design
from eccf_cli.stats.estimates import Estimates, MeanModel
from eccf_cli.stats.patterns import rank_polynomials
from eccf_cli.stats.pseudobulk import Pseudobulk
from eccf_cli.stats.responses.base import Response, trend_words
from eccf_cli.stats.responses.smoother import centred_low_rank, gaussian_low_rank

_MOST_RARE_EVENTS = 60
_MOST_RARE_SHARE = 0.2
_TIME_BANDWIDTH = 0.5  # Of L, as a share of all the events.
_NORMAL_DF = 1e12  # With so many degrees of freedom, a t interval is Wald's.


@dataclass(frozen=True, eq=False, kw_only=True)
class SurvivalTimes(Variable):
    """Times that end in an event, or are censored. Samples are at risk together within `strata`."""

    events: Bools
    event_name: str
    strata: Ints | None = None

    @property
    def keys(self) -> Floats:
        """Twice the rank of the distinct time, and 1 more for an event."""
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
        """Return the times with a risk set for each stratum."""
        return self if strata is None else replace(self, strata=strata.codes)

    def describe(self) -> str:
        span = f"from {self.values.min():.6g} to {self.values.max():.6g}"
        return f"survival times {span}, with {counted(int(self.events.sum()), 'event')}"


class Survival(Response):
    """One column of `SurvivalTimes`."""

    takes_any_measure = False
    effect_names = ("concordance", "af")
    trend_names = ("protective", "risk")
    neighbour_share = 0.1  # One patient's outcome says so little that many are needed.

    @classmethod
    def accepts(cls, variables: Sequence[Variable]) -> bool:
        return isinstance(variables[0], SurvivalTimes)

    @property
    def times(self) -> SurvivalTimes:
        (times,) = self.variables
        assert isinstance(times, SurvivalTimes)
        return times

    @property
    def column_names(self) -> list[str]:
        return [self.times.name, self.times.event_name]

    @cached_property
    def _event_times(self) -> Floats:
        """The distinct times at which there is an event."""
        return np.unique(self.times.values[self.times.events])

    @cached_property
    def _event_quantiles(self) -> Floats:
        """For each event time, the share of all the events that have passed by its middle."""
        deaths = np.unique(self.times.values[self.times.events], return_counts=True)[1]
        return (np.cumsum(deaths) - deaths / 2) / max(1, deaths.sum())

    @cached_property
    def _risk_sets(self) -> list[Ints]:
        """The samples of each stratum."""
        strata = self.times.strata
        if strata is None:
            return [np.arange(self.times.values.size)]
        order = np.argsort(strata, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)

    def martingale_integrals(self, functions: Floats, hazards: Floats | None = None) -> Floats:
        """Integrate event times × `functions` against each sample's martingale increments.

        The result is ΔM times the functions, by running sums, since ΔM itself would be n × n. A
        sample's share of a time's events is in proportion to its relative hazard in `hazards`.
        """
        integrals = np.zeros((self.times.values.size, functions.shape[1]))
        for rows in self._risk_sets:
            time = self.times.values[rows]
            event = self.times.events[rows]
            hazard = np.ones(rows.size) if hazards is None else hazards[rows]
            order = np.argsort(time)
            distinct, deaths = np.unique(time[event], return_counts=True)
            at_risk = hazard[order][::-1].cumsum()[::-1][np.searchsorted(time[order], distinct)]
            values = functions[np.searchsorted(self._event_times, distinct)]
            jumps = np.vstack([np.zeros(functions.shape[1]), values * (deaths / at_risk)[:, None]])
            passed = np.searchsorted(distinct, time, "right")
            integrals[rows] = -np.cumsum(jumps, axis=0)[passed] * hazard[:, None]
            integrals[rows[event]] += values[passed[event] - 1]
        return integrals

    def weights(self, resources: Resources, hazards: Floats | None = None) -> Weights:
        factor = gaussian_low_rank(self._event_quantiles[None] / _TIME_BANDWIDTH)
        assert factor is not None  # It has about a dozen rows, whatever n is.
        rows = self.martingale_integrals(factor.T, hazards).T.copy()
        rows /= np.linalg.norm(rows) * np.sqrt(rows.shape[1]) or 1.0
        return centred_low_rank(rows, np.eye(len(rows))) if rows.any() else Factor.of(rows.T)

    def relative_hazards(self, covariates: CovariateBasis) -> Floats:
        """Return each sample's hazard under a Cox model on the covariates."""
        if not covariates.basis.size:
            return np.ones(self.times.values.size)
        columns = covariates.design_matrix[0, 1:].T
        return cox.relative_hazards(columns, self.times.values, self.times.events, self._risk_sets)

    def adjusted(self, covariates: CovariateBasis, resources: Resources) -> AdjustedResponse:
        weights = self.weights(resources, self.relative_hazards(covariates))
        return AdjustedResponse.of(weights.as_columns().T[None], covariates)

    def residual_variables(self, covariates: CovariateBasis) -> tuple[Variable, ...]:
        """Return the times as they are, since least squares does not apply to them."""
        return (self.times,)

    @cached_property
    def residuals(self) -> Floats:
        """The martingale residuals: each sample's events, less those expected in its time."""
        return self.residuals_given(None)

    def residuals_given(self, basis: Floats | None) -> Floats:
        """Return the martingale residuals of a Cox model on these centred, orthonormal columns."""
        hazards = None if basis is None else self.relative_hazards(CovariateBasis.of(basis))
        return self.martingale_integrals(np.ones((self._event_times.size, 1)), hazards)[:, 0]

    def rare_outcomes(self) -> Ints | None:
        """Under heavy censoring, class the events as early, middle and late."""
        events = self.times.events
        if events.sum() > min(_MOST_RARE_EVENTS, _MOST_RARE_SHARE * events.size):
            return None
        classes = np.zeros(events.size, np.int64)
        classes[events] = 1 + sliced(Variable("", self.times.values[events]), 3).codes
        return classes

    def is_determined_by(self, covariate: Variable) -> bool:
        return False

    def as_numbers(self) -> tuple[Variable, ...]:
        """Return the martingale residuals, as one number."""
        return (Variable(self.times.name, self.residuals),)

    def pseudobulk_columns(self, pseudobulk: Pseudobulk) -> Floats:
        # Each pseudobulk sample counts once in the risk sets, however many rows it has.
        return self.on_samples(pseudobulk.first_rows).residuals[:, None]

    def directions(self, batch: Batch) -> Texts:
        return trend_words(batch, self.residuals, self.trend_names)

    def rank_association(self, batch: Batch) -> Floats:
        """Return each feature's concordance (Harrell's C), as a predictor of an early event."""
        # Someone censored at the time of an event is known to have outlived it.
        keys = ints(self.times.keys) ^ 1
        latest_first = np.argsort(-keys, kind="stable")
        events = ints(self.times.events)
        return concordances(batch, batches.locate(batch), latest_first, keys, events)

    def mean_model(self, design: Design) -> MeanModel:
        """Return the regression of a feature on the martingale residuals, given the covariates."""
        residuals = self.residuals_given(design.basis)
        if design.replicates is not None:  # A replicate must stay one pseudobulk sample.
            codes = joint_codes([design.replicates, self.times])
            residuals = (np.bincount(codes, residuals) / np.bincount(codes))[codes]
        return MeanModel(Variable(self.times.name, residuals), design)

    def estimates(self, features: FeatureBatch, model: MeanModel) -> Estimates:
        """Return the log hazard ratio for one standard deviation of each feature."""
        outcome = self.on_samples(model.pseudobulk.first_rows)
        times = outcome.times
        covariates = model.regression.columns[:, 1:]
        parts = []
        for values in model.pseudobulk_means(features):
            values -= np.nanmean(values, axis=1, keepdims=True)
            values /= np.maximum(np.nanstd(values, axis=1, ddof=1, keepdims=True), TINY)
            fit = cox.log_hazard_ratios(
                values, covariates, times.values, times.events, outcome._risk_sets
            )
            parts.append(fit)
        estimate, error = map(np.concatenate, zip(*parts, strict=True))
        return Estimates(estimate, error, np.full(error.size, _NORMAL_DF))

    def pattern(self, x: Floats) -> str:
        """Say whether risk rises steadily, is high at both ends of x, or changes sign over time."""
        lateness = self.martingale_integrals(self._event_quantiles[:, None] - 0.5)
        outcomes = np.linalg.qr(np.column_stack([self.residuals, lateness]))[0]
        squared_correlations = (rank_polynomials(x).T @ outcomes) ** 2
        strengths = {
            "monotone": squared_correlations[0, 0],
            "u-shaped": squared_correlations[1:2, 0].sum(),
            "crossing": squared_correlations[0, 1],
        }
        return max(strengths, key=lambda name: strengths[name])

    def training_targets(self, training: Ints) -> Floats:
        return self.on_samples(training).residuals[:, None]

    def prediction_metric(self, predicted: Floats, baseline: Floats) -> tuple[str, float, float]:
        return "concordance", float(self.rank_association(batches.from_dense(predicted.T))[0]), 0.5
