"""From counts to a paper: the samples' checks, the other tests of `diff`, and honest figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eccf_cli
from benchmarks import trust
from benchmarks.studies import trust as studies
from tests.conftest import SAMPLE_DATA, genes, read_table, study
from tests.methods.test_diff import COUNTS, STORED
from tests.outputs.test_pictures import texts_in


@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        ("overall", "--overall"),
        ("overall", "--overall --contrast B-A --contrast C-A --contrast C-B"),
        ("overall interaction", "--overall --interaction genotype"),
        ("threshold", "--min-fold 1.5 --contrast B-A"),
        ("filter", "--min-count 2 --contrast B-A"),
    ],
)
def test_the_other_tests_are_limmas(eccf, analysis, options):
    table = eccf("diff -y group --report r.html", COUNTS, options).table.dropna(subset="p_value")
    expected = read_table(STORED / "other_tests.tsv").query("analysis == @analysis")
    table = table.set_index("feature").sort_index()
    assert list(table.index) == list(expected.feature)
    if "C-B" in options:  # With a contrast to spare, the weights make a small difference.
        assert np.log(table.p_value).tolist() == pytest.approx(np.log(expected.p), 0.2, 0.1)
    else:
        assert table.p_value.tolist() == pytest.approx(expected.p, 1e-5)
    assert (table.contrast == "overall").all() == ("overall" in options)


def test_the_sets_are_cameras(eccf):
    table = eccf("diff -y group --contrast B-A --sets", STORED / "sets.gmt", COUNTS).table
    expected = read_table(STORED / "camera_correlations.tsv").set_index("set").loc[table.set]
    assert table.p_value.tolist() == pytest.approx(expected.PValue, 0.25)
    assert table.correlation.tolist() == pytest.approx(expected.Correlation, abs=0.01)


def test_what_cannot_go_together(eccf):
    assert eccf("diff -y group --overall --min-fold 2", COUNTS).refused("one of them", code=2)
    assert eccf("diff -y group --min-fold 0.58", COUNTS).refused("not its logarithm", code=2)


def test_time_course(eccf, case, write):
    run = eccf("diff x.tsv -s s.tsv -y hours --categorical hours --overall -o o.tsv --plot p.svg")
    hits = read_table("o.tsv").query("selected").feature.str.startswith("pulse")
    assert run.code == 0 and hits.sum() >= 183 and (~hits).sum() <= 8
    assert {"0", "6", "12", "24"} <= set(texts_in("p.svg").split(" | "))
    write("s.gmt", "pulses\t\t" + "\t".join(f"pulse{k}" for k in range(30)) + "\n")
    assert eccf("enrich o.tsv --sets s.gmt").table.p_value[0] < 1e-6


def test_an_overall_test_with_gaps_holds_its_level(rng):
    x = rng.normal(8, 1, (24, 4000))
    x[:8][rng.random((8, 4000)) < 0.6] = np.nan
    p_values = eccf_cli.diff(x, np.arange(24) // 8, overall=True).p_value.dropna()
    assert p_values.size > 3900 and 0.035 < (p_values <= 0.05).mean() < 0.062


def test_cell_filter(eccf, case):
    command = "diff x.h5ad -y condition --replicates donor"
    assert eccf(command).warned("of one level's cells", "'up5", "--min-count")
    for count in (0, 1):
        run = eccf(command, f"--min-count {count}")
        assert "Warning" not in run.err
        assert run.table.query("selected").feature.str.startswith("up").sum() == 10
    assert eccf("enrich genes.tsv --sets s.gmt").warned("Another 40", "low_count")


def test_swapped_pair(eccf, case):
    command = "diff x.tsv -s s.tsv -y dex --replicates pair"
    assert eccf(command, "--plot p.svg").warned("s2 (treated) and s3 (control)", "sample!=s2,s3")
    assert {"s2", "s7", "pair"} <= set(texts_in("p.svg").split(" | "))
    mended = eccf(command, "--where sample!=s2,s3")
    assert "Warning" not in mended.err and mended.table.selected.sum() > 50


@pytest.mark.parametrize(("each", "wrong"), [(3, [0, 1]), (4, [2]), (20, [5]), (20, [4, 9])])
def test_wrong_labels_are_named(rng, each, wrong):
    y = np.arange(2 * each) % 2
    x = rng.normal(8, 0.3, (y.size, 1000)) + np.outer(y, 1.5 * (np.arange(1000) < 60))
    y[wrong] = 1 - y[wrong]
    (warning,) = eccf_cli.diff(x, y).attrs["warnings"]
    assert warning.endswith(f"'sample!={','.join(map(str, wrong))}'")


def test_a_far_sample_is_named_but_not_a_level_that_varies_more(rng):
    y = np.arange(12) % 2
    x = rng.normal(8, 0.3, (12, 500))
    assert not eccf_cli.diff(8 + (x - 8) * (1 + 3 * y)[:, None], y).attrs["warnings"]
    x[7] += rng.normal(0, 1.2, 500)
    (warning,) = eccf_cli.diff(x, y).attrs["warnings"]
    assert "7 (1) lies far from all the others" in warning


def test_clean_studies_get_no_warning():
    assert sum(map(trust.is_warned_of, range(40))) <= 2


def test_real_studies_get_a_warning_only_when_a_pair_is_swapped(eccf, reference, write):
    counts, _, sheet = study(reference, "airway", "counts.tsv.gz")
    command = ["diff", counts, "-y", "dex", "--replicates", "cell_line", "-s"]
    assert "Warning" not in eccf(command, sheet).err
    swapped = pd.read_csv(sheet, sep="\t", index_col=0)
    swapped.iloc[[2, 3], swapped.columns.get_loc("dex")] = swapped.dex.iloc[[3, 2]].to_numpy()
    assert eccf(command, write("s.tsv", swapped)).warned(*swapped.index[2:4])
    for response in ("BT", "mol.biol"):
        assert (
            "Check the labels"
            not in eccf("diff -y", response, study(reference, "all_leukemia")).err
        )


def test_the_page_of_inspect(eccf):
    files = [SAMPLE_DATA / "counts.tsv", "-s", SAMPLE_DATA / "counts_samples.tsv"]
    run = eccf("inspect --report qc.html --plot qc.svg", files)
    assert run.code == 0 and run.out == eccf("inspect", files).out
    assert "The first component goes with &#39;batch&#39;" in Path("qc.html").read_text()
    assert {"Reads", "Correlation", "batch", "condition"} <= set(texts_in("qc.svg").split(" | "))
    cells = eccf("inspect --plot cells.svg", SAMPLE_DATA / "glioblastoma.h5ad")
    assert "each patient and condition together" in cells.out and ":ctrl" in texts_in("cells.svg")


def test_the_page_takes_gaps_and_no_sheet(eccf, write, rng):
    x = genes(rng.normal(8, 1, (9, 60))).mask(rng.random((9, 60)) < 0.2).add_prefix("s", axis=0)
    assert eccf("inspect --report qc.html", write("x.tsv", x.T)).code == 0
    assert "least like the others" in Path("qc.html").read_text()
    assert eccf("inspect --plot p.png", write("two.tsv", x[:2].T)).refused("needs three")


def test_interaction_plot(eccf, case):
    assert eccf("diff x.tsv -s s.tsv -y drug --interaction geno --plot p.svg").code == 0
    assert texts_in("p.svg").count("KO:treated") == texts_in("p.svg").count("geno:drug") == 6


def test_an_interaction_of_slopes_draws_each_group(rng):
    x, dose = rng.normal(8, 1, (40, 30)), rng.random(40)
    table = eccf_cli.diff(x, dose, interaction=np.array(["WT", "KO"] * 20))
    titles = [axes.get_title("left") for axes in eccf_cli.plot(table).axes]
    assert sum(" in KO\n" in x for x in titles) == sum(" in WT\n" in x for x in titles) == 3


def test_proportions_plot(eccf, case):
    options = "-y condition --replicates donor --proportions type --effects --plot p.svg"
    table = eccf("screen x.h5ad", options).table
    assert table.mean_in.sum() == pytest.approx(1) and "Share of the rows" in texts_in("p.svg")


def test_kanova_plot_fifth_term(eccf, case):
    assert eccf("kanova x.tsv -s s.tsv -y t1,t2,t3,t4,t5 --plot p.svg").code == 0
    assert "t5: R²" in texts_in("p.svg") and "F of t5" in texts_in("p.svg")


def test_the_path_names_what_a_swap_put_in(eccf, reference):
    table = eccf("select -y y --plot p.svg", study(reference, "riboflavin")).table
    assert "→" in texts_in("p.svg") and table.selected.sum() == 3


def test_guides_as_replicates_hold_the_false_discovery_rate(rng):
    x, sheet = studies.noisy_guides(rng, targets=10, genes=150)
    hits = eccf_cli.diff(x, sheet["y"], replicates=sheet["guide"]).query("selected")
    is_true = hits.contrast == "t" + hits.feature + " vs control"
    assert is_true.sum() >= 9 and (~is_true).sum() <= 2
