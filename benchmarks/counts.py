"""False hits from sequencing depth and composition, the warnings, and what matching costs.

ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.counts
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import eccf_cli
from benchmarks import data
from benchmarks.data import show
from benchmarks.studies import counts

RUNS = 12
Study = Callable[[np.random.Generator], dict[str, Any]]


@cache
def monocytes() -> tuple[Any, Any]:
    cells = data.cells("kang8", "CD14 Mono")
    cells = cells[cells.obs.condition == "ctrl"]
    return cells.X.tocsr(), cells.obs.donor.cat.codes.to_numpy()


def kang8(generator: np.random.Generator, depth: float, paired: bool) -> dict[str, Any]:
    """Untreated monocytes, split at random: within each donor, or donors against donors."""
    x, donor = monocytes()
    y = generator.integers(0, 2, donor.size) if paired else generator.permutation(8)[donor] % 2
    thinned = x.astype(np.int64)
    thinned.data = generator.binomial(thinned.data, np.where(y, depth, 1).repeat(np.diff(x.indptr)))
    return {"x": thinned, "y": y, "donor": donor}


def null_studies() -> Iterator[tuple[str, Study, str]]:
    for paired in (False, True):
        for depth in (1, 0.8, 0.5, 0.2):
            name = f"cells{', paired' * paired}, depth {depth}"
            yield name, partial(counts.cells, depth=depth, paired=paired), "lognorm"
    yield "cells, one gene takes 30%", partial(counts.cells, dominant=0.3), "lognorm"
    for transform in ("clr", "logcpm"):
        for depth in (1, 0.3):
            yield f"taxa, {transform}, depth {depth}", partial(counts.taxa, depth=depth), transform
    for paired in (False, True):
        for depth in (1, 0.5):
            name = f"kang8{', paired' * paired}, depth {depth}"
            yield name, partial(kang8, depth=depth, paired=paired), "lognorm"


def screened(study: dict[str, Any], **options: Any) -> Any:
    donors = study["donor"] if np.unique(study["donor"]).size < study["y"].size else None
    table = eccf_cli.screen(study["x"], study["y"], replicates=donors, **options)
    return table.set_index(table.feature.astype(int)).sort_index()


def levels() -> Iterator[list[Any]]:
    for name, make, transform in null_studies():
        found = []
        for seed in range(RUNS):
            study = make(np.random.default_rng(seed))
            plain = screened(study, transform=transform)
            said = " ".join(plain.attrs["warnings"])
            remedy = "tmm" if "--transform tmm" in said else transform
            mended = screened(study, transform=remedy, match_depth=True)
            nulls = [table.drop(999) if "30%" in name else table for table in (plain, mended)]
            hits = [(table.q_value <= 0.05).sum() for table in nulls]
            is_warned = "--match-depth" in said
            level = (nulls[1].p_value.dropna() <= 0.05).mean() / 0.05
            found.append([hits[0], is_warned, hits[0] > 5 and not is_warned, hits[1], level])
        before, warned, missed, after, level = np.array(found, float).T
        yield [
            name,
            f"{before.mean():.1f}",
            int(warned.sum()),
            int(missed.sum()),
            f"{after.mean():.2f}",
            f"{level.mean():.2f}",
        ]


def power() -> Iterator[list[Any]]:
    """Against what the same study would find had both groups been sequenced deeply."""
    for depth in (1, 0.8, 0.5, 0.2):
        row = []
        for paired in (False, True):
            make = partial(counts.cells, depth=depth, paired=paired, shifted=100, spread=100)
            studies = (make(np.random.default_rng(seed)) for seed in range(4))
            hits = [
                screened(x, transform="lognorm", match_depth=depth < 1).q_value <= 0.05
                for x in studies
            ]
            row += [
                f"{np.mean(hits, axis=0)[first:last].sum():.0f}"
                for first, last in ((0, 100), (100, 200), (200, None))
            ]
        yield [depth, *row]


if __name__ == "__main__":
    warnings.simplefilter("ignore", eccf_cli.EccfWarning)
    before = f"False hits | Warned, of {RUNS} | Over 5 hits, unwarned"
    show(f"Study | {before} | False hits after | Level after", levels())
    show("Depth | Shifts | Spreads | False | Shifts, paired | Spreads | False", power())
