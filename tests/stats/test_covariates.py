"""`--covariates`: the formula, its check values, and its level where the covariates are strong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special
from statsmodels.api import GLM, MNLogit, PHReg, families

import eccf_cli
from benchmarks.confounding import ours
from benchmarks.studies import confounded, harder
from eccf_cli.stats import cox, fits
from tests import literal
from tests.conftest import genes, study

X = np.array([1, 2, 3, 4, 11, 12, 13, 14, 3, 9, 5, 16.0])


@pytest.mark.parametrize(
    ("y", "p"),
    [
        (list("AAAABBBBABAB"), 0.00079684),
        ([0.5, 1.9, 1.1, 3.2, 2.8, 6, 4.4, 7.5, 2.2, 3.9, 0.7, 5.1], 0.0102866),
    ],
)
def test_check_values(y, p):
    for method in (eccf_cli.screen, eccf_cli.test, eccf_cli.kanova)[: 2 + isinstance(y[0], str)]:
        found = method(X, y, covariates=list("uuuvuvvvvuuv"), null="moments")
        assert found.p_value[0] == pytest.approx(p, rel=1e-5)


def test_leukaemia_given_age_and_sex(reference):
    data = eccf_cli.read(*study(reference, "all_leukemia")[::2])
    expected = {"38319_at": 5.23e-25, "1000_at": 0.001008, "1001_at": 0.1616, "1005_at": 0.05664}
    lineage, z = data.samples.BT.astype(str).str[0], data.samples[["age", "sex"]]
    table = eccf_cli.screen(data.features[list(expected)], lineage, covariates=z)
    assert dict(table.set_index("feature").p_value) == pytest.approx(expected, rel=2e-3, abs=0)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([30, 90, 90, 600]),
    st.sampled_from(["groups", "number", "ordered", "survival"]),
    st.sampled_from(["gaussian", "gaussian", "distance", "laplacian", "cauchy", "linear"]),
    st.sampled_from(["dense", "outliers", "zeros", "sparse"]),
)
def test_against_the_literal_formula(seed, n, kind, kernel, values):
    rng = np.random.default_rng(seed)
    age, site = rng.normal(size=n) ** rng.choice([1, 3]), np.arange(n) % 3
    y = rng.normal(size=n) * (1 + site) + np.tanh(age)
    x = (
        (rng.standard_t(1.5, n) if values == "outliers" else rng.normal(size=n))
        + site
        + y * 2 / np.sqrt(n)
    )
    z, options = np.hstack([literal.cubic(age), literal.indicators(site)]), {}
    if kind == "survival":
        y, options = np.exp(y / 3), {"event": rng.random(n) < 0.7}
    elif kind != "number":
        y, options = literal.slices(y, 3), {"order": [0, 1, 2]} if kind == "ordered" else {}
    if values in ("zeros", "sparse"):
        x = left = np.maximum(x - np.quantile(x, 0.6), 0)
    else:
        left = literal.residual(x, z)
    k = literal.outer(left) if kernel == "linear" else literal.kernel(left, kernel)
    score, p = literal.given_covariates(k, y, z, kind, options.get("event"))
    x = sparse.csr_matrix(x[:, None]) if values == "sparse" else x
    covariates = pd.DataFrame({"age": age, "site": site})
    row = eccf_cli.screen(
        x, y, covariates=covariates, kernel=kernel, null="moments", **options
    ).iloc[0]
    assert row.score == pytest.approx(score, rel=1e-4, abs=1e-8)
    assert np.log(row.p_value) == pytest.approx(np.log(p), rel=0.01, abs=0.02)


@pytest.mark.parametrize("measure", ["ech", "dcor", "hsic"])
def test_one_feature_twice_over_is_that_feature(rng, measure):
    """The joint engine holds the whole matrix, so it checks the low-rank one."""
    found = confounded.spread_on_both_sides(rng, 0.5, n=60)
    options = {"covariates": found["covariates"]["site"], "measure": measure, "null": "moments"}
    one, two = (
        eccf_cli.test(found["x"][:, [0] * k], found["y"], **options).iloc[0] for k in (1, 2)
    )
    assert one.p_value == pytest.approx(two.p_value, rel=0.3 if measure == "hsic" else 0.02)


@pytest.mark.parametrize("levels", [3, 80])
def test_the_fits_without_their_penalties_are_statsmodels(rng, monkeypatch, levels):
    monkeypatch.setattr(fits, "RESPONSE_PENALTY", 0.0)
    monkeypatch.setattr(cox, "RESPONSE_PENALTY", 0.0)
    monkeypatch.setattr(fits, "VARIANCE_PENALTY", 0.0)
    z = np.column_stack([np.ones(1500), rng.normal(size=(1500, 3))])
    y = (z @ rng.normal(0, 0.3, (4, levels)) + rng.gumbel(size=(1500, levels))).argmax(axis=1)
    chances = fits.multinomial_probabilities(z.T[None], literal.indicators(y).T[None])[0].T
    assert chances == pytest.approx(MNLogit(y, z).fit(disp=False).predict(), abs=1e-5)
    values = rng.exponential(np.exp(z[:, 1]))
    expected = GLM(values / values.mean(), z, families.Poisson()).fit().predict()
    assert fits.log_linear_means(z.T[None], values[None] / values.mean())[0] == pytest.approx(
        expected
    )
    times, events, strata = np.ceil(5 * values), rng.random(1500) < 0.7, np.arange(1500) % 2
    expected = np.exp(z[:, 1:] @ PHReg(times, z[:, 1:], events, strata=strata).fit().params)
    rows = [np.flatnonzero(strata == k) for k in (0, 1)]
    assert cox.relative_hazards(z[:, 1:], times, events, rows) == pytest.approx(expected, rel=1e-5)


def p_values(make, seeds, effect=0.0, **options):
    found = np.concatenate(
        [ours(make(np.random.default_rng(k), effect), **options) for k in range(seeds)]
    )
    return found[np.isfinite(found)]


@pytest.mark.parametrize("make", confounded.STUDIES + harder.STUDIES)
def test_the_level_holds(make):
    null = p_values(make, 2 if "rare" in make.__name__ else 5)
    assert 0.008 < np.mean(null <= 0.05) < 0.068 and np.mean(null <= 0.005) < 0.011
    assert np.mean(p_values(make, 1, 0.3 if "rare" in make.__name__ else 0.8) <= 0.05) > 0.2


@pytest.mark.parametrize(
    "options", [{"permutations": 199}, {"kernel": "adaptive"}, {"measure": "dcor"}]
)
@pytest.mark.parametrize("make", [confounded.two_factors, confounded.skewed_covariate])
def test_the_level_holds_under_other_options(make, options):
    assert 0.03 < np.mean(p_values(make, 4, **options) <= 0.05) < 0.068


@pytest.mark.parametrize("method", ["test", "kanova", "sets", "markers", "strata"])
def test_the_other_routes_hold_it_too(method):
    found = []
    for seed in range(3 if method in ("sets", "markers", "strata") else 150):
        each = confounded.two_factors(np.random.default_rng(seed), n=120)
        x, y, z = genes(each["x"]), each["y"], pd.DataFrame(each["covariates"])
        if method in ("test", "kanova"):
            table = getattr(eccf_cli, method)(x.iloc[:, :3], y, covariates=z, permutations=99)[:1]
        elif method == "markers":
            table = eccf_cli.markers(x, y, covariates=z)
        else:
            sets = {f"s{k}": [f"g{k}", f"g{k + 100}"] for k in range(60)}
            options = {"sets": sets} if method == "sets" else {"strata": z.sex, "permutations": 99}
            table = eccf_cli.screen(x, y, covariates=z, **options)
        found += list(table.p_value)
    assert np.mean(np.array(found) <= 0.05) < 0.05 + 2.5 * np.sqrt(0.05 / min(len(found), 500))


def test_the_pattern_is_what_the_covariates_leave(rng):
    batch = np.arange(600) % 2
    y = 1 * (rng.random(600) < 0.2 + 0.6 * batch)
    x = 4 * batch + rng.normal(size=600) * (1 + 1.5 * y)
    assert eccf_cli.screen(x, y, explain=True).pattern[0] == "shift"
    assert eccf_cli.screen(x, y, explain=True, covariates=batch).pattern[0] == "spread"


def test_gaps_that_follow_a_batch_name_it_and_the_advice_is_safe(eccf, write, rng):
    batch = np.arange(200) % 2
    y = 1 * (rng.random(200) < special.expit(3 * batch - 1.5))
    x = genes(rng.normal(size=(200, 300))).mask(
        rng.random((200, 300)) < 0.05 + 0.4 * batch[:, None]
    )
    write("m.tsv", x.add_prefix("s", axis=0).T)
    write("s.tsv", y=y, run=batch, age=rng.normal(size=200), group=y)
    command = "screen m.tsv -s s.tsv -y y"
    assert "follow run, which goes with the response. Pass --covariates run." in eccf(command).err
    assert "Warning" not in eccf(command, "--covariates run").err
    assert eccf(command, "--covariates run --missing include").table.q_value.min() > 0.05
    assert eccf(command, "--missing include").table.q_value.min() < 0.001


@pytest.mark.parametrize("n", [60, 150])
def test_a_genotype_in_a_small_study_has_the_p_value_that_it_has_alone(rng, n):
    calls, y = rng.binomial(2, 0.3, (n, 300)), rng.normal(size=n)
    calls = pd.DataFrame(calls).add_prefix("v")
    options = {"covariates": rng.normal(size=(n, 2)), "categorical": "*"}
    together = eccf_cli.screen(calls, y, **options).set_index("feature").p_value
    for name in ("v0", "v1", "v299"):
        alone = eccf_cli.screen(calls[[name]], y, **options).p_value[0]
        assert together[name] == pytest.approx(alone)
    assert np.mean(together <= 0.05) < 0.09
