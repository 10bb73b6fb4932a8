"""The speed and the memory of `trends`."""

from pathlib import Path

import anndata
import numpy as np
from scipy import sparse

import eccf_cli
from benchmarks.compare.positions import neighbours
from benchmarks.harness import ECCF, Row, Rows, best_time, cost, multiple


def cells(n: int, genes: int, share: float = 0.03) -> anndata.AnnData:
    """Counts at random places, with about this share of them not zero."""
    rng = np.random.default_rng(0)
    size = int(n * genes * share)
    places = (
        rng.integers(n, size=size, dtype=np.int32),
        rng.integers(genes, size=size, dtype=np.int32),
    )
    counts = sparse.csr_matrix((rng.geometric(0.7, size).astype(np.float32), places), (n, genes))
    return anndata.AnnData(counts, obsm={"spatial": rng.random((n, 2))})


def trends(folder: Path) -> Rows:
    import flashs
    import scanpy

    data = cells(100_000, 2000)
    places = data.obsm["spatial"]
    graph = neighbours(places)
    by_gene = data.X.T.tocsr()
    ours = best_time(eccf_cli.trends, data, threads=1)
    work = "`trends`, 100,000 cells × 2,000 genes, 3% not zero"
    morans = best_time(scanpy.metrics.morans_i, graph, by_gene)
    yield multiple(f"{work}; scanpy's Moran's I, with its graph ready", ours, morans, 0.5)
    theirs = best_time(lambda: flashs.FlashS().fit(places).test(data.X))
    yield multiple(f"{work}; FlashS", ours, theirs, 0.1)


def million_positions(folder: Path) -> Rows:
    costs = []
    for n in (100_000, 1_000_000):
        cells(n, 500).write_h5ad(path := folder / "cells.h5ad")
        costs.append(cost(ECCF, "trends", path, "--threads", 1, "-o", folder / "out.tsv"))
    work = "`eccf trends`, a million cells × 500 genes"
    yield Row(
        f"{work}: peak memory", f"{costs[1].seconds:.3g} s", costs[1].gigabytes, " GB", most=3
    )
    yield multiple(f"{work}; a tenth of the cells", costs[1].seconds, costs[0].seconds, 12)
