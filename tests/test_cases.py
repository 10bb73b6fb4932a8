"""Small invented studies that invite a false hit or a misread, each with its right answer."""

import re
from math import comb
from pathlib import Path

import anndata
import pandas as pd
import pytest

import eccf_cli

pytestmark = pytest.mark.usefixtures("case")


def hits(run):
    return list(run.table.query("q_value <= 0.05").feature)


def is_first(run, feature, arrangements=924):
    best = run.table.iloc[0]
    return best.feature == feature and best.p_value == pytest.approx(2 / arrangements)


def values(run):
    return run.table.set_index("feature")


def test_antibody_totals(eccf):
    command = "screen counts -s cells.tsv -y group --transform logcpm"
    run, genes = eccf(command), eccf(command, ["--feature-type", "Gene Expression"])
    assert "its own totals" in run.err and len(genes.table) == 20 and not hits(genes)
    assert dict(values(run).score[genes.table.feature]) == pytest.approx(dict(values(genes).score))


def test_on_off_protein(eccf):
    command = "screen proteinGroups.txt -s samples.tsv -y group --transform log -q"
    assert all(words in eccf(command).err for words in ("PROT03", "--missing include"))
    run = eccf(command, "--missing include")
    assert is_first(run, "PROT03", 12870) and "--missing" not in run.err


@pytest.mark.parametrize("options", ["", "--kernel adaptive", "--categorical *", "--one-vs-rest"])
def test_rare_variant(eccf, options):
    found = eccf("screen variants.tsv -s samples.tsv -y status", options).table.p_value
    for k in (1, 2, 3, 5):
        assert (found / (comb(20, k) / comb(1000, k))).between(0.999, 1.001).any()
    assert found.min() > 1.88e-9 * 0.99


def test_missing_words(eccf):
    run = eccf("screen expr.tsv -s samples.tsv -y group")
    assert "14 values are taken as missing" in run.err and "--na Unknown" in run.err
    run = eccf("screen expr.tsv -s samples.tsv -y group --na Unknown")
    assert "Dropped 16 samples" in run.err and "normal (12), tumor (12)" in run.err
    assert "continuous" in eccf("screen expr.tsv -s samples.tsv -y age").err
    assert "continuous" in eccf("screen expr.tsv -s qiime2.tsv -y ph").err
    assert "with 2 levels" in eccf("screen expr.tsv -s qiime2.tsv -y group --na Unknown").err


def test_reused_unit_ids(eccf):
    command = "screen expr.tsv -s samples.tsv -y treatment"
    assert eccf(command, "--units mouse").refused("--replicates treatment,mouse")
    assert not hits(eccf(command, "--replicates treatment,mouse"))


def test_split_plot(eccf):
    command = "kanova expr.tsv -s samples.tsv -y diet,time,diet:time --kernel linear"
    for option in ("--units", "--strata"):
        assert eccf(command, option, "subject").refused("--replicates subject")
    p = eccf(command, "--replicates subject").table.set_index("source").p_value
    assert list(p[["diet", "time", "diet:time"]]) == pytest.approx([0.65, 3.3e-5, 0.18], rel=0.03)


def test_odd_column_names(eccf):
    inputs = "expr.tsv -s samples.csv"
    assert "keeps 12 of 24" in eccf("screen", inputs, "-y group --where dose=high=yes").err
    assert (
        eccf("kanova", inputs, "-y group,characteristics:ch1,group:characteristics:ch1").table.df[2]
        == 1
    )
    covariates = ["--covariates", "age, years", "--covariates", "characteristics:ch1"]
    joined = eccf("screen -y group", inputs, ["--covariates", "age, years,characteristics:ch1"])
    assert joined.table.equals(eccf("screen -y group", inputs, covariates).table)


@pytest.mark.parametrize(
    "sheet", ["samples.tsv", "samples.tsv --id-column sample", "some_repeated.tsv"]
)
def test_repeated_sheet_rows(eccf, sheet):
    assert is_first(eccf("screen expr.tsv -y group -s", sheet), "g1")


