"""Panels about the samples: where they lie, and how a test of them came out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.data.variables import Variable
from eccf_cli.plots import style
from eccf_cli.plots.style import COLOURS, GREY, MOST_POINTS, RED, Axes, label

_MARKERS = "o^sDvP"
_MOST_NAMED = 24
_MOST_REMOTE = 5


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


def scatter(
    axes: Axes, points: Floats, titles: Sequence[str], response: Variable, names: Sequence[str] = ()
) -> None:
    """Draw the samples on their first two axes, marked by the response, and with any names."""
    axes.set(xlabel=titles[0], ylabel=titles[1])
    if names:
        _name_samples(axes, points, names)
    rows = style.some(len(points), 5 * MOST_POINTS)
    x = points[rows, 0]
    y = points[rows, 1]
    dots = style.dots(rows.size)
    if not response.is_categorical:
        drawn = axes.scatter(x, y, c=response.values[rows], cmap="viridis", **dots)
        axes.figure.colorbar(drawn, ax=axes, label=label(response.name))
        return
    shown, title = style.shown_levels(response.take(~np.isnan(response.values)))
    codes = np.nan_to_num(response.values, nan=-1)[rows]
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


def how_named(names: Sequence[str]) -> str:
    """Return a caption's sentence, if `scatter` does not name all these samples."""
    return "" if len(names) <= _MOST_NAMED else f" The {_MOST_REMOTE} most remote are named."


def _name_samples(axes: Axes, points: Floats, names: Sequence[str]) -> None:
    """Name few samples, or the most remote of many. A name moves up or down to avoid another."""
    places = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-100)
    remoteness = ((places - np.median(places, axis=0)) ** 2).sum(axis=1)
    rows = np.argsort(-remoteness, kind="stable")[: _MOST_REMOTE if how_named(names) else None]
    taken: list[tuple[float, float]] = []
    for row in rows.tolist():
        x, y = places[row]
        name = label(names[row], 16)
        middle = x + (0.5 if x < 0.5 else -0.5) * (width := 0.02 * len(name))
        steps = sorted(range(-6, 7), key=abs)
        step = next(
            (
                k
                for k in steps
                if all(abs(middle - a) > width or abs(y + 0.05 * k - b) > 0.045 for a, b in taken)
            ),
            0,
        )
        taken.append((middle, y + 0.05 * step))
        look: dict[str, Any] = {"ha": "left" if x < 0.5 else "right", "va": "center", "size": 5.5}
        if step:
            look["arrowprops"] = {
                "arrowstyle": "-",
                "color": GREY,
                "lw": 0.3,
                "shrinkA": 0,
                "shrinkB": 1,
            }
        offset = (4 if x < 0.5 else -4, 6.5 * step)
        axes.annotate(name, points[row], offset, textcoords="offset points", **look)


def scree(axes: Axes, eigenvalues: Floats, dim: int) -> None:
    shown = eigenvalues[: max(12, dim + 2)]
    places = np.arange(1, shown.size + 1)
    axes.bar(places[:dim], shown[:dim], color=RED, label="kept")
    axes.bar(places[dim:], shown[dim:], color=GREY, label="others")
    axes.set(xticks=places, xlabel="Dimension", ylabel="Eigenvalue", title="Choice of dimension")
    axes.legend()
