"""The moments, the enumeration, the permutations and the limits."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import eccf_cli
from eccf_cli.stats.design import Arrangements
from eccf_cli.stats.multiple import benjamini_hochberg, cauchy_combination
from eccf_cli.stats.nulls.asymptotic import chi_square_mixture_tail
from eccf_cli.stats.nulls.pearson import permutation_moments
from tests import literal
from tests.conftest import study
from tests.engine.test_engines import awkward


@given(st.integers(0, 1000))
def test_moments_equal_those_of_all_5040_permutations(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 7))
    k, w = literal.kernel(x), literal.smoother_weights(literal.smoother(y))
    values = literal.every_statistic(k, w)
    expected = values.mean(), values.var(), stats.skew(values)
    sides = literal.terms(literal.centred(k)), literal.terms(w)
    assert np.ravel(permutation_moments(sides[0][None], sides[1][None], [7])) == pytest.approx(
        expected
    )
    assert literal.moments(k, w) == pytest.approx(expected)
    assert literal.raw_third_moment(*sides, 7) == pytest.approx(np.mean(values**3))


@pytest.mark.parametrize("n", [30, 200, 1000])
@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "distance", "cauchy"])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_moment_p_values_match_the_exact_moments(rng, n, kernel, is_smooth):
    x = awkward(rng, n).T
    signal = stats.rankdata(x[:, 0]) / n * 17 / np.sqrt(n) + rng.normal(size=n)
    y = signal if is_smooth else literal.slices(signal, 3)
    w = literal.smoother_weights(literal.smoother(y)) if is_smooth else literal.group_weights(y)
    table = eccf_cli.screen(x, y, kernel=kernel, null="moments").set_index("feature")
    for j in range(0, x.shape[1], 1 if n < 1000 else 2):
        if (kernel, j, is_smooth) == ("distance", 3, False):
            continue  # beyond floating point, for the formula too: see the next test
        expected = literal.moment_p(literal.kernel(x[:, j], kernel), w)
        assert table.p_value[str(j)] == pytest.approx(expected, rel=0.03, abs=0)


@pytest.mark.parametrize("kernel", ["distance", "linear"])
@pytest.mark.parametrize("outlier", [1e2, 1e3, 1e4, 1e5, 1e6])
def test_an_outlier_between_equal_groups_does_not_erase_the_variance(rng, kernel, outlier):
    y = np.arange(30) % 2
    x = np.append(rng.normal(size=29) + 0.7 * y[:29], outlier)
    found = eccf_cli.screen(x, y, kernel=kernel).p_value[0]
    drawn = eccf_cli.test(x, y, kernel=kernel, permutations=9999).p_value[0]
    assert found == pytest.approx(drawn, rel=0.3, abs=0.002) and found < 0.3


@pytest.mark.parametrize("measure", ["ech", "dcor", "hsic"])
def test_exact_p_value_counts_every_arrangement(rng, measure):
    x, y = rng.normal(size=(2, 7))
    k, w = {
        "ech": (literal.kernel(x), literal.smoother_weights(literal.smoother(y))),
        "dcor": (literal.kernel(x, "distance"), literal.centred(literal.kernel(y, "distance"))),
        "hsic": (literal.hsic_kernel(x), literal.hsic_kernel(y)),
    }[measure]
    values = literal.every_statistic(k, w)
    expected = np.mean(values >= values[0] * (1 - 1e-10))
    assert eccf_cli.screen(x, y, measure=measure).p_value[0] == pytest.approx(expected)
    assert eccf_cli.test(x, y, measure=measure).p_value[0] == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=2, max_size=6))
def test_each_arrangement_within_strata_is_listed_once(samples):
    labels, strata = np.array(samples).T
    orders = [np.array(order) for order in itertools.permutations(range(len(samples)))]
    expected = {tuple(labels[order]) for order in orders if (strata[order] == strata).all()}
    listed = np.vstack(list(Arrangements(labels, strata, None).every(7)))
    assert sorted(map(tuple, labels[listed])) == sorted(expected)


@pytest.mark.parametrize("measure", ["ech", "dcor", "hsic", "mc"])
def test_permutations_and_moments_agree(rng, measure):
    y = rng.normal(size=60)
    x = rng.normal(size=(60, 150)) + 0.2 * y[:, None]
    drawn, fitted = (
        eccf_cli.screen(x, y, measure=measure, null=null).set_index("feature").p_value
        for null in ("permutation", "moments")
    )
    assert np.median(np.abs(np.log(drawn / fitted))) < 0.25


def test_early_stopping_keeps_p_values_uniform(rng):
    table = eccf_cli.screen(rng.normal(size=(30, 4000)), np.arange(30) % 3, permutations=999)
    for level in (0.01, 0.05, 0.25):
        assert (table.p_value <= level).mean() == pytest.approx(level, rel=0.35)
    assert table.p_value.min() >= 1 / 1000


@pytest.mark.parametrize("kernel", ["gaussian", "adaptive"])
@pytest.mark.parametrize(
    ("name", "matrix", "column", "shuffles"),
    [
        ("all_leukemia", "expression.tsv.gz", "sex", 8),
        ("all_leukemia", "expression.tsv.gz", "age", 8),
        ("hsmm", "fpkm.tsv.gz", "Hours", 3),
    ],
)
def test_shuffled_labels_hold_their_level(reference, rng, name, matrix, column, shuffles, kernel):
    data = eccf_cli.read(*study(reference, name, matrix)[::2])
    y = data.samples[column].dropna()
    x = data.features.loc[y.index].to_numpy()
    # A shuffle for each gene has the same share on average, without the swings that one shuffle
    # for thousands of correlated genes gives.
    tables = [
        eccf_cli.screen(rng.permuted(x, axis=0), y.array, kernel=kernel) for _ in range(shuffles)
    ]
    p_values = pd.concat(tables).p_value.dropna()
    for level in (0.05, 0.01, 1e-3, 1e-4):
        expected, found = level * p_values.size, (p_values <= level).sum()
        most = 1.15 if level > 1e-4 else 1.5
        assert (
            0.75 * expected - 3 * np.sqrt(expected)
            < found
            < most * expected + 3 * np.sqrt(expected)
        ), level


@pytest.mark.parametrize("degrees", [1, 3, 40])
@pytest.mark.parametrize("p", [0.999, 0.5, 0.05, 1e-8, 1e-100])
def test_the_mixture_tail_is_exact_for_equal_weights(degrees, p):
    x = 0.3 * stats.chi2.isf(p, 2 * degrees)
    found = chi_square_mixture_tail(x, np.full(2, 0.3), np.full(2, degrees))
    assert found == pytest.approx(p, rel=1e-6, abs=0)


def test_the_mixture_tail_of_two_exponentials():
    found = chi_square_mixture_tail(30.0, np.array([1.0, 0.25]), np.array([2.0, 2.0]))
    assert found == pytest.approx((np.exp(-15) - 0.25 * np.exp(-60)) / 0.75, rel=1e-6)


@given(st.lists(st.floats(1e-20, 1), min_size=1, max_size=30))
def test_q_values(p_values):
    found = benjamini_hochberg(np.array([np.nan, *p_values]))
    assert np.isnan(found[0])
    assert found[1:] == pytest.approx(stats.false_discovery_control(p_values), rel=1e-12, abs=0)


def test_a_p_value_of_one_does_not_erase_a_small_one():
    assert cauchy_combination(np.array([[1e-30], [1.0], [1.0]]))[0] == pytest.approx(
        3e-30, rel=1e-9, abs=0
    )


def test_the_curve_stops_at_one_arrangement_in_all():
    x, y = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 500.0]), np.arange(12) == 11
    assert eccf_cli.screen(x, y, null="moments").p_value[0] == pytest.approx(1 / 12)
