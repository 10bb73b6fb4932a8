"""Small formulas against values from other libraries, or from their definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import eccf_cli
from eccf_cli.data.variables import Variable
from eccf_cli.stats import moderation, multiple
from eccf_cli.stats.anova import Term
from eccf_cli.stats.effect_sizes import GroupSums, describe_groups
from eccf_cli.stats.regression import Regression


def test_slopes_within_subjects_have_one_degree_of_freedom_less_than_the_subjects(rng):
    subject = np.arange(8).repeat(6)
    sheet = pd.DataFrame({"subject": [f"p{k}" for k in subject], "dose": rng.normal(size=48)})
    slopes = rng.normal(0.5, 1, (8, 5))[subject]
    x = pd.DataFrame(5 + slopes * sheet[["dose"]].to_numpy() + rng.normal(size=(48, 5)))
    table = eccf_cli.diff(x, sheet.dose, replicates=sheet.subject, logged=2)
    for row in table.itertuples():
        fit = smf.ols("x ~ dose + subject", sheet.assign(x=x[int(row.feature)])).fit()
        assert row.log2_fc == pytest.approx(fit.params["dose"])
    fit = Regression(sheet[["dose"]].to_numpy(), subject).ordinary(x.to_numpy().T, subject)
    assert list(fit.df) == [7] * 5
    for column, error in zip(x, fit.contrast(np.ones(1))[1], strict=True):
        # Leaving out one subject at a time gives a variance of the same size.
        others = (sheet.assign(x=x[column])[subject != k] for k in range(8))
        each = [smf.ols("x ~ dose + subject", part).fit().params["dose"] for part in others]
        assert 0.75 < error / np.sqrt(7 * np.var(each)) < 1.1


@pytest.mark.parametrize("prior_df", [3, 10])
def test_the_prior_of_simulated_variances_is_recovered(rng, prior_df):
    true = 2.0 * prior_df / rng.chisquare(prior_df, 100_000)
    observed = true * rng.chisquare(4, true.size) / 4
    prior = moderation.fit_prior(observed, np.full(true.size, 4.0), np.ones((true.size, 1)))
    assert prior.df == pytest.approx(prior_df, rel=0.07)
    assert prior.variances[0] == pytest.approx(2.0, rel=0.02)


def test_shared_variances_give_smyths_moderated_t(rng):
    """Under 50 features the prior has no trend, so Smyth's (2004) formulas apply as they stand."""
    is_case = np.arange(8) < 4
    x = rng.normal(size=(8, 45)) * np.sqrt(4 / rng.chisquare(4, 45)) + is_case[:, None]
    names = pd.Series(np.arange(8).astype(str), name="mouse").radd("m")
    table = eccf_cli.screen(x, is_case, replicates=names, kernel="linear", share_variance=True)

    variances = (x[is_case].var(axis=0, ddof=1) + x[~is_case].var(axis=0, ddof=1)) / 2
    logs = np.log(variances) - special.digamma(3) + np.log(3)
    excess = logs.var(ddof=1) - special.polygamma(1, 3)
    half = optimize.brentq(lambda h: special.polygamma(1, h) - excess, 0.1, 25)
    prior = np.exp(logs.mean() + special.digamma(half) - np.log(half))
    posterior = (half * prior + 3 * variances) / (half + 3)
    t = (x[is_case].mean(axis=0) - x[~is_case].mean(axis=0)) / np.sqrt(posterior / 2)
    expected = 2 * stats.t.sf(np.abs(t), 6 + 2 * half)
    assert np.allclose(table.p_value, np.minimum(expected, 1)[table.feature.astype(int)], 1e-6)


def test_the_cauchy_combination_is_its_formula(rng):
    p_values = rng.uniform(0, 0.9, (2, 50))
    statistic = np.array([0.75, 0.25]) @ np.tan(np.pi * (0.5 - p_values))
    assert np.allclose(multiple.cauchy_combination(p_values, (3, 1)), stats.cauchy.sf(statistic))


def test_the_inflation_factor_is_the_ratio_of_median_chi_squares(rng):
    statistics = 1.3 * rng.chisquare(1, 1001)
    expected = np.median(statistics) / stats.chi2.median(1)
    assert multiple.inflation_factor(stats.chi2.sf(statistics, 1)) == pytest.approx(expected)


def test_the_t_of_two_groups_sums_is_welchs(rng):
    samples = rng.normal(size=7), rng.normal(1, 3, size=12)
    sums = [GroupSums(*np.array([[x.size] * 3 + [x.sum(), x @ x]]).T) for x in samples]
    effects = describe_groups(*sums, origin=np.zeros(1))
    assert effects["t"] == pytest.approx(stats.ttest_ind(*samples, equal_var=False).statistic)


def test_a_product_of_numbers_is_taken_about_their_means(rng):
    a, b = rng.normal(5, 1, (2, 20))
    term = Term((Variable("a", a), Variable("b", b)))
    assert np.allclose(term.as_variable().values, (a - a.mean()) * (b - b.mean()))
