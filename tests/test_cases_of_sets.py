"""Tables of genes and files of sets that are easy to misread. The p-values are `cameraPR`'s."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import read_table

pytestmark = pytest.mark.usefixtures("case")

GENES = "enrich genes.tsv --sets sets.gmt"
SMALL = "m.tsv -s s.tsv -y cond"


def leads(run, p_value):
    best = run.table.iloc[0]
    assert (best["set"], best["size"], best.direction) == ("SET_1", 20, "up")
    assert best.p_value == pytest.approx(p_value, rel=0.005) and "Warning" not in run.err, run.err
    return True


def test_enrich_annotation_column(eccf):
    eccf("screen", SMALL, "--transform tmm --match-depth --annotation a.tsv -o r.tsv")
    assert {"file_contrast", "file_p_mean"} <= set(read_table("r.tsv"))
    run = eccf("enrich r.tsv --sets s.gmt --min-size 3")
    assert "ranked by p_value" in run.err and run.table["set"].is_unique


def test_enrich_cut_table(eccf):
    assert eccf("enrich r.tsv --sets s.gmt --min-size 3").warned("filtered or cut", "has 35")


def test_enrich_hits_only(eccf):
    assert eccf(GENES, "--min-size 3").warned("every q-value is at most 0.05")
    assert "Warning" not in eccf("enrich all.tsv --sets sets.gmt").err


def test_enrich_one_row_warning(eccf):
    assert eccf("enrich r.tsv --sets s.gmt --min-size 3").warned("Skipped", "other")


OTHER_TOOLS = {
    "DESeq2": {"log2FoldChange": "log2FoldChange", "stat": "stat", "pvalue": "pvalue"},
    "edgeR": {"log2FoldChange": "logFC", "pvalue": "PValue", "padj": "FDR"},
    "limma": {"log2FoldChange": "logFC", "stat": "t", "pvalue": "P.Value", "padj": "adj.P.Val"},
    "Seurat": {"pvalue": "p_val", "log2FoldChange": "avg_log2FC"},
    "scanpy": {"stat": "scores", "log2FoldChange": "logfoldchanges", "pvalue": "pvals"},
}


@pytest.mark.parametrize("tool", OTHER_TOOLS)
def test_enrich_other_tables(eccf, tool):
    table = pd.read_csv("deseq2.csv", index_col=0)
    theirs = table[list(OTHER_TOOLS[tool])].rename(columns=OTHER_TOOLS[tool])
    if tool == "scanpy":
        theirs = theirs.reset_index(names="names").assign(group="B")
    if tool == "limma":  # R's write.table gives the row names no heading.
        theirs.to_csv("t.txt", sep="\t", index_label=False)
    else:
        theirs.to_csv("t.txt")
    assert leads(eccf("enrich t.txt --sets sets.gmt"), 5.76e-12)


def test_enrich_other_tables__by_one_column(eccf):
    table = pd.read_csv("deseq2.csv", index_col=0)
    table.stat.dropna().to_csv("t.rnk", sep="\t", header=False)
    assert leads(eccf("enrich t.rnk --sets sets.gmt"), 5.76e-12)
    table[["baseMean", "stat"]].set_axis(["mean", "mine"], axis=1).to_csv("t.csv")
    assert eccf("enrich t.csv --sets sets.gmt").refused("--rank-column")
    assert leads(eccf("enrich t.csv --sets sets.gmt --rank-column mine"), 5.76e-12)


def test_enrich_other_tables__filtered_by_fold_change(eccf):
    table = pd.read_csv("deseq2.csv", index_col=0).drop(columns="padj")
    table[table.log2FoldChange.abs() > 0.25].to_csv("t.csv")
    assert eccf("enrich t.csv --sets sets.gmt --min-size 3").warned("nearer to 0 than 0.25")


@pytest.mark.parametrize("name", ["sets.gmx", "sets.gmt"])
def test_gmx_as_gmt(eccf, name):
    Path("sets.gmx").rename(name)
    run = eccf("enrich genes.tsv --sets", name)
    assert len(run.table) == 15 and leads(run, 5.07e-12)


def test_gmt_without_description(eccf):
    assert leads(eccf(GENES), 6.27e-11)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{0}\t{1}"),
        ("", "{1}\t{0}"),
        ("gene,term\n", "{1},{0}"),
        ("gs_name,x,symbol\n", "{0},,{1}"),
    ],
)
def test_gmt_without_description__as_a_table(eccf, header, row):
    lines = [line.split("\t") for line in Path("sets.gmt").read_text().splitlines()]
    pairs = [row.format(name, gene) for name, *genes in lines for gene in genes]
    Path("sets.gmt").write_text(header + "\n".join(pairs) + "\n")
    assert leads(eccf(GENES), 6.27e-11)


@pytest.mark.parametrize("form", ["{}", "ENSG0001.{1}|{0}", "ENSG000{1}_{0}"])
def test_set_id_spelling(eccf, form):
    table = read_table("genes.tsv")
    table["feature"] = [form.format(name, k) for k, name in enumerate(table.feature)]
    table.to_csv("genes.tsv", sep="\t", index=False)
    run = eccf(GENES)
    assert "another letter case" in run.err and leads(run, 1.22e-11)


def test_annotation_entrez(eccf):
    assert leads(eccf(GENES), 7.55e-12)


def test_many_rows_per_gene(eccf):
    run = eccf(GENES)
    assert set(run.table["size"]) == {12} and run.table.q_value.min() > 0.05
    assert "counts once" in run.err


def test_contrast_twice(eccf):
    eccf("diff", SMALL, "-o r.tsv --contrast trt-ctl --contrast", ["trt - ctl"])
    row = eccf("enrich r.tsv --sets s.gmt").table.set_index("set").loc["set3"]
    assert row["size"] == 10 and row.p_value == pytest.approx(0.151, abs=1e-3)
    pd.concat([read_table("r.tsv")] * 2).to_csv("r.tsv", sep="\t", index=False)
    assert eccf("enrich r.tsv --sets s.gmt").refused("rank 1 twice")


def test_csv_guard_read_back(eccf):
    tables = []
    for name in ("r.csv", "r.tsv"):
        eccf("diff", SMALL, "-o", name)
        tables.append(eccf("enrich --sets s.gmt --min-size 5", name).table)
    pd.testing.assert_frame_equal(*tables)
    assert set(tables[0].contrast) == {"-LPS vs +LPS"}


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "json", "csv.gz"])
def test_x_result_formats(eccf, suffix):
    expected = eccf("diff", SMALL).table.query("selected").feature
    eccf("diff", SMALL, f"-o r.{suffix}")
    assert np.array_equal(eccf(f"convert m.tsv -x @r.{suffix}").table.feature, sorted(expected))
