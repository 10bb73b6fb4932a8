"""The panels of a first look at the samples."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.arrays import Floats
from eccf_cli.plots.style import BLUE, Axes, label

_MOST_NAMED = 48


def _name_ticks(axes: Axes, names: Sequence[str], both: bool = False) -> None:
    size = min(6.5, (330 if both else 200) / len(names))
    names = [label(name, 20) for name in names]
    axes.set_xticks(range(len(names)), names, rotation=90, size=size)
    if both:
        axes.set_yticks(range(len(names)), names, size=size)


def by_sample(axes: Axes, names: Sequence[str], values: Floats, unit: str) -> None:
    """Draw a value for each sample, from the lowest up. Of many, only the lowest is named."""
    order = np.argsort(values, kind="stable")
    axes.plot(values[order], "o", color=BLUE, markersize=3 if len(names) <= _MOST_NAMED else 1.5)
    axes.set_ylabel(unit)
    if values.min() >= 0 and (values == values.round()).all():
        axes.set_ylim(0, 1.06 * values.max() or 1)
    if values.max() >= 1e4:
        axes.yaxis.set_major_formatter("{x:,.0f}")
    if len(names) <= _MOST_NAMED:
        _name_ticks(axes, [names[k] for k in order.tolist()])
    else:
        axes.set_xlabel(f"Samples, from the lowest, which is {label(names[order[0]], 20)}")


def correlations(axes: Axes, names: Sequence[str], values: Floats) -> None:
    """Draw samples × samples of correlations, in the order of an average-linkage tree."""
    from scipy.cluster import hierarchy

    upper = np.triu_indices(len(names), 1)
    order = hierarchy.leaves_list(
        hierarchy.linkage(1 - np.nan_to_num(values[upper]).clip(-1, 1), "average")
    )
    shown = (values + np.diag(np.full(len(names), np.nan)))[np.ix_(order, order)]
    drawn = axes.imshow(shown, cmap="viridis", interpolation="nearest")
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.03, 0.6)), label="Correlation")
    if len(names) <= 2 * _MOST_NAMED:
        _name_ticks(axes, [names[k] for k in order.tolist()], both=True)
    else:
        axes.set(xticks=[], yticks=[], xlabel=f"{len(names):,} samples, too many to name")


def associations(axes: Axes, names: Sequence[str], fits: Floats, shares: Floats) -> None:
    """Draw columns × (R², p-value) × components. `shares` are the components' of the variance."""
    axes.imshow(fits[:, 0], cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), share in np.ndenumerate(fits[:, 0]):
        text = f"{share:.0%}{'*' * int(fits[row, 1, column] < 0.01)}"
        axes.text(column, row, text, ha="center", va="center", color="w" if share > 0.6 else "k")
    axes.set_xticks(range(shares.size), [f"PC{k + 1} ({x:.0%})" for k, x in enumerate(shares)])
    axes.set_yticks(range(len(names)), [label(name, 28) for name in names])
    axes.set_title("What goes with each component")
