"""Our p-values beside the true ones, by the number of samples in which a feature is not zero.

    ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.level

Shuffling whole data sets would hide a fault here, among the many p-values near 1. So a feature is
shuffled many times. The share of shuffles that reach a score is its true p-value, and ours for that
same shuffle is compared with it.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, stats

import eccf_cli
from benchmarks.harness import reference_data
from eccf_cli.arrays import Floats

BANDS = ((1, 2), (3, 5), (6, 10), (11, 24), (25, 100), (101, 10**9))
TRUE_P = (0.04, 0.01, 1e-3, 2e-4)
SHUFFLES = 200_000


def studies(folder: Path) -> Iterator[tuple[str, Floats, Any]]:
    def opened(name: str, matrix: str) -> Any:
        return eccf_cli.read(folder / name / matrix, folder / name / "samples.tsv")

    taxa, cells = opened("moving_pictures", "counts.tsv"), opened("hsmm", "fpkm.tsv.gz")
    yield "moving_pictures, 4 sites", taxa.features.to_numpy(), taxa.samples["body-site"]
    logged = np.log1p(cells.features.to_numpy())
    yield "hsmm, 4 times", cells.features.to_numpy(), cells.samples.Hours
    yield "hsmm, pseudotime", logged, cells.samples.Pseudotime
    blood = opened("pbmc68k_reduced", "lognorm.tsv.gz")
    values, types = blood.features.to_numpy(), blood.samples.bulk_labels
    thinned = values * (np.random.default_rng(0).random(values.shape) < np.geomspace(0.01, 1, 765))
    yield "pbmc68k, 10 cell types", thinned, types
    yield "pbmc68k, 31 NK cells against the rest", thinned, types == "CD56+ NK"


def ratios(x: Floats, y: Any, generator: np.random.Generator) -> Floats:
    """True p over the curve's and over the default's, at each of `TRUE_P` that can be reached."""
    values, n = x[x != 0], x.size
    everyone = np.tile(np.arange(n, dtype=np.int32), (SHUFFLES // 20, 1))
    places = np.vstack([generator.permuted(everyone, axis=1)[:, : values.size] for _ in range(20)])
    starts = np.arange(SHUFFLES + 1) * values.size
    shuffled = sparse.csr_matrix((np.tile(values, SHUFFLES), places.ravel(), starts), (SHUFFLES, n))
    shuffled.sort_indices()
    table = eccf_cli.screen(shuffled.T, np.asarray(y), null="none", rank_by="score")
    scores = table.score.to_numpy()
    chosen = (np.array(TRUE_P) * SHUFFLES).astype(int)
    true = (scores[:, None] >= scores[chosen] * (1 - 1e-9)).mean(axis=0)
    picked = shuffled[table.feature.to_numpy()[chosen].astype(int)]
    tables = (eccf_cli.screen(picked.T, np.asarray(y), null=null) for null in ("moments", "auto"))
    ours = np.array([table.sort_values("feature").p_value for table in tables])
    return np.where(true < 0.05, true / ours, np.nan)


def genotypes(n: int, cases: int, frequency: float, null: str) -> float:
    """The exact chance of p ≤ 5e-8, over 5e-8, for a variant at Hardy–Weinberg proportions."""
    counts = np.round(n * stats.binom.pmf([0, 1, 2], 2, frequency)).astype(int)
    counts[0] = n - counts[1:].sum()
    tables = np.array([(cases - a - b, a, b) for a, b in np.ndindex(*(counts[1:] + 1))])
    tables = tables[(tables >= 0).all(axis=1)]
    chance = stats.multivariate_hypergeom.pmf(tables, counts, cases)
    tables, chance = tables[chance > 1e-13], chance[chance > 1e-13]
    x = [np.repeat([0, 1, 2, 0, 1, 2], [*table, *(counts - table)]) for table in tables]
    found = eccf_cli.screen(np.transpose(x), np.arange(n) < cases, categorical="*", null=null)
    return float(chance[found.feature[found.p_value <= 5e-8].astype(int)].sum() / 5e-8)


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    print("| Data | Not zero in | Curve: worst | Default: worst | Default: median |")
    print("|---|---|---|---|---|")
    for name, x, y in studies(reference_data() or sys.exit("Set ECCF_REFERENCE_DATA.")):
        seen = np.count_nonzero(x, axis=0)
        for low, high in BANDS:
            pool = np.flatnonzero((seen >= low) & (seen <= min(high, 0.75 * len(x))))
            chosen = generator.permutation(pool)[:3]
            found = np.array([ratios(x[:, j], y, generator) for j in chosen])
            if np.isfinite(found).any():
                (curve, worst), middle = np.nanmax(found, axis=(0, 2)), np.nanmedian(found[:, 1])
                band = f"{low} to {high}" if high < 1000 else f"over {low - 1}"
                print(f"| {name} | {band} | {curve:.2g} | {worst:.2f} | {middle:.2f} |", flush=True)
    print("\n| Samples | Cases | Allele frequency | Curve | Default |\n|---|---|---|---|---|")
    for n, cases in ((5000, 100), (5000, 2500)):
        for frequency in (0.001, 0.01, 0.05, 0.3)[: 4 if cases < 1000 else 3]:
            curve, ours = (genotypes(n, cases, frequency, null) for null in ("moments", "auto"))
            print(f"| {n:,} | {cases:,} | {frequency} | {curve:.2g} | {ours:.2g} |", flush=True)
