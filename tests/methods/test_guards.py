"""Normalisation, missing values, and the warnings that must be both right and rare."""

import numpy as np
import pandas as pd
import pytest

import eccf_cli
from tests import literal
from tests.conftest import genes, study


@pytest.fixture
def counts(rng):
    return genes(rng.poisson(rng.lognormal(4, 1, 200), (30, 200)))


Y = np.arange(30) % 2


def warnings_of(x, **options):
    return " ".join(eccf_cli.screen(x, Y, **options).attrs["warnings"])


@pytest.mark.parametrize("name", ["proportion", "lognorm"])
def test_transforms(counts, name):
    shares = counts.div(counts.sum(axis=1), axis=0)
    by_hand = eccf_cli.screen(shares if name == "proportion" else np.log1p(1e4 * shares), Y)
    pd.testing.assert_frame_equal(eccf_cli.screen(counts, Y, transform=name), by_hand)


@pytest.mark.parametrize("name", ["logcpm", "clr", "lognorm", "proportion"])
def test_an_empty_sample_is_dropped_by_name(counts, name):
    assert warnings_of(counts, transform=name) == ""
    counts = counts.rename(index={0: "blank"})
    counts.loc["blank"] = 0
    table = eccf_cli.screen(counts, Y, transform=name)
    assert set(table.n) == {29} and "'blank'" in " ".join(table.attrs["warnings"])


def test_warnings_about_the_scale(counts):
    assert "logged" in warnings_of(np.log2(counts + 1), transform="log1p")
    assert "normalised" in warnings_of(
        counts.div(counts.sum(axis=1), axis=0) * 1e6, transform="logcpm"
    )
    assert "--transform" in warnings_of(counts.mul(1 + Y, axis=0)) and warnings_of(counts) == ""


@pytest.mark.parametrize("is_smooth", [False, True])
def test_missing_as_a_value_is_its_formula(rng, is_smooth):
    x = np.where(rng.random(60) < 0.3, np.nan, rng.normal(size=60))
    y = rng.normal(size=60) if is_smooth else np.arange(60) % 3
    w = literal.smoother_weights(literal.smoother(y)) if is_smooth else literal.group_weights(y)
    found, k = eccf_cli.screen(x[:, None], y, missing="include").iloc[0], literal.with_missing(x)
    assert (found.n, found.score) == (60, pytest.approx(literal.rho(k, w)))
    assert found.p_value == pytest.approx(literal.moment_p(k, w), rel=0.02)


@pytest.mark.parametrize("is_smooth", [False, True])
@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize("is_genotype", [False, True])
def test_gaps_with_covariates_are_each_features_own_screen(rng, is_smooth, is_linear, is_genotype):
    x = genes(rng.integers(0, 3, (90, 9)) if is_genotype else rng.normal(size=(90, 9)))
    x = x.mask(rng.random(x.shape) < np.linspace(0, 0.3, 9))
    y = pd.Series(rng.normal(size=90) if is_smooth else np.arange(90) % 3)
    z = pd.DataFrame({"age": rng.normal(size=90), "site": rng.choice(list("ab"), 90)})
    options = {
        "covariates": z,
        "linear_covariates": is_linear,
        "categorical": "g*" if is_genotype else None,
    }
    table = eccf_cli.screen(x, y, **options).set_index("feature")
    for name in x:
        alone = eccf_cli.screen(x[[name]].dropna(), y, **options).iloc[0]
        assert table.score[name] == pytest.approx(alone.score)
        assert table.p_value[name] == pytest.approx(alone.p_value, rel=0.02)


@pytest.mark.parametrize("is_smooth", [False, True])
def test_p_values_do_not_depend_on_blocks_or_threads(rng, is_smooth):
    x = genes(rng.normal(size=(128, 3000)))
    x = x.mask(rng.random(x.shape) < 0.02 * (np.arange(3000) % 2))
    y = rng.normal(size=128) if is_smooth else np.arange(128) % 4
    whole = eccf_cli.screen(x, y, threads=1).set_index("feature")
    part = eccf_cli.screen(x.iloc[:, 7:2500:3], y, threads=2).set_index("feature")
    assert part.p_value.equals(whole.p_value[part.index])


def test_a_floor_above_significance_is_said(eccf, write, rng):
    path = write("t.tsv", genes(rng.normal(size=(9, 40))), y=list("aaabbbccc"))
    assert "cannot" in eccf("kanova -y y --pairwise -q", path).err
    assert "no p-value can be below 0.1" in eccf("screen -y y --where y=a,b -q", path).err


@pytest.mark.parametrize(
    ("name", "matrix", "options", "column"),
    [
        ("hmp2", "abundance.tsv", "-y diagnosis", "subject"),
        ("kang8", "counts.h5ad", "-y condition --transform lognorm", "donor"),
        ("glioblastoma", "counts.h5ad", "-y condition --transform lognorm", "patient"),
        ("all_leukemia", "expression.tsv.gz", "-y sex", None),
        ("all_leukemia", "expression.tsv.gz", "-y age", None),
        ("nki295", "expression.tsv.gz", "-y time --event event", None),
        ("nki295", "expression.tsv.gz", "-y histolgrade", None),
        ("dlbcl_lenz", "expression.tsv.gz", "-y cohort", None),
        ("pbmc68k_reduced", "lognorm.tsv.gz", "-y bulk_labels", None),
        ("hsmm", "fpkm.tsv.gz", "-y Hours", None),
        ("moving_pictures", "counts.tsv", "-y body-site --transform clr", None),
        ("dune", "abundance.tsv", "-y Management", None),
        ("cardiomyopathy", "expression.tsv", "-y Ro1", None),
    ],
)
def test_repeats_are_noticed_where_they_are(eccf, reference, name, matrix, options, column):
    inputs = study(reference, name, matrix)[: 1 if matrix.endswith("h5ad") else 3]
    run = eccf("screen -q", inputs, options)
    assert run.code == 0
    assert f"--replicates {column}" in run.err if column else "--replicates" not in run.err


def test_gaps_that_follow_a_continuous_response(rng):
    x, y = genes(rng.normal(size=(120, 500))), rng.normal(size=120)
    x = x.mask(rng.random(x.shape) < 0.05)
    assert eccf_cli.screen(x, y).attrs["warnings"] == []
    x["g7"] = x.g7.mask(y > 1.2)
    assert "'g7'" in eccf_cli.screen(x, y).attrs["warnings"][0]
