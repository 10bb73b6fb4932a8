"""Kaplan–Meier curves, with the numbers at risk."""

import numpy as np

from eccf_cli.data.variables import Variable, sliced
from eccf_cli.plots.style import BLUE, GREEN, RED, Axes, label
from eccf_cli.stats.cox import kaplan_meier
from eccf_cli.stats.responses.survival import SurvivalTimes

HOW_TO_READ = (
    "Each panel has Kaplan–Meier curves for the low, middle and high third of a feature, "
    "or for each of its levels, with the numbers still at risk below."
)


def curves_by_thirds(axes: Axes, feature: Variable, times: SurvivalTimes) -> None:
    """Draw a curve for each third of a feature, or for each of its four largest levels."""
    groups = _thirds(feature)
    end = times.values.max()
    largest = sorted(np.argsort(-np.bincount(groups.codes), kind="stable")[:4].tolist())
    colours = (BLUE, RED) if len(largest) == 2 else (BLUE, "#666666", RED, GREEN)
    axes.set(xlim=(-0.05 * end, 1.03 * end), ylim=(0, 1.03), ylabel="Share without the event")
    axes.locator_params(axis="x", nbins=5)
    ticks = [tick for tick in axes.get_xticks() if 0 <= tick <= end]

    def write(text: str, x: float, line: int, **look: str) -> None:
        axes.annotate(
            text,
            xy=(x, 0),
            xytext=(0, -28 - 7.5 * line),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            size=6,
            annotation_clip=False,
            **look,
        )

    write("At risk", -0.12 * end, 0, ha="right")
    for line, (code, colour) in enumerate(zip(largest, colours, strict=False), 1):
        group = times.take(groups.codes == code)
        axes.step(*kaplan_meier(group.values, group.events), where="post", color=colour)
        write(label((groups.levels or ())[code], 8), -0.12 * end, line, ha="right", color=colour)
        for tick in ticks:
            write(f"{(group.values >= tick).sum():,}", tick, line, ha="center", color=colour)


def _thirds(feature: Variable) -> Variable:
    """Return a feature's levels, or its values cut into thirds."""
    if feature.is_categorical:
        return feature
    thirds = sliced(feature, 3)
    if thirds.is_constant:  # Over two thirds of the samples have the highest value.
        thirds = Variable("", 1.0 * (feature.values == feature.values.max()), ("", ""))
    names = ("low", "middle", "high") if len(thirds.levels or ()) == 3 else ("low", "high")
    return Variable(feature.name, thirds.values, names)
