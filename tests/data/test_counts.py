"""Sequencing depth and composition: thinning, TMM factors, totals, and the warnings."""

import json
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import eccf_cli
from benchmarks.studies import counts as studies
from eccf_cli.data.tmm import tmm_factors
from tests.conftest import genes, read_table, study

STORED = Path(__file__).with_name("stored")


def converted(eccf, *options):
    return eccf("convert m.tsv -s s.tsv", *options).table.set_index("feature").T


def warned(table, words):
    return any(words in text for text in table.attrs["warnings"])


def screened(found, **options):
    options = {"transform": "lognorm", "replicates": found["donor"]} | options
    return eccf_cli.screen(found["x"], found["y"], **options)


@pytest.mark.parametrize("count", [1, 3, 8, 9, 400, 3_000_000])
def test_thinning_is_binomial_and_independent(eccf, write, count):
    """Half the samples are 2.5 times as deep as the others."""
    deep = np.arange(200) % 2
    rest = np.where(deep, 250 * 10**7 - 100 * count, 10**9)
    write("m.tsv", genes(np.outer(deep, [count] * 100)).assign(rest=rest).add_prefix("s", axis=0).T)
    write("s.tsv", y=deep)
    found = converted(eccf, "-y y --match-depth")
    assert (found.rest[deep == 0] == 10**9).all()
    draws, law = found[deep == 1].drop(columns="rest").to_numpy(), stats.binom(count, 0.4)
    cuts = np.unique(law.ppf(np.linspace(0.02, 0.98, 25)))
    cuts = cuts[cuts < count]
    expected = draws.size * np.diff([0, *law.cdf(cuts), 1])
    assert (
        stats.chisquare(np.bincount(np.searchsorted(cuts, draws.ravel())), expected).pvalue > 1e-3
    )
    for sums in (draws.sum(axis=0), draws.sum(axis=1)):
        assert 0.6 < sums.var() / (100 * law.var()) < 1.5


def test_draws_depend_on_the_seed_and_the_ids_alone(rng):
    found = studies.cells(rng, depth=0.5, donors=4, cells_each=30)
    x, y = genes(found["x"]).add_prefix("c", axis=0), pd.Series(found["y"]).add_prefix("c")

    def run(x, **options):
        table = eccf_cli.screen(x, y, transform="lognorm", match_depth=True, **options)
        return table.set_index("feature").score.sort_index()

    plain, cells = run(x), anndata.AnnData(sparse.csr_matrix(x), x[[]], x.T[[]])
    for same in (run(x.iloc[::-1, ::-1], threads=2), run(cells), run(x, select="g1*")):
        pd.testing.assert_series_equal(same, plain[same.index], rtol=1e-9)
    assert not np.allclose(run(x, seed=1), plain)


