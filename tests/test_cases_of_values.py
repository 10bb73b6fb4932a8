"""Matrices whose values are easy to mistake, and designs as people write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eccf_cli.plots import features
from tests.conftest import read_table

pytestmark = pytest.mark.usefixtures("case")

SMALL = "diff m.tsv -s s.tsv -y cond"
GROUPS = "-s samples.tsv -y group"


def finds(run, count, change):
    """Whether there are so many hits, and g1 has this fold change. Both figures are limma's."""
    table = run.table.set_index("feature")
    assert table.selected.sum() == count
    assert table.log2_fc["g1"] == pytest.approx(change, abs=0.005)
    return True


def test_counts_with_na(eccf):
    run = eccf("diff counts.tsv", GROUPS)
    assert run.warned("1 missing value", "in sample s") and finds(run, 11, 1.936)
    assert (run.table.status == "too_few").sum() == 1


def test_counts_one_negative(eccf):
    assert eccf(SMALL).refused("taken as counts", "1 negative value (-1, for g")
    assert eccf(SMALL, "--na -1").table.log2_fc.abs().max() < 4
    assert eccf("screen m.tsv -s s.tsv -y cond --effects").warned("1 negative value")


@pytest.mark.parametrize("option", ["", "--logged no", "--values linear"])
def test_tpm_one_negative(eccf, option):
    run = eccf(SMALL, option)
    assert run.warned("taken as linear", "(-0.01, for g") and run.table.log2_fc.abs().max() < 4


def test_negative_intensities(eccf):
    run = eccf("diff signal.tsv", GROUPS)
    changes = run.table.set_index("feature").log2_fc
    assert run.warned("55 negative values") and changes.abs().max() < 40
    assert changes["g1"] == pytest.approx(1.02, abs=0.05)


@pytest.mark.parametrize("name", ["salmon.merged.gene_counts_length_scaled.tsv", "m.tsv"])
def test_shallow_estimated_counts(eccf, name):
    next(Path().glob("salmon*")).rename(name)
    run = eccf("diff", name, GROUPS)
    assert "taken as estimated counts" in run.err and finds(run, 11, 1.827)
    assert "Warning" not in run.err


def test_unnormalised_logs(eccf):
    for command in ("diff", "screen"):
        assert eccf(command, "log2_counts.tsv", GROUPS).warned("levels differ with group")
    run = eccf("diff log2_counts.tsv --normalise median", GROUPS)
    assert finds(run, 11, 1.970) and "Warning" not in run.err
    assert 8 <= eccf("diff log2_counts.tsv --normalise quantile", GROUPS).table.selected.sum() <= 14


def test_zeros_as_missing(eccf):
    assert eccf("diff log2_lfq.tsv", GROUPS).warned("88 zeros", "--na 0")
    assert finds(eccf("diff log2_lfq.tsv --na 0", GROUPS), 21, 1.280)


def test_thousands_points(eccf):
    assert eccf(SMALL).refused("separate thousands", "--decimal")
    assert eccf("screen m.tsv -s s.tsv -y cond").warned("separate thousands")
    table = eccf(SMALL, "--decimal ,").table.set_index("feature")
    assert table.log2_fc["g000"] == pytest.approx(1.94, abs=0.01)


def test_tpm_depth(eccf):
    assert eccf("diff x.tsv -s s.tsv -y group").warned("features detected differs 1.8-fold")


def test_diff_log1p_no_depth_warning(eccf):
    assert eccf(SMALL, "--transform log1p").warned("raw counts", "Leave out --transform")


@pytest.mark.parametrize("option", ["-x *s__*", ""])
def test_diff_all_ranks(eccf, option):
    table = eccf(SMALL, option).table.set_index("feature")
    assert table.mean_log2_cpm["k__B|s__g002"] == pytest.approx(12.336, abs=1e-3)


def test_old_htseq_rows(eccf):
    run = eccf("diff counts", GROUPS)
    assert len(run.table) == 200 and finds(run, 11, 2.392)


def test_huge_integers_hang(eccf):
    assert "too large to be counts" in eccf(SMALL).err
    assert eccf(SMALL, "--values counts").refused("huge values")
    assert eccf("screen m.tsv -s s.tsv -y cond --match-depth").refused("needs raw counts")


def test_project_fewer_features(eccf):
    line = "select m.tsv -s s.tsv -y dose --transform tmm --scores sc.tsv --project"
    assert eccf(line, "new.tsv").warned("has 6 features", "had 60")
    assert "another scale" not in eccf(line, "m.tsv").err


def test_diff_advice(eccf):
    run = eccf(SMALL, "--transform clr")
    assert run.warned("depth differs", "Leave out --transform") and "--match-depth" not in run.err
    np.log2(pd.read_csv("m.tsv", sep="\t", index_col=0) + 2).to_csv("m.tsv", sep="\t")
    assert "--transform" not in eccf(SMALL, "--logged no").err