@pytest.mark.parametrize("kind", ["d", "wiff", "raw", "mzml"])
def test_windows_paths(eccf, kind):
    run = eccf(f"screen {kind}.tsv -s samples.tsv -y group")
    assert is_first(run, "PROT1") and "Matched 12 of 12" in run.err


def test_sheet_row_numbers(eccf):
    run = eccf("screen expr.tsv -s samples.csv -y group")
    assert is_first(run, "1") and len(run.table) == 24
    assert eccf("screen expr.tsv -s other_ids.csv -y group").refused("no sample id in common")


def test_invented_ids(eccf):
    options = "-s samples.tsv -y group --features-in columns"
    assert is_first(eccf("screen otus.shared", options), "Otu001")
    assert eccf("screen no_header.tsv -s samples.tsv -y group").refused("no sample ids")


def test_cv_leak(eccf):
    command = "sdr expr.tsv -s samples.tsv -y group --dim 1 --cv 5"
    assert "--replicates subject" in eccf(command).err
    said = eccf(command, "--replicates subject").err
    assert 0.35 < float(said.partition("Held-out accuracy ")[2][:5]) < 0.65


@pytest.mark.parametrize("command", ["screen", "test", "kanova"])
def test_unnoticed_repeats(eccf, command):
    line = f"{command} expr.tsv -s samples.tsv -y group -q"
    assert all(
        words in eccf(line).err for words in ("12 values of subject", "--replicates subject")
    )
    run = eccf(line, "--replicates subject")
    assert run.err == "" and run.table["q_value" if command == "screen" else "p_value"].min() > 0.05


def test_plink_pheno_zero(eccf):
    said = eccf("screen geno.vcf -s pheno.txt -y disease").err
    assert "Dropped 6 samples" in said and "1 (12), 2 (12)" in said


def test_plink_covar_sex(eccf):
    inputs = "screen geno.vcf -s pheno.txt -s covar.txt"
    assert eccf(inputs, "-y disease --covariates SEX,AGE").table.n.max() == 30
    assert "0 (15), 1 (15)" in eccf(inputs, "-y SEX").err


def test_geo_status(eccf):
    assert "case (8), control (8)" in eccf("screen series_matrix.txt -y status").err
    assert "blood (8), skin (8)" in eccf("screen series_matrix.txt -y type").err


def test_cls_order(eccf):
    said = eccf("screen expr.gct -s labels.cls -y class").err
    assert "can be read in two ways" in said and "normal (5), tumor (7)" in said


def test_vcf_haploid_x(eccf):
    run = eccf("convert geno.vcf")
    assert "haploid" in run.err
    assert list(values(run).loc["x1"]) == [0, 1, 2, 1, 0, 2, 2, 0]


def test_vcf_ds_only(eccf):
    run = eccf("convert dosage.vcf")
    assert "DS" in run.err and list(values(run).loc["var1"][:3]) == pytest.approx(
        [0.06, 0.11, 0.21]
    )


def test_vcf_cut(eccf):
    run = eccf("convert cut.vcf -o out.tsv")
    assert run.refused("cut short") and not Path("out.tsv").exists()


def test_xlsx_hidden_sheet(eccf):
    assert list(eccf("convert expr.xlsx").table.feature) == ["g1", "g2", "g3", "g4", "g5"]


def test_h5ad_layer_raw(eccf):
    run = eccf("convert both.h5ad --layer raw")
    assert list(values(run).loc["g1"][:2]) == pytest.approx([3.22, 3.26], abs=0.01)
    assert "--layer layers/raw" in run.err
    assert list(values(eccf("convert both.h5ad --layer layers/raw")).loc["g1"][:3]) == [24, 25, 18]


def test_mtx_integer_header(eccf):
    run = eccf("convert counts")
    assert "says integer" in run.err
    assert list(values(run).iloc[0, :4]) == pytest.approx([0.15, 1.73, 1.09, 4.73])


def test_write_table_ids(eccf):
    assert is_first(eccf("screen expr.txt -s samples.tsv -y group"), "GENEA")


