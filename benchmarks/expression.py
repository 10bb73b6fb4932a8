"""`diff` beside the usual tools, and beside a screen."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks.cells import simulated
from benchmarks.compare.expression import VOOM
from benchmarks.harness import ECCF, Row, Rows, best_time, cost, multiple, reference_data
from benchmarks.large import run

_DESEQ2 = """
import sys, pandas
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
counts, sheet = (pandas.read_table(path, index_col=0) for path in sys.argv[1:3])
counts = counts.loc[counts[sheet.index].sum(axis=1) >= 10, sheet.index].T
fit = DeseqDataSet(counts=counts, metadata=sheet, design="~ cell_line + dex", n_cpus=1)
fit.deseq2()
tests = DeseqStats(fit, ["dex", "treated", "control"], n_cpus=1)
tests.summary()
tests.results_df.to_csv(sys.argv[3])
"""


def diff(folder: Path) -> Rows:
    if data := reference_data():
        counts, sheet = data / "airway/counts.tsv.gz", data / "airway/samples.tsv"
        command, work = "diff -y dex --covariates cell_line", "`diff` on airway, whole commands"
        ours = min(run(folder, command, [counts, "-s", sheet], 1).seconds for _ in range(4))
        if shutil.which("Rscript"):
            words = "Rscript", VOOM, counts, sheet, "cell_line + dex", folder / "voom.tsv"
            theirs = min(cost(*words).seconds for _ in range(4))
            yield multiple(f"{work}; limma-voom in R", ours, theirs, 1)
        theirs = cost(sys.executable, "-c", _DESEQ2, counts, sheet, folder / "deseq.csv").seconds
        yield multiple("The same; PyDESeq2", ours, theirs, 0.1)
    cells, design = simulated(20_000, 3000, 375), {"replicates": "donor", "threads": 1}
    cells.X.data[:] = np.ceil(cells.X.data)
    ours = best_time(eccf_cli.diff, cells, "condition", **design)
    theirs = best_time(eccf_cli.screen, cells, "condition", transform="lognorm", **design)
    yield multiple("`diff --replicates`, 20,000 cells × 3,000; the same screen", ours, theirs, 1.5)
    cells = simulated(1_000_000, 2000, 100)
    cells.X.data[:] = np.ceil(cells.X.data)
    cells.write_h5ad(path := folder / "cells.h5ad")
    spent = run(folder, command := "diff -y condition --replicates donor", [path])
    work = f"`{command}`, 1,000,000 cells × 2,000, 5% non-zero"
    yield Row(work, f"{spent.seconds:.3g} s", spent.gigabytes, " GB", most=2)


def spread(folder: Path) -> Rows:
    cells, design = simulated(20_000, 3000, 375), {"replicates": "donor", "threads": 1}
    cells.X.data[:] = np.ceil(cells.X.data)
    ours = best_time(eccf_cli.spread, cells, "condition", **design)
    theirs = best_time(eccf_cli.diff, cells, "condition", **design)
    yield multiple(
        "`spread --replicates`, 20,000 cells × 3,000; the same `diff`", ours, theirs, 1.5
    )


def enrich(folder: Path) -> Rows:
    rng = np.random.default_rng(0)
    genes = np.array([f"gene{k}" for k in range(20_000)], object)
    table = pd.DataFrame({"feature": np.tile(genes, 10), "contrast": np.arange(10).repeat(20_000)})
    table = table.assign(log2_fc=rng.normal(size=len(table)), p_value=rng.random(len(table)))
    table.to_csv(folder / "genes.tsv", sep="\t", index=False)
    seconds = []
    for count in (3000, 30_000):
        members = (rng.choice(genes, rng.integers(10, 200), replace=False) for _ in range(count))
        lines = ("\t".join([f"set{k}", "na", *each]) for k, each in enumerate(members))
        (folder / "sets.gmt").write_text("\n".join(lines))
        words = (
            "enrich",
            folder / "genes.tsv",
            "--sets",
            folder / "sets.gmt",
            "-o",
            folder / "o.tsv",
        )
        seconds.append(cost(ECCF, *words).seconds)
    yield multiple("`enrich`, ten contrasts × 30,000 sets; 3,000 sets", *seconds[::-1], 15)