@pytest.mark.parametrize("transform", ["lognorm", "tmm", "clr"])
def test_each_subset_is_matched_alone_and_shards_agree(eccf, write, rng, transform):
    y, part = np.arange(80) % 2, np.arange(80) // 40
    depth = np.where(y == part, 1, 0.4)  # so that overall the levels are alike
    write(
        "m.tsv",
        genes(rng.poisson(depth[:, None] * rng.lognormal(size=150))).add_prefix("s", axis=0).T,
    )
    write("s.tsv", y=y, part=part, donor=np.arange(80) // 4)
    command = f"screen m.tsv -s s.tsv -y y --transform {transform} --replicates donor"
    assert "--match-depth" in eccf(command, "--each part").err
    each, alone = (eccf(command, "--match-depth", x) for x in ("--each part", "--where part=1"))
    assert (each.table.q_value <= 0.05).sum() <= 1
    pd.testing.assert_frame_equal(
        each.table.query("subset == 1").iloc[:, :-1].reset_index(drop=True), alone.table
    )
    for k in (1, 2):
        eccf(command, f"--match-depth --each part --shard {k}/2 -o {k}.parquet")
    assert eccf("merge 1.parquet 2.parquet").out == each.out


def test_a_number_is_matched_by_its_trend(rng):
    y = rng.normal(size=600)
    x = rng.poisson(np.exp(0.4 * np.tanh(y) + 0.2 * y * y)[:, None] * rng.lognormal(size=300))
    plain, matched = (
        eccf_cli.screen(x, y, transform="lognorm", match_depth=m) for m in (False, True)
    )
    assert warned(plain, "--match-depth") and (plain.q_value <= 0.05).sum() > 100
    assert (matched.p_value <= 0.05).mean() < 0.1 and not matched.attrs["warnings"]


def test_depth_that_a_covariate_explains_is_left_alone(rng):
    batch = np.arange(600) % 2
    y = 1 * (rng.random(600) < 0.2 + 0.6 * batch)
    x = rng.poisson(np.where(batch, 1, 0.4)[:, None] * rng.lognormal(size=300))
    assert not eccf_cli.screen(x, y, transform="lognorm", covariates=batch).attrs["warnings"]
    matched = eccf_cli.screen(x, y, transform="lognorm", covariates=batch, match_depth=True)
    assert matched.attrs["settings"]["reads_kept"] > 0.98


@pytest.mark.parametrize("method", ["markers", "test", "kanova", "svs", "cmc_screen", "sdr"])
def test_every_analysis_matches_depth(rng, method):
    found = studies.taxa(rng, depth=0.3)
    options = {"dim": 1} if method == "sdr" else {}
    result = getattr(eccf_cli, method)(
        found["x"], found["y"], transform="clr", match_depth=True, **options
    )
    assert 0.35 < getattr(result, "loadings", result).attrs["settings"]["reads_kept"] < 0.6
    if method in ("test", "kanova"):
        plain = getattr(eccf_cli, method)(found["x"], found["y"], transform="clr")
        assert plain.p_value[0] < 0.01 < result.p_value[0] and warned(plain, "--match-depth")


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(
    ("fault", "words", "remedy"),
    [
        ({"depth": 0.5}, "--match-depth", {}),
        ({"depth": 0.8}, "--match-depth", {}),
        ({"dominant": 0.3}, "--transform tmm", {"transform": "tmm"}),
    ],
)
def test_the_warning_names_what_mends_the_level(rng, paired, fault, words, remedy):
    found = studies.cells(rng, paired=paired, **fault)
    assert warned(screened(found), words)
    mended = screened(found, match_depth=True, **remedy).query("feature != '999'")
    assert (mended.p_value <= 0.05).mean() < 0.075 and (mended.q_value <= 0.05).sum() <= 1
    assert not mended.attrs["warnings"]


def test_an_ordinary_study_has_no_warning_and_markers_have_a_note(rng):
    assert not screened(studies.cells(rng, shifted=100, spread=100)).attrs["warnings"]
    found = studies.cells(rng, depth=0.5, donors=2)
    table = eccf_cli.markers(found["x"], found["y"], transform="lognorm")
    assert not table.attrs["warnings"] and any("depth" in note for note in table.attrs["notes"])
    assert warned(
        eccf_cli.markers(found["x"], found["y"], transform="lognorm", reference=0), "depth"
    )


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
def test_a_normalised_file_shows_its_depth_and_says_where_the_counts_are(eccf, rng, store):
    found = studies.cells(rng, depth=0.5, donors=2)
    logged = np.log1p(1e4 * found["x"] / found["x"].sum(axis=1, keepdims=True))
    sheet = pd.DataFrame({"y": found["y"]}).rename(index=str)
    layers = {"half": store(logged / 2), "umis": store(found["x"])}
    cells = anndata.AnnData(store(logged), sheet, layers=layers)
    cells.write_h5ad("m.h5ad")
    assert warned(eccf_cli.screen(cells, "y"), "--layer umis")
    run = eccf("screen m.h5ad -y y -o out.tsv --report r.html")
    assert all(words in run.err for words in ("features detected", "--match-depth", "--layer umis"))
    depth = json.loads(Path("out.tsv.run.json").read_text())["settings"]["depth"]
    medians = pd.Series((logged > 0).sum(axis=1)).groupby(found["y"]).median()
    assert [each[2] for each in depth["percentiles"].values()] == list(medians)
    assert "Features detected in a sample, by y" in Path("r.html").read_text()
    assert eccf("screen m.h5ad -y y --match-depth").refused("raw counts", "--layer umis")


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("name", "zeros"), [("dense", 0), ("sparse", 50), ("sparser", 85)])
def test_tmm_factors_are_edgers(name, zeros, store):
    i, j = np.indices((500, 7))
    x = (i * i * 7 + i * j * 13 + j * 5) % 41 * (1 + i % 9) * (2 + j) + (i < 4) * j * 9000
    x = 1.0 * x * ((i * 31 + j * j * 17 + i * j) % 100 >= zeros)
    found = tmm_factors(np.arange(500).astype(str), store(x))[0]
    assert list(found) == pytest.approx(list(read_table(STORED / "tmm.tsv")[name]), rel=1e-9)


