"""Many responses in one run. A loop of plain screens is the literal version."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import eccf_cli
from benchmarks.studies.qtl import SPACING, linked_variants
from eccf_cli.methods.pairs import run as pairs_run
from eccf_cli.stats.many_tests import Tail, q_values
from tests.conftest import LEUKEMIA, SIMULATED, genes, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NUMBERS = ["score", "adjusted", "n", "p_value"]
PCS = "--covariates PC*"


def assert_same_pairs(pairs, alone, columns=NUMBERS):
    pairs, alone = pairs.set_index("feature").sort_index(), alone.set_index("feature").sort_index()
    assert list(pairs.index) == list(alone.index)
    np.testing.assert_allclose(pairs[columns], alone[columns], rtol=1e-6, atol=1e-10)
    for name in ("direction", "status"):
        assert list(pairs[name].fillna("")) == list(alone[name].fillna(""))


def mixed_responses(rng, x):
    n = len(x)
    return pd.DataFrame(
        {
            "number": x.iloc[:, 0].fillna(0) + rng.normal(size=n),
            "other": rng.normal(size=n),
            "gappy": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
            "two": rng.permutation(np.resize(["a", "b"], n)),
            "three": rng.permutation(np.resize(["a", "b", "c", None], n)),
        }
    )


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    transform=st.sampled_from(["none", "rank", "clr", "logcpm", "log1p"]),
    kernel=st.sampled_from(["gaussian", "gaussian", "linear", "distance", "adaptive"]),
    design=st.sampled_from([None, "covariates", "replicates", "strata"]),
    min_detected=st.sampled_from([None, 0.4]),
)
def test_a_pair_equals_a_screen_of_that_response(seed, transform, kernel, design, min_detected):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(1.0 * rng.negative_binomial(1, np.linspace(0.02, 0.7, 12), (48, 12)))
    x = x.add_prefix("x") + np.eye(12)[0]
    if transform == "none":
        x.iloc[:4, 3] = np.nan
    y = mixed_responses(rng, x)
    options = {"transform": transform, "kernel": kernel, "min_detected": min_detected}
    if design == "covariates":
        options[design] = pd.DataFrame({"age": rng.normal(size=48)})
    elif design:
        options[design] = pd.Series(np.arange(48) // 4, name="donor").astype(str)
    pairs = eccf_cli.screen(x, y, each_response=True, **options)
    assert list(pairs.response.unique()) == list(y)
    for name, own in pairs.groupby("response"):
        assert_same_pairs(own, eccf_cli.screen(x, y[name], **options))


@pytest.mark.parametrize(
    "options",
    [{}, {"measure": "hsic"}, {"slices": 3}, {"covariates": np.arange(60.0)}, {"permutations": 50}],
)
def test_many_numbers_by_one_product_equal_their_screens(rng, options):
    x = genes(np.c_[rng.lognormal(size=(60, 5)), rng.poisson(0.3, (60, 3))])
    x["text"] = rng.choice(list("abc"), 60)
    y = pd.DataFrame(rng.normal(size=(60, 20)) + x[["g0"]].to_numpy()).add_prefix("y")
    pairs = eccf_cli.screen(x, y, each_response=True, **options)
    for name, own in list(pairs.groupby("response"))[::6]:
        assert_same_pairs(own, eccf_cli.screen(x, y[name], **options))


def test_the_columns_of_a_sheet_with_their_effects(eccf):
    names = ["sex", "age", "lineage", "molecular_class"]
    options = ["-x", "1*", "--effects", "--estimates"]
    pairs = eccf("screen", LEUKEMIA, "-y sex,age,lin*,molecular_class --each-response", options)
    table = pairs.table
    assert table.columns[0] == "response" and list(table.response.unique()) == names
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value), 1e-9)
    for name, effects in (("sex", ["log2_fc", "auc"]), ("age", ["spearman"])):
        alone = eccf("screen", LEUKEMIA, "-y", name, options).table
        own = table[table.response == name]
        assert_same_pairs(own, alone, [*NUMBERS, *effects, "estimate", "ci_low"])


def test_each_column_given_the_others(eccf):
    options = "-y outcome,group --covariates outcome,group --each-response"
    pairs = eccf("screen", SIMULATED, options).table
    alone = eccf("screen", SIMULATED, "-y outcome --covariates group").table
    assert_same_pairs(pairs[pairs.response == "outcome"], alone)


def test_a_second_matrix_is_joined_by_id_and_has_its_own_transform(eccf, write, rng):
    x = pd.DataFrame(rng.normal(size=(40, 6))).add_prefix("x").add_prefix("s", axis=0)
    y = pd.DataFrame(rng.lognormal(size=(40, 3)), x.index).add_prefix("m").round(4)
    write("x.tsv", x.T), write("y.tsv", y.iloc[:2:-1].T), write("logs.tsv", np.log2(y[3:]))
    run = eccf("screen x.tsv --responses y.tsv --response-transform log -y m1,m2")
    assert "Dropped 3 samples that y.tsv lacks" in run.err
    assert list(run.table.response.unique()) == ["m1", "m2"]
    alone = eccf("screen x.tsv -s logs.tsv -y m2").table
    assert_same_pairs(run.table.query("response == 'm2'"), alone)
    in_python = eccf_cli.screen(x, responses=np.log2(y.iloc[:2:-1]))
    assert_same_pairs(in_python.query("response == 'm2'"), alone)
    write("others.tsv", y.add_prefix("z", axis=0).T)
    assert eccf("screen x.tsv --responses others.tsv").refused("others.tsv")


@given(seed=st.integers(0, 1000), limit=st.sampled_from([1e-3, 0.02, 0.3]))
def test_q_values_need_only_the_bins_of_the_others(seed, limit):
    p = np.random.default_rng(seed).random(3000) ** (1 + seed % 3)
    parts = [Tail.of(part[part > limit]) for part in np.split(p, 3)]
    found = q_values(p[p <= limit], Tail.joined(parts), p.size)
    np.testing.assert_allclose(found, stats.false_discovery_control(p)[p <= limit], 3e-5)


@pytest.fixture
def qtl(tmp_path):
    study = linked_variants(0, 300, 200, 12, planted=0.5, missing=0.01)
    return study, study.write(tmp_path)


def test_write_below_keeps_the_q_values_and_the_summary(eccf, qtl):
    everything = eccf("screen", qtl[1], PCS, "--summary all.tsv").table
    few = eccf("screen", qtl[1], PCS, "--write-below 0.01 --summary few.tsv").table
    expected = everything.query("p_value <= 0.01").reset_index(drop=True)
    pd.testing.assert_frame_equal(few, expected, rtol=3e-5)
    summary = read_table("few.tsv")
    pd.testing.assert_frame_equal(summary, read_table("all.tsv"))
    assert list(summary) == ["response", "tested", "best_feature", "best_p", "p_value", "q_value"]
    for row in summary.itertuples():
        own = everything[everything.response == row.response]
        joined = stats.cauchy.sf(stats.cauchy.isf(own.p_value.clip(upper=0.99)).mean())
        assert (row.tested, row.best_feature) == (200, own.feature.iloc[0])
        assert row.p_value == pytest.approx(joined, rel=1e-6)
    assert list(summary.q_value) == pytest.approx(stats.false_discovery_control(summary.p_value))


def test_a_window_has_the_pairs_within_it(eccf, qtl):
    study, inputs = qtl
    everything = eccf("screen", inputs, PCS).table
    places = dict(zip(study.genes, study.gene_places, strict=True))
    distances = everything.position - everything.response.map(places)
    edge = int(distances.abs().nsmallest(150).max())
    near = everything.assign(distance=distances)[distances.abs() <= edge]
    found = eccf("screen", inputs, PCS, f"--window {edge} --plot a.png --report a.html").table
    columns = ["response", "feature", "distance", "score", "p_value"]
    pd.testing.assert_frame_equal(found[columns], near[columns].reset_index(drop=True))
    assert list(found.q_value) == pytest.approx(stats.false_discovery_control(found.p_value))
    adjusted = eccf(
        "screen calls.bed -s genes.bed -s covariates.tsv -y gene3 --covariates PC1,PC2,PC3,PC4,PC5"
    )
    assert_same_pairs(everything.query("response == 'gene3'"), adjusted.table)


def test_places_from_an_annotation_and_responses_without_a_partner(eccf, qtl, write):
    write("genes.tsv", qtl[0].genes.iloc[:, :3].T)
    write("places.tsv", f"gene\tchrom\tstart\tend\ngene0\tchr1\t{SPACING}\t{3 * SPACING}\n"
          "gene1\t2\t5\t9\n")  # fmt: skip
    command = f"screen calls.bed --responses genes.tsv --window {SPACING}"
    run = eccf(command, "--annotation places.tsv --summary genes.csv")
    assert dict(zip(run.table.feature, run.table.distance, strict=True)) == {
        "rs0": 0, "rs1": 0, "rs2": 0, "rs3": SPACING
    }  # fmt: skip
    assert run.warned("gene1", "no feature lies near") and run.warned("gene2", "no place")
    assert list(pd.read_csv("genes.csv").tested) == [4, 0, 0]
    assert eccf(command).refused("--annotation")


def test_an_estimate_is_the_change_for_each_allele(eccf, qtl):
    study, inputs = qtl
    run = eccf("screen", inputs, PCS, "--linear-covariates --write-below 1e-3 --estimates")
    assert "for each allele" in run.err and len(run.table) > 5
    for row in run.table.head(5).itertuples():
        x = study.covariates.assign(one=1, dosage=study.calls[row.feature]).dropna()
        slopes, squares = np.linalg.lstsq(x, study.genes.loc[x.index, row.response])[:2]
        df = len(x) - x.shape[1]
        error = np.sqrt(squares[0] / df * np.linalg.inv(x.T @ x)[-1, -1])
        assert row.estimate == pytest.approx(slopes[-1])
        assert row.ci_high == pytest.approx(slopes[-1] + stats.t.ppf(0.975, df) * error)


@pytest.mark.parametrize("kernel", ["gaussian", "linear"])
@pytest.mark.parametrize("hard", [{}, {"rarest": 0.005, "skew": 0.7, "missing": 0.02}])
def test_bounds_lose_no_pair(eccf, tmp_path, monkeypatch, kernel, hard):
    inputs = linked_variants(2, 300, 500, 20, **hard).write(tmp_path)
    command = ["screen", *inputs, *PCS.split(), "--kernel", kernel, "--write-below", "0.002"]
    full = eccf(command)
    monkeypatch.setattr(pairs_run, "_FEWEST_PAIRS_FOR_BOUNDS", 0)
    bounded = eccf(command)
    assert "upper bound" in bounded.err and "upper bound" not in full.err and len(full.table) > 9
    columns = ["response", "feature", *NUMBERS]
    pd.testing.assert_frame_equal(bounded.table[columns], full.table[columns])
    assert (bounded.table.q_value >= full.table.q_value * (1 - 1e-9)).all()
    hits = full.table.selected
    assert list(bounded.table.q_value[hits]) == pytest.approx(list(full.table.q_value[hits]))


@pytest.mark.parametrize("options", ["--window 9000 --estimates", "--write-below 0.01"])
def test_threads_and_shards_give_the_same_tables(eccf, qtl, options):
    whole = eccf("screen", qtl[1], PCS, options, "--threads 1 --summary whole.tsv")
    assert eccf("screen", qtl[1], PCS, options, "--threads 3").out == whole.out
    for k in (1, 2, 3):
        assert eccf("screen", qtl[1], PCS, options, f"--shard {k}/3 -o {k}.parquet").code == 0
    merged = eccf("merge 3.parquet 1.parquet 2.parquet --summary merged.tsv --report a.html")
    pd.testing.assert_frame_equal(merged.table, whole.table)
    pd.testing.assert_frame_equal(read_table("merged.tsv"), read_table("whole.tsv"))


def test_the_error_rates_hold_with_linked_variants(eccf, tmp_path):
    study = linked_variants(3, 400, 1000, 100, planted=0.4)
    run = eccf("screen", study.write(tmp_path), PCS, "--window 30000 --summary genes.tsv")
    hits, genes = run.table.query("selected"), read_table("genes.tsv").query("q_value <= 0.05")
    assert len(hits) > 60 and np.mean(~study.is_true(hits)) < 0.12
    assert len(genes) > 20 and np.mean(~genes.response.isin(study.causes)) < 0.12


def test_responses_that_cannot_be_tested_are_named(eccf, write, rng):
    write("x.tsv", pd.DataFrame(rng.normal(size=(30, 4))).add_prefix("x"))
    write("s.tsv", good=rng.normal(size=30), same=["a"] * 30, empty=[np.nan] * 30)
    run = eccf("screen x.tsv -s s.tsv -y * --each-response --plot a.png")
    assert set(run.table.response) == {"good"} and Path("a.png").exists()
    assert run.warned("same", "does not vary") and run.warned("empty", "too few samples")
    assert eccf("screen x.tsv -s s.tsv -y same --each-response").refused("Nothing can be tested")
    assert eccf("screen x.tsv -s s.tsv -y b* --each-response").refused("No column matches")
    nothing = eccf("screen x.tsv -s s.tsv -y good --each-response --write-below 1e-30 --plot b.png")
    assert nothing.table.empty


def test_billions_of_rows_are_refused_at_once(rng):
    x = rng.normal(size=(8, 40_000))
    with pytest.raises(ValueError, match="--write-below"):
        eccf_cli.screen(x, responses=x + 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-y group --window 5", "--responses"),
        ("-y group --write-below 0.1", "--each-response"),
        ("-y group --each-response --write-below 2", "p-value"),
        ("-y group --each-response --explain", "one response"),
        ("--each-response", "-y"),
    ],
)
def test_options_that_do_not_go_together(eccf, options, words):
    assert eccf("screen", SIMULATED, options).refused(words, code=2)


@pytest.mark.usefixtures("case")
def test_screen_many_y(eccf):
    run = eccf("screen x.tsv -s s.tsv -y a,b --fdr 0.05")
    assert "one joint test" in run.err and "--each-response" in run.err
    hits = eccf("screen x.tsv -s s.tsv -y a,b --each-response").table.query("selected")
    assert list(zip(hits.response, hits.feature, strict=True)) == [("a", "f0")]


@pytest.mark.usefixtures("case")
def test_qtl_bed_as_sheet(eccf):
    pairs = eccf("screen x.tsv --responses expr.bed").table.query("response == 'gene0'")
    assert_same_pairs(pairs, eccf("screen x.tsv -s expr.bed -y gene0").table)
