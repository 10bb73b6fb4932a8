"""Panels about the samples: where they lie, and how a test of them came out."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable
from eccf_cli.plots import style
from eccf_cli.plots.style import COLOURS, GREY, MOST_POINTS, RED, Axes, label

_MARKERS = "o^sDvP"


def null_histogram(axes: Axes, title: str, drawn: Floats, observed: float) -> None:
    values = drawn[np.isfinite(drawn)]
    if values.size:
        pad = max(1e-9 * np.abs(values).max(), 1e-12)
        edges = np.linspace(values.min() - pad, values.max() + pad, 41)
        axes.hist(values, edges, color=COLOURS[4], label=f"{drawn.size:,} arrangements")
    position = observed if np.isfinite(observed) else axes.get_xlim()[1]
    axes.axvline(position, color=RED, linewidth=1.4, label=f"observed: {observed:.4g}")
    axes.set(xlabel=label(title, 50), ylabel="Count", title="Permutation null")
    axes.legend(loc="upper center")


def scatter(axes: Axes, points: Floats, titles: Sequence[str], response: Variable) -> None:
    """The samples on their first two axes, marked by the response."""
    axes.set(xlabel=titles[0], ylabel=titles[1])
    rows = style.some(len(points), 5 * MOST_POINTS)
    x = points[rows, 0]
    y = points[rows, 1]
    dots = style.dots(rows.size)
    if not response.is_categorical:
        drawn = axes.scatter(x, y, c=response.values[rows], cmap="viridis", **dots)
        axes.figure.colorbar(drawn, ax=axes, label=label(response.name))
        return
    shown, title = style.shown_levels(response)
    codes = response.codes[rows]
    handles = []
    others = ~np.isin(codes, shown)
    axes.scatter(x[others], y[others], color="#DDDDDD", **dots)
    for k, code in enumerate(shown):
        members = codes == code
        look = {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}
        axes.scatter(x[members], y[members], **look, **dots)
        handles += axes.plot([], [], linestyle="", markersize=3.5, **look)
    axes.legend(
        handles,
        [label((response.levels or ())[code], 20) for code in shown],
        title=title,
        ncols=1 + (len(shown) > 20),
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def scree(axes: Axes, eigenvalues: Floats, dim: int) -> None:
    shown = eigenvalues[: max(12, dim + 2)]
    places = np.arange(1, shown.size + 1)
    axes.bar(places[:dim], shown[:dim], color=RED, label="kept")
    axes.bar(places[dim:], shown[dim:], color=GREY, label="others")
    axes.set(xticks=places, xlabel="Dimension", ylabel="Eigenvalue", title="Choice of dimension")
    axes.legend()