def test_tmm_on_airway(eccf, reference):
    paths = study(reference, "airway", "counts.tsv.gz")
    tmm, cpm = (
        eccf("convert -x ENSG00000000003 --transform", x, paths).table.iloc[0, 1:]
        for x in ("tmm", "logcpm")
    )
    edger = [1.05535671, 1.02919474, 0.98326905, 0.94900813, 1.02558710, 0.97290220, 1.03087851]
    assert list((2**cpm - 1) / (2**tmm - 1)) == pytest.approx([*edger, 0.95920546], rel=1e-7)


def test_new_samples_get_their_tmm_factors_from_the_fit(rng):
    x = genes(rng.poisson(rng.lognormal(4, 1, 200) * rng.gamma(5, 0.2, (40, 200))))
    x.iloc[:8, :3] *= 60
    fit = eccf_cli.sdr(x, np.arange(40) % 2, transform="tmm", select="g10?", dim=1)
    assert list(fit.transform(x[:8]).dir1) == pytest.approx(list(fit.scores.dir1[:8]))


def test_zeros_tie_in_a_screen_and_not_in_distances(eccf, write, rng):
    x, y = genes(studies.taxa(rng, 0.3)["x"]).add_prefix("s", axis=0), np.arange(60) % 2
    logs = np.log1p(x)
    usual = logs.sub(logs.mean(axis=1), axis=0)
    by_hand = eccf_cli.screen(usual.where(x > 0, -logs.mean(axis=1).max()), y)
    pd.testing.assert_frame_equal(eccf_cli.screen(x, y, transform="clr"), by_hand)
    write("m.tsv", x.T), write("s.tsv", y=y)
    assert np.allclose(converted(eccf, "--transform clr"), usual)
    assert eccf_cli.test(x, y, transform="clr").score[0] == pytest.approx(
        eccf_cli.test(usual, y).score[0]
    )


@pytest.mark.parametrize(
    ("names", "shares"),
    [
        (["UNMAPPED", "PWY", "PWY|g__A.s__a", "PWY|unclassified"], [0.6, 0.4, 0.3, 0.1]),
        (
            ["A|1", "B|2", "C|3", "D|4"],
            [6 / 14, 4 / 14, 3 / 14, 1 / 14],
        ),  # genes, as TCGA names them
        (
            ["k__A|p__B", "k__A|p__C", "k__A|p__D", "k__A"],
            [6 / 14, 4 / 14, 3 / 14, 1 / 14],
        ),  # a remainder
    ],
)
def test_a_total_counts_each_read_once(eccf, write, names, shares):
    write("m.tsv", pd.DataFrame({f"s{k}": [6, 4, 3, 1] for k in range(6)}, names))
    write("s.tsv", y=list("aabbcc"))
    assert list(converted(eccf, "--transform proportion").iloc[0]) == pytest.approx(shares)
    chosen = converted(eccf, "--transform proportion --exclude", [names[1]])
    assert list(chosen.iloc[0]) == pytest.approx([shares[0], *shares[2:]])
