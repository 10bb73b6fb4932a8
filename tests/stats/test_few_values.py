"""Features that differ from their commonest value in only a few samples."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import eccf_cli
from tests import literal
from tests.conftest import study


def p_of(x, y, **options):
    return eccf_cli.screen(np.asarray(x, float)[:, None], np.asarray(y), **options).p_value[0]


def test_check_values():
    assert p_of([0] * 8 + [3, 5], list("AAAAABBBBB")) == pytest.approx(4 / 9)
    assert p_of([0] * 27 + [1, 2, 7], list("a" * 20 + "b" * 6 + "cccc")) == pytest.approx(
        0.000985221675
    )


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from(["gaussian", "distance"]),
)
def test_up_to_three_samples_are_counted_exactly(seed, seen, is_smooth, kernel):
    rng = np.random.default_rng(seed)
    y = rng.exponential(size=26) if is_smooth else rng.permutation([0] * 15 + [1] * 7 + [2] * 4)
    x = np.zeros(26)
    x[np.argsort(-y)[rng.choice(8, seen, replace=False)]] = rng.integers(1, 4, seen)
    w = literal.smoother_weights(literal.smoother(y)) if is_smooth else literal.group_weights(y)
    exact = literal.exact_p(literal.kernel(x, kernel), w, x)
    is_counted = not is_smooth or p_of(x, y, kernel=kernel, null="moments") < 0.1
    found = p_of(x, y, kernel=kernel)
    assert found == pytest.approx(exact, rel=1e-6) if is_counted else found >= 0.1


@pytest.mark.parametrize("seen", [5, 9, 16, 40])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_more_samples_stay_close_to_the_permutation_p_value(rng, seen, is_smooth):
    y = rng.exponential(size=200) if is_smooth else 1.0 * (np.arange(200) < 20)
    values = np.append(rng.lognormal(size=seen), np.zeros(200 - seen))
    x = sparse.csr_matrix(rng.permuted(np.tile(values, (20_000, 1)), axis=1)).T
    ranked = eccf_cli.screen(x, y, null="none").feature.astype(int)
    table = eccf_cli.screen(x[:, ranked[[39, 199, 599]]], y).sort_values("feature")
    assert (np.array([0.002, 0.01, 0.03]) / table.p_value).between(0.3, 1.6).all()


def test_a_rare_allele_gets_fishers_tail():
    carries, is_case = np.arange(2000) < 12, np.arange(2000) % 49 == 0
    is_case[:6] = True
    fisher = stats.hypergeom.sf(5, 2000, is_case.sum(), 12)
    assert p_of(carries, is_case) == pytest.approx(fisher)
    assert p_of(carries, is_case, null="moments") < fisher / 10


def test_with_covariates_a_rare_feature_gets_the_tail_of_its_arrangements(rng):
    """Both carriers are among the ten cases, which 45 placements of the two are."""
    x, y = np.arange(300) < 2, np.arange(300) < 10
    chance = 45 / (300 * 299 / 2)
    found = [p_of(x, y, covariates=rng.normal(size=300)) for _ in range(12)]
    assert 0.3 * chance < np.median(found) <= 1.01 * chance and min(found) >= chance / 45.01


def test_the_record_counts_the_ways_and_rare_features_can_be_set_aside(eccf, write, rng):
    y = np.arange(60) % 2
    path = write("t.tsv", y=y, rare=4 * (np.arange(60) < 2), common=rng.normal(size=60) + y)
    assert eccf("screen -y y -o out.tsv", path).code == 0
    ways = json.loads(Path("out.tsv.run.json").read_text())["settings"]["p_values"]
    assert ways == {"counted": 1, "curve": 1}
    for least in (3, 0.05):
        table = eccf(f"screen -y y --min-detected {least}", path).table
        assert list(table.status) == ["ok", "filtered"] and table.q_value[0] == table.p_value[0]


def test_moving_pictures_has_the_hits_of_permutation(eccf, reference):
    table = eccf("screen -y body-site", study(reference, "moving_pictures", "counts.tsv")).table
    assert 84 <= (table.q_value <= 0.05).sum() <= 92
