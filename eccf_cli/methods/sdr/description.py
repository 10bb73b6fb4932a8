"""Fitted directions in words and pictures."""

from collections.abc import Iterator

from eccf_cli.arrays import Floats
from eccf_cli.errors import counted
from eccf_cli.methods.common import prose
from eccf_cli.methods.common.figures import Beside, sample_map
from eccf_cli.methods.result import Description
from eccf_cli.methods.sdr.cross_validation import NeighbourValidation
from eccf_cli.plots.samples import scree
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES
from eccf_cli.stats.responses.base import Response


def describe(
    kind: Response,
    scores: Floats,
    n_features: int,
    eigenvalues: Floats | None,
    cv: NeighbourValidation | None,
    settings: Settings,
) -> Description:
    dim = settings["dim"]
    response = prose.response(settings)
    methods = list(_methods(settings))
    fitted = f"{counted(dim, 'direction')} in {counted(n_features, 'feature')}"
    finding = f"eccf fitted {fitted} to {response}. It was not checked on held-out samples."
    caption = "The samples along the fitted directions. The fit saw them, which flatters it."
    if cv:
        metric = cv.metric.replace("r2", "R²")
        scores = cv.positions
        finding = (
            f"With {fitted}, {response} has a held-out {metric} of {cv.score:.2f}, against "
            f"{cv.baseline:.2f} by chance."
        )
        caption = "Each sample's scores under the fit that did not see it, so any pattern is real."
        repeated = "The screen and the fit were" if settings["screened"] else "The fit was"
        whole = f", each {settings['replicates']} held out whole" if settings["replicates"] else ""
        methods.append(
            f"{repeated} repeated in {cv.folds} folds{whole}. Prediction from the {cv.neighbours} "
            f"nearest neighbours had a held-out {metric} of {cv.score:.3f}, against "
            f"{cv.baseline:.3f} without the features."
        )
    beside = None
    why = "the eigenvalues from which the number of directions was chosen."
    if eigenvalues is not None:
        beside = Beside(why, lambda axes: scree(axes, eigenvalues, dim))
    titles = [f"{'Held-out direction' if cv else 'Direction'} {k + 1}" for k in range(dim)]
    return Description(finding, methods, [sample_map(scores, titles, kind, caption, beside)])


def _methods(settings: Settings) -> Iterator[str]:
    response = prose.response(settings)
    yield from prose.preparation(settings)
    if settings["screened"]:
        yield (
            f"The top {settings['top']} features were chosen by {MEASURES['ech'].title} with the "
            "Gaussian kernel."
        )
    method = "the expected conditional difference (Sheng and Yuan 2023)"
    if settings["kernel"] == "gaussian":
        method = f"{MEASURES['ech'].title} with a Gaussian kernel of fixed width (Ke 2019)"
    fitted = "One direction was" if settings["dim"] == 1 else f"{settings['dim']} directions were"
    cut = f", cut into {settings['default_slices']} slices," if settings["default_slices"] else ""
    yield f"{fitted} fitted to {response}{cut} by maximising {method}."
    if settings["dim_estimated"]:
        yield "Their number was estimated from directions fitted to nearest neighbours."
