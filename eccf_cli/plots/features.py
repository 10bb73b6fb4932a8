"""Panels about all the features at once."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from eccf_cli.arrays import Bools, Floats, Ints
from eccf_cli.data.names import natural_key
from eccf_cli.plots import style
from eccf_cli.plots.style import BLUE, GREEN, GREY, MOST_POINTS, RED, Axes, label

_MOST_NAMED = 12


def _thinned(n: int) -> Ints:
    """All of the first ranks, and ever fewer of the later ones."""
    return np.unique(np.geomspace(1, max(n, 1), 3000).round().astype(int))[:n] - 1


def _by_selection(axes: Axes, x: Floats | Ints, y: Floats, selected: Bools) -> None:
    dots = style.dots(min(len(x), 400))
    axes.scatter(x[~selected], y[~selected], color=GREY, label="others", **dots)
    axes.scatter(x[selected], y[selected], color=RED, marker="D", label="selected", **dots)
    axes.legend()


def score_by_rank(axes: Axes, ranks: Ints, scores: Floats, selected: Bools) -> None:
    rows = np.argsort(ranks, kind="stable")
    rows = rows[~np.isnan(scores[rows])]
    rows = rows[_thinned(rows.size)]
    _by_selection(axes, ranks[rows], scores[rows], selected[rows])
    axes.set(xscale="log", xlim=(0.8, None), xlabel="Rank", ylabel="Score", title="Score by rank")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def two_scores(axes: Axes, x: pd.Series, y: pd.Series, selected: Bools) -> None:
    rows = np.unique(
        [*x.nlargest(500).index, *y.nlargest(500).index, *style.some(x.size, MOST_POINTS)]
    )
    _by_selection(axes, x.to_numpy()[rows], y.to_numpy()[rows], selected[rows])
    axes.set(xlabel=f"Marginal: {x.name}", ylabel=f"Conditional: {y.name}", title="The two scores")


def qq(axes: Axes, p_values: Floats) -> None:
    rows = _thinned(p_values.size)
    expected = -np.log10((rows + 0.5) / p_values.size)
    axes.plot([0, expected[0]], [0, expected[0]], color=GREY, label="if nothing depends")
    observed = -np.log10(np.sort(p_values)[rows])
    axes.scatter(expected, observed, color=BLUE, **style.dots(min(rows.size, 400)))
    axes.set(xlabel="Expected −log₁₀ p", ylabel="Observed −log₁₀ p", title="QQ plot of p-values")
    axes.legend()


def volcano(
    axes: Axes,
    changes: Floats,
    p_values: Floats,
    hit: Bools,
    in_spread: Bools,
    pair: Sequence[str] | None,
    fdr: float,
    names_of: Callable[[Ints], Sequence[str]],
) -> None:
    """Draw a volcano plot. The hits that are `in_spread` get a mark of their own."""
    edge = 1.05 * np.abs(changes[np.isfinite(changes)]).max(initial=0.1)
    x = np.clip(changes, -edge, edge)
    y = -np.log10(p_values)
    first, second = (label(name, 16) for name in pair or ("", ""))
    dots = style.dots(min(x.size, 600)) | {"rasterized": x.size > 2000}
    for rows, colour, marker, name in (
        (~hit, GREY, "o", f"q > {fdr:g}"),
        (hit & ~in_spread & (x > 0), RED, "o", f"higher in {first}" if pair else "up"),
        (hit & ~in_spread & (x <= 0), BLUE, "o", f"higher in {second}" if pair else "down"),
        (in_spread, GREEN, "^", "differs in spread"),
    ):
        if marker == "^" and not rows.any():
            continue
        look = dots | ({"s": max(dots["s"], 9), "alpha": 1} if marker == "^" else {})
        axes.scatter(x[rows], y[rows], color=colour, marker=marker, **look)
        axes.plot([], [], marker, color=colour, markersize=3, label=f"{name} ({rows.sum():,})")
    axes.set(xlim=(-1.25 * edge, 1.25 * edge), ylim=(0, 1.08 * y.max(initial=1)), ylabel="−log₁₀ p")
    axes.set_xlabel(f"log₂ fold change, {first} over {second}" if pair else "log₂ fold change")
    axes.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, columnspacing=0.6, borderaxespad=0
    )
    best = np.argsort(-y, kind="stable")
    named = np.concatenate([best[in_spread[best]][:3], best[(hit & ~in_spread)[best]][:40]])
    name_points(axes, x[named], y[named], names_of(named))


def name_points(axes: Axes, x: Floats, y: Floats, names: Sequence[str]) -> None:
    """As many as fit without touching, each on the side of its point that is free."""
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    boxes: list[tuple[float, float, float]] = []
    for across, up, name in zip(
        (x - left) / (right - left), (y - bottom) / (top - bottom), names, strict=True
    ):
        name = label(name, 22)
        width = 0.0135 * len(name) + 0.01
        for side in (1, -1) if across > 0.5 else (-1, 1):
            low, high = sorted((across, across + side * width))
            is_free = all(high < a or b < low or abs(up - c) > 0.045 for a, b, c in boxes)
            if is_free and low > 0 and high < 1.02 and len(boxes) < _MOST_NAMED:
                boxes.append((low, high, up))
                look = {"ha": "left" if side > 0 else "right", "va": "center", "size": 6}
                axes.annotate(
                    name, (across, up), (2.5 * side, 0), "axes fraction", "offset points", **look
                )
                break


def dot_plot(
    axes: Axes,
    levels: list[str],
    names: list[str],
    owners: Ints,
    percentages: Floats,
    means: Floats,
) -> None:
    """The arrays are levels × features. `owners` has the level that each feature is a marker of."""
    rows, columns = np.indices(means.shape)
    low = np.nanmin(means, axis=0)
    high = np.nanmax(means, axis=0)
    shades = (means - low) / np.where(high > low, high - low, 1)
    area = float(np.clip(0.8 * 72 * 5.2 / len(names), 3, 9)) ** 2 / 100
    look = {"cmap": "Reds", "vmin": 0, "vmax": 1, "edgecolors": "#444444", "linewidths": 0.25}
    drawn = axes.scatter(columns, rows, percentages * area, shades, **look)
    for k in np.flatnonzero(np.diff(owners)):
        axes.axvline(k + 0.5, color="#DDDDDD", linewidth=0.5, zorder=0)
    names = [label(name, 26) for name in names]
    axes.set_xticks(range(len(names)), names, rotation=90, size=6)
    axes.set_yticks(range(len(levels)), [label(name, 28) for name in levels], size=6.5)
    axes.set(xlim=(-0.7, len(names) - 0.3), ylim=(len(levels) - 0.3, -0.7))
    tall = min(0.4, 6 / len(levels))
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.015, tall)), ticks=[0, 1])
    bar.set_ticklabels(["lowest\nmean", "highest\nmean"], size=6)
    keys = [axes.scatter([], [], share * area, GREY, linewidths=0) for share in (25, 50, 100)]
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    axes.legend(keys, ["25%", "50%", "100%"], title="Detected", title_fontsize=6.5, **place)


def hits_by_group(axes: Axes, hits: Mapping[str, int], noun: str, fdr: float) -> None:
    shown = sorted(sorted(hits, key=lambda name: -hits[name])[: style.MOST_LEVELS], key=natural_key)
    counts = [hits[name] for name in shown]
    bars = axes.barh([label(name, 24) for name in shown], counts, color=BLUE, height=0.7)
    axes.bar_label(bars, fmt="{:,.0f}", padding=2, size=6)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.set(xlabel=f"Features at q ≤ {fdr:g}", title=f"Hits in each {noun}")
