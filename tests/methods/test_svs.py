"""`eccf svs`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eccf_cli
from benchmarks import models
from tests import literal
from tests.conftest import SIMULATED, genes, study


def stage_two(parts, response, j, measure, slices=None, kernel="gaussian"):
    """`parts` has each feature's columns. `slices` selects the sliced path."""
    own, others = parts[j], np.hstack(parts[:j] + parts[j + 1 :] + [response] * (slices is None))
    is_label = own.shape[1] > 1
    members = [slice(None)] if slices is None else [slices == s for s in np.unique(slices)]
    if measure == "dcor":
        return sum(literal.dcor(others[rows], own[rows]) for rows in members)
    if measure == "hsic":
        own_kernel = (lambda x: literal.centred(x @ x.T)) if is_label else literal.hsic_kernel
        return sum(
            literal.cosine(literal.hsic_kernel(others[r]), own_kernel(own[r])) for r in members
        )
    k = literal.kernel(others, kernel)
    g = literal.equality(own.argmax(axis=1)) if is_label else literal.smoother(own)
    blocks = [(k[rows][:, rows], g[rows][:, rows]) for rows in members]
    between = sum(len(k) * np.vdot(k, literal.smoother_weights(g)) for k, g in blocks)
    return between / sum(len(k) * literal.total(k) for k, _ in blocks)


def scaled_indicators(labels):
    columns = literal.indicators(labels)
    return columns / np.sqrt(columns.var(axis=0, ddof=1).sum())


@pytest.mark.parametrize("path", ["joint", "sliced"])
@pytest.mark.parametrize("response", ["continuous", "categorical", "two columns"])
@pytest.mark.parametrize(
    ("measure", "kernel"), [("ech", None), ("ech", "distance"), ("dcor", None), ("hsic", None)]
)
def test_stage_two_equals_the_formula(rng, path, response, measure, kernel):
    x, snp = rng.normal(size=(47, 4)) * [1, 10, 100, 0.1], rng.choice(list("abc"), 47)
    y = rng.normal(size=(47, 2 if response == "two columns" else 1))
    columns, slices = (
        literal.standardised(y),
        np.apply_along_axis(literal.slices, 0, y, 2) @ [1, 2][: y.shape[1]],
    )
    if response == "categorical":
        y = slices = np.arange(47) % 3
        columns = scaled_indicators(y)
    parts = [*np.hsplit(literal.standardised(x), 4), scaled_indicators(snp)]
    features = genes(x).assign(snp=snp)
    table = eccf_cli.svs(features, y, measure=measure, kernel=kernel, path=path).set_index(
        "feature"
    )
    for j, name in enumerate(features):
        sliced = slices if path == "sliced" else None
        expected = stage_two(parts, columns, j, measure, sliced, kernel or "gaussian")
        assert table.conditional_score[name] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("measure", ["ech", "dcor", "hsic"])
def test_a_count_forms_groups_but_is_a_number_among_the_others(rng, measure):
    x, y = np.c_[rng.normal(size=(47, 2)), rng.poisson(2, (47, 2))], rng.normal(size=(47, 1))
    table = eccf_cli.svs(genes(x), y, measure=measure, categorical="g2,g3").set_index("feature")
    for j in range(4):
        parts = np.hsplit(literal.standardised(x), 4)
        if j >= 2:
            parts[j] = scaled_indicators(x[:, j])
        expected = stage_two(parts, literal.standardised(y), j, measure)
        assert table.conditional_score[f"g{j}"] == pytest.approx(expected, abs=1e-9)


def shrinkage(z):
    products = z[:, :, None] * z[:, None]
    n, off = len(z), ~np.eye(z.shape[1], dtype=bool)
    variances = n / (n - 1) ** 3 * ((products - products.mean(axis=0)) ** 2).sum(axis=0)
    return min(1, variances[off].sum() / (np.corrcoef(z.T)[off] ** 2).sum())


def mahalanobis_kernel(z, shrunk):
    covariance = shrunk * np.eye(z.shape[1]) + (1 - shrunk) * np.atleast_2d(np.cov(z.T))
    gaps = z[:, None] - z
    return literal.centred(np.exp(-np.sum(gaps @ np.linalg.inv(covariance) * gaps, axis=2) / 2))


