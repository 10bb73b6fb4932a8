"""`eccf test`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eccf_cli
from benchmarks import models
from tests import literal
from tests.conftest import SIMULATED
from tests.methods.test_screen import CHECK


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            "-y g",
            {"statistic": 0.3681805351, "p_value": 2 / 70, "null": "exact", "permutations": 70},
        ),
        ("-y y", {"statistic": 0.1456589319, "score": 0.3591734744, "permutations": 999}),
        ("-y y --weight density", {"statistic": 0.001263084939}),
        ("-y y --unbiased", {"statistic": 0.0009324775671}),
        ("-y y --null moments", {"p_value": 0.01705048878, "null": "moments"}),
    ],
)
def test_check_values(eccf, write, options, expected):
    table = eccf("test -x x", write("t.tsv", **CHECK), options).table
    assert " ".join(table) == "measure statistic score n p_value null permutations"
    assert dict(table.loc[0, list(expected)]) == pytest.approx(expected)


def test_the_check_value_of_cmc():
    x, z = literal.standardised(CHECK["x"]), literal.standardised(CHECK["z"])
    expected = literal.cmc(literal.residual(x, z), CHECK["y"], z)
    found = eccf_cli.test(CHECK["x"], CHECK["y"], measure="cmc", given=CHECK["z"]).score[0]
    assert (found, expected) == pytest.approx((0.4928069659, 0.4928069659))


@pytest.mark.parametrize("kernel", literal.KERNELS)
def test_many_features_against_many_responses(rng, kernel):
    x, y = 3 * rng.normal(size=(150, 4)), rng.normal(size=(150, 2))
    k, w = literal.kernel(x, kernel), literal.smoother_weights(literal.smoother(y))
    row = eccf_cli.test(x, y, kernel=kernel, null="moments").iloc[0]
    expected = np.vdot(k, w), literal.rho(k, w), literal.moment_p(k, w)
    assert (row.statistic, row.score, row.p_value) == pytest.approx(expected, rel=1e-7)


def test_a_list_of_measures(rng):
    x, y = rng.normal(size=(40, 3)), rng.normal(size=40)
    table = eccf_cli.test(x, y, measure="ech,dcor,hsic,mc", kernel="gaussian").set_index("measure")
    scaled = literal.standardised(x)
    expected = {
        "dcor": literal.dcor(x, y),
        "hsic": literal.hsic(scaled, y),
        "mc": literal.mc(scaled, y),
    }
    assert dict(table.score[1:]) == pytest.approx(expected)


def test_the_unbiased_estimator_is_the_average_over_five_indices(rng):
    x, y = rng.normal(size=(8, 2)), rng.normal(size=(8, 2))
    expected = literal.unbiased(literal.kernel(x), literal.smoother(y))
    assert eccf_cli.test(x, y, unbiased=True).statistic[0] == pytest.approx(expected)


def test_the_symmetric_index_adds_both_directions(rng):
    x, y = rng.normal(size=(2, 7))
    forward, backward = eccf_cli.test(x, y), eccf_cli.test(y, x)
    both, swapped = (eccf_cli.test(*pair, symmetric=True) for pair in ((x, y), (y, x)))
    assert both.statistic[0] == pytest.approx(forward.statistic[0] + backward.statistic[0])
    assert both.p_value[0] == swapped.p_value[0]


@pytest.mark.parametrize("n", [300, 2000])
def test_the_chi_square_mixture(rng, n):
    y = np.arange(n) % 3
    x = rng.normal(size=n) + y * 2 / np.sqrt(n)
    k = literal.centred(literal.kernel(x))
    draws = rng.chisquare(2, (200_000, 12)) @ np.linalg.eigvalsh(k / n)[-12:]
    expected = np.mean(draws >= n * np.vdot(k, literal.group_weights(y)))
    assert eccf_cli.test(x, y, null="asymptotic").p_value[0] == pytest.approx(expected, rel=0.1)


def test_the_normal_limit(rng):
    x, y = rng.normal(size=(2, 60))
    row = eccf_cli.test(x, y, unbiased=True, null="asymptotic").iloc[0]
    density, h = literal.smoother(y).mean(axis=1), 1.06 * y.std(ddof=1) * 60**-0.2
    s2 = np.mean(literal.centred(literal.kernel(x)) ** 2) * np.mean(density**3) / np.sqrt(8 * np.pi)
    assert row.p_value == pytest.approx(stats.norm.sf(60 * np.sqrt(h / (2 * s2)) * row.statistic))


def test_the_bound(eccf, write):
    row = eccf("test -x x -y g --null bound", write("t.tsv", **CHECK)).table.iloc[0]
    assert row.p_value == pytest.approx(stats.chi2.sf(59.13171223, 1), rel=1e-6, abs=0)
    weak = eccf("test -x z -y g --null bound t.tsv")
    assert weak.table.p_value[0] == 1 and "0.215" in weak.err


@pytest.mark.parametrize("n", [60, 600])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_given_levels(rng, n, is_smooth):
    x, z = rng.normal(size=(n, 2)), rng.choice(list("ab"), n, p=[0.3, 0.7])
    y = rng.normal(size=n) if is_smooth else rng.choice(list("pqr"), n)
    k, g = literal.kernel(x), literal.smoother(y) if is_smooth else literal.equality(y)
    blocks = [np.ix_(z == level, z == level) for level in "ab"]
    expected = sum(len(k[b]) / n * np.vdot(k[b], literal.smoother_weights(g[b])) for b in blocks)
    assert eccf_cli.test(x, y, given=z, permutations=9).statistic[0] == pytest.approx(expected)


def test_given_continuous_and_mixed_columns(rng):
    x, y, z = rng.normal(size=(3, 50))
    site, k = rng.choice(list("ab"), 50), literal.kernel(x)
    mixed = pd.DataFrame({"z": z, "site": site})
    for given, g in (
        (z, literal.smoother(z)),
        (mixed, literal.smoother(z) * literal.equality(site)),
    ):
        w = literal.smoother_weights(g * literal.smoother(y)) - literal.smoother_weights(g)
        assert eccf_cli.test(x, y, given=given).statistic[0] == pytest.approx(np.vdot(k, w))


def rejections(p_values, level=0.05):
    return np.mean(np.array(p_values) <= level)


def test_given_holds_its_level_when_z_drives_both_sides(rng):
    plain, conditional = [], []
    for _ in range(150):
        z, first, second = rng.normal(size=(3, 100))
        x, y = np.sin(2 * z) + 0.3 * first, z**2 + 0.3 * second
        plain.append(eccf_cli.test(x, y, null="moments").p_value[0])
        conditional.append(eccf_cli.test(x, y, given=z, permutations=39).p_value[0])
    assert rejections(plain) > 0.3
    assert rejections(conditional) < 0.11


def test_given_has_the_published_power(rng):
    draws = (models.ke_2_9(rng, 100, "B") for _ in range(200))
    p_values = [eccf_cli.test(x, y, given=z, permutations=59).p_value[0] for x, y, z in draws]
    assert rejections(p_values) == pytest.approx(0.24, abs=0.09)


def test_one_feature_of_many_samples_needs_no_pairs(rng):
    y = np.arange(60_000) % 2
    x = rng.normal(size=y.size) * (1 + 0.1 * y)
    assert eccf_cli.test(x, y, permutations=19).p_value[0] == 1 / 20


def test_missing_values_drop_a_feature_or_are_filled(eccf, write, rng):
    a, b, y = rng.normal(size=(3, 20))
    path = write("t.tsv", a=a, b=np.append(b[1:], np.nan), y=y)
    dropped = eccf("test -y y", path)
    assert "Dropped 1 feature" in dropped.err
    assert dropped.out == eccf("test -y y -x a", path).out
    filled = write("filled.tsv", a=a, b=np.append(b[1:], np.median(b[1:])), y=y)
    assert eccf("test -y y --impute median", path).out == eccf("test -y y", filled).out
    assert eccf("test -y y -x b", path).refused("--impute median")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("-y outcome --null asymptotic", "permutation"),
        ("-y outcome --null bound", "permutation"),
        ("-y group --null asymptotic --measure dcor", "permutation"),
        ("-y group --null moments --strata treatment", "permutation"),
        ("-y outcome --given group --null moments", "permutations"),
        ("-y outcome --given group --measure dcor", "ech or cmc"),
        ("-y outcome --symmetric --covariates group", "permutations"),
        ("-y outcome --unbiased --measure hsic", "ech"),
        ("-y outcome --measure cmc", "--given"),
        ("-y outcome --measure mc --covariates group", "cmc-screen"),
        ("-y outcome --measure pearson", "dcor"),
    ],
)
def test_combinations_without_theory_say_what_works(eccf, options, remedy):
    assert eccf("test -x shift", SIMULATED, options).refused(remedy, code=2)