@pytest.mark.parametrize("name", ["source", "log2_fc", "measure", "reference"])
def test_annotation_column_names(eccf, name):
    run = eccf(f"screen expr.tsv -s samples.tsv -y group --annotation {name}.tsv --report r.html")
    assert list(run.table)[-1] == f"file_{name}"
    page = Path("r.html").read_text()
    assert "Of 10 features, 2 depend on group" in page and ": g02 and g01." in page
    assert page.count("<td>treated</td><td>control</td>") == 10


def test_each_min_detected(eccf):
    command = "markers counts.tsv -s cells.tsv -y group --transform lognorm --reference control"
    each = eccf(command, "--min-detected 0.2 --each cell_type").table.query("subset == 'X'")
    alone = eccf(command, "--min-detected 0.2 --where cell_type=X").table
    pd.testing.assert_frame_equal(each.drop(columns="subset").reset_index(drop=True), alone)
    rows = alone.set_index(["feature", "level"])
    assert set(rows.status["inA"]) == {"filtered"} and set(rows.status["inB"]) == {"ok"}
    assert len(alone) == 40 and rows.p_value["inB", "drugA"] == pytest.approx(3 / 13)


def test_integer_levels(tmp_path):
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    table = eccf_cli.markers(cells, "cluster", levels=10, reference=2)
    pd.testing.assert_frame_equal(
        table, eccf_cli.markers(cells, "cluster", levels=[10], reference=2)
    )
    assert (len(table), table.feature[0], table.auc[0]) == (12, "m10", 1)
    numbers = [str(k) for k in range(12)]
    eccf_cli.markers(cells, "cluster", key_added="eccf")
    assert list(cells.uns["eccf"]["pts"]) == list(cells.uns["eccf"]["pts_rest"]) == numbers
    pooled = eccf_cli.markers(cells, "cluster", pool={"T": [0, 1]})
    assert list(pooled.level.unique()) == [*numbers[2:], "T"]


@pytest.mark.parametrize("design", ["", "--replicates donor"])
def test_depth_cells(eccf, design):
    command = f"screen counts.tsv -s cells.tsv -y group --transform lognorm --fdr 0.05 {design}"
    run, matched = eccf(command), eccf(command, "--match-depth")
    assert len(hits(run)) > 70 and re.search(
        r"Warning: .* (1.9|2.0)-fold with group.*--match-depth", run.err
    )
    assert not hits(matched) and "Warning: Seq" not in matched.err and "keeps 6" in matched.err


def test_depth_clr(eccf):
    run = eccf("screen taxa.tsv -s samples.tsv -y group --transform clr --fdr 0.05")
    assert list(values(run).p_value.filter(like="once")) == pytest.approx([1] * 20)
    assert len(hits(run)) < 25 and re.search("Warning: .*--match-depth", run.err)


def test_metaphlan_ranks_in_total(eccf):
    run = eccf("convert merged.txt -x *s__* --transform proportion")
    assert list(values(run).sum()) == pytest.approx([1] * 12) and "over one rank" in run.err
    assert list(values(run).iloc[0, :3]) == pytest.approx([0.0368, 0.357, 0.180], rel=3e-3)


def test_metaphlan4_species_glob(eccf):
    assert "--exclude '*t__*'" in eccf("convert merged.txt -x *s__*").err
    run = eccf("convert merged.txt -x *s__* --exclude *t__*")
    assert values(run).shape == (6, 12) and "Warning" not in run.err


def test_level_in_one_batch(eccf):
    run = eccf("markers expr.tsv -s samples.tsv -y group --covariates batch")
    assert (
        "'C' cannot be told from batch" in run.err and "12 features for each of 2 levels" in run.err
    )
    assert run.table.query("level == 'A'").set_index("feature").selected["upA_b3"]
    hits = eccf("screen expr.tsv -s samples.tsv -y group --covariates batch --fdr 0.05").table
    assert hits.selected.any() and "C" not in set(hits.direction)


def test_marker_wrong_level(eccf):
    options = "expr.tsv -s samples.tsv -y group --covariates batch"
    rows = eccf("markers", options).table.query("feature == 'g01'").set_index("level")
    assert dict(rows.selected) == {"control": False, "treated": True}
    row = values(eccf("screen --effects", options)).loc["g01"]
    assert (row.direction, row.level, row.log2_fc) == (
        "treated",
        "treated",
        pytest.approx(1.1025, abs=1e-4),
    )


