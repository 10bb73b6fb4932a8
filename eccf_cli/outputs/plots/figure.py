"""Each command's plot, drawn without a display."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from eccf_cli.data.variables import Variable, crossed
from eccf_cli.errors import import_extra
from eccf_cli.methods.result import Figures
from eccf_cli.outputs.atomic import suffix_of
from eccf_cli.outputs.plots import panels

SUFFIXES = (".png", ".svg", ".pdf")

_STYLE = {
    "text.parse_math": False,  # a name with dollar signs is a name
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.hashsalt": "eccf",
}
_Panel = Callable[[Any], None]


def load_matplotlib() -> Any:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it reports on its font cache
    return import_extra("matplotlib", "plots", "Plotting")


def plot_format(path: Path) -> str:
    return suffix_of(path, SUFFIXES, "--plot")[1:]


@contextmanager
def _styled() -> Iterator[None]:
    matplotlib = load_matplotlib()
    with matplotlib.rc_context(matplotlib.rcParamsDefault | _STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # glyphs that the font lacks
        yield


def draw(title: str, table: pd.DataFrame, figures: Figures | None) -> Any:
    """A matplotlib Figure."""
    rows = _ranked(table, figures) if figures is None or "rank" in table else _samples(figures)
    with _styled():
        from matplotlib.figure import Figure

        heights = [height for height, _ in rows]
        width = 7.5 if len(rows) == 1 == len(rows[0][1]) else 11.5
        figure = Figure((width, sum(heights) + 0.3), layout="constrained")
        strips = figure.subfigures(len(rows), 1, squeeze=False, height_ratios=heights)[:, 0]
        for strip, (_, row) in zip(strips, rows, strict=True):
            for panel, axes in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
                panel(axes)
        figure.suptitle(panels.label(title, 100), fontweight="bold")
    return figure


def image_of(figure: Any, file_format: str) -> bytes:
    image = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(file_format)
    with _styled():
        figure.savefig(image, format=file_format, dpi=130, metadata=undated)
    return image.getvalue()


def _shown_response(figures: Figures) -> Variable:
    response = figures.response
    return crossed(response) if all(v.is_categorical for v in response) else response[0]


def _height(least: float, *variables: Variable) -> float:
    levels = max(len(variable.levels or ()) for variable in variables)
    return max(least, 0.9 + 0.125 * min(levels, panels.MOST_LEVELS))


def _ranked(table: pd.DataFrame, figures: Figures | None) -> list[tuple[float, list[_Panel]]]:
    rows: list[tuple[float, list[_Panel]]] = []
    if figures is not None:
        response = _shown_response(figures)
        for first in range(0, len(figures.top_features), 3):
            features = figures.top_features[first : first + 3]
            row: list[_Panel] = [
                partial(panels.relation, feature=f, response=response) for f in features
            ]
            rows.append((_height(2.5, response, *features), row))
    last: list[_Panel] = [partial(panels.score_by_rank, table=table)]
    if "p_value" in table and table["p_value"].notna().any():
        last.append(partial(panels.qq, p_values=table["p_value"].dropna().to_numpy()))
    for x, y in (("score", "conditional_score"), ("mc", "cmc")):
        if y in table:
            last.append(partial(panels.two_scores, table=table, x=x, y=y))
    return [*rows, (3.2, last)]


def _samples(figures: Figures) -> list[tuple[float, list[_Panel]]]:
    points, response = figures.coordinates, _shown_response(figures)
    assert points is not None
    row: list[_Panel] = [
        partial(panels.samples, points=points, titles=figures.axes, response=response)
    ]
    if figures.null is not None:
        row.append(partial(panels.null_histogram, null=figures.null))
    if figures.eigenvalues is not None:
        row.append(partial(panels.scree, eigenvalues=figures.eigenvalues, dim=points.shape[1]))
    return [(_height(4.6, response), row)]
