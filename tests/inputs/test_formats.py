"""The field's formats: real files against their right reading, and small ones written here."""

import os
import re
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

import eccf_cli
from tests.conftest import SAMPLE_DATA, genes, read_table
from tests.inputs import writers


def expected_readings():
    folder = os.environ.get("ECCF_REFERENCE_DATA")
    if not folder:
        return [None]
    paths = (Path(folder, "formats", name) for name in ("expected.tsv", "expected-more.tsv"))
    rows = pd.concat(pd.read_table(path, dtype=str, na_filter=False) for path in paths)
    return [pytest.param(row, id=row.path) for row in rows.itertuples()]


@pytest.mark.parametrize("row", expected_readings())
def test_real_files(eccf, reference, row):
    asked = re.match(r"with (--\S+ \w+)", row.note)
    arguments = [reference / "formats" / row.path, *(asked[1].split() if asked else ())]
    run = eccf("convert", arguments)
    if row.path.startswith("gdc/"):
        assert run.refused("one sample", "Merge")
        return
    if row.n_features == "0":
        assert run.refused("supplementary")
        return
    table = run.table.set_index("feature")
    assert table.shape == (int(row.n_features), int(row.n_samples))
    assert (table.index[0], table.columns[0]) == (row.first_feature, row.first_sample or "sample1")
    first = float(row.first_value.replace("NA", "nan"))
    assert table.iloc[0, 0] == pytest.approx(first, nan_ok=True)
    assert np.nansum(table) == pytest.approx(
        float(row.sum_finite), rel=1e-6 if "float32" in row.note else 1e-9, abs=1e-9
    )
    assert table.isna().sum().sum() == int(row.n_missing)
    assert f"{row.n_features} features × {row.n_samples} samples" in eccf("inspect", arguments).out


@pytest.mark.parametrize(
    ("matrix", "sheets", "response", "n"),
    [
        ("htseq/all_counts_merged.txt", ["htseq/sample_groups.csv"], None, 51),
        (
            "biom_tsv/moving_pictures_feature-table.tsv",
            ["qiime2_metadata/sample-metadata.tsv"],
            "body-site",
            34,
        ),
        (
            "biom_tsv/fruits_veggies_taxa_table_wTax.txt",
            ["biom_tsv/fruits_veggies_metadata.txt"],
            None,
            32,
        ),
        (
            "cbioportal/data_expression_median.txt",
            ["cbioportal/data_clinical_patients.txt", "cbioportal/data_clinical_samples.txt"],
            "OS_STATUS",
            None,
        ),
        ("xena/KIRC_miRNA_HiSeq_gene.tsv", ["xena/KIRC_clinicalMatrix.gz"], "gender", 311),
        ("plink_bed/example_3chr.bed", ["plink_bed/example_phenotype.txt"], "Y1", 500),
        ("qtl_bed/phenotypes.bed.gz", ["qtl_bed/covariates.txt.gz"], "PC1", 373),
        ("../data/leukemia_gct/Leukemia_hgu95av2.gct.gz", ["cls/Leukemia.cls"], "class", 48),
        ("plink_bed/hapmap100.bed", [], "SEX", 957),
        ("h5ad/pbmc_small.h5ad", [], "groups", 80),
        ("gct/v1.3_p100.gct", [], "pert_iname", 96),
    ],
)
def test_real_sheets(reference, matrix, sheets, response, n):
    folder = reference / "formats"
    data = eccf_cli.read(folder / matrix, [folder / sheet for sheet in sheets])
    table = eccf_cli.screen(data, response or data.samples.iloc[:, -1])
    assert table.n.max() == n if n else table.n.max() > 500
    assert table.p_value.notna().any()


def test_a_star_file_is_no_matrix(eccf, write):
    path = write(
        "star.tab", "N_unmapped\t5\t5\t5\nN_multimapping\t2\t2\t2\nG1\t3\t0\t3\nG2\t4\t4\t0\n"
    )
    assert eccf("convert", path).refused("STAR", "not a matrix")


