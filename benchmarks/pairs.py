"""Many responses in one run: the speed and, as a program, the error rates.

`TENSORQTL_PYTHON` names the Python of an environment that has tensorQTL and pandas-plink.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks import data
from benchmarks.harness import ECCF, Cost, Row, Rows, best_time, cost, multiple
from benchmarks.studies.qtl import linked_variants
from eccf_cli.cli.main import run
from eccf_cli.methods.pairs import run as pairs_run

PEER = Path(__file__).with_name("compare") / "trans_scan.py"


def _scan(folder: Path, inputs: list[object], *options: str, runs: int = 2) -> Cost:
    usual = ["--covariates", "PC*", "--write-below", 1e-5, "--threads", 1, "-o", folder / "out.tsv"]
    costs = [cost(ECCF, "screen", *inputs, *usual, *options) for _ in range(runs)]
    return min(costs, key=lambda each: each.seconds)


def pairs(folder: Path) -> Rows:
    inputs = linked_variants(0, 500, 10_000, 2000, planted=0.02).write(folder)
    work = "`--responses`, 10,000 variants × 2,000 genes, n = 500, five covariates, from files"
    ours = _scan(folder, inputs)
    if python := os.environ.get("TENSORQTL_PYTHON"):
        theirs = min((cost(python, PEER, folder) for _ in range(2)), key=lambda x: x.seconds)
        linear = _scan(folder, inputs, "--kernel", "linear")
        yield multiple(f"{work}; tensorQTL's trans scan", ours.seconds, theirs.seconds, 15)
        yield multiple("The same with `--kernel linear`", linear.seconds, theirs.seconds, 3)
        memories = f"{ours.gigabytes:.3g} GB against {theirs.gigabytes:.3g} GB"
        yield Row("Its peak memory; tensorQTL's", memories, ours.gigabytes / theirs.gigabytes)
    more = _scan(folder, linked_variants(0, 500, 100_000, 2000, planted=0.02).write(folder), runs=1)
    yield multiple("Ten times the pairs; the smaller scan", more.seconds, ours.seconds, 15)
    memories = f"{more.gigabytes:.3g} GB against {ours.gigabytes:.3g} GB"
    yield Row("Its peak memory; the smaller scan's", memories, more.gigabytes / ours.gigabytes)


def pairs_of_numbers(folder: Path) -> Rows:
    x, y = np.random.default_rng(0).normal(size=(2, 200, 500))
    ours = best_time(eccf_cli.screen, x, responses=y, threads=1)
    loop = best_time(lambda: [eccf_cli.screen(x, column, threads=1) for column in y.T])
    yield multiple("`--responses`, 500 × 500 numbers, n = 200; a loop of screens", ours, loop, 0.2)


def error_rates(studies: int = 20) -> Iterator[list[object]]:
    """A pair is false if its variant is not linked with the gene's own."""
    for name, settings in (("Normal", {}), ("Skewed, with rare variants", {"skew": 0.5})):
        counts = []
        for seed in range(studies):
            study = linked_variants(seed, rarest=0.01 if settings else 0.05, **settings)
            with tempfile.TemporaryDirectory() as folder:
                out, summary = Path(folder, "out.tsv"), Path(folder, "summary.tsv")
                words = ["screen", *study.write(Path(folder)), "--covariates", "PC*", "-q"]
                run([*map(str, [*words, "--window", 50_000, "-o", out, "--summary", summary])])
                hits, genes = (pd.read_table(x).query("q_value <= 0.05") for x in (out, summary))
            is_true = genes["response"].isin(study.causes)
            shares = [np.mean(~study.is_true(hits)), np.mean(~is_true)]
            counts.append([*shares, is_true.sum() / len(study.causes)])
        yield [name, *(f"{x:.3f}" for x in np.mean(counts, axis=0))]


def lost_pairs() -> Iterator[list[object]]:
    """Count the pairs that a scan with bounds writes, and those that it would write without."""
    for name, settings in (
        ("Normal", {}),
        ("Rare variants", {"rarest": 0.004}),
        ("Skewed", {"skew": 1.0, "rarest": 0.02}),
        ("3% missing", {"missing": 0.03}),
        ("100 samples", {"n": 100, "skew": 0.5}),
    ):
        study = linked_variants(1, variants=1000, genes=60, planted=0.7, **settings)
        row: list[object] = [name]
        for kernel in ("gaussian", "linear"):
            found = []
            for fewest, limit in ((np.inf, 1e-3), (0, 1e-3), (0, 1e-5)):
                with mock.patch.object(pairs_run, "_FEWEST_PAIRS_FOR_BOUNDS", fewest):
                    table = eccf_cli.screen(
                        study.calls,
                        responses=study.genes,
                        covariates=study.covariates,
                        categorical="*",
                        kernel=kernel,
                        write_below=limit,
                    )
                found.append(table["p_value"])
            row += [
                f"{found[1].size} of {found[0].size}",
                f"{found[2].size} of {(found[0] <= 1e-5).sum()}",
            ]
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    data.show("Genes | False pairs | False genes | Planted genes found", error_rates())
    data.show("Study | Written at 1e-3 | At 1e-5 | Linear, at 1e-3 | At 1e-5", lost_pairs())