@pytest.mark.parametrize("p", [4, 40])
@pytest.mark.parametrize("path", ["joint", "sliced"])
def test_the_mahalanobis_kernel_equals_the_formula(rng, path, p):
    x = models.equicorrelated(rng, 33, p, 0.9) * rng.uniform(1, 9, p)
    y = np.repeat(["a", "b", "c"], [2, 14, 17]) if path == "sliced" else rng.normal(size=33)
    table = eccf_cli.svs(x, y, measure="hsic", mahalanobis=True, path=path).set_index("feature")
    parts = [x[y == "b"], x[y == "c"]] if path == "sliced" else [np.c_[x, y]]
    for j in (0, p - 1):
        expected = sum(
            literal.cosine(
                mahalanobis_kernel(np.delete(z, j, axis=1), shrinkage(z)),
                mahalanobis_kernel(z[:, [j]], 0),
            )
            for z in map(literal.standardised, parts)
        )
        assert table.conditional_score[str(j)] == pytest.approx(expected, abs=1e-9)


def test_the_mahalanobis_kernel_is_for_hsic_and_numbers(eccf, write, rng):
    write("t.tsv", y=rng.normal(size=20), a=rng.normal(size=20), b=list("uv") * 10)
    assert eccf("svs t.tsv -y y --mahalanobis").refused("--measure hsic", code=2)
    assert eccf("svs t.tsv -y y --mahalanobis --measure hsic").refused("'b' is text")


@given(st.integers(0, 100), st.sampled_from([1, 1e4, 1e12, 1e60]), st.sampled_from(["ech", "dcor"]))
def test_no_column_swamps_the_others(seed, size, measure):
    rng = np.random.default_rng(seed)
    x, y = np.round(rng.normal(size=(21, 3)), 1) * [size, 1, 1], rng.normal(size=(21, 1))
    table = eccf_cli.svs(x, y, measure=measure, scale=False)
    expected = stage_two(np.hsplit(x, 3), y, 0, measure)
    assert table.set_index("feature").conditional_score["0"] == pytest.approx(expected, abs=1e-9)
    assert any("90%" in warning for warning in table.attrs["warnings"]) == (size > 1)


def test_blocks_and_threads_do_not_change_the_table(rng):
    x, y = rng.normal(size=(30, 1500)), rng.normal(size=30)
    whole = eccf_cli.svs(x, y, measure="dcor", threads=1)
    pd.testing.assert_frame_equal(
        whole, eccf_cli.svs(x, y, measure="dcor", threads=2, max_memory="12M")
    )


@pytest.mark.parametrize("path", ["joint", "sliced"])
@pytest.mark.parametrize("measure", ["ech", "dcor"])
def test_the_hidden_feature_is_found(rng, path, measure):
    found, screened = [], []
    for _ in range(20):
        x, y = models.yang_2a(rng, 0.5)
        found.append(
            "3" in set(eccf_cli.svs(x, y, path=path, measure=measure).query("selected").feature)
        )
        screened.append("3" in set(eccf_cli.screen(x, y, null="none").query("selected").feature))
    assert np.mean(found) >= 0.95 and np.mean(screened) <= 0.1


def test_cardiomyopathy(eccf, reference):
    inputs = study(reference, "cardiomyopathy", "expression.tsv")
    table = eccf("svs -y Ro1 --measure dcor --top 9", inputs).table
    published = [2134, 2877, 26025, 5583, 1590, 1166, 2400, 15442]
    assert list(table.feature[:8]) == [f"Msa.{number}.0" for number in published]
    assert table.score[0] == pytest.approx(0.861696, abs=1e-6)


def test_the_table(eccf):
    table = eccf("svs -y outcome --top 10 --stage-two 2", SIMULATED).table
    assert " ".join(table) == "rank feature stage score conditional_score selected status"
    assert list(table.stage[:10]) == ["marginal"] * 8 + ["conditional"] * 2
    assert table.stage[10:].isna().all() and table.selected.sum() == 10
    assert table.feature[8] == "hidden"


def test_awkward_input(eccf, write, rng):
    x = genes(rng.normal(size=(20, 3))).assign(flat=1, gappy=[np.nan, *range(19)])
    path = write("t.tsv", x, y=rng.normal(size=20), g=["a"] * 9 + ["b"] * 9 + ["c"] * 2)
    run = eccf("svs -y g --top 50", path)
    assert list(run.table.status) == ["ok"] * 4 + ["constant"]
    assert all(words in run.err for words in ("all are selected", "too small to score", "'gappy'"))
    assert "gappy" in set(eccf("svs -y g --impute median", path).table.feature)
    assert eccf("svs -y y -x g0", path).table.selected.all()
    assert eccf("svs -y y --path sliced --slices 10", path).refused("--slices")
    assert eccf("svs -y y --top 2 --stage-two 3", path).refused("--top", code=2)


def test_stage_one_goes_by_the_score_whatever_the_types(rng):
    x = genes(rng.normal(size=(60, 30))).join(genes(rng.choice(list("abcdef"), (60, 30)), "snp"))
    table = eccf_cli.svs(x, rng.normal(size=60), top=20)
    assert list(table.query("stage == 'marginal'").score) == list(table.score.nlargest(19))