CLEAN = "feature\ta\tb\nG1\t1\t2.5\nG2\t3\t4\n"
TEXT_FORMATS = {
    "featureCounts": "# "
    "Program:featureCounts\nGeneid|Chr|Start|End|Strand|Length|a|b\nG1|1|5|9|+|4|1|2.5\nG2|1;1|2;6|3;8|-;-|5|3|4",
    "HTSeq": "id|a|b\nG1|1|2.5\nG2|3|4\n__no_feature|9|9\n__ambiguous|1|1",
    "Salmon": "gene_id|gene_name|a|b\nG1|X|1|2.5\nG2|Y|3|4",
    "RSEM": "gene_id|transcript_id(s)|a|b\nG1|T1,T2|1|2.5\nG2|T3|3|4",
    "GCT 1.2": "#1.2\n2|2\nName|Description|a|b\nG1|na|1|2.5\nG2|7|3|4",
    "GCT 1.3": "#1.3\n2|2|1|1\nid|mass|a|b\ndose|na|5|10\nG1|8|1|2.5\nG2|7|3|4",
    "GEO": '!Series_title|"x"\n!Sample_title|"p"|"q"\n!series_matrix_table_begin\n'
    '"ID_REF"|"a"|"b"\n"G1"|1|2.5\n"G2"|3|4\n!series_matrix_table_end',
    "cBioPortal": "Hugo_Symbol|Entrez_Gene_Id|a|b\nG1|10|1|2.5\nG2|11|3|4",
    "write.table": '"a" "b"\n"G1" 1 2.5\n"G2" 3 4',
    "write.csv2": '"";"a";"b"\n"G1";1;2,5\n"G2";3;4',
    "BIOM": "# Constructed from biom file\n#OTU ID|a|b|taxonomy\nG1|1.0|2.5|k__B; "
    "p__F\nG2|3.0|4.0|k__B",
    "MetaPhlAn": "#mpa_v30\nclade_name|NCBI_tax_id|a|b\nG1|2|1|2.5\nG2|21|3|4",
    "BED": "#Chr|start|end|TargetID|a|b\n1|5|6|G1|1|2.5\n1|7|8|G2|3|4",
    "traw": "CHR|SNP|(C)M|POS|COUNTED|ALT|a|b\n1|G1|0|5|A|C|1|2.5\n1|G2|0|6|A|T|3|4",
    "raw": "FID IID PAT MAT SEX PHENOTYPE G1 G2\nf a 0 0 1 -9 1 3\nf b 0 0 2 -9 2.5 4",
    "MaxQuant": "Protein IDs|Majority protein IDs|Intensity a|LFQ intensity a|LFQ "
    "intensity b|Reverse\n"
    "G1|G1|9|1|2.5|\nREV|REV|9|9|9|+\nG2|G2|9|3|4|",
    "a lab's own": "Counts, "
    "March\n\ngene|biotype|Length|a|b||\n\nG1|coding|800|1|2.5||\nG2|lnc|90|3|4||",
}


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_text_formats(eccf, write, name):
    assert (
        eccf("convert", write("m.txt", TEXT_FORMATS[name].replace("|", "\t") + "\n")).out == CLEAN
    )


@pytest.fixture
def counts(rng):
    return writers.counts(rng)


