"""`eccf sdr`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import eccf_cli
from benchmarks import models
from eccf_cli.data.variables import Variable
from eccf_cli.runtime.resources import Resources
from eccf_cli.stats.directions import DirectionSearch
from tests import literal
from tests.conftest import LEUKEMIA, genes, read_table


def beta(fit):
    return fit.loadings.filter(regex=r"^dir\d").to_numpy()


def objective(points, y, kernel):
    if kernel == "distance":
        return np.vdot(literal.kernel(points, kernel), literal.group_weights(literal.slices(y, 10)))
    k = literal.kernel(points, variance=2 * stats.chi2.median(literal.columns(points).shape[1]))
    return np.vdot(k, literal.smoother_weights(literal.smoother(y)))


@pytest.mark.parametrize("kernel", ["distance", "gaussian"])
def test_the_value_and_gradient_equal_the_formula(rng, kernel):
    points, y = rng.normal(size=(2, 30)), rng.normal(size=30)
    value, gradient = DirectionSearch(kernel=kernel).criterion([Variable("y", y)], 2)(points)
    assert value == pytest.approx(objective(points.T, y, kernel), abs=1e-9)
    slope = optimize.approx_fprime(
        points.ravel(), lambda u: objective(u.reshape(2, 30).T, y, kernel)
    )
    assert gradient.ravel() == pytest.approx(slope, abs=1e-6)


def test_bands_add_up_whatever_the_threads(rng):
    points, y = rng.normal(size=(1, 2500)), rng.normal(size=2500)
    one, two = (
        DirectionSearch(resources=Resources(t)).criterion([Variable("y", y)], 1)(points)
        for t in (1, 2)
    )
    assert one[0] == two[0] == pytest.approx(objective(points.T, y, "distance"), abs=1e-8)
    assert np.array_equal(one[1], two[1])
    assert np.vdot(one[1], points) == pytest.approx(one[0], rel=1e-5)  # it is homogeneous


@pytest.mark.parametrize("kernel", ["distance", "gaussian"])
@pytest.mark.parametrize("dim", [1, 2])
def test_loadings_are_whitened_ordered_and_free_of_units(rng, kernel, dim):
    x, y = models.sheng(rng, 1)
    x = x @ rng.normal(size=(6, 6)) + 100
    fit = eccf_cli.sdr(x, y, dim=dim, kernel=kernel)
    scores = fit.transform(x).to_numpy()
    assert fit.converged
    assert beta(fit).T @ np.cov(x.T) @ beta(fit) == pytest.approx(np.eye(dim), abs=1e-8)
    assert scores == pytest.approx((x - x.mean(axis=0)) @ beta(fit))
    assert (beta(fit).max(axis=0) > -beta(fit).min(axis=0)).all()
    own = [objective(column, y, kernel) for column in scores.T]
    assert own == sorted(own, reverse=True)
    x = x * [1e6, 1, 1e-6, 1, 3, 1]
    again = eccf_cli.sdr(x, y, dim=dim, kernel=kernel).transform(x).to_numpy()
    assert np.abs(again) == pytest.approx(np.abs(scores), abs=1e-8)


def test_accuracy_on_the_published_models():
    rng = np.random.default_rng(1)

    def errors(draw, truth, **options):
        fits = (eccf_cli.sdr(*draw(), dim=truth.shape[1], **options) for _ in range(40))
        return [models.subspace_distance(beta(fit), truth) for fit in fits]

    assert np.mean(errors(lambda: models.sheng(rng, 1), np.eye(6, 2))) <= 0.11
    assert np.median(errors(lambda: models.sheng(rng, 3), np.eye(6, 2))) <= 0.145
    index = np.repeat([1.0, 0.0], 5)[:, None]
    assert np.mean(errors(lambda: models.ke_2_7(rng, 200, "B"), index, kernel="gaussian")) <= 0.18


@pytest.mark.parametrize(("model", "dim"), [(1, 2), (2, 1)])
def test_the_dimension_is_found(rng, model, dim):
    assert [eccf_cli.sdr(*models.sheng(rng, model)).dim for _ in range(4)] == [dim] * 4


def test_pen_digits(eccf, reference):
    train, test = (reference / f"data/pendigits/pendigits_{part}.tsv" for part in ("train", "test"))
    options = "-y digit --where digit=0,6,9 --dim 3"
    assert eccf("sdr", train, options, "-o beta.tsv --scores train.tsv").code == 0
    assert eccf("sdr", train, options, "--scores test.tsv --project", test).code == 0
    assert json.loads(Path("beta.tsv.run.json").read_text())["fit"]["criterion"] >= 1.142
    fitted, new = read_table("train.tsv"), read_table("test.tsv").query("digit in (0, 6, 9)")
    classifier = QuadraticDiscriminantAnalysis().fit(fitted.filter(like="dir"), fitted.digit)
    assert classifier.score(new.filter(like="dir"), new.digit) >= 0.98


def test_cross_validation_tells_real_labels_from_shuffled_ones(eccf, write, rng):
    real = eccf("sdr -y lineage --dim 1 --cv 5 -o real.tsv", LEUKEMIA)
    cv = json.loads(Path("real.tsv.run.json").read_text())["cv"]
    assert cv["score"] > 0.95 and cv["baseline"] == pytest.approx(95 / 128)
    assert "top 26" in real.err and "Held-out accuracy" in real.err and "random" not in real.err
    assert "random labels" in eccf("sdr -y lineage --dim 1", LEUKEMIA).err
    data = eccf_cli.read(*LEUKEMIA[::2])
    shuffled = eccf_cli.sdr(data, rng.permutation(np.arange(128) % 2), dim=1, cv=5)
    assert shuffled.cv["score"] == pytest.approx(shuffled.cv["baseline"], abs=0.12)
    assert np.mean(
        (shuffled.scores.dir1 > 0) == (shuffled.scores.response == "1")
    ) != pytest.approx(0.5, abs=0.2)


def test_held_out_r_squared(rng):
    cv = eccf_cli.sdr(*models.sheng(rng, 1), dim=2, cv=3).cv
    assert cv["metric"] == "r2" and cv["score"] > 0.7 and abs(cv["baseline"]) < 0.02


@pytest.mark.parametrize("transform", ["none", "log1p", "logcpm", "clr", "rank"])
def test_projection_matches_by_name_and_repeats_the_transform(eccf, write, rng, transform):
    x = genes(rng.poisson(4, (40, 5))).rename(index=lambda k: f"s{k}").rename_axis("sample")
    options = [
        write("t.tsv", x),
        "-s",
        write("sheet.tsv", y=list("ab") * 20),
        "--transform",
        transform,
    ]
    assert eccf("sdr -y y --dim 2 --scores own.tsv", options).code == 0
    second = write("second.tsv", x.iloc[[7, 3, 20], ::-1].T)
    assert eccf("sdr -y y --dim 2 --scores new.tsv --project", second, options).code == 0
    own, new = (read_table(name).set_index("sample") for name in ("own.tsv", "new.tsv"))
    assert list(own) == ["dir1", "dir2", "y"]
    pd.testing.assert_frame_equal(new, own.loc[["s7", "s3", "s20"]])


def test_awkward_input(eccf, write, rng):
    x = genes(rng.normal(size=(40, 3)))
    x = x.assign(total=x.g0 + x.g1, flat=0, label=list("ab") * 20)
    inputs = [write("t.tsv", x, y=x.g0 + 0.1 * rng.normal(size=40)), "-y", "y"]
    run = eccf("sdr --dim 1", inputs)
    assert list(run.table.feature) == ["g0", "g1", "g2", "total"] and "collinear" in run.err
    assert "eigenvalues" in eccf("sdr", inputs).err
    assert eccf("sdr --dim 3", inputs).refused("--dim", "rank 3")
    assert eccf("sdr -x g0", inputs).refused("--dim")
    assert eccf("sdr --dim two", inputs).refused("--dim", code=2)
    assert eccf("sdr --slices 30", inputs).refused("too few", "--slices")
    assert eccf("sdr --cv 41", inputs).refused("too few", "--cv")
    lacking = write("second.tsv", x.drop(columns="g1"))
    assert eccf("sdr --dim 1 --scores s.tsv --project", lacking, inputs).refused("lacks", "'g1'")
    assert not Path("s.tsv").exists()
    assert eccf("sdr --project", lacking, inputs).refused("--scores", code=2)
