"""A scan along the genome."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from eccf_cli.arrays import Floats, Ints, Texts
from eccf_cli.data.names import natural_key
from eccf_cli.plots import style
from eccf_cli.plots.style import BLUE, GREY, RED, Axes

GENOME_WIDE = 5e-8

_MOST_DOTS = 50_000
_MOST_NAMED = 5
_MOST_TICKS = 30


def loci_of(annotation: Mapping[str, Texts]) -> tuple[Texts, Floats] | None:
    """Return each feature's chromosome and position, if the features are variants with a place."""
    is_placed = {"chromosome", "position"} <= annotation.keys()
    if not is_placed or {"alt", "allele_1"}.isdisjoint(annotation):
        return None
    positions = pd.to_numeric(annotation["position"], errors="coerce") * 1.0
    return annotation["chromosome"], np.nan_to_num(positions)


def manhattan(
    axes: Axes,
    loci: tuple[Texts, Floats],
    p_values: Floats,
    names_of: Callable[[Ints], Sequence[str]],
) -> None:
    """The best variant of each chromosome is named, if it is significant."""
    chromosomes, positions = loci
    names = sorted(pd.unique(chromosomes), key=lambda name: natural_key(str(name)))
    codes = pd.Index(names).get_indexer(chromosomes)
    ends = pd.Series(positions).groupby(codes).agg(["min", "max"]).to_numpy()
    lengths = np.diff(ends)[:, 0] + max(1.0, 0.01 * np.diff(ends).sum())
    starts = lengths.cumsum() - lengths
    x = starts[codes] + positions - ends[codes, 0]
    y = -np.log10(p_values)
    shown = np.union1d(style.some(x.size, _MOST_DOTS), np.flatnonzero(p_values < 0.01))
    colours = np.where(p_values[shown] <= GENOME_WIDE, RED, np.where(codes[shown] % 2, GREY, BLUE))
    axes.scatter(
        x[shown],
        y[shown],
        c=colours,
        **style.dots(min(x.size, 300)) | {"rasterized": x.size > 2000},
    )
    axes.axhline(-np.log10(GENOME_WIDE), color=RED, linewidth=0.5, linestyle="--")
    hits = np.flatnonzero(p_values <= GENOME_WIDE)
    hits = hits[np.argsort(p_values[hits], kind="stable")]
    best = hits[np.sort(np.unique(codes[hits], return_index=True)[1])][:_MOST_NAMED]
    for row, name in zip(best, names_of(best), strict=True):
        axes.annotate(
            style.label(name, 18),
            (x[row], y[row]),
            (0, 3),
            textcoords="offset points",
            ha="center",
            fontsize=5.5,
        )
    ticks = np.sort(np.argsort(-lengths, kind="stable")[:_MOST_TICKS])
    labels = [style.label(str(names[k]).removeprefix("chr"), 8) for k in ticks]
    axes.set_xticks(
        (starts + np.diff(ends)[:, 0] / 2)[ticks], labels, fontsize=4.5 if len(ticks) > 12 else None
    )
    axes.set(xlabel="Chromosome", ylabel="−log₁₀ p", title="Manhattan plot")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
