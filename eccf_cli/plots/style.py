"""The look that all panels share: sizes for a journal's full width, and colours that stay apart."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from eccf_cli.arrays import TINY, Ints
from eccf_cli.data.names import is_baseline, natural_key
from eccf_cli.data.variables import Variable
from eccf_cli.errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = object  # matplotlib is optional, and slow to load

Panel: TypeAlias = Callable[[Axes], None]

WIDTH = 7.2  # inches
SETTINGS = {
    "text.parse_math": False,  # a name with dollar signs is a name
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "legend.frameon": False,
    "legend.fontsize": 6.5,
    "legend.handletextpad": 0.3,
    "lines.linewidth": 1.0,
    "pdf.fonttype": 42,  # which journals can edit
    "svg.hashsalt": "eccf",
}

# Okabe and Ito's palette, which the common kinds of colour blindness keep apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
BLUE = COLOURS[0]
GREEN = COLOURS[2]
RED = COLOURS[5]
GREY = "#A6A6A6"
MOST_LEVELS = 40
MOST_POINTS = 4000


@dataclass(frozen=True)
class Section:
    """A strip of a figure, with the caption that says how to read it."""

    caption: str
    height: float  # inches
    panels: Sequence[Panel]
    widths: Sequence[float] = (1,)  # of its columns
    rows: int = 1


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def label(text: str, most: int = 32) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 + 1 - most :]}"


def wrapped(text: str, width: int) -> str:
    """Break a title into at most three lines."""
    return "\n".join(textwrap.wrap(label(text, int(2.5 * width)), width))


def chance(name: str, value: float) -> str:
    """`q = 0.012`, `p = 3 × 10⁻⁸`."""
    if value >= 1e-3:
        return f"{name} = {value:.2g}"
    digit, power = f"{max(value, TINY):.0e}".split("e")
    raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{name} {'≤' if value < 1e-290 else '='} {digit} × 10{raised}"


def dots(n: int) -> dict[str, float]:
    size = np.clip(1500 / max(n, 1), 1.2, 10)
    alpha = 0.8 if n < 1000 else 0.5
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": n > 2000}


def some(n: int, most: int) -> Ints:
    """At most this many of n, the same each time."""
    return np.random.default_rng(0).permutation(n)[:most]


def shown_levels(groups: Variable) -> tuple[list[int], str]:
    """The largest levels, in the order that a reader expects; and a title that says if not all."""
    sizes = np.bincount(groups.codes)
    levels = groups.levels or ()
    shown = sorted(np.argsort(-sizes, kind="stable")[:MOST_LEVELS].tolist())
    if not groups.is_ordered:
        shown.sort(key=lambda code: (not is_baseline(levels[code]), natural_key(levels[code])))
    cut = f" ({len(shown)} largest of {sizes.size} levels)" if len(shown) < sizes.size else ""
    return shown, label(groups.name) + cut


def level_ticks(axes: Axes, names: list[str]) -> None:
    """Along the x-axis, slanted if they would not fit."""
    names = [label(name, 22) for name in names]
    slant = {"rotation": 45 if len(names) <= 15 else 90, "ha": "right", "rotation_mode": "anchor"}
    fits = max(map(len, names)) * len(names) <= 30
    axes.set_xticks(range(len(names)), names, **({} if fits else slant))
    if len(names) > 15:
        axes.tick_params(axis="x", labelsize=4.5)
    axes.set_xlim(-0.6, len(names) - 0.4)
