"""`diff` and `enrich`, against limma (see `stored/limma.R`) and on studies with a known truth."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from statsmodels.nonparametric.smoothers_lowess import lowess as their_lowess

import eccf_cli
from benchmarks.studies import counts as studies
from benchmarks.studies import repeated
from eccf_cli.errors import DataError, UsageError
from eccf_cli.methods.contrasts.parsing import parsed
from eccf_cli.stats.lowess import lowess
from tests.conftest import SAMPLE_DATA, genes, read_table, study

STORED = Path(__file__).with_name("stored")
SHEET = ["-s", STORED / "samples.tsv"]
COUNTS = [STORED / "counts.tsv", *SHEET]
FEW = "-y group --where group!=C --where donor!=d4"
COLUMNS = [
    "rank",
    "feature",
    "contrast",
    "log2_fc",
    "ci_low",
    "ci_high",
    "mean_log2_cpm",
    "p_mean",
    "p_distribution",
    "p_value",
    "q_value",
    "direction",
    "selected",
    "status",
]


@pytest.mark.parametrize(
    ("analysis", "options", "contrast"),
    [
        ("three against three", FEW, "B vs A"),
        ("pairs", "-y group --replicates donor", "C vs A"),
        ("pairs", "-y group --covariates donor --contrast C-A", "C vs A"),
        ("pairs", "-y group --strata donor --transform logcpm --reference A", "C vs A"),
        ("contrast", "-y group --contrast A-(B+C)/2", "A-(B+C)/2"),
        ("interaction", "-y group --interaction genotype", "B vs A in KO vs WT"),
        ("number", "-y dose", "dose"),
        ("logs", "-y group --covariates genotype", "B vs A"),
    ],
)
def test_the_test_of_means_is_limmas(eccf, analysis, options, contrast):
    table = eccf(
        "diff", STORED / ("logs.tsv" if analysis == "logs" else "counts.tsv"), SHEET, options
    ).table
    expected = (
        read_table(STORED / "limma.tsv")
        .query("analysis == @analysis")
        .set_index("feature")
        .dropna()
    )
    found = (
        table.query("contrast == @contrast and status == 'ok'").set_index("feature").sort_index()
    )
    assert list(table) == COLUMNS and list(found.index) == list(expected.index)
    ours = found[["log2_fc", "ci_low", "ci_high", "p_mean"]].to_numpy()
    assert ours == pytest.approx(expected.iloc[:, 1:].to_numpy(), rel=1e-5)
    assert found.p_value.equals(found.p_mean) and found.p_distribution.isna().all()
    assert list(found.q_value) == pytest.approx(stats.false_discovery_control(found.p_value))


def test_airway(eccf, reference):
    run = eccf(
        "diff -y dex --replicates cell_line -o o.tsv", study(reference, "airway", "counts.tsv.gz")
    )
    table, settings = (
        read_table("o.tsv"),
        json.loads(Path("o.tsv.run.json").read_text())["settings"],
    )
    assert dict(table.status.value_counts()) == {"ok": 15926, "low_count": 17543}
    assert table.selected.sum() == 5004 and "Warning" not in run.err and "logcpm" not in run.err
    assert [*settings["prior_df"], *settings["prior_variance"]] == pytest.approx(
        [5.80371, 1.076417]
    )
    first = table.loc[0, ["log2_fc", "ci_low", "ci_high", "p_mean"]]
    assert list(first) == pytest.approx(
        [3.27835198, 3.05777437, 3.49892958, 1.28620239e-10], rel=1e-7, abs=0
    )


def test_lowess_is_statsmodels(rng):
    x = np.round(rng.exponential(size=700), 2)
    y = np.sin(x) + rng.standard_t(2, 700) / 5
    expected = their_lowess(y, x, 0.5, 3, 0.01 * np.ptp(x), return_sorted=False)
    assert np.interp(x, *lowess(x, y, 0.5)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("a - (b c + 2)/2", None),
        ("a - ('b c' + x-1)/2", {"a": 1, "b c": -0.5, "x-1": -0.5}),
        ("2*a - 2 - b c", {"a": 2, "2": -1, "b c": -1}),
        ("-(x-1) * 0.5 + a/2", {"a": 0.5, "x-1": -0.5}),
    ],
)
def test_contrasts_are_parsed(text, weights):
    expected = weights or {"a": 1, "b c": -0.5, "2": -0.5}
    assert parsed(text, ["a", "b c", "x-1", "2"], "y").weights == expected


@pytest.mark.parametrize(
    "text",
    [
        "a",
        "a + b",
        "a*b - a",
        "a - b - 1",
        "(a - b",
        "a -",
        "a b",
        "(a - b)/0",
        "a - a",
        "__import__('os')",
    ],
)
def test_what_is_no_contrast_is_refused(text):
    with pytest.raises((UsageError, DataError), match=r"contrast|no level"):
        parsed(text, ["a", "b"], "y")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-y genotype --covariates donor", ["donor", "genotype"]),
        ("-y genotype --interaction donor", ["genotype", "donor"]),
        ("-y group --interaction donor", ["use up", "12"]),
        ("-y group --contrast A-D", ["no level 'D'"]),
    ],
)
def test_a_design_that_cannot_be_estimated_names_its_columns(eccf, options, words):
    assert eccf("diff", COUNTS, options).refused(*words)


def test_each_subset_is_an_analysis_of_its_own_and_choosing_features_changes_no_p_value(eccf):
    each, alone = (
        eccf("diff -y group", COUNTS, x).table for x in ("--each genotype", "--where genotype=KO")
    )
    each = each.query("subset == 'KO'").drop(columns="subset").reset_index(drop=True)
    pd.testing.assert_frame_equal(each, alone)
    some = eccf("diff -y group --where genotype=KO -x g00*", COUNTS).table.set_index(
        ["feature", "contrast"]
    )
    assert len(some) == 18 and some.p_value.equals(
        alone.set_index(["feature", "contrast"]).p_value[some.index]
    )


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("estimated", "voom"),
        ("scaled", "estimated counts"),
        ("tpm", "look normalised"),
        ("logs", "logarithms"),
    ],
)
def test_every_kind_of_value_is_told_and_gives_the_same_changes(rng, form, words):
    y = np.arange(8) % 2
    x = rng.poisson(
        rng.lognormal(6, 2, 2000)
        * rng.gamma(30, 1 / 30, (8, 2000))
        * (1 + 3 * np.outer(y, np.arange(2000) < 30))
    )
    x = {
        "estimated": x + (rng.random(x.shape) < 0.3) * 0.37,
        "scaled": x * rng.uniform(0.9, 1.1, 2000),
        "tpm": 1e6 * x / x.sum(axis=1, keepdims=True),
        "logs": np.log2(x + 1),
    }[form]
    table = eccf_cli.diff(x, y)
    assert words in " ".join(table.attrs["notes"]) and not table.attrs["warnings"]
    assert table[table.feature.astype(int) < 30].log2_fc.median() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "fault", [{}, {"depth": 0.5}, {"dominant": 0.3}, {"depth": 0.5, "paired": True}]
)
def test_cells_are_summed_and_their_spread_is_found_whatever_the_depth(rng, fault):
    found = studies.cells(rng, shifted=100, spread=100, **fault)
    sheet = pd.DataFrame({"y": found["y"], "donor": found["donor"]}).rename(index=str)
    table = eccf_cli.diff(
        anndata.AnnData(sparse.csr_matrix(found["x"]), sheet), "y", replicates="donor"
    )
    hits = table.selected.set_axis(table.feature.astype(int)).sort_index()
    assert (
        hits[:100].sum() > 70
        and hits[100:200].sum() > 18
        and hits[200:999].sum() < 0.09 * hits.sum()
    )
    sums = genes(found["x"], "").groupby([found["y"], found["donor"]]).sum()
    y, donors = (list(sums.index.get_level_values(k)) for k in (0, 1))
    bulk = eccf_cli.diff(sums.reset_index(drop=True), y, replicates=donors).set_index("feature")
    assert list(table.p_mean) == pytest.approx(list(bulk.p_mean[table.feature]), nan_ok=True)
    parts = np.tan(np.pi * (0.5 - np.minimum(table[["p_mean", "p_distribution"]][100:400], 0.99)))
    assert list(table.p_value[100:400]) == pytest.approx(
        list(stats.cauchy.sf(parts @ [0.75, 0.25]))
    )
    assert not table.attrs["warnings"]


def test_a_number_within_subjects_holds_its_level(rng):
    found = repeated.own_slopes(rng)
    table = eccf_cli.diff(found["x"], found["y"], replicates=found["subject"])
    assert 0.025 < (table.p_mean <= 0.05).mean() < 0.085 and table.selected.sum() <= 1


def test_the_report_and_the_warning_about_cells(eccf):
    cells = [SAMPLE_DATA / "glioblastoma.h5ad", "-y", "condition"]
    assert "--replicates patient" in eccf("diff -x *0000010*", cells).err
    run = eccf("diff --replicates patient --each cluster --report r.html --plot p.svg", cells)
    page = Path("r.html").read_text()
    assert run.table.subset.nunique() > 2 and "Mean–variance trend" in Path("p.svg").read_text()
    assert all(
        words in page
        for words in ("Law et al. (2014)", "Robinson and Oshlack (2010)", "Reads in a sample")
    )


@pytest.mark.parametrize("name", ["t.tsv", "t.csv.gz", "t.parquet", "t.json", "t.xlsx"])
def test_enrich_is_camera_with_ranks(eccf, name):
    eccf("diff -o", name, COUNTS, FEW)
    table = eccf("enrich --min-size 5 --report r.html", name, "--sets", STORED / "sets.gmt").table
    expected = read_table(STORED / "camera.tsv").set_index("set").loc[table.set]
    assert list(table) == [
        "rank",
        "set",
        "size",
        "p_value",
        "q_value",
        "direction",
        "leading_features",
        "contrast",
    ]
    assert table[["size", "p_value", "q_value"]].to_numpy() == pytest.approx(
        expected[["NGenes", "PValue", "FDR"]].to_numpy()
    )
    assert list(table.direction) == list(expected.Direction.str.lower()) and table.set[0] == "set1"
    assert "Wu and Smyth (2012)" in Path("r.html").read_text()


@pytest.mark.parametrize(
    "command",
    ["screen", "screen --effects", "screen --one-vs-rest", "markers", "screen --each part"],
)
def test_enrich_takes_the_sign_from_any_table_and_symbols_from_its_annotation(
    eccf, write, rng, command
):
    y = np.array(["case", "control"] * 30)
    x = genes(rng.normal(8, 1, (60, 300)) + np.outer(y == "case", np.arange(300) < 20))
    write("m.tsv", x.add_prefix("s", axis=0).T.assign(symbol=[f"SYM{k}" for k in range(300)]))
    write("s.tsv", y=y, part=np.arange(60) // 30)
    write(
        "sets.gmt",
        "".join(
            f"set{k}\t\t" + "\t".join(f"SYM{20 * k + j}" for j in range(20)) + "\n"
            for k in range(5)
        ),
    )
    eccf(command, "m.tsv -s s.tsv -y y -o t.tsv")
    run = eccf("enrich t.tsv --sets sets.gmt")
    top = run.table.query("rank == 1")
    is_by_level = command in ("markers", "screen --one-vs-rest")
    assert set(top.set) == {"set0"} and len(top) == 1 + (is_by_level or "each" in command)
    assert list(top.direction) == (["up", "down"] if is_by_level else ["up"] * len(top))
    assert top.leading_features.str.startswith("SYM").all() and "Warning" not in run.err


def test_enrich_reads_a_table_in_any_format_and_as_a_spreadsheet_saves_it(eccf):
    counts = [SAMPLE_DATA / "counts.tsv", "-s", SAMPLE_DATA / "counts_samples.tsv"]
    sets, names = (
        ["--sets", SAMPLE_DATA / "counts_sets.gmt"],
        "t.tsv t.csv.gz t.xlsx t.json t.parquet",
    )
    for name in names.split():
        eccf("diff", counts, "-y condition -o", name)
    text, expected = Path("t.tsv").read_text(), eccf("enrich t.tsv", sets).table
    Path("saved.csv").write_text("Results\n\n" + text.translate(str.maketrans(".\t", ",;")))
    for name in (*names.split(), "saved.csv"):
        pd.testing.assert_frame_equal(eccf("enrich", name, sets).table, expected)
    Path("empty.tsv").write_text(text.partition("\n")[0])
    assert eccf("enrich empty.tsv", sets).refused("no rows")


def test_random_sets_are_not_enriched_and_strange_ids_are_shown(rng):
    y = np.arange(12) % 2
    table = eccf_cli.diff(
        genes(rng.normal(8, 1, (12, 3000)) + np.outer(y, rng.normal(0, 2, 3000))), y
    )
    sets = {f"s{k}": list(rng.choice(table.feature, 12, replace=False)) for k in range(2000)}
    assert (
        table.selected.mean() > 0.3
        and 0.025 < (eccf_cli.enrich(table, sets).p_value <= 0.05).mean() < 0.06
    )
    with pytest.warns(eccf_cli.EccfWarning, match=r"Only 12 of the 42 .* 'X0'.* table has 'g"):
        eccf_cli.enrich(table, {"s": sets["s0"], "t": [f"X{k}" for k in range(30)]})
    with pytest.raises(ValueError, match="not a table of diff"):
        eccf_cli.enrich(table[["feature", "log2_fc"]], sets)


def test_cell_proportions_are_a_paired_test_of_each_donors_shares(eccf):
    path = SAMPLE_DATA / "glioblastoma.h5ad"
    table = eccf(
        "screen -y condition --replicates patient --proportions cluster --effects", path
    ).table
    cells = anndata.read_h5ad(path).obs
    shares = pd.crosstab([cells.condition, cells.patient], cells.cluster, normalize="index")[
        table.feature
    ]
    paired = stats.ttest_rel(shares.loc["panobinostat"], shares.loc["ctrl"]).pvalue
    assert list(table.p_value) == pytest.approx(paired, rel=1e-3)
    assert list(table.pct_in) == pytest.approx(list(100 * shares.loc["panobinostat"].mean()))


def test_the_notes_have_no_infinite_prior_and_no_pseudocount_of_zero(eccf, write, rng):
    noise = rng.normal(size=(300, 8))
    noise -= np.repeat(noise.reshape(300, 2, 4).mean(axis=2), 4, axis=1)
    logs = rng.uniform(8, 14, (300, 1)) + 0.3 * noise / noise.std(axis=1, keepdims=True)
    write("x.tsv", pd.DataFrame(2**logs).add_prefix("s").add_prefix("g", axis=0))
    write("s.tsv", y=list("aaaabbbb"))
    run = eccf("diff x.tsv -s s.tsv -y y --values linear")
    assert "replaced by log₂ x." in run.err and "the shared one is used" in run.err
