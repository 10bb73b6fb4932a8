"""Fold changes, slopes and hazard ratios with the design in the model, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as models
from scipy import sparse, stats
from statsmodels.api import GLM, PHReg, families

import eccf_cli
from benchmarks.studies import repeated
from eccf_cli.stats.regression import Regression
from tests.conftest import genes

COLUMNS = ["estimate", "ci_low", "ci_high"]


def fitted(x, y, **options):
    return eccf_cli.screen(x, y, estimates=True, **options).set_index("feature")


@pytest.fixture
def sheet(rng):
    batch = np.arange(90) % 3
    y = np.where(rng.random(90) < 0.25 + 0.25 * batch, "treated", "control")
    return pd.DataFrame({"y": y, "batch": batch, "age": rng.normal(size=90) + batch})


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("response", ["y", "age"])
def test_logged_values_get_least_squares(rng, sheet, response, has_gaps):
    x = genes(rng.normal(8, 1, (90, 4)) + 2 * sheet.batch.to_numpy()[:, None])
    x = x.mask((rng.random(x.shape) < 0.1) & has_gaps)
    table = fitted(x, sheet[response], covariates=sheet.batch, logged=2, effects=True)
    for name in x:
        data = sheet.assign(x=x[name], age=sheet.age / sheet.age.std())
        fit = models.ols(f"x ~ C(batch) + {response}", data).fit()
        expected = [fit.params.iloc[-1], *fit.conf_int().iloc[-1]]
        assert list(table.loc[name, COLUMNS]) == pytest.approx(expected)
        if response == "y":
            assert table.log2_fc[name] == pytest.approx(expected[0])
            assert table.direction[name] == ("treated" if expected[0] > 0 else "control")


@pytest.mark.parametrize("form", ["counts", "log1p", "sparse file"])
def test_counts_get_a_quasi_poisson_fit(rng, sheet, form):
    x = genes(rng.poisson(0.3 * rng.gamma(2, 0.5, (90, 5)) * (1 + sheet.batch.to_numpy()[:, None])))
    values = sparse.csr_matrix(np.log1p(x)) if form == "sparse file" else x.to_numpy()
    options = {"log1p": {"transform": "log1p"}, "sparse file": {"logged": "e"}}.get(form, {})
    table = eccf_cli.markers(values, sheet.y, covariates=sheet.batch, levels="treated", **options)
    for name, change in zip(table.feature, table.log2_fc, strict=True):
        fit = models.glm(
            "x ~ C(batch) + y", sheet.assign(x=x[f"g{name}"]), family=families.Poisson()
        ).fit()
        assert change == pytest.approx(fit.params.iloc[-1] / np.log(2), abs=1e-6)


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("formula", ["y + C(batch)", "y + age"], ids=["few rows", "all distinct"])
def test_a_fit_on_the_distinct_rows_of_the_design_is_the_fit_on_all(rng, sheet, formula, has_gaps):
    x = rng.poisson(rng.gamma(2, 1, 90)).astype(float)
    design = models.ols(f"x ~ {formula}", sheet.assign(x=x)).exog
    kept = ~((rng.random(90) < 0.1) & has_gaps)
    regression = Regression(design[:, 1:], np.zeros(90, np.int64))
    fit = regression.quasi_poisson(np.where(kept, x, np.nan)[None])

    x, design = x[kept], design[kept]
    expected = GLM(x, design, families.Poisson()).fit()
    influences = np.linalg.solve(design.T * expected.mu @ design, design.T)
    leverages = expected.mu * np.diag(design @ influences)
    covariances = influences * ((x - expected.mu) ** 2 / (1 - leverages)) @ influences.T
    assert fit.coefficients[0] == pytest.approx(expected.params[1:], abs=1e-6)
    assert fit.covariances[0] == pytest.approx(covariances[1:, 1:], abs=1e-6)
    assert fit.df[0] == expected.df_resid


def test_of_several_levels_the_highest_and_the_lowest_are_the_fitted_ones(rng, sheet):
    y = np.where(rng.random(90) < 0.75, sheet.batch, rng.integers(3, size=90))
    x = 9 + 4 * sheet.batch - y + rng.normal(0, 0.3, 90)
    row = fitted(x, y, covariates=sheet.batch, logged=2).iloc[0]
    fit = models.ols("x ~ C(batch) + C(y)", sheet.assign(x=x, y=y)).fit()
    assert (row.direction, row.level, row.reference) == ("0", "0", "2")
    assert row.estimate == pytest.approx(-fit.params.iloc[-1])


def test_pairs_get_the_paired_interval_whatever_their_numbers_of_rows(rng):
    points = np.repeat(np.arange(16), np.where(np.arange(16) % 4 == 1, 40, 3))
    x = 9 + 0.5 * (points % 2) + rng.normal(0, 0.2, points.size)
    x += 6 * (points % 4 > 1)  # the donors with few treated rows are the high ones
    row = fitted(x, points % 2, replicates=points // 2, logged=2, effects=True).iloc[0]
    means = np.bincount(points, x) / np.bincount(points)
    assert [row.ci_low, row.ci_high] == pytest.approx(
        stats.ttest_rel(means[1::2], means[::2]).confidence_interval()
    )
    assert row.direction == "1" and row.mean_in < row.mean_out


@pytest.mark.parametrize("has_strata", [False, True])
def test_hazard_ratios_are_a_cox_models(rng, sheet, has_strata):
    x = genes(rng.normal(size=(90, 4)) * 3 + sheet.age.to_numpy()[:, None]).mask(
        rng.random((90, 4)) < [0, 0, 0.1, 0.2]
    )
    times, events = np.ceil(6 * rng.exponential(np.exp(-0.7 * sheet.age))), rng.random(90) < 0.7
    strata = sheet.batch if has_strata else None
    options = {"covariates": sheet.age, "linear_covariates": True, "strata": strata, "null": "none"}
    table = fitted(x, times, event=events, **options)
    for name in x:
        rows = x[name].notna().to_numpy()
        columns = np.column_stack([x[name] / x[name].std(), sheet.age])[rows]
        fit = PHReg(
            times[rows],
            columns,
            events[rows],
            strata=strata[rows] if has_strata else None,
            ties="efron",
        ).fit()
        assert list(table.loc[name, COLUMNS]) == pytest.approx(
            [fit.params[0], *fit.conf_int()[0]], abs=1e-6
        )


@pytest.mark.parametrize("kind", ["counts", "slopes"])
def test_intervals_cover_the_truth(rng, kind):
    if kind == "counts":
        y = np.arange(120) % 4 == 0
        x = rng.poisson(rng.gamma(3, 1, (120, 2000)) * np.where(y, 4, 1)[:, None])
        table, truth = fitted(x, y, covariates=np.arange(120) % 3), 2.0
    else:
        tables = [
            fitted(s["x"], s["y"], replicates=s["subject"])
            for s in map(repeated.own_slopes, rng.spawn(4))
        ]
        table, truth = pd.concat(tables), 0.0
    assert 0.925 < ((table.ci_low < truth) & (truth < table.ci_high)).mean() < 0.97


@pytest.mark.parametrize("total", [1, 100])
def test_shares_are_not_taken_for_logarithms(rng, total):
    x = total * rng.dirichlet(np.full(8, 20), 30)
    assert eccf_cli.screen(x, np.arange(30) % 2, effects=True).attrs["settings"]["logged"] == "no"
