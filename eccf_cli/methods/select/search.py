"""The search: add the best feature while the evidence grows, and then drop and swap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.methods.models.panel_fit import PanelFit, Problem
from eccf_cli.methods.select.candidates import Step
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.response_models import residuals_on

LOOK_AHEAD = 3
_RIVALS = 50  # of a chosen feature: those most like it, given the others
_MOST_ROUNDS = 5
_MOST_DISAGREEMENT = 30  # of a fit's p-value with the search's, for its form to be the reason


@dataclass(frozen=True)
class Panel:
    fit: PanelFit
    p_values: Floats  # of every feature, given the chosen others
    path: list[tuple[int, float]]  # the features as they were first added, with their p-values
    substitutes: dict[int, Ints]  # that would pass in a chosen feature's place, best first
    unmodelled: frozenset[int]  # chosen for something that their terms in the fit do not show
    replaced: dict[int, int]  # the feature that a swap put in another's place

    def form(self, place: int, names: Sequence[str]) -> str:
        """Say how a chosen feature acts. `names` are the chosen features'."""
        return "other" if self.fit.chosen[place] in self.unmodelled else self.fit.form(place, names)


@dataclass(eq=False)
class StepwiseSearch:
    problem: Problem
    given: tuple[int, ...]
    threshold: float  # the p-value that a feature must reach
    resources: Resources
    seed: int = 0
    _steps: dict[tuple[int, ...], Step] = field(default_factory=dict)
    _replaced: dict[int, int] = field(default_factory=dict)  # by the swaps
    _screens: dict[frozenset[int], Floats] = field(default_factory=dict)

    def panel(self) -> Panel:
        chosen, path = self._forward([*self.given])
        for _ in range(_MOST_ROUNDS):
            before = set(chosen)
            chosen = self._pruned(self._swapped(self._pruned(chosen)))
            if set(chosen) == before or not self._screen(chosen).min() <= self.threshold:
                break
            chosen = self._forward(chosen)[0]
        chosen = self._pruned(chosen)
        p_values = self._screen(chosen).copy()
        substitutes = {}
        for feature in chosen:
            rivals, of_rivals = self._rivals(chosen, feature)
            p_values[feature] = of_rivals[0]
            order = 1 + np.argsort(of_rivals[1:], kind="stable")
            substitutes[feature] = rivals[order[of_rivals[order] <= self.threshold]]
        fit = self._step(chosen).fit
        in_fit = {feature: fit.p_value_of(place) for place, feature in enumerate(chosen)}
        unmodelled = set()
        for feature, p_value in in_fit.items():
            if p_value <= self.threshold:  # Then it claims no more than the fit does.
                p_values[feature] = max(p_values[feature], p_value)
            elif p_value > _MOST_DISAGREEMENT * p_values[feature]:
                unmodelled.add(feature)
        return Panel(fit, p_values, path, substitutes, frozenset(unmodelled), self._replaced)

    def _test(self, chosen: Sequence[int], features: Ints) -> Floats:
        return self._step(chosen).p_values(features)

    def _step(self, chosen: Sequence[int]) -> Step:
        if (key := tuple(chosen)) not in self._steps:
            self._steps[key] = Step(PanelFit.of(self.problem, chosen), self.resources, self.seed)
        return self._steps[key]

    def _screen(self, chosen: Sequence[int]) -> Floats:
        if (key := frozenset(chosen)) not in self._screens:
            self._screens[key] = self._test(chosen, np.arange(len(self.problem.values)))
        return self._screens[key]

    def _forward(self, chosen: list[int]) -> tuple[list[int], list[tuple[int, float]]]:
        """Add features, and keep them up to where the evidence Σ ln(threshold/p) is greatest."""
        path: list[tuple[int, float]] = []
        evidence = [0.0]
        while len(path) - np.argmax(evidence) < LOOK_AHEAD:
            p_values = self._screen([*chosen, *(feature for feature, _ in path)])
            if p_values[best := int(p_values.argmin())] == 1:
                break
            path.append((best, float(p_values[best])))
            evidence.append(evidence[-1] + np.log(self.threshold / p_values[best]))
        return [*chosen, *(feature for feature, _ in path[: np.argmax(evidence)])], path

    def _pruned(self, chosen: list[int]) -> list[int]:
        """Drop, worst first, any feature that misses the threshold given the rest."""
        while free := [feature for feature in chosen if feature not in self.given]:
            p_values = [self._test(_others(chosen, x), np.array([x]))[0] for x in free]
            if max(p_values) <= self.threshold:
                break
            chosen = _others(chosen, free[int(np.argmax(p_values))])
        return chosen

    def _swapped(self, chosen: list[int]) -> list[int]:
        """Replace each feature by its best rival, since an early step can take a mere neighbour."""
        for feature in chosen[len(self.given) :]:
            rivals, p_values = self._rivals(chosen, feature)
            best = (
                int(rivals[np.argmin(p_values)])
                if p_values.min() < 0.999 * p_values[0]
                else feature
            )
            if best != feature:
                self._replaced = {
                    k: best if x == feature else x for k, x in self._replaced.items()
                } | {feature: best}
            chosen = [best if each == feature else each for each in chosen]
        return chosen

    def _rivals(self, chosen: list[int], feature: int) -> tuple[Ints, Floats]:
        """Return the feature and then those most like it, with p-values given the other chosen."""
        values = self.problem.values
        fit = self._step(_others(chosen, feature)).fit
        left = self.problem.n - ((values @ fit.basis) ** 2).sum(axis=1)
        likeness = (values @ residuals_on(fit.basis, values[[feature]])[0]) ** 2 / np.maximum(
            left, 1e-6
        )
        order = np.argsort(-likeness, kind="stable")[: _RIVALS + len(chosen)]
        rivals = np.append(feature, order[~np.isin(order, chosen)])
        return rivals, self._test(fit.chosen, rivals)


def _others(chosen: Sequence[int], feature: int) -> list[int]:
    return [each for each in chosen if each != feature]
