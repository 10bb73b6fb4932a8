"""Single cells: markers beside the Wilcoxon tests, and the largest sparse files."""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

import eccf_cli
from benchmarks.harness import Row, Rows, best_time, multiple
from benchmarks.large import run


def simulated(n: int, p: int, each: int) -> anndata.AnnData:
    """Logged noise with `each` genes seen in a cell, and some ways to group the cells."""
    generator, step = np.random.default_rng(0), p // each
    genes = generator.integers(0, step, (n, each), np.int32)
    genes += np.arange(each, dtype=np.int32) * step
    counts = generator.geometric(0.6, (n, each)).astype(np.float32)
    values = np.log1p(counts * generator.uniform(1, 5, (n, 1)).astype(np.float32))
    matrix = csr_matrix((values.ravel(), genes.ravel(), np.arange(n + 1) * each), (n, p))
    k = np.arange(n)
    groups = {
        "type": k % 20,
        "guide": np.where(k < n // 10, 0, 1 + k % 200),
        "donor": k % 24,
        "condition": k % 2,
    }
    sheet = pd.DataFrame({name: pd.Categorical(v.astype(str)) for name, v in groups.items()})
    return anndata.AnnData(matrix, sheet.rename(index=str))


def markers(folder: Path) -> Rows:
    import illico
    import scanpy

    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
    cells, work = simulated(20_000, 3000, 375), "`markers`, 20,000 cells × 3,000 genes, 20 levels"
    ours = best_time(eccf_cli.markers, cells, "type", threads=1)
    theirs = best_time(illico.asymptotic_wilcoxon, cells, True, "type", n_threads=1)
    yield multiple(f"{work}; illico", ours, theirs, 1)
    theirs = best_time(scanpy.tl.rank_genes_groups, cells, "type", method="wilcoxon")
    yield multiple("The same; scanpy's Wilcoxon test", ours, theirs, 0.25)
    ours = best_time(eccf_cli.markers, cells, "guide", reference="0", threads=1)
    theirs = best_time(illico.asymptotic_wilcoxon, cells, True, "guide", reference="0", n_threads=1)
    yield multiple("`markers --reference`, 200 levels; illico", ours, theirs, 3)


def atlas(folder: Path) -> Rows:
    path = folder / "cells.h5ad"
    for (n, p, each), command, most in (
        ((100_000, 20_000, 1000), "markers -y type", 3),
        ((1_000_000, 2000, 100), "screen -y condition --replicates donor", 2),
    ):
        simulated(n, p, each).write_h5ad(path)
        spent, work = run(folder, command, [path]), f"`{command}`, {n:,} cells × {p:,}, 5% non-zero"
        yield Row(work, f"{spent.seconds:.3g} s", spent.gigabytes, " GB", most=most)


def depth(folder: Path) -> Rows:
    cells = simulated(20_000, 3000, 375)
    generator, is_deep = np.random.default_rng(0), np.arange(20_000).repeat(375) % 2
    cells.X.data[:] = generator.binomial(generator.geometric(0.6, is_deep.size), 0.5 + is_deep / 2)
    cells.X.eliminate_zeros()
    plain, matched = (
        best_time(
            eccf_cli.screen, cells, "condition", transform="lognorm", match_depth=m, threads=1
        )
        for m in (False, True)
    )
    yield multiple(
        "`--match-depth`, 20,000 cells × 3,000 genes, half twice as deep; without it",
        matched,
        plain,
        1.3,
    )
