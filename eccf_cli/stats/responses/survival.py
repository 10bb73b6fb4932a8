"""A censored time: outcomes are alike if they have more, or fewer, events than due at like times.

At each event time a sample's *increment* is its event, if any, less its share of that time's events
while at risk. W = ΔM·L·ΔMᵀ, where ΔM holds the increments and L is a smooth kernel over the times
(compare Fernández et al. 2023). With L = 1 and the linear kernel, that is the log-rank test.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from eccf_cli.arrays import Floats, Texts
from eccf_cli.data.variables import SurvivalTimes, Variable
from eccf_cli.engine import batch as batches
from eccf_cli.engine.batch import Batch
from eccf_cli.engine.compiled import ints
from eccf_cli.engine.concordance import concordances
from eccf_cli.engine.weights import Factor, Weights
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.design import Design
from eccf_cli.stats.points import Points
from eccf_cli.stats.responses.base import Response, trend_words
from eccf_cli.stats.responses.smoother import compressed, low_rank

_WIDTH = 0.5  # of L, as a share of all the events


def within_strata(response: tuple[Variable, ...], design: Design) -> tuple[Variable, ...]:
    """Under `--strata`, each stratum has its own risk sets."""
    first = response[0]
    if design.strata is None or not isinstance(first, SurvivalTimes):
        return response
    return (replace(first, strata=design.strata.codes),)


class Survival(Response):
    takes_any_measure = False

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

    def increments_times(self, columns: Floats) -> Floats:
        """ΔM times event times × columns, by running sums, since ΔM itself would be n × n."""
        times, strata = self.times, self.times.strata
        out = np.zeros((times.values.size, columns.shape[1]))
        order = np.arange(len(out)) if strata is None else np.argsort(strata, kind="stable")
        breaks = order[:0] if strata is None else np.flatnonzero(np.diff(strata[order])) + 1
        for rows in np.split(order, breaks):
            time, event = times.values[rows], times.events[rows]
            own, deaths = np.unique(time[event], return_counts=True)
            at_risk = rows.size - np.searchsorted(np.sort(time), own)
            values = columns[np.searchsorted(self._event_times[0], own)]
            due = np.vstack([np.zeros(out.shape[1]), values * (deaths / at_risk)[:, None]])
            passed = np.searchsorted(own, time, "right")
            out[rows] = -np.cumsum(due, axis=0)[passed]
            out[rows[event]] += values[passed[event] - 1]
        return out

    def weights(self, basis: Floats | None, resources: Resources) -> Weights:
        factor = low_rank(self._event_times[1][None] / _WIDTH)
        assert factor is not None  # it has about a dozen rows, whatever n
        rows = self.increments_times(factor.T).T.copy()
        rows /= np.linalg.norm(rows) * np.sqrt(rows.shape[1]) or 1.0
        weights = compressed(rows, np.eye(len(rows))) if rows.any() else Factor.of(rows.T)
        return weights if basis is None else weights.project(basis)

    @cached_property
    def residuals(self) -> Floats:
        """The martingale residuals: each sample's events, less those due in its time at risk."""
        return self.increments_times(np.ones((self._event_times[0].size, 1)))[:, 0]

    @cached_property
    def late_residuals(self) -> Floats:
        """The same, with late events counted up and early ones down."""
        return self.increments_times(self._event_times[1][:, None] - 0.5)[:, 0]

    def as_numbers(self) -> tuple[Variable, ...]:
        return (Variable(self.times.name, self.residuals),)

    def on_points(self, points: Points) -> Floats:
        # Each point counts once in the risk sets, however many rows it has.
        return Survival((self.times.take(points.firsts),)).residuals[:, None]

    def directions(self, batch: Batch) -> Texts:
        return trend_words(batch, self.residuals, ("protective", "risk"))

    def effect(self, batch: Batch) -> dict[str, Floats]:
        # Someone censored at the time of an event is known to have outlived it.
        keys = ints(self.times.keys) ^ 1
        order = np.argsort(-keys, kind="stable"), keys, ints(self.times.events)
        return {"concordance": concordances(batch, batches.locate(batch), *order)}
