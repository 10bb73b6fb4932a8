"""The test of spread: its check values, its literal form, its level and its intervals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import eccf_cli
from benchmarks.spreads import analyse, nulls
from benchmarks.studies import spread as studies
from eccf_cli.data.tmm import tmm_factors
from eccf_cli.methods.spread import comparisons, replicates
from eccf_cli.stats.regression import Regression
from eccf_cli.stats.spread.contrasts import SpreadContrast
from eccf_cli.stats.spread.counts import CountSpreads
from eccf_cli.stats.spread.errors import ReplicateErrors, SubjectErrors, with_between_variance
from eccf_cli.stats.spread.measurements import Losses, losses_about_fit, within_samples
from eccf_cli.stats.spread.model import SpreadModel
from tests import literal_spread as literal


def two_levels(y):
    blocks = np.zeros(y.size, int)
    return SpreadModel(Regression(np.eye(2)[y], blocks), blocks)


def effective_depths(x):
    return x.sum(axis=1) * tmm_factors(np.arange(x.shape[1]), 1.0 * x.T)[0]


def test_the_check_value_for_counts():
    x, ones = np.array([[0.0, 1, 5]]), np.ones((1, 3))
    spreads = CountSpreads.of(x, 2 * ones, 0 * ones, np.ones((1, 1)), ones > 0)
    for d, weights in (
        spreads.estimates(0.5 * ones),
        literal.row_estimates(x, 2 * ones, 0, 1, 0.5),
    ):
        assert d[0] == pytest.approx([2.52176272, -0.22205812, 0.74369461])
        assert weights[0] == pytest.approx([0.39904694] * 3)


def test_the_check_value_for_measurements():
    x, y = np.array([1.0, 2, 3, 4, 5, 6, 1, 4, 7, 10, 13, 22]), np.repeat([0, 1], 6)
    expected, _, p_value = literal.of_measurements(x, y, softness=1)
    assert (expected[-1], p_value) == pytest.approx((4.31073, 0.0817664), 1e-5)
    model = two_levels(y)
    losses = losses_about_fit(model.regression, x[None], softness=1)[0]
    assert losses.values[0] == pytest.approx(expected / expected.mean(), 1e-3)
    tested = SpreadContrast(model, np.array([-1.0, 1]), is_of_levels=True)
    assert tested.test(losses, SubjectErrors()) == pytest.approx([0.0817664], 1e-3)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.integers(14, 60), st.floats(0, 0.2))
def test_measurements_with_gaps_are_the_literal_test(seed, size, gaps):
    rng = np.random.default_rng(seed)
    study = studies.measurements(rng, sizes=(40, size), wider=2, features=5)
    study["x"][:40][rng.random((40, 5)) < gaps] = np.nan
    table = analyse(study | {"options": {"values": "logs"}})
    for row, x in zip(table.itertuples(), study["x"].T, strict=True):
        known = ~np.isnan(x)
        _, ratio, p = literal.of_measurements(x[known], study["y"][known], (2 / x.size) ** 0.5)
        assert (row.log2_ratio, np.log(row.p_value)) == pytest.approx((ratio, np.log(p)), abs=0.01)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 10**6), st.integers(20, 60), st.floats(0.3, 1))
def test_a_cohort_is_the_literal_test(seed, size, depth):
    rng = np.random.default_rng(seed)
    study = studies.cohort(rng, (40, size), wider=3, fold=2, depth=depth, law="gamma", genes=60)
    x = study["x"][:, study["x"].min(axis=0) >= 15]
    table = analyse(study | {"x": x})
    for row, counts in zip(table.itertuples(), x.T, strict=True):
        ratio, *p_values = literal.of_cohort(counts, effective_depths(x), study["y"])
        assert np.log([row.p_any, row.p_value]) == pytest.approx(np.log(p_values), abs=0.02)
        assert np.isinf(row.log2_ratio) or row.log2_ratio == pytest.approx(ratio, abs=0.02)


@pytest.mark.parametrize(("steps", "tolerance"), [(10_000, 0.015), (3, 0.1)])
def test_binned_cells_are_close_to_the_literal_test(rng, monkeypatch, steps, tolerance):
    """The variances that the features share are fixed here, and tested on their own below."""
    study = studies.cells(rng, wider=20, depth=0.5, genes=150)
    x, donors = study["x"][:, study["x"].mean(axis=0) > 0.7], study["donor"]
    size = x.shape[1]

    def fixed(layout, *_):
        model = SpreadModel(layout.model.regression, layout.spread_model.intercepts, 0.04)
        return model, ReplicateErrors(np.ones(size), np.full(size, 1e9))

    monkeypatch.setattr(comparisons, "_model_and_errors", fixed)
    monkeypatch.setattr(replicates, "_STEPS_PER_DOUBLING", steps)
    table = analyse(study | {"x": x})
    sums = np.eye(12)[donors].T @ x
    depths = x.sum(axis=1) * (effective_depths(sums) / sums.sum(axis=1))[donors]
    expected = [literal.of_cells(each, depths, donors, np.arange(12) // 6, 0.04) for each in x.T]
    scores = -special.ndtri(table.p_any / 2) * np.where(table.direction == "more", 1, -1)
    errors = np.abs(scores - expected)
    assert errors.mean() < tolerance and errors.max() < 5 * tolerance


@pytest.mark.parametrize("truth", [0, 0.02, 0.1])
def test_the_variance_between_replicates_is_recovered(rng, truth):
    values = np.exp(rng.normal(size=(2000, 8)) * np.sqrt(truth + 1 / 200))
    spreads = Losses.of(values, np.full(values.shape, 200.0))
    model = with_between_variance(two_levels(np.arange(8) // 4), spreads)
    assert model.between_variance == pytest.approx(truth, rel=0.15, abs=0.001)


def test_a_samples_deviation_does_not_depend_on_its_size(rng):
    codes = np.repeat([0, 1, 2], [10, 200, 9])
    losses = within_samples(rng.exponential(size=(4000, codes.size)), codes, 10)
    small, large = (losses.values[:, k] / losses.values[:, 1] for k in (0, 1))
    assert small.mean() == pytest.approx(large.mean(), abs=0.025) and not losses.sizes[:, 2].any()


def test_variants_are_the_literal_regression(rng):
    study = studies.variance_qtls(rng, n=1500, variants=30, wider=3, by=1.3, shifts=0)
    table = analyse(study)
    for row, g in zip(table.itertuples(), study["x"].T, strict=True):
        residuals = study["y"] - stats.linregress(g, study["y"]).slope * g
        deviations = np.abs(residuals - np.median(residuals))
        p = literal.skewed_t_test(deviations, np.ones(g.size), g)
        assert special.ndtri(row.p_value / 2) == pytest.approx(special.ndtri(abs(p) / 2), abs=0.25)
    assert table.selected[:2].all() and not table.selected[3:].any()
    assert table.log2_ratio[:2].mean() == pytest.approx(np.log2(1.3), abs=0.1)


@pytest.mark.parametrize(("name", "make"), [pytest.param(*x, id=x[0]) for x in nulls()])
def test_the_level_holds(name, make):
    tables = [analyse(make(np.random.default_rng(seed))) for seed in range(2)]
    p_values = np.concatenate([table.p_value.dropna() for table in tables])
    assert 0.01 < (p_values <= 0.05).mean() <= 0.06
    assert (p_values <= 0.001).sum() <= stats.poisson.isf(0.05, 0.002 * p_values.size)


@pytest.mark.parametrize(
    ("make", "planted", "truth", "found"),
    [
        (studies.cells, 150, np.log2(3) / 2, 95),
        (studies.paired_cells, 150, np.log2(3) / 2, 85),
        (lambda rng, wider: studies.cohort(rng, wider=wider, law="gamma"), 300, np.log2(3) / 2, 95),
        (lambda rng, wider: studies.measurements(rng, wider=wider, by=3), 300, np.log2(3), 200),
    ],
)
def test_power_and_coverage(rng, make, planted, truth, found):
    table = analyse(make(rng, wider=planted)).dropna(subset="p_value")
    is_planted = table.index < planted
    assert table.selected[is_planted].sum() >= found
    assert table.selected[~is_planted].sum() <= 0.07 * table.selected.sum()
    covers = (table.ci_low <= truth * is_planted) & (table.ci_high >= truth * is_planted)
    assert 0.93 <= covers.mean() <= 0.97 and covers[is_planted].mean() > 0.9


def test_a_change_that_the_mean_explains_is_only_in_the_first_list(rng):
    table = analyse(studies.cells(rng, fold=4, bursts=1))
    assert (table.q_any[1200:] <= 0.05).sum() > 150 and table.selected.sum() <= 1


def test_a_level_without_dispersion_gives_an_infinite_ratio(rng):
    study = studies.cohort(rng, genes=200)
    x, y = study["x"], study["y"]
    means = 30 * effective_depths(x) / effective_depths(x).mean()
    x[:, 0] = np.where(y, rng.poisson(means * rng.gamma(2, 0.5, y.size)), means.round())
    first = analyse(study).loc[0]
    assert first.log2_ratio == first.ci_high == np.inf and 1 < first.ci_low < 5 and first.selected
    flipped = analyse(study | {"y": 1 - y}).loc[0]
    assert (flipped.log2_ratio, flipped.ci_high) == pytest.approx((-np.inf, -first.ci_low))


def test_a_number_as_the_response(rng):
    age = rng.uniform(20, 80, 300)
    x = 8 + 0.3 * rng.normal(size=(300, 200)) * 2 ** np.outer(
        age - 50, 0.02 * (np.arange(200) < 100)
    )
    table = analyse({"x": x, "y": age})
    truth = 0.02 * (table.index < 100)
    assert table.selected[:100].mean() > 0.9 and table.selected[100:].sum() < 10
    assert ((table.ci_low < truth) & (truth < table.ci_high)).mean() > 0.92


def test_visits_of_one_subject_count_once(rng):
    """Each subject's spread has a slope of its own, and they have none in common."""
    subject, week = np.divmod(np.arange(20 * 30), 30)
    slopes = rng.normal(0, 0.05, (20, 400))[subject]
    x = 8 + 0.3 * rng.normal(size=slopes.shape) * np.exp(slopes * (week - 15)[:, None])
    table = eccf_cli.spread(x, week, replicates=subject, continuous="response")
    assert (table.p_value <= 0.05).mean() < 0.08


def test_measurements_within_replicates(rng):
    donor = np.repeat(np.arange(8), rng.integers(15, 200, 8))
    y = donor % 2
    scales = rng.lognormal(0, 0.1, (8, 600))[donor] * np.where(
        np.outer(y, np.arange(600) < 60), 2, 1
    )
    x = 8 + rng.normal(size=(8, 600))[donor] + 0.3 * scales * rng.gamma(3, size=scales.shape)
    table = analyse({"x": x, "y": y, "donor": donor})
    assert table.selected[:60].sum() > 50 and (table.p_value[60:] <= 0.05).mean() < 0.07
    assert table.log2_ratio[:60].mean() == pytest.approx(1, abs=0.07)
