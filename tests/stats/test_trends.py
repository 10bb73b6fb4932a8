"""The test of trends: its check values, its literal form, its level and its power."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special

import eccf_cli
from benchmarks.studies import positions as studies
from eccf_cli.stats.trends.statistic import Pyramid, TrendTest, log_pearson_tail
from tests import literal_trends as literal

pytestmark = pytest.mark.filterwarnings("error::eccf_cli.EccfWarning")


def trends(x, places, **options):
    """The table, in the order of the features."""
    table = eccf_cli.trends(x, pd.DataFrame(places), **options)
    return table.set_index(table.feature.astype(int)).sort_index()


def holds_level(p_values):
    p_values = p_values.dropna()
    assert 0.035 <= (p_values <= 0.05).mean() <= 0.065, (p_values <= 0.05).mean()
    assert (p_values <= 0.001).mean() <= 0.002, (p_values <= 0.001).mean()
    return True


def test_the_worked_example():
    counts = sparse.csr_matrix([[0.0, 1, 0, 2, 1, 0, 3, 7, 4, 2, 9, 3]])
    pyramid = Pyramid.of(np.arange(12.0)[:, None], np.zeros(12, int))
    results = TrendTest(pyramid, np.tile([1, 2, 1], 4) * 0.75, are_counts=True)(counts)
    assert pyramid.widths[0] == 5.5
    first = [x[0, 0] for x in (results.statistics, results.variances, results.third_cumulants)]
    assert first == pytest.approx([68.2314, 491.2616, 14459.52], rel=1e-6)
    assert np.exp(results.log_p_by_grid[0, 0]) == pytest.approx(0.0120901, rel=1e-5)


def test_the_olfactory_bulb(reference):
    folder = reference / "data/olfactory_bulb"
    data = eccf_cli.read(folder / "counts.tsv.gz", folder / "samples.tsv")
    counts = data.features[data.features.sum(axis=1) >= 100]
    table = eccf_cli.trends(counts, data.samples[["x", "y"]].loc[counts.index]).set_index("feature")
    assert (len(counts), table.p_value.count(), table.selected.sum()) == (260, 12_382, 667)
    assert list(table.p_value[["Penk", "Nrf1"]]) == pytest.approx([2.773391e-08, 0.781954], 1e-5, 0)
    assert table.scale["Penk"] == pytest.approx(2.519875)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_it_is_the_literal_test(seed, dimension, n_strata, are_counts):
    rng = np.random.default_rng(seed)
    n = 150
    places = rng.random((n, dimension)) * rng.uniform(0.2, 5, dimension) + 100
    strata = rng.permutation(n) % n_strata
    depths = rng.lognormal(0, 0.5, n)
    level = np.exp(np.sin(2 * places[:, :1]) * [0, 0, 0.3, 0.5]) * [0.3, 20, 1, 5]
    x = rng.poisson(depths[:, None] * level * rng.gamma(3, 1 / 3, (n, 4)))
    options = {"depth": depths, "values": "counts"}
    if not are_counts:
        x, depths, options = level + rng.exponential(size=x.shape), np.ones(n), {"values": "linear"}
    table = trends(x, places, strata=strata, min_detected=1, **options)
    for j, row in table.iterrows():
        expected = literal.trend(x[:, j], depths, places, strata, are_counts)
        assert [row.p_value, row.scale, row.score] == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_feature_with_missing_values_is_tested_on_the_rows_that_it_has(rng):
    places = np.vstack([[0, 0], [1, 1], rng.random((298, 2))])
    x = rng.normal(size=(300, 2))
    present = (places[:, 0] < 0.6) | (np.arange(300) < 2)
    x[~present, 0] = np.nan
    row = trends(x, places).iloc[0]
    parts = [x[present, 0], np.ones(present.sum()), places[present], np.zeros(present.sum())]
    widths = literal.widths_of(places, np.zeros(300))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(literal, "widths_of", lambda *_: widths)
        assert row.p_value == pytest.approx(literal.trend(*parts, are_counts=False)[0], rel=1e-6)


def test_the_far_tail_joins_the_near_one():
    z = np.linspace(100, 2000, 400)
    logs = log_pearson_tail(z, np.ones(400), np.ones(400))
    # With a skewness of 1 the gamma's shape is 4, whose tail is a finite sum.
    x = 4 + 2 * z
    expected = special.logsumexp([k * np.log(x) - special.gammaln(k + 1) for k in range(4)], 0) - x
    assert logs.min() < -3000 and np.allclose(logs, expected, atol=1e-4, rtol=0)


NULLS = {
    "uneven depth": (lambda rng: studies.tissue(rng, each=0, null=2000, depth=0.6), {}),
    "cell types": (studies.cell_types, {"strata": "cell_type"}),
    "trajectory": (lambda rng: studies.trajectory(rng, pulses=0, null=2000), {}),
    "blood vessel": (studies.blood_vessel, {}),
}


@pytest.mark.parametrize("name", NULLS)
def test_the_level_holds(name):
    make, options = NULLS[name]
    p_values = []
    for seed in range(5):
        x, sheet = make(np.random.default_rng(seed))
        design = {option: sheet.pop(column) for option, column in options.items()}
        p_values.append(trends(x, sheet, **design).p_value[:-1])
    assert holds_level(pd.concat(p_values))


def test_the_level_holds_in_many_small_strata(rng):
    x, sheet = studies.tissue(rng, n=3000, each=0, null=4000, depth=0.6)
    p_values = trends(x, sheet, strata=np.arange(3000) % 100).p_value
    assert 0.025 < (p_values <= 0.05).mean() < 0.06 and (p_values <= 0.001).mean() <= 0.002


def test_the_level_holds_on_50000_rows(rng):
    places = rng.random((50_000, 2))
    depths = rng.lognormal(0, 0.35, 50_000) * np.exp(0.6 * np.sin(6 * places[:, 0]))
    rates = np.exp(rng.uniform(np.log(0.003), np.log(0.1), 3000))
    counts = rng.poisson(rates * depths.sum())
    cells = np.searchsorted(depths.cumsum(), rng.random(counts.sum()) * depths.sum())
    bursts = rng.geometric(0.8, cells.size)
    x = sparse.csr_matrix((bursts, (cells, np.arange(3000).repeat(counts))))
    assert holds_level(trends(x, places).p_value)


def test_the_level_holds_at_a_real_sections_places_and_depths(rng, reference):
    data = eccf_cli.read(reference / "data/visium_mouse")
    places = data.source.positions["spatial"]().coordinates
    totals = np.asarray(data.source.whole().sample_sums())
    rates = np.exp(rng.uniform(np.log(0.02), np.log(5), 6000))
    x = studies.counts(rng, np.outer(totals / totals.mean(), rates))
    assert holds_level(trends(x, places).p_value)


def test_every_pattern_is_found(rng):
    x, sheet = studies.tissue(rng)
    counts = (trends(x, sheet).p_value[:600] <= 0.001).to_numpy().reshape(6, 100).sum(axis=1)
    assert counts.sum() >= 200 and counts.min() >= 12


def test_one_stray_count_does_not_hide_a_trend(rng):
    x, sheet = studies.tissue(rng, each=30, null=600)
    before = (trends(x, sheet).p_value[:180] <= 0.001).sum()
    x[rng.integers(1500, size=180), np.arange(180)] += 20 + 10 * x[:, :180].max(axis=0)
    assert (trends(x, sheet).p_value[:180] <= 0.001).sum() >= 0.8 * before


def test_units_and_the_order_of_the_rows_do_not_matter(rng):
    x, _ = studies.tissue(rng, n=1024, each=2, null=60)
    lattice = 1.0 * np.argwhere(np.ones((32, 32)))
    order = rng.permutation(1024)
    plain, moved = trends(x, lattice), trends(x[order], lattice[order] * 1.7e-7 + 3e-4)
    assert np.allclose(plain.p_value, moved.p_value, 1e-6, 0)
    assert np.allclose(plain.scale * 1.7e-7, moved.scale, 1e-6, 0)


def test_a_far_off_speck_costs_no_power(rng):
    x, sheet = studies.trajectory(rng, pulses=100, null=400)
    before = trends(x, sheet).selected[:100].sum()
    sheet["pseudotime"][:5] += 500
    assert trends(x, sheet).selected[:100].sum() >= before - 3 > 50


@pytest.mark.parametrize("shape", ["ties", "strip"])
def test_tied_positions_and_a_thin_strip(rng, shape):
    places = rng.random((1500, 2)) * [1, 0.002]
    places = np.round(places[:, :1] * 4) / 4 if shape == "ties" else places
    level = np.exp(0.5 * np.outer(np.sin(9 * places[:, 0]), np.arange(6000) < 20))
    table = trends(studies.counts(rng, 2 * level), places)
    assert table.selected[:20].all() and holds_level(table.p_value[20:])
    assert shape == "strip" or table.scale.min() >= 1 / 32


def test_a_pulse_is_placed_and_its_scale_is_told(rng):
    time = rng.random(3000)
    centres = np.linspace(0.1, 0.9, 9)
    pulses = 1 + 4 * np.exp(-(((time[:, None] - centres) / 0.02) ** 2))
    x = rng.poisson(np.hstack([pulses, np.ones((3000, 300))]))
    table = trends(x, {"time": time})[:9]
    assert np.allclose(table.peak_time, centres, atol=0.02) and table.scale.max() < 0.07