def test_anndata_layers_annotation_and_sparsity(eccf, tmp_path, counts):
    symbols = pd.DataFrame({"gene_symbol": counts.columns.str.upper()}, counts.columns)
    obs = pd.DataFrame({"type": pd.Categorical(list("ab") * 15)}, counts.index)
    cells = anndata.AnnData(sparse.csr_matrix(counts), obs, symbols, layers={"twice": 2 * counts})
    cells.raw = cells
    cells[:, :3].copy().write_h5ad(tmp_path / "m.h5ad")
    assert len(eccf("screen m.h5ad -y type").table) == 3
    table = eccf("screen m.h5ad -y type --layer raw -x G7").table
    assert (table.feature[0], table.columns[-1], table.gene_symbol[0]) == (
        "g7",
        "gene_symbol",
        "G7",
    )
    assert eccf("cmc-screen m.h5ad -y type --given G1").table.feature[0] == "g1"
    assert eccf("convert m.h5ad --layer twice").table.iloc[:, 1:].max(axis=None) == 4
    assert eccf("convert m.h5ad --layer x2").refused("'twice'", "'raw'")
    assert eccf_cli.read(tmp_path / "m.h5ad").features.sparse.density < 0.5


IDS = [f"s{k}" for k in range(8)]
LABELS = list("aabbabab")
ROWS = "".join(f"{name}|{label}\n" for name, label in zip(IDS, LABELS, strict=True))
SHEETS = {
    "QIIME 1": ["#SampleID|y\n#A comment\n" + ROWS],
    "QIIME 2": ["sample-id|y\n#q2:types|categorical\n" + ROWS],
    "cBioPortal": [
        "#Patient|Y\n#STRING|STRING\n#1|1\nPATIENT_ID|y\n" + ROWS.replace("s", "P"),
        "SAMPLE_ID|PATIENT_ID\n" + "".join(f"s{k}|P{k}\n" for k in range(8)),
    ],
    "PLINK": [
        "FID IID y\n" + "".join(f"fam {row}" for row in ROWS.replace("|", " ").splitlines(True))
    ],
    "samples in columns": ["|".join(["id", *IDS]) + "\n" + "|".join(["y", *LABELS]) + "\n"],
    "CLS": ["8 2 1\n# a b\n0 0 1 1 0 1 0 1\n"],
}


@pytest.mark.parametrize("name", SHEETS)
def test_sheets(write, name):
    matrix = write("m.tsv", pd.DataFrame(np.eye(8), columns=IDS).add_prefix("g", axis=0))
    sheets = [write(f"{k}.txt", text.replace("|", "\t")) for k, text in enumerate(SHEETS[name])]
    assert list(eccf_cli.read(matrix, sheets).samples["class" if name == "CLS" else "y"]) == LABELS


def test_a_workbook_as_the_sheet(write, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Study 4"], [], ["id", "y"], *zip(range(8), LABELS, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    matrix = write("m.tsv", pd.DataFrame(np.eye(8)).add_prefix("g", axis=0).rename_axis("gene"))
    assert list(eccf_cli.read(matrix, tmp_path / "sheet.xlsx").samples.y) == LABELS


def test_inspect_helps_to_choose_a_response(eccf):
    run = eccf(
        "inspect", SAMPLE_DATA / "leukemia.tsv.gz", "-s", SAMPLE_DATA / "leukemia_samples.tsv"
    )
    for words in (
        "features in rows",
        "2000 features × 128 samples",
        "Matched 128 of 128",
        "B (95), T (33)",
    ):
        assert words in run.out
    assert "continuous, from 5 to 58; 5 missing" in run.out


@pytest.mark.parametrize("suffix", ["tsv.gz", "csv", "parquet", "xlsx"])
def test_a_converted_file_screens_as_the_original(eccf, write, rng, suffix):
    x = genes(rng.normal(size=(20, 3))).assign(label=list("ab") * 10, gappy=[np.nan, *range(19)])
    path, sheet = write("t.tsv", x), ["-s", write("sheet.tsv", y=rng.normal(size=20))]
    assert eccf("convert", path, sheet, f"-o m.{suffix}").code == 0
    assert eccf(f"screen -y y m.{suffix} -o ranked.tsv", sheet).code == 0
    pd.testing.assert_frame_equal(read_table("ranked.tsv"), eccf("screen -y y", path, sheet).table)
