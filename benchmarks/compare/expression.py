"""`diff` beside limma-voom and PyDESeq2. It needs Rscript, with limma and edgeR."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import eccf_cli
from benchmarks import data
from benchmarks.compare import tools
from benchmarks.compare.tools import Sample
from benchmarks.studies import counts

VOOM = Path(__file__).with_name("voom.R")
RUNS = 6
PLANTED = {
    "Equal depth": {},
    "One group half as deep": {"depth": 0.5},
    "One gene takes 30% of a group's reads": {"dominant": 0.3},
    "Half as deep, paired": {"depth": 0.5, "paired": True},
}


def limma(sample: Sample) -> Any:
    sums, sheet = tools.summed(sample)
    with tempfile.TemporaryDirectory() as folder:
        matrix, samples, out = (Path(folder, name) for name in "abc")
        sums.T.to_csv(matrix, sep="\t")
        sheet.to_csv(samples, sep="\t")
        model = "group" if sheet.donor.is_unique else "donor + group"
        subprocess.run(["Rscript", VOOM, matrix, samples, model, out], check=True)
        return pd.read_table(out)["P.Value"].reindex(sums.columns).to_numpy()


PEERS = tools.diff, limma, tools.deseq2


def planted() -> Iterator[list[str]]:
    for name, settings in PLANTED.items():
        found = np.zeros((len(PEERS), 4))
        for seed in range(RUNS):
            study = counts.cells(np.random.default_rng(seed), shifted=100, spread=100, **settings)
            for row, tool in zip(found, PEERS, strict=True):
                # The last gene is the one that takes the reads, so it is no false hit.
                hits = data.discoveries(tool(Sample(study["x"], study["y"], study["donor"])))[:-1]
                false = hits[200:].sum()
                row += false, hits[:100].sum(), hits[100:200].sum(), false / hits.sum()
        yield [name, *("{:.0f}, {:.0f}, {:.0f}; {:.1%}".format(*row / RUNS) for row in found)]


def _real_studies() -> Iterator[tuple[str, Sample]]:
    for name, matrix, response, level, donor in (
        ("airway", "counts.tsv.gz", "dex", "treated", "cell_line"),
        ("hmp_gingival", "counts.tsv.gz", "site", "subgingival", "subject"),
        ("all_leukemia", "expression.tsv.gz", "BT", "T", None),
    ):
        values, sheet = data.table(name, matrix)
        donors = pd.factorize(sheet[donor] if donor else sheet.index)[0]
        y = np.asarray(sheet[response].str.startswith(level), bool)
        yield name, Sample(values.to_numpy(), y, donors)
    for kind in ("CD14 Mono", "CD4 Naive T", "B"):
        cells = data.cells("kang8", kind, seen_in=0)
        y, donors = np.asarray(cells.obs.condition == "stim"), cells.obs.donor.cat.codes
        yield f"kang8, {kind}", Sample(sparse.csr_matrix(cells.X), y, donors.to_numpy())


def real() -> Iterator[list[object]]:
    for name, sample in _real_studies():
        ours, theirs = (data.discoveries(tool(sample)) for tool in PEERS[:2])
        are_counts = sample.x.min() == 0
        third = f"{data.discoveries(tools.deseq2(sample)).sum():,}" if are_counts else ""
        yield [name, f"{ours.sum():,}", f"{theirs.sum():,}", third, f"{ours[theirs].mean():.1%}"]


def coverage() -> Iterator[list[object]]:
    """Negative binomial counts, of which a tenth rise or fall by up to fourfold."""
    for each in (3, 6, 20):
        covered = []
        for seed in range(RUNS):
            rng, y = np.random.default_rng(seed), np.arange(2 * each) % 2
            change = np.where(np.arange(3000) < 300, rng.uniform(-2, 2, 3000), 0)
            means = rng.lognormal(5, 1.5, 3000) * 2 ** np.outer(y, change)
            size = 1 / rng.lognormal(-3, 0.6, 3000)
            means *= rng.gamma(size, 1 / size, means.shape) * rng.uniform(0.5, 2, (y.size, 1))
            table = eccf_cli.diff(rng.poisson(means), y).dropna(subset="log2_fc")
            truth = change[table.feature.astype(int)]
            inside = (table.ci_low <= truth) & (truth <= table.ci_high)
            covered.append([inside[truth != 0].mean(), inside[truth == 0].mean()])
        yield [f"{each} against {each}", *(f"{x:.1%}" for x in np.mean(covered, axis=0))]


def main() -> None:
    data.show("Simulated cells | `diff` | limma-voom | PyDESeq2", planted())
    data.show("Hits | `diff` | limma | PyDESeq2 | Of limma's, `diff` finds", real())
    data.show("95% intervals cover | Changed genes | Other genes", coverage())
