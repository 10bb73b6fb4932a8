"""Scans of genotypes: their speed beside PLINK 2's, and as a program, their p-values."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks import data
from benchmarks.harness import Rows, cost, multiple
from benchmarks.large import run
from eccf_cli.methods.scoring import genotypes
from tests import literal

N = 5000


def _scan(folder: Path, n: int, p: int, suffix: str) -> tuple[float, float]:
    """Our seconds and PLINK 2's. Both read the same file, on one thread."""
    stem, sheet = folder / "study", folder / "sheet.tsv"
    cost("plink2", "--dummy", n, p, 0.01, "--seed", 1, f"--make-{suffix}", "--out", stem)
    ids = pd.Index([f"per{k}" for k in range(n)], name="#IID")
    values = np.random.default_rng(0).normal(size=(n, 3))
    pd.DataFrame(values, ids, ["y", "age", "pc1"]).to_csv(sheet, sep="\t")
    inputs: list[object] = [f"{stem}.{suffix}", "-s", sheet]
    peer = ["plink2", f"--{suffix[0]}file", stem, "--pheno", sheet, "--covar", sheet, "--out", stem]
    peer += [
        "--pheno-name",
        "y",
        "--covar-name",
        "age,pc1",
        "--glm",
        "genotypic",
        "hide-covar",
        "--threads",
        "1",
    ]
    ours = [run(folder, "screen -y y --covariates age,pc1", inputs, 1).seconds for _ in range(2)]
    return min(ours), min(cost(*peer).seconds for _ in range(2))


def qtl(folder: Path) -> Rows:
    """Needs `plink2` on the path."""
    if not shutil.which("plink2"):
        return
    work = "5,000 samples × 20,000 variants, 1% missing, two covariates, from .bed"
    ours, theirs = _scan(folder, N, 20_000, "bed")
    yield multiple(f"{work}; PLINK 2's `--glm genotypic`", ours, theirs, 2)
    yield multiple("The same from .pgen; PLINK 2", *_scan(folder, N, 20_000, "pgen"), 2)
    for name, shape in (("variants", (N, 200_000)), ("samples", (10 * N, 20_000))):
        more, theirs = _scan(folder, *shape, "bed")
        yield multiple(f"Ten times the {name}; PLINK 2", more, theirs, 2)
        yield multiple("The same; the smaller scan", more, ours, 15)


def _calls(rng: np.random.Generator, frequencies: Any) -> Any:
    x = 1.0 * (rng.random(frequencies.shape) < frequencies) + (
        rng.random(frequencies.shape) < frequencies
    )
    return np.where(rng.random(x.shape) < 0.01, np.nan, x)


def levels(p: int = 20_000, n: int = 2000) -> Iterator[list[object]]:
    """Ancestry moves the allele frequencies, and the response's mean and spread."""
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(n, 2)))
    for name, low, high in (
        ("5% to 50%", 0.05, 0.5),
        ("0.5% to 5%", 0.005, 0.05),
        ("0.1% to 0.5%", 0.001, 0.005),
    ):
        odds = rng.uniform(low, high, p) * np.exp(z[[0]].to_numpy() * rng.normal(0, 0.25, p))
        x, y = _calls(rng, odds / (1 + odds)), z[0] + np.exp(0.15 * z[0]) * rng.standard_t(6, n)
        fast = data.screened(x, y, categorical="*", covariates=z)
        with mock.patch.object(genotypes, "FEWEST_SAMPLES", n + 1):
            full = data.screened(x[:, :2000], y, categorical="*", covariates=z)
        gaps = np.nanquantile(np.abs(fast[:2000] / full - 1), [0.5, 0.95])
        yield [name, *data.inflation(fast, (0.5, 0.05, 0.005, 0.0005)), *(f"{x:.1%}" for x in gaps)]


def far_tail(n: int = 2000, p: int = 1500) -> Iterator[list[object]]:
    """Chance reaches 5e-8 too seldom to be counted. So carriers are drawn towards, or away from,
    some part of a skewed response, and each variant is weighted by how much that favoured it."""
    rng = np.random.default_rng(0)
    y = np.sort(np.exp(0.5 * rng.normal(size=n)))
    kernel = literal.centred(literal.kernel(y))
    parts = kernel[(np.array([0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995]) * n).astype(int)]
    for carriers in (5, 20, 60):
        due = carriers / n
        chances = np.array([_tilted(due, x, d) for x in (*parts, *-parts) for d in (6, 10, 15)])
        x = 1.0 * (rng.random((p, n)) < chances[np.arange(p) % len(chances)])
        logs = x @ np.log(chances / due).T + (1 - x) @ np.log((1 - chances) / (1 - due)).T
        weights = 1 / np.exp(logs).mean(axis=1)
        found = data.screened(x.T, y, categorical="*")
        yield [carriers, *(f"{np.mean(weights * (found <= a)) / a:.2f}" for a in (1e-5, 5e-8))]


def _tilted(due: float, direction: Any, distance: float) -> Any:
    """Each sample's chance to be a carrier, at about this Kullback–Leibler distance from `due`."""
    for strength in 1.1 ** np.arange(40):
        chances = np.minimum(due * direction.size * special.softmax(strength * direction), 0.5)
        if chances @ np.log(np.maximum(chances, 1e-300) / due) > distance:
            break
    return np.maximum(chances, 1e-3 * due)


def variance_qtl() -> Iterator[list[object]]:
    """Each allele widens the response by 25%, and leaves its mean alone."""
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, N)
    y = rng.normal(size=N) * 1.25**x
    ours = data.screened(x[:, None], y, categorical="*")[0]
    yield [f"{ours:.1g}", f"{stats.linregress(x, y).pvalue:.2g}"]


if __name__ == "__main__":
    gaps = "From the full test: median | 95th centile"
    data.show(f"Allele frequency | a = 0.5 | 0.05 | 0.005 | 0.0005 | {gaps}", levels())
    data.show(f"With 300 samples | a = 0.5 | 0.05 | 0.005 | 0.0005 | {gaps}", levels(40_000, 300))
    data.show("Carriers, on average | a = 1e-5 | 5e-8", far_tail())
    data.show("A variance QTL: our p | The additive test's", variance_qtl())
