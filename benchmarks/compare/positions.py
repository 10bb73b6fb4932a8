"""Trends across a tissue, beside FlashS, Moran's I and the statistic of SPARK-X.

The last two are written here from their papers (Moran 1950; Zhu, Sun and Zhou 2021).
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial import KDTree

import eccf_cli
from benchmarks.studies import positions as studies

SEEDS = 3


def neighbours(places: Any, count: int = 6) -> Any:
    n = len(places)
    nearest = KDTree(places).query(places, count + 1)[1][:, 1:]
    return sparse.csr_matrix((np.ones(n * count), nearest.ravel(), np.arange(n + 1) * count))


def logs(x: Any) -> Any:
    totals = x.sum(axis=1, keepdims=True)
    return np.log1p(x / totals * np.median(totals))


def ours(x: Any, places: Any) -> Any:
    table = eccf_cli.trends(x, places, threads=1)
    return table.set_index(table.feature.astype(int)).sort_index().p_value.to_numpy()


def flashs(x: Any, places: Any) -> Any:
    from flashs import FlashS

    return np.asarray(FlashS().fit(places).test(sparse.csr_matrix(1.0 * x)).pvalues)


def morans_i(x: Any, places: Any) -> Any:
    """With its variance under normality, as squidpy has it."""
    w = neighbours(places)
    n, s0 = len(x), w.sum()
    s1 = (w + w.T).power(2).sum() / 2
    s2 = np.square(w.sum(axis=0).T + w.sum(axis=1)).sum()
    z = x - x.mean(axis=0)
    index = n / s0 * (z * (w @ z)).sum(axis=0) / (z * z).sum(axis=0)
    variance = (n * n * s1 - n * s2 + 3 * s0 * s0) / ((n * n - 1) * s0 * s0) - 1 / (n - 1) ** 2
    return stats.norm.sf((index + 1 / (n - 1)) / np.sqrt(variance))


def spark_x(x: Any, places: Any) -> Any:
    """Project on the coordinates, and on five Gaussian and five cosine transforms of them."""
    centred = places - places.mean(axis=0)
    scales = np.quantile(np.abs(centred), [0.2, 0.4, 0.6, 0.8, 1], axis=0)
    transforms = [centred, *(np.exp(-(centred**2) / (2 * s**2)) for s in scales)]
    transforms += [np.cos(2 * np.pi * centred / s) for s in scales]
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    bases = (np.linalg.qr(each - each.mean(axis=0))[0] for each in transforms)
    p_values = np.array([stats.chi2.sf(((basis.T @ z) ** 2).sum(axis=0), 2) for basis in bases])
    return stats.cauchy.sf(np.mean(1 / np.tan(np.pi * p_values.clip(1e-300, 0.99)), axis=0))


TOOLS: dict[str, Callable[[Any, Any], Any]] = {
    "`trends`": ours,
    "FlashS, on counts": flashs,
    "FlashS, on logs": lambda x, places: flashs(logs(x), places),
    "SPARK-X, on counts": spark_x,
    "SPARK-X, on logs": lambda x, places: spark_x(logs(x), places),
    "Moran's I, on logs": lambda x, places: morans_i(logs(x), places),
}


def table() -> Iterator[str]:
    """Give the lines of the manual's table. Each figure is a mean over the seeds."""

    def study(seed: int, **options: Any) -> tuple[Any, Any]:
        x, sheet = studies.tissue(np.random.default_rng(seed), **options)
        return x, pd.DataFrame(sheet).to_numpy()

    even = [study(seed) for seed in range(SEEDS)]
    uneven = [study(seed, each=0, null=2000, depth=0.6) for seed in range(SEEDS)]
    titles = ["Tool", *map(str.capitalize, studies.PATTERNS), "All", "Level", "Uneven depth: level"]
    yield f"| {' | '.join(titles)} | Seconds |"
    yield "|---|" + "--:|" * len(titles)
    for name, tool in TOOLS.items():
        level = np.mean([tool(*each) <= 0.05 for each in uneven])  # First, to be the warm-up.
        start = time.perf_counter()
        p_values = np.array([tool(*each) for each in even])
        seconds = (time.perf_counter() - start) / SEEDS
        power = (p_values[:, :600] <= 0.001).reshape(SEEDS, 6, 100).sum(axis=2).mean(axis=0)
        cells = [f"{count:.0f}" for count in (*power, power.sum())]
        cells += [f"{(p_values[:, 600:] <= 0.05).mean():.3f}", f"{level:.3f}", f"{seconds:.2f}"]
        yield f"| {name} | {' | '.join(cells)} |"
