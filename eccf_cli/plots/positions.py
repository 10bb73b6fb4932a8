"""Panels of values at positions: maps of a tissue, and curves along a trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eccf_cli.arrays import Floats, Ints
from eccf_cli.plots import style
from eccf_cli.plots.style import GREY, RED, WIDTH, Axes, Panel, Section, label

_MOST_SPOTS = 12_000  # More rows than this are averaged within pixels.
_MAP_SHARE = 0.76  # Of a panel's width. The rest is its colour bar's.
_MOST_NAMED = 30


@dataclass(frozen=True, eq=False)
class Canvas:
    """The places of the rows that several maps show."""

    places: Floats  # Rows × 2.
    runs_down: bool

    @cached_property
    def _spacing(self) -> float:
        """About the width of the area that a row has to itself."""
        from scipy.spatial import KDTree

        distinct = np.unique(self.places, axis=0) if len(self.places) < _MOST_SPOTS else self.places
        if len(distinct) < 5:
            return float(np.ptp(distinct, axis=0).max()) / 5 or 1.0
        queries = distinct[style.some(len(distinct), 2000)]
        usual = float(np.median(KDTree(distinct).query(queries, 5)[0][:, -1]))
        return max(usual, float(np.ptp(distinct, axis=0).max()) / 300)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        return self.places.min(axis=0) - self._spacing, self.places.max(axis=0) + self._spacing

    def section(self, caption: str, panels: Sequence[Panel]) -> Section:
        """Lay maps out in as many columns as suit the tissue's shape."""
        width, height = self._limits[1] - self._limits[0]
        columns = 2 if width > 3 * height else 4
        rows = -(-len(panels) // columns)
        each = float(np.clip(_MAP_SHARE * WIDTH / columns * height / width, 0.3, 2.6)) + 0.42
        return Section(caption, rows * each, panels, (1,) * columns, rows)

    def draw(
        self, axes: Axes, title: str, values: Floats, colours: str, is_centred: bool = False
    ) -> None:
        """Draw one map, with equal axes."""
        from matplotlib.collections import EllipseCollection

        low, high = np.percentile(values, [0.5, 99.8])
        if is_centred:
            high = max(-low, high)
            low = -high
        (left, bottom), (right, top) = self._limits
        if len(values) <= _MOST_SPOTS:
            size = 1.05 * self._spacing
            spots = EllipseCollection(
                size, size, 0, units="xy", offsets=self.places, offset_transform=axes.transData
            )
            spots.set(array=values, cmap=colours, clim=(low, high), rasterized=True, linewidth=0)
            drawn: Any = axes.add_collection(spots)
        else:
            extent = left, right, bottom, top
            drawn = axes.imshow(
                self._pixels(values), colours, vmin=low, vmax=high, origin="lower", extent=extent
            )
        axes.set(xlim=(left, right), ylim=(top, bottom) if self.runs_down else (bottom, top))
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
        bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0.15, 0.04, 0.7)))
        bar.ax.tick_params(labelsize=5.5, length=1.5, pad=1)
        bar.outline.set_visible(False)

    def _pixels(self, values: Floats) -> Floats:
        low, high = self._limits
        counts = np.ceil((high - low) / (2 * self._spacing)).astype(int)
        columns, rows = ((self.places - low) / (high - low) * counts).astype(int).T
        cells = rows * counts[0] + columns
        with np.errstate(invalid="ignore"):
            means = np.bincount(cells, values, counts.prod()) / np.bincount(
                cells, None, counts.prod()
            )
        return means.reshape(counts[::-1])


def curve(
    axes: Axes,
    *,
    title: str,
    places: Floats,
    strata: Ints,
    levels: Floats,
    observed: Floats | None,
    x_name: str,
    y_name: str,
) -> None:
    """Draw a smoothed level along rising `places`, for each of the largest strata."""
    if observed is not None:
        axes.scatter(places, observed, color=GREY, **style.dots(places.size))
        low, high = np.nanpercentile(observed, [0.5, 99])
        low, high = min(low, levels.min()), max(high, levels.max())
        axes.set_ylim(low - 0.05 * (high - low), high + 0.1 * (high - low))
    largest = np.argsort(-np.bincount(strata), kind="stable")[: len(style.COLOURS)]
    for k, stratum in enumerate(largest):
        colour = style.colour(k) if largest.size > 1 else RED
        axes.plot(places[strata == stratum], levels[strata == stratum], color=colour, linewidth=1.3)
    axes.set(title=title, xlabel=label(x_name), ylabel=y_name)


def heat_map(axes: Axes, places: Floats, shapes: Floats, names: Sequence[str], x_name: str) -> None:
    """Draw features × rising `places` of standardised levels, the first feature at the top."""
    edges = np.linspace(places[0], places[-1], 201)
    bins = np.clip(np.digitize(places, edges) - 1, 0, 199)
    filled = np.unique(bins)
    means = [np.bincount(bins, row)[filled] / np.bincount(bins)[filled] for row in shapes]
    image = np.array([np.interp(np.arange(200), filled, row) for row in means])
    extent = edges[0], edges[-1], len(names) - 0.5, -0.5
    drawn = axes.imshow(
        image, "RdBu_r", vmin=-2.5, vmax=2.5, aspect="auto", extent=extent, interpolation="nearest"
    )
    ticks = np.unique(np.linspace(0, len(names) - 1, _MOST_NAMED).round().astype(int))
    axes.set_yticks(ticks, [label(names[k], 18) for k in ticks], fontsize=5.5)
    axes.set(xlabel=label(x_name), title="Hits in the order of their peaks")
    axes.figure.colorbar(drawn, ax=axes, label="Standard deviations", shrink=0.6, pad=0.015)
