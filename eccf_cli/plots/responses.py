"""Drawing a feature, or a map of the samples, against a response of any kind."""

from collections.abc import Sequence

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable
from eccf_cli.plots import relations, samples, survival
from eccf_cli.plots.style import Axes, label
from eccf_cli.stats.responses.base import Response
from eccf_cli.stats.responses.survival import Survival


def panel_height(response: Response) -> float:
    """Return a panel's height in inches, with room for slanted names or for the numbers at risk."""
    if isinstance(response, Survival):
        return 2.3
    levels = response.as_variable.levels or ("",)
    longest = min(22, max(map(len, levels)))
    return 1.75 + (0.04 * longest if longest * len(levels) > 30 else 0)


def draw_feature(
    axes: Axes, feature: Variable, response: Response, replicates: Variable | None = None
) -> None:
    """Draw one feature, with the response on the x-axis."""
    shown = response.as_variable
    axes.set_xlabel(label(shown.name))
    if isinstance(response, Survival):
        survival.curves_by_thirds(axes, feature, response.times)
    elif shown.is_categorical:
        relations.by_level(axes, feature, shown, replicates)
    else:
        relations.along(axes, feature, shown)


def how_to_read(feature: Variable, response: Response, replicates: Variable | None) -> str:
    """Return the caption of what `draw_feature` draws."""
    if isinstance(response, Survival):
        return survival.HOW_TO_READ
    if response.as_variable.is_categorical:
        return relations.how_to_read_levels(feature, replicates)
    return relations.how_to_read_along(feature)


def draw_samples(axes: Axes, scores: Floats, titles: Sequence[str], response: Response) -> None:
    """Draw the samples on their first one or two axes, marked by the response."""
    first_axis = Variable("axis", scores[:, 0])
    if isinstance(response, Survival):
        draw_feature(axes, first_axis, response)
        axes.set_title(f"By thirds of {titles[0].lower()}")
    elif scores.shape[1] > 1:
        samples.scatter(axes, scores, titles, response.as_variable)
    else:
        draw_feature(axes, first_axis, response)
        axes.set_ylabel(titles[0])
