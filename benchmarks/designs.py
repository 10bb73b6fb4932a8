"""What a design or an outcome costs, as a multiple of a plainer screen's time."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks.harness import Row, Rows, best_time, multiple, reference_data
from benchmarks.large import run, write_study
from benchmarks.studies.qtl import linked_variants

GENERATOR = np.random.default_rng(0)


def _seconds(x: Any, y: Any, **options: Any) -> float:
    return best_time(eccf_cli.screen, x, y, threads=1, **options)


def replicates(folder: Path) -> Rows:
    donors = np.arange(24 * 300) // 300
    x, age = GENERATOR.normal(size=(1000, donors.size)).T, GENERATOR.normal(size=24)[donors]
    plain = _seconds(x, donors % 2)
    for name, covariates in (("", None), (" and a covariate", age)):
        ours = _seconds(x, donors % 2, replicates=donors, covariates=covariates)
        yield multiple(f"`--replicates`{name}, 24 × 300 cells; a plain screen", ours, plain, 2)
    if data := reference_data():
        inputs: list[object] = [data / "kang8/counts.h5ad", "--where", "cell_type=CD14 Mono"]
        plain, within = (
            run(folder, f"screen -y condition --transform lognorm {more}", inputs, 1).seconds
            for more in ("", "--strata donor")
        )
        yield multiple("`--strata donor` on kang8 monocytes; a plain screen", within, plain, 10)


def survival(folder: Path) -> Rows:
    for n in (300, 10_000):
        x, time = GENERATOR.normal(size=(2_000_000 // n, n)).T, GENERATOR.exponential(size=n)
        ours, plain = _seconds(x, time, event=np.arange(n) % 2), _seconds(x, time)
        yield multiple(f"Survival, n = {n:,}; a continuous response", ours, plain, 1.5)
    inputs = write_study(folder, 100_000, 100)
    spent = run(folder, "screen -y time --event event", inputs)
    work = "Survival, 100,000 samples × 100"
    yield Row(work, f"{spent.seconds:.3g} s", spent.gigabytes, " GB", most=1)


def gaps(folder: Path) -> Rows:
    n = 200
    x, (y, age) = GENERATOR.normal(size=(5000, n)).T, GENERATOR.normal(size=(2, n))
    holed = np.where(GENERATOR.random(x.shape) < 0.05, np.nan, x)
    for name, response, covariates, most in (
        ("a continuous response", y, None, 4),
        ("groups and a covariate", np.arange(n) % 2, age, 5),
        ("a continuous response and a covariate", y, age, 5),
    ):
        ours, whole = (_seconds(each, response, covariates=covariates) for each in (holed, x))
        yield multiple(f"5% missing, n = 200, {name}; none missing", ours, whole, most)


def covariates(folder: Path) -> Rows:
    x, z = GENERATOR.normal(size=(5000, 300)).T, pd.DataFrame(GENERATOR.normal(size=(300, 2)))
    for name, y in (("two groups", np.arange(300) % 2), ("a number", GENERATOR.normal(size=300))):
        for kernel in ("gaussian", "adaptive"):
            ours, plain = (_seconds(x, y, covariates=each, kernel=kernel) for each in (z, None))
            yield multiple(
                f"Two covariates, n = 300, {name}, {kernel}; without them", ours, plain, 3
            )


def wide_sheet(folder: Path) -> Rows:
    n = 1000
    ids = pd.Index([f"s{k}" for k in range(n)], name="sample")
    pd.DataFrame(GENERATOR.normal(size=(n, 200)), ids).add_prefix("g").to_csv(folder / "x.csv")
    kinds = [
        lambda: GENERATOR.normal(size=n).round(3),
        lambda: GENERATOR.integers(0, 30, n),
        lambda: GENERATOR.choice(["no", "yes", None], n),
        lambda: GENERATOR.choice([f"code{k}" for k in range(200)], n),
    ]
    sheet = pd.DataFrame({f"c{k}": kinds[k % 4]() for k in range(1999)}, ids)
    sheet.insert(0, "group", np.resize(["a", "b"], n))
    seconds = []
    for columns in (sheet, sheet[["group"]]):
        columns.to_csv(folder / "sheet.csv")
        inputs: list[object] = [folder / "x.csv", "-s", folder / "sheet.csv"]
        seconds.append(min(run(folder, "screen -y group", inputs, 1).seconds for _ in range(3)))
    yield multiple("A sheet of 2,000 columns, whole commands; a sheet of one", *seconds, 1.2)


def small_scan(folder: Path) -> Rows:
    study = linked_variants(0, 400, 20_000, 1, planted=0)
    study.write(folder)
    study.covariates.assign(y=study.genes.iloc[:, 0]).to_csv(folder / "sheet.csv", index_label="id")
    inputs: list[object] = [folder / "calls.bed", "-s", folder / "sheet.csv"]
    ours, plain = (
        min(run(folder, f"screen -y y {more}", inputs, 1).seconds for _ in range(2))
        for more in ("--covariates PC1,PC2,PC3", "")
    )
    work = "400 samples × 20,000 variants with three covariates, whole commands; without them"
    yield multiple(work, ours, plain, 1.5)
