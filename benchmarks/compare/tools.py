"""Each tool as a function from a sample of data to one p-value a feature, on one thread."""

from dataclasses import dataclass
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

import eccf_cli
from benchmarks.data import lognorm, p_values, screened


@dataclass(frozen=True)
class Sample:
    """`x` is samples × features. `also` is each sample's donor, or its event."""

    x: Any
    y: Any
    also: Any = None


def screen(sample: Sample, **options: Any) -> Any:
    return screened(sample.x, sample.y, **options)


def by_donor(sample: Sample, **options: Any) -> Any:
    return screen(sample, replicates=sample.also, **options)


def by_survival(sample: Sample) -> Any:
    return screen(sample, event=sample.also, kernel="adaptive")


def _cells(sample: Sample) -> anndata.AnnData:
    groups = pd.DataFrame({"group": pd.Categorical(np.where(sample.y, "a", "b"))})
    return anndata.AnnData(lognorm(sample.x), groups.rename(index=str))


def markers(sample: Sample) -> Any:
    cells = _cells(sample)
    return p_values(eccf_cli.markers(cells, "group", reference="b", threads=1), cells.var_names)


def scanpy(sample: Sample) -> Any:
    from scanpy import get, tl

    cells = _cells(sample)
    tl.rank_genes_groups(cells, "group", reference="b", method="wilcoxon", tie_correct=True)
    return get.rank_genes_groups_df(cells, "a").set_index("names").pvals[cells.var_names].to_numpy()


def illico(sample: Sample) -> Any:
    from illico import asymptotic_wilcoxon

    table = asymptotic_wilcoxon(_cells(sample), True, "group", reference="b", n_threads=1)
    return table.loc["a"].p_value.to_numpy()


def diff(sample: Sample) -> Any:
    table = eccf_cli.diff(sample.x, sample.y, replicates=sample.also, threads=1)
    return p_values(table, range(sample.x.shape[1]))


def summed(sample: Sample) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values of each donor and level, and a sheet of those."""
    donors, groups = np.char.add("d", sample.also.astype(str)), np.where(sample.y, "a", "b")
    values = pd.DataFrame(sparse.csr_matrix(sample.x).toarray()).groupby([donors, groups]).sum()
    sheet = values.index.to_frame(index=False, name=["donor", "group"]).add_prefix("s", axis=0)
    return values.set_axis(sheet.index), sheet


def deseq2(sample: Sample) -> Any:
    """On the summed counts, with a term for the donor if they are paired."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.default_inference import DefaultInference
    from pydeseq2.ds import DeseqStats

    sums, sheet = summed(sample)
    design = "~ group" if sheet.donor.is_unique else "~ donor + group"
    quietly: dict[str, Any] = {"inference": DefaultInference(n_cpus=1), "quiet": True}
    fit = DeseqDataSet(counts=sums.astype(int), metadata=sheet, design=design, **quietly)
    fit.deseq2()
    tests = DeseqStats(fit, ["group", "a", "b"], **quietly)
    tests.summary()
    return tests.results_df.pvalue.to_numpy()


def signed_ranks(sample: Sample) -> Any:
    shares = sample.x / sample.x.sum(axis=1, keepdims=True)
    first, second = (shares[own][np.argsort(sample.also[own])] for own in (sample.y, ~sample.y))
    return stats.wilcoxon(first, second, method="asymptotic").pvalue


def lifelines(sample: Sample) -> Any:
    from lifelines import CoxPHFitter

    frames = (pd.DataFrame({"x": x, "time": sample.y, "event": sample.also}) for x in sample.x.T)
    return np.array([CoxPHFitter().fit(frame, "time", "event").summary.p.x for frame in frames])


def dcor(sample: Sample) -> Any:
    from dcor.independence import distance_correlation_t_test

    return np.array([distance_correlation_t_test(x, sample.y).pvalue for x in sample.x.T])


def kanova(sample: Sample) -> Any:
    """Here and in `permanova`, `x` is many whole studies, and each gets a p-value."""
    return np.array([eccf_cli.kanova(x, sample.y, threads=1).p_value[0] for x in sample.x])


def permanova(sample: Sample) -> Any:
    from skbio import DistanceMatrix
    from skbio.stats import distance

    matrices = (DistanceMatrix(squareform(pdist(x))) for x in sample.x)
    return np.array([distance.permanova(each, sample.y, seed=0)["p-value"] for each in matrices])
