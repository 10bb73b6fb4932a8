"""The reference data sets, opened in the same way for every benchmark."""

import sys
import warnings
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats

import eccf_cli
from benchmarks.harness import reference_data

warnings.simplefilter("ignore", eccf_cli.EccfWarning)  # many studies are awkward on purpose


def folder(name: str) -> Path:
    return (reference_data() or sys.exit("Set ECCF_REFERENCE_DATA.")) / name


def table(name: str, matrix: str = "expression.tsv.gz") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples × features, and the sample sheet."""
    data = eccf_cli.read(folder(name) / matrix, folder(name) / "samples.tsv")
    return data.features, data.samples


def cells(name: str, cell_type: str | None = None, seen_in: float = 0.05) -> anndata.AnnData:
    """Counts, with ln(1 + counts per 10,000) as the layer `logged`."""
    data = anndata.read_h5ad(folder(name) / "counts.h5ad")
    data = (data[data.obs.cell_type == cell_type] if cell_type else data).copy()
    data.layers["logged"] = lognorm(data.X)
    return data[:, data.X.getnnz(axis=0) >= seen_in * data.n_obs].copy()


def lognorm(counts: Any) -> Any:
    counts = sparse.csr_matrix(counts, dtype=float)
    return counts.multiply(1e4 / counts.sum(axis=1)).tocsr().log1p()


def p_values(result: pd.DataFrame, names: Any) -> Any:
    """A table's p-values, in the order of the features."""
    return result.set_index("feature").p_value.reindex(list(map(str, names))).to_numpy()


def screened(x: Any, y: Any, **options: Any) -> Any:
    """The p-values of a screen of a bare matrix, on one thread."""
    return p_values(eccf_cli.screen(x, y, threads=1, **options), range(x.shape[1]))


def discoveries(p: Any) -> Any:
    """Which have q ≤ 0.05, among those with a p-value."""
    found, known = np.zeros(len(p), bool), np.isfinite(p)
    found[known] = stats.false_discovery_control(p[known]) <= 0.05
    return found


def inflation(p: Any, levels: tuple[float, ...]) -> list[str]:
    """The share of p ≤ a, over a."""
    return [f"{np.mean(p[np.isfinite(p)] <= level) / level:.2f}" for level in levels]


def show(header: str, rows: Any) -> None:
    print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
