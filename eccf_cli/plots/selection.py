"""The path of a stepwise selection."""

from collections.abc import Sequence

import numpy as np

from eccf_cli.plots import style
from eccf_cli.plots.style import BLUE, GREY, Axes


def evidence_path(axes: Axes, steps: Sequence[tuple[str, float, bool]], threshold: float) -> None:
    """A step is a feature's name, its p-value, and whether it was kept."""
    evidence = np.cumsum([0, *(np.log10(threshold / p) for _, p, _ in steps)])
    fills = [BLUE if is_kept else "white" for _, _, is_kept in steps]
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.plot(evidence, color=BLUE, zorder=1)
    axes.scatter(range(1, evidence.size), evidence[1:], 22, fills, edgecolors=BLUE, zorder=2)
    style.level_ticks(axes, ["start", *(name for name, _, _ in steps)])
    axes.set(ylabel="Evidence so far (log₁₀)", title="The path of the selection")
