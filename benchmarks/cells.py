"""Single cells: markers beside the Wilcoxon tests, and the largest sparse files."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

import eccf_cli
from benchmarks.harness import Row, Rows, best_time, multiple
from benchmarks.large import run


def simulated(n: int, p: int, each: int, guides: int = 200) -> anndata.AnnData:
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
        "guide": np.where(k < n // 10, 0, 1 + k % guides),
        "donor": k % 2 + 2 * generator.integers(0, 12, n),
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
    theirs = best_time(illico.asymptotic_wilcoxon, cells, True, "guide", reference="0", n_threads=1)
    against = partial(eccf_cli.markers, cells, "guide", reference="0", threads=1)
    ours = best_time(against, bandwidth="reference")
    yield multiple(
        "`markers --reference --bandwidth reference`, 200 levels; illico", ours, theirs, 2
    )
    yield multiple("The same with each pair's own bandwidth; illico", best_time(against), theirs)


def perturbations(folder: Path) -> Rows:
    def seconds(n: int, levels: int, p: int = 300, **options: Any) -> float:
        cells = simulated(n, p, p // 10, levels)
        cells.X.data[:] = np.ceil(cells.X.data) if options.get("match_depth") else cells.X.data
        options |= {"reference": "0", "bandwidth": "reference", "threads": 1}
        return best_time(eccf_cli.markers, cells, "guide", **options)

    work, plain = "`--bandwidth reference`", seconds(20_000, 200)
    yield multiple(
        f"{work}, 2,000 levels and ten times the cells; 200", seconds(200_000, 2000), plain, 15
    )
    yield multiple(f"{work}, 3,000 genes; 300", seconds(20_000, 200, 3000), plain, 15)
    for name, options, most in (
        ("--match-depth", {"match_depth": True, "transform": "lognorm"}, None),
        ("--covariates", {"covariates": "donor"}, 4),
        ("--replicates", {"replicates": "donor"}, 2),
    ):
        ours = seconds(20_000, 200, **options)
        yield multiple(f"{work} with `{name}`; without", ours, plain, most)
        if most:
            more = seconds(200_000, 2000, 30, **options), seconds(20_000, 200, 30, **options)
            yield multiple("The same on 30 genes, with ten times the levels and cells", *more, 15)


def genome_wide(folder: Path) -> Rows:
    simulated(400_000, 8000, 800, 2000).write_h5ad(path := folder / "cells.h5ad")
    spent = run(folder, "markers -y guide --reference 0 --bandwidth reference", [path])
    work = "`--bandwidth reference`, 2,000 levels × 8,000 genes × 400,000 cells, 10% non-zero"
    yield Row(work, f"{spent.seconds:.3g} s", spent.gigabytes, " GB", most=4)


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
