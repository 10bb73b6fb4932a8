"""The kinds of study, each with what is known to be true and a version where nothing is.

- Two groups of cells: kang8's monocytes, split at random. The 200 best-detected genes are thinned,
  evenly or by an amount that varies from cell to cell. The null is five random splits.
- Donors: the same cells, with and without interferon β. Its targets are a model-labelled list, and
  far from complete. The null splits the untreated donors four against four, five times.
- Bulk RNA: 3,000 genes of airway, of which CRISPLD2 and FKBP5 are known to respond.
- Microbiome: hmp_gingival. Anaerobes do better below the gum line, and aerobes above. Only genera
  whose mean lies that way count. The null swaps half of the pairs, 20 times.
- Survival, and a continuous outcome: the real values of 600 genes of nki295, and of 3,000 probes of
  all_leukemia, are dealt out to follow the real outcomes. `eccf` has the adaptive kernel. The null
  shuffles each feature.
- Whole samples: ten probes of all_leukemia are shifted, or all are spread out. Both tools use
  Euclidean distances and 999 permutations. The null is the same trials, unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from benchmarks import data
from benchmarks.compare import tools
from benchmarks.compare.tools import Sample

PLANTED = 100  # features of each kind
# Well-known targets of type I interferon. The list is model-labelled, from general knowledge.
INTERFERON = [
    "ISG15",
    "ISG20",
    "IFI6",
    "IFI27",
    "IFI35",
    "IFI44",
    "IFI44L",
    "IFIT1",
    "IFIT2",
    "IFIT3",
    "IFITM1",
    "IFITM3",
    "IFIH1",
    "IRF7",
    "MX1",
    "MX2",
    "OAS1",
    "OAS2",
    "OAS3",
    "OASL",
    "RSAD2",
    "CXCL10",
    "STAT1",
    "USP18",
    "HERC5",
    "XAF1",
    "LY6E",
    "BST2",
    "EIF2AK2",
    "DDX58",
]


@dataclass(frozen=True)
class Study:
    name: str
    sample: Sample
    truth: dict[str, Any]  # the places of the features that truly change, by kind
    nulls: list[Sample]
    tools: dict[str, Callable[[Sample], Any]]
    hits: Callable[[Any], Any] = data.discoveries  # from p-values


def _planted(first: str, second: str) -> dict[str, Any]:
    return {first: np.arange(PLANTED), second: PLANTED + np.arange(PLANTED)}


def cell_groups(rng: np.random.Generator) -> Study:
    """Counts are thinned, so that they stay counts. The planted genes are the best expressed."""
    cells = data.cells("kang8", "CD14 Mono")
    counts = cells.X.toarray().astype(int)
    order = np.argsort(-(counts > 0).mean(axis=0), kind="stable")
    counts = counts[:, [*rng.permutation(order[: 2 * PLANTED]), *order[2 * PLANTED :]]]
    y, kept = np.arange(len(counts)) % 2 == 0, np.full(counts.shape, 0.5)
    nulls = [Sample(sparse.csr_matrix(counts), rng.permutation(y)) for _ in range(5)]
    kept[y, :PLANTED] = 0.62
    kept[y, PLANTED : 2 * PLANTED] = rng.choice([0.15, 0.85], (y.sum(), PLANTED))
    sample = Sample(sparse.csr_matrix(rng.binomial(rng.permutation(counts), kept)), y)
    peers = {"eccf markers": tools.markers, "scanpy": tools.scanpy, "illico": tools.illico}
    return Study("Two groups of cells", sample, _planted("shifted", "more varied"), nulls, peers)


def donors(rng: np.random.Generator) -> Study:
    cells = data.cells("kang8", "CD14 Mono")
    y, donor = np.asarray(cells.obs.condition == "stim"), cells.obs.donor.cat.codes.to_numpy()
    halves = rng.permutation(list(combinations(range(7), 4)))[:5]
    nulls = [Sample(cells.X[~y], np.isin(donor[~y], half), donor[~y]) for half in halves]
    peers = {
        "eccf diff": tools.diff,
        "eccf screen": partial(tools.by_donor, transform="lognorm"),
        "PyDESeq2, pseudobulk": tools.deseq2,
        "scanpy, by cell": tools.scanpy,
    }
    truth = {"interferon genes": np.flatnonzero(cells.var_names.isin(INTERFERON))}
    return Study("Cells of 8 donors, paired", Sample(cells.X, y, donor), truth, nulls, peers)


def few_replicates(rng: np.random.Generator) -> Study:
    """With two of the four pairs swapped, the treatment's effect cancels."""
    counts, sheet = data.table("airway", "counts.tsv.gz")
    counts, known = counts.loc[:, counts.min() >= 10], ["ENSG00000103196", "ENSG00000096060"]
    counts = counts[list({*known, *rng.choice(counts.columns, 3000, replace=False)})].sort_index(
        axis=1
    )
    lines = pd.factorize(sheet.cell_line)[0]
    sample = Sample(counts.to_numpy(), np.asarray(sheet.dex == "treated"), lines)
    nulls = [replace(sample, y=sample.y ^ np.isin(lines, [0, k])) for k in (1, 2, 3)]
    peers = {
        "eccf diff": tools.diff,
        "eccf screen": partial(tools.by_donor, transform="logcpm"),
        "PyDESeq2": tools.deseq2,
    }
    truth = {"known targets": np.flatnonzero(counts.columns.isin(known))}
    return Study("Bulk RNA, 4 pairs", sample, truth, nulls, peers)