def test_on_off_marker(eccf):
    table = eccf("markers missing.tsv -s samples.tsv -y group --missing include").table
    rows = table.query("feature == 'onoff'").set_index("level")
    assert dict(rows.selected) == {"control": False, "treated": True} and rows.sd_ratio.isna().all()
    row = rows.loc["treated"]
    assert (row["rank"], row.auc, row.p_value) == (1, 1, pytest.approx(2 / 12870))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("ln.h5ad", "uns/log1p"),
        ("log10.h5ad", "uns/log1p"),
        ("log10.tsv -s samples.tsv --logged 10", "base 10."),
    ],
)
def test_log_base_in_file(eccf, source, words):
    run = eccf("screen -y group --effects", source)
    assert values(run).log2_fc["g01"] == pytest.approx(1.828, abs=1e-3) and words in run.err


def test_rank_fold_change(eccf):
    found = values(eccf("screen expr.tsv -s samples.tsv -y group --transform rank --effects"))
    assert list(found.log2_fc[["g01", "g02"]]) == pytest.approx([3.961, 0.587], abs=1e-3)


@pytest.mark.parametrize("options", ["--effects", "--effects --estimates"])
def test_single_cell_fold_change(eccf, options):
    run = eccf("screen counts.tsv -s cells.tsv -y group --transform lognorm", options)
    assert values(run).log2_fc["planted"] == pytest.approx(2.012, abs=1e-3)


def test_scanpy_scores_unsigned(tmp_path):
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    eccf_cli.markers(cells, "cluster", key_added="eccf")
    scores = pd.Series(*(cells.uns["eccf"][key]["A"] for key in ("scores", "names")))
    assert scores.is_monotonic_decreasing and list(scores.index[[0, -1]]) == ["upA", "downA"]
    assert (scores[["downA", "upB", "upC"]] < 0).all()


def test_project_other_scale(eccf):
    command = "sdr train.tsv -s samples.tsv -y group --dim 1 --scores scores.tsv --project"
    assert "far outside the fitted range" in eccf(command, "new_counts.tsv").err
    assert "Warning" not in eccf(command, "new_logged.tsv").err
    scores = pd.read_table("scores.tsv").dir1
    assert (scores.min(), scores.max()) == pytest.approx((-1.04, 1.41), abs=0.01)


def starts(run, feature, *first, shape=(8, 12)):
    table = values(run).select_dtypes("number").filter(regex=r"^[SF]\d|^s\d|cell")
    return table.shape == shape and list(table.loc[feature][: len(first)]) == pytest.approx(first)


def is_best(run, feature, p_value):
    return run.table.feature[0] == feature and run.table.p_value[0] == pytest.approx(p_value, 0.05)


def test_gdc_days_to_death(eccf):
    command = "screen expr.tsv -s clinical.tsv -y days_to_death --event vital_status"
    said = eccf(command, "-q").err
    assert "Every censored sample" in said and "--time-if-censored days_to_last_follow_up" in said
    run = eccf(command, "--time-if-censored days_to_last_follow_up")
    assert "25 events, 15 censored" in run.err and is_best(run, "g1", 2.3e-5)
    assert "Warning" not in run.err


def test_time_missing_if_alive(eccf):
    command = "screen expr.tsv -s clinical.tsv -y days_to_death --event vital_status --effects"
    assert "No sample is censored" in eccf(command).err
    run = eccf(command, "--time-if-censored days_to_last_follow_up")
    assert "37 events, 43 censored" in run.err and "harmful" in hits(run)
    assert values(run).concordance["harmful"] == pytest.approx(0.8009, abs=1e-4)


def test_event_stray_labels(eccf):
    said = eccf("screen expr.tsv -s typo.tsv -y days --event status=Dead").err
    assert "Alive (15), Daed (1)" in said and re.search(r"Warning.*Daed \(1\).*close to Dead", said)
    assert eccf("screen expr.tsv -s typo.tsv -y days --event status").refused("status=Dead")
    run = eccf("screen expr.tsv -s lost.tsv -y days --event status")
    assert "25 events, 15 censored" in run.err and is_best(run, "g1", 1.7e-7)
    assert "Pass --event status" in eccf("screen expr.tsv -s lost.tsv -y days").err