def test_null_genotype(eccf):
    line = "diff counts.tsv -s samples.tsv -y genotype"
    assert "pass --not-missing null" in eccf(line).err
    run = eccf(line, "--not-missing null --where genotype=null,wt")
    assert set(run.table.contrast) == {"null vs wt"} and finds(run, 10, 2.390)


def test_null_genotype__in_the_matrix(eccf):
    table = pd.read_csv("counts.tsv", sep="\t", index_col=0).T.rename_axis("sample")
    table.assign(genotype=["wt"] * 3 + ["null"] * 3).to_csv("wide.tsv", sep="\t")
    assert finds(eccf("diff wide.tsv -y genotype --not-missing null"), 10, 2.390)


def test_numbered_blocks(eccf):
    line = "diff counts.tsv -s samples.tsv -y time --covariates patient"
    assert eccf(line).warned("--replicates patient", "--categorical patient")
    assert "Warning" not in eccf(line, "--continuous patient").err
    assert finds(eccf(line, "--categorical patient"), 21, 0.851)


def test_numbered_blocks__afresh_in_each_genotype(eccf):
    sheet = pd.read_csv("samples.tsv", sep="\t")
    sheet = sheet.assign(mouse=(sheet.patient - 1) % 3 + 1, genotype=["wt"] * 6 + ["ko"] * 6)
    sheet.to_csv("mice.tsv", sep="\t", index=False)
    line = "diff counts.tsv -s mice.tsv -y time --interaction genotype --replicates"
    assert eccf(line, "mouse").warned("--replicates genotype,mouse")
    assert "Warning" not in eccf(line, "genotype,mouse").err


def test_diff_empty_sample(eccf):
    run = eccf(SMALL)
    assert run.warned("Dropped 1 sample", "s003")
    pd.testing.assert_frame_equal(run.table, eccf(SMALL, "--where sample!=s003").table)


def test_diff_empty_table(eccf):
    assert set(eccf("diff m.h5ad -y cond -x g000,g001").table.feature) == {"g000", "g001"}
    assert eccf("diff m.h5ad -y cond --min-detected 1000").refused("No feature is left")


def test_interaction_empty_cell(eccf):
    run = eccf(SMALL, "--interaction batch")
    assert run.warned("Skipped", "in z vs x") and set(run.table.contrast) == {
        "trt vs ctl in y vs x"
    }


def in_ordinary_units():
    sheet = pd.read_csv("s.tsv", sep="\t")
    sheet.assign(dose=sheet.dose / sheet.dose.std()).to_csv("o.tsv", sep="\t", index=False)


def test_tiny_response(eccf):
    in_ordinary_units()
    tiny, usual = (eccf("diff m.tsv -y dose -s", name).table for name in ("s.tsv", "o.tsv"))
    assert np.allclose(tiny.p_value, usual.p_value, 1e-6, 0, equal_nan=True)


def test_tiny_response_cv(eccf):
    assert "R² 0.73" in eccf("select m.tsv -s s.tsv -y dose --transform tmm --cv 3").err


def test_kanova_age_levels(eccf):
    line = "kanova x.tsv -s s.tsv -y age --replicates subject"
    assert eccf(line).refused("--continuous age") and eccf(line, "--continuous age").code == 0


def test_control_names(eccf):
    run = eccf("diff counts.tsv", GROUPS)
    assert run.warned("--reference siControl") and "The reference is siABC1" in run.err
    for option in (["--reference", "siControl"], ["--contrast", "siABC1 vs siControl"]):
        run = eccf("diff counts.tsv", GROUPS, option)
        assert run.table.set_index("feature").log2_fc["g1"] == pytest.approx(1.948, abs=1e-3)
        assert "Warning" not in run.err


def test_control_guides(eccf, monkeypatch):
    drawn = []
    monkeypatch.setattr(features, "dot_plot", lambda axes, levels, names, *_: drawn.extend(names))
    line = "markers x.h5ad -y guide --reference NTC --transform lognorm --direction any --pool"
    run = eccf(line, "NTC=NTC_* --plot p.svg -o t.tsv")
    assert run.code == 0 and not any(x.startswith("NTC") for x in read_table("t.tsv").level)
    assert drawn.count("g0") == 1


def test_bim_five_columns(eccf):
    assert list(eccf("convert five.bed").table.feature) == [f"snp{k}" for k in range(6)]


def test_vcf44_leading_phase(eccf):
    assert list(eccf("convert v3.vcf").table.iloc[0, 1:]) == [0, 1, 2, 0, 1, 2]


def test_tenx_appledouble(eccf):
    Path("tenxmac/._matrix.mtx.gz").write_bytes(b"\0\5\26\7")
    assert len(eccf("convert tenxmac").table) > 1
