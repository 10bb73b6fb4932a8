"""The level and the power of `--replicates`, beside a t-test of each replicate's mean.

ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.replicates
"""

import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import data
from benchmarks.data import discoveries, inflation, screened, show

GENERATOR = np.random.default_rng(0)
LEVELS = (0.05, 0.01, 1e-3)
Table = Iterator[list[Any]]


def t_test(x: Any, y: Any, donors: Any) -> Any:
    """Of the means by donor: paired, if the donors have both levels."""
    x = x.toarray() if hasattr(x, "toarray") else x
    means = pd.DataFrame(np.asarray(x)).groupby([np.asarray(y), np.asarray(donors)]).mean()
    first, second = (means.loc[level] for level in means.index.levels[0])
    test = stats.ttest_rel if first.index.equals(second.index) else stats.ttest_ind
    with warnings.catch_warnings(action="ignore"):  # of genes that a whole group lacks
        return test(first, second).pvalue


def simulated(sizes: Any, genes: int, mean: float | None) -> tuple[Any, Any]:
    """Donors that differ by chance: normal values, or logged counts with this mean."""
    donors = np.repeat(np.arange(len(sizes)), sizes)
    own = 0.3 * GENERATOR.normal(size=(len(sizes), genes))[donors]
    if mean is None:
        return own + GENERATOR.normal(size=own.shape), donors
    return np.log1p(GENERATOR.poisson(mean * np.exp(own))), donors


def null_studies() -> Iterator[tuple[str, Iterator[tuple[Any, Any, Any]]]]:
    cells = data.cells("kang8", "CD14 Mono")
    cells = cells[cells.obs.condition == "ctrl"]
    x, codes = cells.layers["logged"], cells.obs.donor.cat.codes.to_numpy()
    halves = (np.isin(codes, half) for half in combinations(range(7), 4))
    yield "kang8, donors split 4 against 4 in every way", ((x, half, codes) for half in halves)

    taxa, sheet = data.table("hmp2", "abundance.tsv")
    subjects = pd.factorize(sheet.subject)[0]
    drawn = (GENERATOR.permutation(subjects.max() + 1)[subjects] % 2 for _ in range(400))
    yield "hmp2, subjects shuffled", ((taxa.to_numpy(), y, subjects) for y in drawn)

    def donors(sizes: list[int], first: int, mean: float | None) -> Iterator[tuple[Any, Any, Any]]:
        for _ in range(10):
            x, codes = simulated(sizes, 4000, mean)
            yield x, codes < first, codes

    yield "8 against 8 donors of 100 cells, normal", donors([100] * 16, 8, None)
    for name, mean in (("normal", None), ("a common gene", 2.0), ("a rare gene", 0.05)):
        unequal = donors([200] * 12 + [20] * 4, 12, mean)
        yield f"12 donors of 200 cells against 4 of 20, {name}", unequal


def level() -> Table:
    for name, studies in null_studies():
        found = [
            (
                screened(x, y, replicates=d),
                screened(x, y, replicates=d, share_variance=True),
                t_test(x, y, d),
            )
            for x, y, d in studies
        ]
        yield [name, *(", ".join(inflation(p, LEVELS)) for p in np.hstack(found))]


def power() -> Table:
    x, donors = simulated([100] * 16, 1000, None)
    y = donors < 8
    ill, own = y[:, None], GENERATOR.normal(size=x.shape)
    for name, changed in (
        ("None", x),
        ("A shift", x + 0.6 * ill),
        ("More spread", x + ill * own),
        ("A tenth of cells rise, with the same mean", x + ill * (3.0 * (own > 1.2816) - 0.3)),
    ):
        by_cell = stats.mannwhitneyu(changed[y], changed[~y]).pvalue
        tests = screened(changed, y, replicates=donors), t_test(changed, y, donors), by_cell
        yield [name, *(f"{np.mean(p <= 0.05):.2f}" for p in tests)]


def hits() -> Table:
    kang, tumours = data.cells("kang8", "CD14 Mono"), data.cells("glioblastoma", seen_in=0)
    counts, sheet = data.table("airway", "counts.tsv.gz")
    logged = np.log2(1 + 1e6 * counts.div(counts.sum(axis=1), axis=0)).loc[:, counts.min() >= 10]
    for name, x, y, donors in (
        ("kang8 monocytes, 8 pairs", kang.layers["logged"], kang.obs.condition, kang.obs.donor),
        (
            "glioblastoma, 5 pairs",
            tumours.layers["logged"],
            tumours.obs.condition,
            tumours.obs.patient,
        ),
        ("airway, 4 pairs", logged.to_numpy(), sheet.dex, sheet.cell_line),
    ):
        y, donors = np.asarray(y), np.asarray(donors)
        choices: list[dict[str, Any]] = [{}, {"share_variance": True}]
        choices.append({"share_variance": True, "kernel": "linear"})
        tests = [
            *(screened(x, y, replicates=donors, **own) for own in choices),
            t_test(x, y, donors),
        ]
        yield [name, f"{x.shape[1]:,}", *(f"{discoveries(p).sum():,}" for p in tests)]


if __name__ == "__main__":
    shared = "`--replicates` | With `--share-variance`"
    show(f"Data | Genes | {shared} | And `--kernel linear` | Paired t-test of means", hits())
    show("Change | `--replicates` | t-test of means | Wilcoxon test of cells", power())
    show(f"No true change | {shared} | t-test of means", level())
