"""Hits beside a rank test, and the level under shuffled labels, on real data.

ECCF_REFERENCE_DATA=FOLDER python -m benchmarks.power
"""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import eccf_cli
from benchmarks.data import screened, show
from benchmarks.harness import reference_data
from eccf_cli.arrays import Floats

KERNELS = ("gaussian", "distance", "adaptive")
LEVELS = (0.05, 0.01, 1e-3, 1e-4)


def data_sets(folder: Path) -> Iterator[tuple[str, Floats, Any]]:
    for name, matrix, sheet, column in (
        ("all_leukemia", "expression.tsv.gz", "samples.tsv", "BT"),
        ("leukemia_gct", "Leukemia_hgu95av2.gct.gz", "Leukemia.cls", "class"),
        ("hsmm", "fpkm.tsv.gz", "samples.tsv", "Hours"),
        ("moving_pictures", "counts.tsv", "samples.tsv", "body-site"),
        ("cardiomyopathy", "expression.tsv", "samples.tsv", "Ro1"),
    ):
        data = eccf_cli.read(folder / name / matrix, folder / name / sheet)
        x, y = data.features.to_numpy(), data.samples[column]
        yield name, x[:, np.ptp(x, axis=0) > 0], np.asarray(y.str[0] if column == "BT" else y)


def hits(x: Floats, y: Any, kernels: Sequence[str]) -> dict[str, int]:
    """Features at q ≤ 0.05. The rank test is Kruskal–Wallis, or Spearman's for a continuous y."""
    if y.dtype.kind == "f":
        ranks = stats.rankdata(x, axis=0)
        r, half = stats.zscore(stats.rankdata(y)) @ stats.zscore(ranks) / len(y), len(y) / 2 - 1
        p_values = 2 * stats.beta.sf(np.abs(r), half, half, -1, 2)
    else:
        p_values = stats.kruskal(*(x[y == level] for level in np.unique(y)), axis=0).pvalue
    found = {"rank test": int((stats.false_discovery_control(p_values) <= 0.05).sum())}
    return found | {
        k: int((eccf_cli.screen(x, y, kernel=k).q_value <= 0.05).sum()) for k in kernels
    }


def inflation(x: Floats, y: Any, kernel: str, count: int = 200_000) -> list[float]:
    """The share of p ≤ a over a, from about `count` features that are each shuffled anew."""
    generator = np.random.default_rng(0)
    shuffles = (generator.permuted(x, axis=0) for _ in range(count // x.shape[1]))
    p_values = np.concatenate(
        [eccf_cli.screen(each, y, kernel=kernel).p_value for each in shuffles]
    )
    return [float(np.mean(p_values <= level)) / level for level in LEVELS]


def plain_shifts(n: int = 100, p: int = 20_000) -> Iterator[list[str]]:
    """The power at p ≤ 0.001 for normal features that have a correlation of 0.37 with y."""
    generator = np.random.default_rng(0)
    for name, y in (("A number", generator.normal(size=n)), ("Two groups", np.arange(n) % 2)):
        x = 0.4 * stats.zscore(y)[:, None] + generator.normal(size=(n, p))
        found = (screened(x, y, kernel=kernel) for kernel in ("gaussian", "adaptive", "linear"))
        t_tests = stats.pearsonr(x, 1.0 * y[:, None]).pvalue
        yield [name, *(f"{np.mean(each <= 1e-3):.2f}" for each in (*found, t_tests))]


def covariates(n: int = 40, rounds: int = 40, p: int = 2500) -> Iterator[list[str]]:
    """Power and level at p ≤ 0.001 on a small study, where three covariates act on each feature."""
    for name, is_linear in (("A curve", False), ("`--linear-covariates`", True)):
        generator, y, found = np.random.default_rng(0), np.arange(n) % 2, []
        for _ in range(rounds):
            z = generator.normal(size=(n, 3))
            x = 0.3 * z @ generator.normal(size=(3, p)) + generator.normal(size=(n, p))
            options = {"covariates": z, "linear_covariates": is_linear}
            found.append([screened(each, y, **options) for each in (x + 1.4 * y[:, None], x)])
        power, level = np.mean(np.hstack(found) <= 1e-3, axis=1)
        yield [name, f"{power:.2f}", f"{level / 1e-3:.2f}"]


if __name__ == "__main__":
    sets = list(data_sets(reference_data() or sys.exit("Set ECCF_REFERENCE_DATA.")))
    print(f"| Data | Rank test | {' | '.join(KERNELS)} |\n|---|---|---|---|---|")
    for name, x, y in sets:
        print(f"| {name} | {' | '.join(f'{count:,}' for count in hits(x, y, KERNELS).values())} |")
    print(
        f"\n| Data | Kernel | {' | '.join(f'a = {a:g}' for a in LEVELS)} "
        "|\n|---|---|---|---|---|---|"
    )
    for name, x, y in sets:
        for kernel in ("gaussian", "adaptive"):
            shares = " | ".join(f"{ratio:.2f}" for ratio in inflation(x, y, kernel))
            print(f"| {name} | {kernel} | {shares} |", flush=True)
    show("Response | gaussian | adaptive | linear | A linear model", plain_shifts())
    show("Covariates as | Power | False positives, over those due", covariates())
