"""Saved models: they score as the fit did, and those of every release still open."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score, roc_auc_score

import eccf_cli
from eccf_cli.stats import validation
from tests.conftest import SAMPLE_DATA, SIMULATED, genes, read_table

RELEASED = Path(__file__).parents[1] / "released"
TIMES = [SAMPLE_DATA / "survival.tsv.gz", "-s", SAMPLE_DATA / "survival_patients.tsv"]


@pytest.fixture
def study(write, rng, tmp_path):
    """Training counts and new ones, with one sheet for both."""
    z = rng.normal(size=(260, 40))
    signal = z[:, 0] + 0.7 * z[:, 1] ** 2 + z[:, 0] * z[:, 2]
    counts = genes(rng.poisson(np.exp(3 + 0.8 * z) * (np.arange(40) % 9 < 8) + 0.5)).add_prefix(
        "s", axis=0
    )
    write("train.tsv", counts[:180].T.rename_axis("gene"))
    write("new.tsv", counts[180:].T[::-1].rename_axis("gene"))
    time, end = rng.exponential(np.exp(-signal)), rng.exponential(2, 260)
    noisy = signal + rng.normal(0, 0.5, 260)
    write(
        "s.tsv",
        y=noisy,
        two=np.where(noisy > 0.5, "case", "control"),
        three=np.array([*"abc"])[np.digitize(noisy, [0, 1.2])],
        time=np.minimum(time, end),
        dead=np.where(time < end, "yes", "no"),
        age=rng.uniform(20, 80, 260),
        site=rng.choice([*"uvw"], 260),
    )


@pytest.mark.parametrize(
    ("command", "metric", "added"),
    [
        ("select -y y --transform log1p --covariates age,site", "R²", ["predicted"]),
        ("select -y two --transform tmm", "AUC", ["predicted", "probability"]),
        ("select -y three --transform rank", "accuracy", ["predicted", "probability"]),
        ("select -y three --order a,b,c --transform logcpm", "R²", ["predicted"]),
        ("select -y time --event dead --transform clr --given g8", "concordance", []),
        ("sdr -y y -x g0,g1,g2,g3 --dim 2 --transform log1p", "R²", ["predicted"]),
        ("sdr -y two -x g0,g1,g2,g3 --dim 1 --impute median", "AUC", ["predicted", "probability"]),
    ],
)
def test_a_saved_model_scores_as_project_does(eccf, study, command, metric, added):
    fit = eccf(command, "train.tsv -s s.tsv --project new.tsv --scores p.tsv --save-model m.json")
    Path("train.tsv").unlink()
    run = eccf("predict m.json new.tsv -s s.tsv --report r.html")
    projected = read_table("p.tsv")
    pd.testing.assert_frame_equal(run.table[list(projected)], projected, rtol=1e-9)
    assert [name for name in run.table if name not in projected] == added
    (said,) = (line for line in run.err.splitlines() if f"the {metric} is" in line)
    assert said in fit.err and "In 80 new samples" in said and "Warning" not in run.err
    saved = json.loads(Path("m.json").read_text())["predictor"]
    assert len(saved["terms"]) == len(saved["coefficients"])


def test_the_training_samples_get_the_scores_of_the_fit(eccf, study):
    fit = "select train.tsv -s s.tsv -y y --transform clr --given g8"
    assert eccf(fit, "--scores own.tsv --save-model m.json").code == 0
    again = eccf("predict m.json train.tsv")
    assert again.table.score.tolist() == pytest.approx(read_table("own.tsv").score)
    assert (
        list(again.table) == ["sample", "score", "predicted"] and "give a sheet with y" in again.err
    )


def test_project_no_validation(eccf, case):
    fit = "select train.tsv -s s.tsv -y y --transform logcpm --save-model m.json"
    run = eccf(fit, "--project new_full.tsv --scores out.tsv")
    assert "the AUC is 1.00 (95% interval 0.80 to 1.00)" in run.err and "chance of case" in run.err
    assert eccf("predict m.json new_panel.tsv").warned("another scale")


def test_what_does_not_fit_the_model(eccf, study, write):
    assert eccf("select train.tsv -s s.tsv -y two --covariates age --save-model m.json").code == 0
    new = pd.read_csv("new.tsv", sep="\t", index_col=0)
    command = "predict m.json -s s.tsv"
    assert eccf(command, write("few.tsv", new.drop("g0"))).refused("lacks 1", "'g0'")
    assert eccf(command, write("big.tsv", 1e4 * (1 + new))).warned("another scale")
    assert eccf("predict m.json new.tsv").refused("need their covariates")
    assert eccf(command, "new.tsv -y three").warned("left out of its check")
    assert eccf(command, "new.tsv -y nothing").refused("nothing")
    assert eccf("predict new.tsv m.json").refused("not a whole model")
    assert eccf("predict m.json new.tsv -o m.json").code != 0
    saved = json.loads(Path("m.json").read_text())
    for change, words in (
        ({"eccf_model_format": 2}, "Upgrade"),
        ({"ranges": []}, "damaged"),
        ({"predictor": saved["predictor"] | {"coefficients": [[1.0, 2.0]]}}, "damaged"),
        ({"outcome": {}}, "damaged"),
    ):
        path = write("changed.json", json.dumps(saved | change))
        assert eccf("predict", path, "new.tsv -s s.tsv").refused(words)


def test_in_python(rng, tmp_path):
    x, age = genes(rng.normal(size=(200, 20))), pd.Series(rng.normal(size=200), name="age")
    y = (x.g0 + age + rng.normal(size=200)).to_numpy()
    path = tmp_path / "m.json"
    eccf_cli.select(x[:120], y[:120], covariates=age[:120], save_model=path)
    table = eccf_cli.predict(path, x[120:], y[120:], covariates=age[120:])
    assert table.attrs["validation"]["score"] == pytest.approx(r2_score(y[120:], table.score))
    fit = eccf_cli.sdr(x.iloc[:120, :4], y[:120] > 0, dim=1, save_model=path)
    table = eccf_cli.predict(path, x[120:], y[120:] > 0)
    assert table.dir1.tolist() == pytest.approx(fit.transform(x[120:]).dir1)
    assert table.attrs["validation"]["score"] > 0.6 and eccf_cli.plot(table).axes


@pytest.mark.parametrize(("name", "files"), [("select", TIMES), ("sdr", SIMULATED)])
def test_a_stored_model_gives_its_stored_scores(eccf, name, files):
    table = eccf("predict", RELEASED / f"model1-{name}.json", files).table
    pd.testing.assert_frame_equal(table[:20], read_table(RELEASED / f"model1-{name}.tsv"))


def test_the_metrics_and_their_intervals(rng):
    def draw(n):
        risk = rng.normal(size=n)
        time, end = rng.exponential(np.exp(-risk)), rng.exponential(2, n)
        y = risk + rng.normal(size=n)
        return {
            "auc": validation.auc(risk, y > 0.5),
            "r2": validation.r_squared(risk, y),
            "accuracy": validation.accuracy((risk > 0) == (y > 0)),
            "concordance": validation.concordance(risk, np.minimum(time, end), time < end),
        }

    truth = draw(12_000)
    draws = [draw(80) for _ in range(400)]
    for name, true in truth.items():
        assert (
            0.91 < np.mean([x[name].ci_low < true.score < x[name].ci_high for x in draws]) < 0.985
        )
    scores, cases = rng.integers(5, size=50) * 1.0, rng.random(50) < 0.4
    assert validation.auc(scores, cases).score == pytest.approx(roc_auc_score(cases, scores))
    times = rng.integers(8, size=50) * 1.0
    expected = eccf_cli.screen(
        scores[:, None], times, event=cases, effects=True, continuous=["response", "0"]
    )
    assert validation.concordance(scores, times, cases).score == pytest.approx(
        expected.concordance[0]
    )
