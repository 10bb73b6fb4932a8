"""An ANOVA table in words and pictures."""

from collections.abc import Iterator, Sequence

import pandas as pd

from eccf_cli.data.variables import Variable
from eccf_cli.engine.matrices import KernelMatrices
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.figures import Beside
from eccf_cli.methods.common.joint_features import facts, ordination
from eccf_cli.methods.result import Description
from eccf_cli.plots.responses import draw_feature
from eccf_cli.plots.style import Axes, label
from eccf_cli.settings import Settings
from eccf_cli.stats.anova import AnovaModel, distances_to_centroids
from eccf_cli.stats.responses.groups import Grouped


def describe(
    terms: pd.DataFrame,
    model: AnovaModel,
    matrix: KernelMatrices,
    response: Sequence[Variable],
    beside: Beside | None,
    settings: Settings,
) -> Description:
    """Describe an ANOVA, whose table has these rows for its `terms`."""
    lines = [f"{label(term.source, 24)}: R² = {term.r2:.2g}" for term in terms.itertuples()]
    title = facts(lines, terms["p_value"], model.n)
    what = "the variation"
    if settings["dispersion"]:
        groups = Grouped(tuple(model.variables))
        narrow = title.replace(": ", ":\n")

        def distances(axes: Axes) -> None:
            values = Variable("", distances_to_centroids(matrix, groups.levels.codes))
            draw_feature(axes, values, groups)
            axes.set(ylabel="Distance to the group's centre", title=narrow)

        caption = "the distances to each group's centre, which are what the table tests."
        beside = Beside(caption, distances)
        title = ""
        what = "the spread about the groups' centres"
    parts = (
        f"{t.source} explains {t.r2:.1%}{prose.p_value(t.p_value)}" for t in terms.itertuples()
    )
    section = ordination(matrix, response, beside, title)
    return Description(f"Of {what}, {'; '.join(parts)}.", list(_methods(settings)), [section])


def _methods(settings: Settings) -> Iterator[str]:
    yield from prose.preparation(settings)
    distances = "the given" if settings["metric"] == "given" else settings["metric"]
    yield (
        f"A kernel ANOVA of {distances} distances on {' + '.join(settings['terms'])} used "
        f"{prose.measure(settings)}."
    )
    if settings["residuals"]:
        yield "Each level's mean was removed first."
    if settings["align"]:
        yield "Each interaction was tested after removing the effects that it contains."
    if settings["dispersion"]:
        yield "It compared the samples' distances to their groups' centroids (Anderson 2006)."
    if len(settings["terms"]) > 1:
        yield f"Sums of squares were {'marginal' if settings['by'] == 'margin' else 'sequential'}."
        if settings["null"] in ("permutation", "exact") and not settings["units"]:
            yield "Residuals of the reduced model were permuted (Freedman and Lane 1983)."
    if settings["pairwise"]:
        yield "Tests of pairs of levels were adjusted for the FDR (Benjamini and Hochberg 1995)."
    yield from prose.design(settings, "Each term was tested at its own level.")
    yield from prose.p_values(settings)
