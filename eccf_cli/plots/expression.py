"""The panels that a paper on differential expression needs."""

import numpy as np

from eccf_cli.arrays import Bools, Floats
from eccf_cli.plots import style
from eccf_cli.plots.style import BLUE, GREEN, GREY, RED, Axes


def ma_plot(
    axes: Axes, means: Floats, changes: Floats, hit: Bools, apart: Bools, unit: str
) -> None:
    dots = style.dots(min(means.size, 600)) | {"rasterized": means.size > 2000}
    moved = hit & ~apart
    for rows, colour in (
        (~hit, GREY),
        (moved & (changes > 0), RED),
        (moved & (changes <= 0), BLUE),
    ):
        axes.scatter(means[rows], changes[rows], color=colour, **dots)
    axes.scatter(means[apart], changes[apart], 9, GREEN, marker="^", linewidths=0)
    axes.axhline(0, color="black", linewidth=0.5)
    axes.set(xlabel=f"Mean {unit}", ylabel="log₂ fold change")


def mean_variance(axes: Axes, means: Floats, spreads: Floats, curve: Floats, unit: str) -> None:
    rows = style.some(means.size, 5 * style.MOST_POINTS)
    order = np.argsort(means)
    axes.scatter(means[rows], spreads[rows], color=GREY, **style.dots(rows.size))
    axes.plot(means[order], curve[order], color=RED)
    axes.set(
        xlabel=f"Mean {unit}", ylabel="√ residual SD", title="Mean–variance trend", ylim=(0, None)
    )


def level_means(
    axes: Axes, means: Floats, features: list[str], levels: list[str], title: str
) -> None:
    """Draw features × levels of centred means as a heat map, with like peaks together."""
    order = np.argsort(np.nan_to_num(means, nan=-np.inf).argmax(axis=1), kind="stable")
    edge = np.nanmax(np.abs(means), initial=0.1)
    drawn = axes.imshow(means[order], cmap="RdBu_r", vmin=-edge, vmax=edge, aspect="auto")
    axes.figure.colorbar(drawn, ax=axes, label="log₂, from the feature's average", shrink=0.7)
    axes.set_yticks(
        range(order.size), [style.label(features[k], 22) for k in order.tolist()], size=5.5
    )
    style.level_ticks(axes, levels)
    axes.set(xlabel=title, xlim=(-0.5, len(levels) - 0.5))
