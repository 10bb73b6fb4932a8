"""The panels that plots are made of. Each draws on one set of matplotlib axes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints
from eccf_cli.data.variables import Variable, is_number
from eccf_cli.methods.result import NullDraws
from eccf_cli.outputs.terminal import printable

MOST_LEVELS = 40

# Okabe and Ito's palette, which the common kinds of colour blindness keep apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_BLUE, _RED, _GREY = COLOURS[0], COLOURS[5], "#999999"
_MARKERS = "o^sDvP"
_MOST_POINTS = 4000


def label(text: str, most: int = 32) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"


def _dots(n: int) -> dict[str, Any]:
    size, alpha = np.clip(7000 / max(n, 1), 2, 24), 0.8 if n < 1000 else 0.5
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": n > 2000}


def _some(n: int, most: int) -> Ints:
    """At most this many of n, the same each time."""
    return np.random.default_rng(0).permutation(n)[:most]


def _shown_levels(groups: Variable) -> tuple[list[int], str]:
    """The largest levels, with 2 before 10; and a title that says if they are not all."""
    sizes = np.bincount(groups.codes)
    shown = sorted(np.argsort(-sizes, kind="stable")[:MOST_LEVELS].tolist())
    if not all(map(is_number, groups.levels or ())):
        shown.sort(
            key=lambda code: re.sub(r"\d+", lambda m: m[0].zfill(20), (groups.levels or ())[code])
        )
    cut = f" ({len(shown)} largest of {sizes.size} levels)" if len(shown) < sizes.size else ""
    return shown, label(groups.name) + cut


def relation(axes: Any, feature: Variable, response: Variable) -> None:
    """A feature against the response, as their types call for."""
    present = ~np.isnan(feature.values)
    feature, response = feature.take(present), response.take(present)
    if feature.is_categorical and response.is_categorical:
        _shares(axes, feature, response)
    elif response.is_categorical:
        _boxes(axes, feature, response)
    elif feature.is_categorical:
        _boxes(axes, response, feature)
    else:
        if present.sum() > _MOST_POINTS:
            axes.hexbin(feature.values, response.values, gridsize=45, bins="log", cmap="cividis_r")
        else:
            axes.scatter(feature.values, response.values, color=_BLUE, **_dots(present.sum()))
        axes.set(xlabel=label(feature.name), ylabel=label(response.name))


def _boxes(axes: Any, values: Variable, groups: Variable) -> None:
    shown, title = _shown_levels(groups)
    codes, generator = groups.codes, np.random.default_rng(0)
    for row, code in enumerate(shown):
        own = values.values[codes == code]
        dots = own[_some(own.size, _MOST_POINTS // len(shown))]
        jitter = row + generator.uniform(-0.3, 0.3, dots.size)
        axes.scatter(dots, jitter, color=COLOURS[4], **_dots(min(codes.size, _MOST_POINTS)))
        low, middle, high = np.percentile(own, [25, 50, 75])
        top, bottom = row - 0.35, row + 0.35
        outline = [low, high, high, low, low], [top, top, bottom, bottom, top]
        axes.plot(*outline, color="black", linewidth=0.7)
        axes.plot([middle, middle], [top, bottom], color=_RED, linewidth=1.6)
    names = [label((groups.levels or ())[code], 20) for code in shown]
    axes.set_yticks(range(len(shown)), names, fontsize=7 if len(shown) > 12 else None)
    axes.set(xlabel=label(values.name), ylabel=title, ylim=(len(shown) - 0.4, -0.6))


def _shares(axes: Any, feature: Variable, response: Variable) -> None:
    (rows, row_title), (columns, column_title) = _shown_levels(response), _shown_levels(feature)
    counts = pd.crosstab(response.codes, feature.codes, normalize="index").to_numpy()
    image = axes.imshow(counts[np.ix_(rows, columns)], cmap="cividis", vmin=0, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="Share of the row")
    axes.set_yticks(range(len(rows)), [label((response.levels or ())[k], 20) for k in rows])
    names = [label((feature.levels or ())[k], 12) for k in columns]
    axes.set_xticks(range(len(columns)), names, rotation=90 if len(columns) > 4 else 0)
    axes.set(xlabel=column_title, ylabel=row_title)


def _thinned(n: int) -> Ints:
    """All of the first ranks, and ever fewer of the later ones."""
    return np.unique(np.geomspace(1, max(n, 1), 3000).round().astype(int))[:n] - 1


def _by_selection(axes: Any, x: Any, y: Any, selected: Any) -> None:
    style = _dots(min(len(x), 400))
    axes.scatter(x[~selected], y[~selected], color=_GREY, label="others", **style)
    axes.scatter(x[selected], y[selected], color=_RED, marker="D", label="selected", **style)
    axes.legend(frameon=False)


def score_by_rank(axes: Any, table: pd.DataFrame) -> None:
    scored = table[table["score"].notna()].sort_values("rank", kind="stable")
    scored = scored.iloc[_thinned(len(scored))]
    _by_selection(axes, *(scored[name].to_numpy() for name in ("rank", "score", "selected")))
    axes.set(xscale="log", xlim=(0.8, None), xlabel="Rank", ylabel="Score", title="Score by rank")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def two_scores(axes: Any, table: pd.DataFrame, x: str, y: str) -> None:
    leading = [table.nlargest(500, name).index for name in (x, y)]
    rows = np.unique(np.concatenate([*leading, _some(len(table), _MOST_POINTS)]))
    _by_selection(axes, *(table[name].to_numpy()[rows] for name in (x, y, "selected")))
    axes.set(xlabel=f"Marginal: {x}", ylabel=f"Conditional: {y}", title="The two scores")


def qq(axes: Any, p_values: Floats) -> None:
    rows = _thinned(p_values.size)
    expected = -np.log10((rows + 0.5) / p_values.size)
    axes.plot([0, expected[0]], [0, expected[0]], color=_GREY, label="if nothing depends")
    observed = -np.log10(np.sort(p_values)[rows])
    axes.scatter(expected, observed, color=_BLUE, **_dots(min(rows.size, 400)))
    axes.set(xlabel="Expected −log₁₀ p", ylabel="Observed −log₁₀ p", title="QQ plot of p-values")
    axes.legend(frameon=False)


def null_histogram(axes: Any, null: NullDraws) -> None:
    values = null.values[np.isfinite(null.values)]
    if values.size:
        pad = max(1e-9 * np.abs(values).max(), 1e-12)
        edges = np.linspace(values.min() - pad, values.max() + pad, 41)
        axes.hist(values, edges, color=COLOURS[4], label=f"{null.values.size:,} arrangements")
    position = null.observed if np.isfinite(null.observed) else axes.get_xlim()[1]
    axes.axvline(position, color=_RED, linewidth=2, label=f"observed: {null.observed:.4g}")
    axes.set(xlabel=label(null.label, 50), ylabel="Count", title="Permutation null")
    axes.legend(frameon=False, loc="upper center")


def samples(axes: Any, points: Floats, titles: Sequence[str], response: Variable) -> None:
    """The samples on their first two axes, marked by the response."""
    if points.shape[1] == 1:
        relation(axes, Variable("axis", points[:, 0]), response)
        axes.set(xlabel=titles[0])
        return
    axes.set(xlabel=titles[0], ylabel=titles[1])
    rows = _some(len(points), 5 * _MOST_POINTS)
    x, y, style = points[rows, 0], points[rows, 1], _dots(rows.size)
    if not response.is_categorical:
        dots = axes.scatter(x, y, c=response.values[rows], cmap="viridis", **style)
        axes.figure.colorbar(dots, ax=axes, label=label(response.name))
        return
    shown, title = _shown_levels(response)
    codes, handles = response.codes[rows], []
    others = ~np.isin(codes, shown)
    axes.scatter(x[others], y[others], color="#DDDDDD", **style)
    for k, code in enumerate(shown):
        own = codes == code
        look = {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}
        axes.scatter(x[own], y[own], **look, **style)
        handles += axes.plot([], [], linestyle="", **look)
    axes.legend(
        handles,
        [label((response.levels or ())[code], 20) for code in shown],
        title=title,
        ncols=1 + (len(shown) > 20),
        fontsize=8,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def scree(axes: Any, eigenvalues: Floats, dim: int) -> None:
    shown = eigenvalues[: max(12, dim + 2)]
    places = np.arange(1, shown.size + 1)
    axes.bar(places[:dim], shown[:dim], color=_RED, label="kept")
    axes.bar(places[dim:], shown[dim:], color=_GREY, label="others")
    axes.set(xticks=places, xlabel="Dimension", ylabel="Eigenvalue", title="Choice of dimension")
    axes.legend(frameon=False)