def test_gtex_donor_prefix(eccf):
    said = eccf("screen two_tissues.gct -s donors.tsv -y SEX").err
    assert "24 of 24" in said and "1 (12), 2 (12)" in said and "--replicates SUBJID" in said
    assert (
        "12 replicates"
        in eccf("screen two_tissues.gct -s donors.tsv -y SEX --replicates SUBJID").err
    )


@pytest.mark.parametrize("options", ["", "--id-column ID_2"])
def test_bgen_fid_iid(eccf, options):
    assert is_first(eccf("screen geno.bgen -s geno.sample -y status", options), "var1")


def test_psam_none_is_missing(eccf):
    run = eccf("screen geno.vcf -s geno.psam -y site")
    assert "NONE in site is missing" in run.err and "Dropped 4" in run.err and is_first(run, "var1")


def test_dotted_date_column(eccf):
    run = eccf("screen wide.csv -y group")
    assert is_first(run, "g1") and len(run.table) == 8
    assert "from 0 to 311" in eccf("screen wide.csv -y collected").err
    assert eccf("screen expr.tsv -s samples.tsv -y short").refused("years in full")


@pytest.mark.parametrize("sheet", ["nbsp.csv", "space.csv", "narrow.csv"])
def test_sheet_thousands_spaces(eccf, sheet):
    run = eccf("screen expr.tsv -y dose -s", sheet)
    assert "from 619.5 to 3896.1" in run.err and is_best(run, "g1", 3.0e-5)


def test_annotation_two_row_header(eccf):
    run = eccf("screen expr.tsv -s samples.tsv -y age --annotation genes.tsv")
    assert "second row is the header" in run.err and "from 26 to 76" in run.err
    assert is_best(run, "g1", 3.0e-4) and (run.table.symbol[0], run.table.length[0]) == (
        "G1X",
        2295,
    )


def test_long_response_typo(eccf):
    long = "--long gene,sample,value"
    assert eccf("screen one_cell.tsv -y group", long).refused("S3", "control", "contorl", "line 28")
    assert eccf("screen long.tsv -y gruop").refused("'group'", long)
    assert is_first(eccf("screen long.tsv -y group", long), "g1")


@pytest.mark.parametrize(
    "header", [None, "seqnames\tstart\tend", "Contig\tchromStart\tchromEnd", "V1\tV2\tV3"]
)
def test_peaks_without_ids(eccf, header):
    if header:
        Path("peaks.tsv").write_text(
            Path("peaks.tsv").read_text().replace("chr\tstart\tend", header)
        )
    for sheet in ("", "-s samples.tsv"):
        run = eccf("convert peaks.tsv", sheet)
        assert starts(run, "chr1:190206-190830", 114, 100, 105) and "chr:start-end" in run.err


@pytest.mark.parametrize("start", ["1.90206e+05", "190206.0", "190 206"])
def test_peaks_without_ids__and_with_other_spellings(eccf, start):
    text = Path("peaks.tsv").read_text().replace("190206", start)
    Path("peaks.tsv").write_text(text + "Total\t\t" + "\t900" * 12 + "\n")
    run = eccf("convert peaks.tsv")
    assert starts(run, "chr1:190206-190830", 114, 100, 105) and len(run.table) == 8


def test_peaks_without_ids__or_coordinates(eccf):
    pd.read_table("peaks.tsv").iloc[:, 3:].to_csv("bare.tsv", sep="\t", index=False)
    assert "'S1', is taken as ids" in eccf("convert bare.tsv -q").err


def test_proteome_discoverer(eccf):
    run = eccf("convert Proteins.txt -s samples.tsv")
    assert starts(run, "PROT1", 1407808.0, 5194967.9) and "Abundances (Normalized)" in run.err
    assert starts(eccf("convert Proteins.txt --layer Abundance"), "PROT1", 1379576.5, 5760741.7)


