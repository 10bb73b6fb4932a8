"""Changes in spread, beside memento, the tests of Levene and of Brown and Forsythe, and our own."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats

import eccf_cli
from benchmarks.spreads import analyse
from benchmarks.studies import spread as studies
from eccf_cli.stats.multiple import benjamini_hochberg


def in_order(table: pd.DataFrame, column: str) -> Any:
    return table.set_index(table.feature.astype(int)).sort_index()[column].to_numpy()


def ours(study: dict[str, Any]) -> Any:
    options = study.get("options", {}) | {"threads": 1}
    return analyse(study | {"options": options}).p_value.to_numpy()


def kernel_test(study: dict[str, Any]) -> Any:
    table = eccf_cli.diff(study["x"], study["y"], replicates=study["donor"], threads=1)
    return in_order(table, "p_distribution")


def scan(study: dict[str, Any]) -> Any:
    return in_order(eccf_cli.screen(study["x"], study["y"], categorical="*", threads=1), "p_value")


def memento_test(study: dict[str, Any]) -> Any:
    """With its default of 10,000 draws, and with the replicates resampled too."""
    import memento

    sheet = pd.DataFrame({"y": study["y"], "donor": study["donor"], "rate": 0.1})
    data = anndata.AnnData(sparse.csr_matrix(1.0 * study["x"]), sheet.rename(index=str))
    memento.setup_memento(data, q_column="rate")
    memento.create_groups(data, label_columns=["y", "donor"])
    memento.compute_1d_moments(data)
    treatment = memento.get_groups(data)[["y"]]
    memento.ht_1d_moments(data, treatment, verbose=0, resample_rep=True)
    table = memento.get_1d_ht_result(data)
    p_values = np.full(study["x"].shape[1], np.nan)
    p_values[table.gene.astype(int)] = table.dv_pval
    return p_values


def levene(study: dict[str, Any], center: str) -> Any:
    x = study["x"]
    if x.dtype.kind == "i":
        x = np.log2((x + 0.5) / x.sum(axis=1, keepdims=True))
    return stats.levene(x[study["y"] == 0], x[study["y"] == 1], center=center).pvalue


def absolute_residuals(study: dict[str, Any]) -> Any:
    deviations = np.abs(study["y"] - np.median(study["y"]))
    return stats.pearsonr(study["x"], deviations[:, None], axis=0).pvalue


Tools = dict[str, Callable[[dict[str, Any]], Any]]
BY_DONOR: Tools = {"`spread`": ours, "memento": memento_test, "`diff`'s kernel test": kernel_test}
BY_SUBJECT: Tools = {
    "`spread`": ours,
    "Brown–Forsythe": partial(levene, center="median"),
    "Levene": partial(levene, center="mean"),
}
BY_VARIANT: Tools = {"`spread`": ours, "Absolute residuals": absolute_residuals, "`screen`": scan}
STUDIES = (
    ("Cells by donor", partial(studies.cells, fold=3, bursts=1), 120, BY_DONOR),
    ("A cohort's counts", partial(studies.cohort, by=5, fold=3, bursts=1), 300, BY_SUBJECT),
    ("Skewed measurements", partial(studies.measurements, by=3), 300, BY_SUBJECT),
    ("Variance QTLs", studies.variance_qtls, 20, BY_VARIANT),
)


def table() -> Iterator[str]:
    """Give the lines of the manual's table."""
    yield "| Changes in spread | Tool | Found | False hits | Seconds |"
    yield "|---|---|--:|--:|--:|"
    for title, make, planted, tools in STUDIES:
        study = make(np.random.default_rng(0), wider=planted)
        for name, tool in tools.items():
            if tool is not memento_test:
                tool(study)  # The warm-up.
            start = time.perf_counter()
            is_hit = benjamini_hochberg(tool(study)) <= 0.05
            seconds = time.perf_counter() - start
            found = f"{is_hit[:planted].sum()} of {planted}"
            shown = title if tool is ours else ""
            yield f"| {shown} | {name} | {found} | {is_hit[planted:].sum()} | {seconds:.2f} |"
