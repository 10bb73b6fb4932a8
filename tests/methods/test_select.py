"""Stepwise selection, and what the papers' commands say about noise."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.metrics import roc_auc_score

import eccf_cli
from benchmarks import models
from tests.conftest import genes, read_table


def chosen(table):
    return dict(zip(table.feature[table.selected], table.form, strict=False))


def normal_scores(x):
    return stats.norm.ppf((stats.rankdata(x) - 0.5) / len(x))


def literal_p(x, y, others):
    """The Cauchy combination of the tests that the manual lists, without the products."""
    design = np.column_stack([np.ones(len(y)), others])
    left, target = (sm.OLS(each, design).fit().resid for each in (x, y))
    scores = sm.OLS(normal_scores(left), design).fit().resid
    t_tests = []
    for each in (target, abs(target)):
        each = sm.OLS(normal_scores(each), design).fit().resid
        # The variances are a ridge-penalised log-linear fit of the squares.
        columns = np.column_stack([design[:, 0], stats.zscore(others)])
        squares = each**2 / np.mean(each**2)

        def loss(b, columns=columns, squares=squares):
            return np.sum(np.exp(columns @ b) - squares * (columns @ b)) + 2 * b[1] ** 2

        variances = np.exp(columns @ optimize.minimize(loss, np.zeros(2), tol=1e-9).x)
        share = (scores @ each) ** 2 / (each @ each) / max(scores @ scores, scores**2 @ variances)
        t_tests.append(stats.beta.sf(share, 0.5, (len(y) - 3) / 2))
    options = {"covariates": others, "linear_covariates": True}
    kernel = eccf_cli.screen(x[:, None], normal_scores(target), **options).p_value[0]
    parts = np.tan(np.pi * (0.5 - np.minimum([*t_tests, kernel], 0.99)))
    return max(stats.cauchy.sf(np.average(parts, weights=[2, 0.5, 1])), min(*t_tests, kernel))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_candidates_p_value_is_the_literal_one(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(60, 4)), rng.normal(size=60)
    y = 0.3 * x[:, 0] + z + rng.normal(size=60)
    table = eccf_cli.select(x, y, covariates=z, linear_covariates=True, error_rate=1e-12)
    expected = [literal_p(x[:, int(k)], y, z) for k in table.feature]
    assert np.allclose(table.p_value, expected, rtol=1e-3) and not table.selected.any()


def test_it_finds_lines_curves_products_and_spreads_and_stops(rng):
    x = rng.normal(size=(400, 200))
    y = 2 * x[:, 0] + x[:, 1] ** 2 + x[:, 2] + 1.5 * x[:, 2] * x[:, 3]
    y += rng.normal(size=400) * np.exp(0.6 * x[:, 4])
    table = eccf_cli.select(genes(x).assign(flat=1.0), y, error_rate=0.005)
    expected = {"g0": "line", "g1": "curve", "g2": "with g3", "g3": "with g2", "g4": "other"}
    assert chosen(table) == expected and list(table.status[-2:]) == ["ok", "constant"]
    assert list(table) == ["rank", "feature", "p_value", "form", "stability", "selected", "status"]
    assert table.p_value[5:-1].is_monotonic_increasing and table.stability.isna().all()


def test_it_finds_a_feature_that_is_independent_of_the_response(rng):
    assert set(chosen(eccf_cli.select(*models.yang_2a(rng, 0.5)))) == set("0123")


def outcomes(rng, signal):
    n = signal.size
    time, end = rng.exponential(np.exp(-signal)), rng.exponential(2, n)
    return {
        "r2": {"response": signal + rng.normal(size=n)},
        "auc": {"response": signal + rng.normal(size=n) > 0},
        "accuracy": {"response": np.digitize(signal + rng.normal(size=n), [-1, 1])},
        "concordance": {"response": np.minimum(time, end), "event": time < end},
    }


@pytest.mark.parametrize(
    ("metric", "least"), [("r2", 0.6), ("auc", 0.88), ("accuracy", 0.6), ("concordance", 0.75)]
)
def test_each_kind_of_response_is_selected_for_and_held_out(rng, metric, least):
    x = rng.normal(size=(240, 60))
    table = eccf_cli.select(x, **outcomes(rng, 1.3 * (x[:, 0] - x[:, 1]))[metric], cv=3)
    cv = table.attrs["cv"]
    assert set(chosen(table)) == {"0", "1"} and list(table.stability[:2]) == [1, 1]
    assert (
        cv["metric"] == metric
        and cv["score"] > least > cv["baseline"] + 0.2
        and cv["spread"] < 0.15
    )
    assert len(eccf_cli.plot(table).axes) >= 3
    noise = (eccf_cli.select(x[:80], **outcomes(rng, np.zeros(80))[metric]) for _ in range(25))
    assert sum(each.selected.any() for each in noise) <= 4


def test_rare_features_against_unequal_groups_are_not_taken(rng):
    x = rng.random((120, 1500)) < 0.03
    runs = (eccf_cli.select(1.0 * x, rng.permutation(120) < 12) for _ in range(12))
    assert sum(each.selected.any() for each in runs) <= 2


def test_covariates_given_features_and_replicates(rng):
    x, batch = genes(rng.normal(size=(90, 30))), np.array(list("abc") * 30)
    x["g0"] += 3 * (batch == "a")
    y = 3 * (batch == "a") + 1.5 * x.g1 + rng.normal(size=90)
    assert "g0" in chosen(eccf_cli.select(x, y))
    table = eccf_cli.select(x, y, covariates=batch, given="g8", exclude="g8")
    assert list(chosen(table)) == ["g8", "g1"]
    rows = np.arange(90).repeat(4)
    cells = eccf_cli.select(x.to_numpy()[rows], y.to_numpy()[rows], replicates=rows, cv=3)
    assert np.allclose(cells.p_value, eccf_cli.select(x, y).p_value, rtol=1e-5)
    with pytest.raises(Exception, match="varies within one"):
        eccf_cli.select(x, y, replicates=np.arange(90) // 2)


def test_the_command_scores_held_out_and_new_samples(eccf, write, rng):
    x, age = genes(rng.normal(8, 1, (260, 40))).add_prefix("s", axis=0), rng.normal(50, 9, 260)
    x["twin"] = x.g0 + rng.normal(0, 0.1, 260)
    y = np.where(2 * (x.g0 - 8) + (age - 50) / 9 + rng.normal(size=260) > 0, "case", "control")
    write("train.tsv", x[:160].T), write("new.tsv", x[160:].T), write("s.tsv", y=y, age=age)
    line = "select train.tsv -s s.tsv -y y --covariates age --scores scores.tsv"
    run = eccf(line, "--cv 4 --held-out -o panel.tsv --report r.html")
    cv, scores = json.loads(Path("panel.tsv.run.json").read_text())["cv"], read_table("scores.tsv")
    assert roc_auc_score(scores.y == "case", scores.score) == pytest.approx(cv["score"], abs=0.03)
    assert "Held-out AUC" in run.err and "Warning" not in run.err and cv["baseline"] > 0.55
    assert "substitutes" in (page := Path("r.html").read_text()) and page.count("twin") > 1
    assert "flatters" in eccf(line).err
    assert "Warning" not in eccf(line, "--project new.tsv").err
    scores = read_table("scores.tsv")
    assert len(scores) == 100 and roc_auc_score(scores.y == "case", scores.score) > 0.9
    new = pd.concat([x[160:], pd.Series(age, x.index, name="age")[160:]], axis=1)
    table = eccf_cli.select(
        x[:160], y[:160], covariates=pd.Series(age, x.index, name="age"), project=new
    )
    assert np.allclose(table.attrs["scores"]["score"], scores.score)


def test_a_panel_from_the_same_samples_is_noticed(eccf, write, rng):
    for name in ("a.tsv", "b.tsv"):
        write(name, genes(rng.normal(size=(60, 200))).add_prefix("s", axis=0).T)
    write("s.tsv", y=np.arange(60) % 2)
    eccf("screen a.tsv -s s.tsv -y y --top 5 -o top.tsv")
    line = "-s s.tsv -y y -x @top.tsv --dim 1 --cv 3 --scores scores.tsv"
    run, seen = eccf("sdr a.tsv", line), read_table("scores.tsv").dir1
    assert set(run.table.feature) == set(read_table("top.tsv").feature[:5])
    assert "held-out score is too good" in run.err and "flatters" in run.err
    assert "flatters" not in eccf("sdr a.tsv", line, "--held-out").err
    assert 0.3 < np.corrcoef(seen, read_table("scores.tsv").dir1)[0, 1] < 0.999
    assert "too good" not in eccf("sdr b.tsv", line).err


@pytest.mark.parametrize("method", [eccf_cli.svs, eccf_cli.cmc_screen])
def test_the_papers_commands_say_when_their_list_is_noise(rng, method):
    x = rng.normal(size=(80, 300))
    with pytest.warns(eccf_cli.EccfWarning, match="response shuffled.*eccf select"):
        method(x, rng.normal(size=80))
    assert not method(x, x[:, 0] + rng.normal(size=80)).attrs["warnings"]


def test_survival_curves_of_noise_say_that_it_is_no_hit(rng):
    table = eccf_cli.screen(
        rng.normal(size=(60, 50)), rng.exponential(size=60), event=np.arange(60) % 2
    )
    assert sum("(no hit)" in axes.get_title("left") for axes in eccf_cli.plot(table).axes) == 6