def test_counts_beside_fpkm(eccf):
    for sheet in ("", "-s samples.tsv"):
        run = eccf("convert genes.tsv", sheet)
        assert starts(run, "g1", 76, 65, 59) and "FPKM" in run.err
    assert starts(
        eccf("convert genes.tsv --layer fpkm --feature-id gene_name"), "G1X", 2.256, 1.847
    )
    assert eccf("convert genes.tsv --layer TPM").refused("count", "FPKM")


@pytest.mark.parametrize("name", ["two.csv", "three.csv", "sample_first.csv"])
def test_stepped_header(eccf, name):
    assert starts(eccf("convert", name), "g1", 92, 66, 100)
    assert all(is_first(eccf("screen -y group", name, x), "g1") for x in ("", "-s samples.tsv"))


def test_cufflinks_one_sample(eccf):
    assert eccf("convert genes.fpkm_tracking").refused("one sample's Cufflinks", "Merge")


def test_per_sample_folder(eccf):
    assert starts(eccf("convert htseq"), "g1", 144, 147, 156)
    run = eccf("convert salmon -s samples.tsv")
    assert starts(run, "tx1", 144, 147, 156) and "NumReads" in run.err
    assert values(eccf("convert salmon --layer TPM")).sum().tolist() == pytest.approx([1e6] * 12)
    assert eccf("convert htseq -o htseq/S1.counts").code
    quantities = Path("salmon/S3/quant.sf")
    quantities.write_text(quantities.read_text().replace(".", ","))
    assert eccf("convert salmon -s samples.tsv").out == run.out
    quantities.write_text(quantities.read_text().replace("156,000", "n.d."))
    assert eccf("convert salmon").refused("quant.sf, line 2", "not a number")
    Path("htseq/S2.counts").write_text("g1\t147\ng2\t3\n")
    assert eccf("convert htseq").refused("S2.counts", "same features")


def test_somascan_adat(eccf):
    assert starts(eccf("convert study.adat"), "90001-1", 1371.1, 1202.8, 1608.4)
    run = eccf("screen study.adat -y SampleGroup")
    assert is_first(run, "90001-1") and run.table.EntrezGeneSymbol[0] == "GENE1"
    assert is_first(eccf("screen study.adat -y SampleGroup --feature-id UniProt"), "X00001")
    Path("study.adat").write_text(Path("study.adat").read_text()[:-30])
    assert eccf("convert study.adat").refused("cut short")


def test_mztab_sections(eccf):
    run = eccf("convert study.mzTab -s samples.tsv")
    assert (
        starts(run, "PROT1", 218056.7, 216497.6, 150930.6)
        and values(run).loc["PROT5"].isna().sum() == 1
    )


@pytest.mark.parametrize("name", ["counts.rds", "workspace.rda"])
def test_rds_raw_vector(eccf, name):
    assert starts(eccf("convert", name), "g1", 74, 77, 85)


def test_rds_list_of_matrices(eccf):
    assert starts(eccf("convert txi.rds --layer counts"), "g1", 74, 77, 85)
    assert eccf("convert txi.rds").refused("abundance", "counts", "length")


def test_rds_integer_row_names(eccf):
    assert (
        eccf("convert counts.rds -s samples.tsv")
        .out.splitlines()[1]
        .startswith("90157\t74\t77\t85")
    )


def test_rds_sparse_named_dimnames(eccf):
    assert starts(eccf("convert counts.rds"), "g1", 74, 77, 85)


def test_rds_sheet_scaled_column(eccf):
    assert is_first(eccf("screen expr.tsv -s samples.rds -y group"), "g1")
    sheet = eccf_cli.read("expr.tsv", "samples.rds").samples
    assert list(sheet.age_z[:2]) == pytest.approx([1.149, 1.284], abs=1e-3)


def test_loom_compound_attrs(eccf):
    assert is_first(eccf("screen scenic.loom -y group"), "g1")
    assert list(eccf_cli.read("scenic.loom").features.g1[:3]) == [157, 139, 169]


def test_zarr_no_ordered(eccf):
    assert is_first(eccf("screen cells.zarr.zip -y group"), "g1")