def microbiome(rng: np.random.Generator) -> Study:
    counts, sheet = data.table("hmp_gingival", "counts.tsv.gz")
    counts = counts.loc[:, (counts > 0).mean() >= 0.1]
    taxa = pd.read_table(data.folder("hmp_gingival") / "features.tsv", index_col=0)
    subjects, y = pd.factorize(sheet.subject)[0], np.asarray(sheet.site == "subgingival")
    sample = Sample(counts.to_numpy(), y, subjects)
    nulls = [replace(sample, y=y ^ (rng.permutation(30) < 15)[subjects]) for _ in range(20)]
    peers = {
        "eccf diff": tools.diff,
        "eccf screen": partial(tools.by_donor, transform="clr"),
        "PyDESeq2": tools.deseq2,
        "SciPy, signed ranks": tools.signed_ranks,
    }
    oxygen, shares = taxa.oxygen[counts.columns], counts.div(counts.sum(axis=1), axis=0)
    below = shares[y].mean() > shares[~y].mean()  # a hit in the wrong direction earns nothing
    truth = {
        "anaerobes": np.flatnonzero((oxygen == "anaerobic") & below),
        "aerobes": np.flatnonzero((oxygen == "aerobic") & ~below),
    }
    return Study("Microbiome, 30 pairs", sample, truth, nulls, peers)


def _tied_to(x: Any, guide: Any, strengths: tuple[float, float], rng: np.random.Generator) -> Any:
    """Deal out the real values of the first features so that they follow the guide: in the first
    hundred by their size, and in the second by their distance from the middle."""
    x, n = x.copy(), len(guide)
    guide = stats.zscore(stats.rankdata(guide))
    for j in range(2 * PLANTED):
        latent = stats.rankdata(strengths[j // PLANTED] * guide + rng.normal(size=n))
        signs = rng.choice([-1, 1], n) if j >= PLANTED else 1
        x[np.argsort(signs * latent), j] = np.sort(x[:, j])
    return x


def survival(rng: np.random.Generator) -> Study:
    genes, sheet = data.table("nki295")
    x, time = rng.permuted(genes.to_numpy()[:, :600], axis=0), sheet.time.to_numpy(float)
    event = sheet.event.to_numpy(int)
    at_risk = time >= time[event == 1, None]
    risk = event - (at_risk / at_risk.sum(axis=1, keepdims=True)).sum(axis=0)
    sample = Sample(_tied_to(x, risk, (0.2, 0.4), rng), time, event)
    peers = {"eccf --event": tools.by_survival, "lifelines, Cox": tools.lifelines}
    return Study("Survival", sample, _planted("linear", "U-shaped"), [replace(sample, x=x)], peers)


def continuous(rng: np.random.Generator) -> Study:
    probes, sheet = data.table("all_leukemia")
    age = pd.to_numeric(sheet.age).dropna()
    x, y = rng.permuted(probes.loc[age.index].to_numpy()[:, :3000], axis=0), age.to_numpy(float)
    sample = Sample(_tied_to(x, y, (0.35, 0.8), rng), y)
    peers = {"eccf screen": partial(tools.screen, kernel="adaptive"), "dcor, t-test": tools.dcor}
    truth = _planted("monotone", "more varied")
    return Study("A continuous outcome", sample, truth, [Sample(x, y)], peers)


def communities(rng: np.random.Generator) -> Study:
    """Each of 200 trials takes 60 patients and 50 probes at random."""
    probes = stats.zscore(data.table("all_leukemia")[0].to_numpy())
    x = np.array(
        [
            rng.permutation(probes[:, rng.choice(probes.shape[1], 50)])[:60]
            for _ in range(2 * PLANTED)
        ]
    )
    y, changed = np.arange(60) % 2 == 0, x.copy()
    changed[:PLANTED, y, :10] += 0.6
    changed[PLANTED:, y] *= 1.4
    peers = {"eccf kanova": tools.kanova, "scikit-bio, PERMANOVA": tools.permanova}
    truth = _planted("shifted", "more varied")
    name, nulls = "Whole samples, 200 trials", [Sample(x, y)]
    return Study(name, Sample(changed, y), truth, nulls, peers, lambda p: p <= 0.05)


STUDIES = cell_groups, donors, few_replicates, microbiome, survival, continuous, communities
