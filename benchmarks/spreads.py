"""The level of `spread` and the coverage of its intervals, where only something else changes."""

import warnings
from functools import partial

import anndata
import numpy as np

import eccf_cli
from benchmarks.harness import reference_data
from benchmarks.studies import spread as studies

SEEDS = 8


def analyse(study):
    """Return the table in the order of the features."""
    options = study.get("options", {})
    table = eccf_cli.spread(study["x"], study["y"], replicates=study.get("donor"), **options)
    return table.set_index(table.feature.astype(int)).sort_index()


def nulls():
    cells, cohort, measurements = studies.cells, studies.cohort, studies.measurements
    yield "Cells: threefold shifts, unequal depth", partial(cells, fold=3, depth=0.4)
    yield "Cells: shifts by the frequency of bursts", partial(cells, fold=3, bursts=1)
    yield "Cells: genes that are on or off", partial(cells, fold=3, law="on_off")
    yield (
        "Cells: 3 donors against 3, with about 10 each",
        partial(cells, donors=(3, 3), cells_each=(10, 10)),
    )
    yield (
        "Cells: 12 donors against 4 with about 20 each",
        partial(cells, donors=(12, 4), cells_each=(100, 20)),
    )
    yield "Cells: paired donors, with shifts", partial(studies.paired_cells, fold=3)
    yield "Cohort: threefold shifts, unequal depth", partial(cohort, fold=3, depth=0.2)
    yield "Cohort: shifts by the frequency of bursts", partial(cohort, fold=3, bursts=1)
    yield "Cohort: 10 against 10", partial(cohort, sizes=(10, 10), fold=3)
    yield "Cohort: 100 against 10", partial(cohort, sizes=(100, 10), fold=3)
    yield "Cohort: pairs", partial(studies.paired_cohort, fold=3)
    yield "Cohort: a noisy batch goes with the groups", studies.noisy_batch
    yield "Skewed measurements", measurements
    yield "Skewed measurements: 10 against 10", partial(measurements, sizes=(10, 10))
    yield "Measurements: a third group varies less", studies.quiet_third_group
    yield "Measurements: the mean bends with age", studies.curved_means
    yield "Variants, some of which shift a skewed trait", partial(studies.variance_qtls, wider=0)
    if folder := reference_data():
        data = anndata.read_h5ad(folder / "kang8/counts.h5ad")
        data = data[(data.obs.cell_type == "CD14 Mono") & (data.obs.condition == "ctrl")]
        real = {"counts": data.X.toarray().astype(int), "donors": data.obs.donor.to_numpy()}
        yield "kang8's monocytes, split and thinned", partial(studies.split_and_thinned, **real)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Null | At 0.05 | At 0.001 | Intervals that hold 0 |\n|---|--:|--:|--:|")
    for name, make in nulls():
        p_values, covered = [], []
        for seed in range(SEEDS):
            table = analyse(make(np.random.default_rng(seed))).dropna(subset="p_value")
            p_values += table.p_value.tolist()
            covered += ((table.ci_low <= 0) & (table.ci_high >= 0)).tolist()
        shares = " | ".join(f"{np.mean(np.array(p_values) <= a) / a:.2f}" for a in (0.05, 0.001))
        # Under bursts the dispersion does change, though only as the mean explains.
        coverage = "" if "bursts" in name else f"{np.mean(covered):.1%}"
        print(f"| {name} | {shares} | {coverage} |", flush=True)
