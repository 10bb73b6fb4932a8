"""The adaptive kernel, patterns, gene sets and markers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eccf_cli
from benchmarks import power
from tests import literal
from tests.conftest import genes


def test_adaptive_is_the_cauchy_combination_of_three_kernels(rng):
    y = np.arange(60) % 2
    x = rng.lognormal(size=(60, 20)) * (1 + y[:, None] * rng.random(20))
    options = [{}, {"kernel": "distance"}, {"kernel": "distance", "transform": "rank"}]
    each = pd.concat(
        [eccf_cli.screen(x, y, **own).set_index("feature").p_value for own in options], axis=1
    )
    table = eccf_cli.screen(x, y, kernel="adaptive").set_index("feature")
    each = each.loc[table.index].to_numpy()
    combined = stats.cauchy.sf(stats.cauchy.isf(np.minimum(each, 0.99)).mean(axis=1))
    assert list(table.p_value) == pytest.approx(np.maximum(combined, each.min(axis=1)))
    assert list(table.best_kernel) == [
        ["gaussian", "distance", "rank"][k] for k in each.argmin(axis=1)
    ]
    assert table.p_value.is_monotonic_increasing


def test_adaptive_permutations_take_the_smallest_p(rng):
    x, y = rng.normal(size=7) ** 3, list("aaabbcc")
    kernels = (
        literal.kernel(x),
        literal.kernel(x, "distance"),
        literal.kernel(stats.rankdata(x), "distance"),
    )
    values = [literal.every_statistic(k, literal.group_weights(y)).round(12) for k in kernels]
    smallest = np.min([stats.rankdata(-own, "max") for own in values], axis=0)
    for method in (eccf_cli.screen, eccf_cli.test, eccf_cli.kanova):
        table = method(x, y, kernel="adaptive")
        assert table.p_value[0] == pytest.approx(np.mean(smallest <= smallest[0]))
        assert table.best_kernel[0] in ("gaussian", "distance", "rank")


def test_adaptive_permutations_hold_their_level(rng):
    table = eccf_cli.screen(
        rng.lognormal(size=(30, 2000)), np.arange(30) % 2, kernel="adaptive", permutations=499
    )
    assert (table.p_value <= 0.05).mean() == pytest.approx(0.05, abs=0.015)


def test_adaptive_finds_what_a_rank_test_does_and_more(reference):
    hits = pd.DataFrame(
        [power.hits(x, y, ["adaptive"]) for _, x, y in power.data_sets(reference / "data")]
    )
    assert (hits["adaptive"] >= 0.9 * hits["rank test"]).all()
    assert hits["adaptive"].sum() > hits["rank test"].sum()


def planted(rng, kind, y):
    """100 features with one strong effect each."""
    noise, y = rng.normal(size=(y.size, 100)), y[:, None]
    two_peaks = (np.sign(rng.normal(size=noise.shape)) + 0.25 * noise) / np.sqrt(1.0625)
    return {
        "shift": lambda: noise + 1.5 * y,
        "spread": lambda: noise * (1 + 2.5 * y),
        "detection": lambda: np.exp(noise) * (rng.random(noise.shape) < 0.2 + 0.6 * y),
        "shape": lambda: np.where(y, two_peaks, noise),
        "monotone": lambda: noise + np.tanh(2 * y) * 1.5,
        "widening": lambda: noise * np.exp(0.8 * y),
        "u": lambda: 0.5 * noise + y**2,
    }[kind]()


@pytest.mark.parametrize("kind", ["spread", "shape"])
def test_adaptive_finds_what_a_rank_test_misses(rng, kind):
    y = np.arange(300) % 2
    hits = power.hits(planted(rng, kind, y), y, ["adaptive"])
    assert hits["adaptive"] >= 90 and hits["rank test"] <= 5


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        *((k, k) for k in ("shift", "spread", "detection", "shape", "monotone")),
        ("widening", "spread"),
        ("u", "shape"),
    ],
)
def test_explain_names_the_planted_pattern(rng, kind, pattern):
    y = rng.normal(size=300) if kind in ("monotone", "widening", "u") else np.arange(300) % 2
    table = eccf_cli.screen(planted(rng, kind, y), y, explain=True, top=90)
    assert (table.pattern[:90] == pattern).mean() >= 0.9
    assert table.pattern[90:].isna().all()


def test_a_set_that_changes_only_in_correlation_is_found(eccf, write, rng):
    y, x = np.arange(200) % 2, rng.normal(size=(200, 12))
    x[y == 1, :6] = 0.3 * x[y == 1, :6] + np.sqrt(0.91) * rng.normal(size=(100, 1))
    frame = (
        genes(x, "ENSG").add_prefix("s", axis=0).T.assign(gene_name=[f"G{k}" for k in range(12)])
    )
    sets = "linked\tna\tG0\tG1\tG2\tENSG3\tG4\tG5\tGX\nplain\t\tG6\tG7\tG8\nabsent\t\tGY\n"
    inputs = [write("m.tsv", frame), "-s", write("sheet.tsv", y=y), "-y", "y"]
    table = eccf("screen --sets", write("sets.gmt", sets), inputs).table
    assert list(table.feature) == ["linked", "plain", "absent"] and list(table["size"]) == [6, 3, 0]
    assert table.score[0] == pytest.approx(
        literal.rho(literal.kernel(x[:, :6]), literal.group_weights(y))
    )
    assert table.q_value[0] < 0.001 < eccf("screen", inputs).table.q_value.min()
    assert eccf("screen --sets", write("mouse.gmt", "set\t\tTrp53\n"), inputs).refused(
        "'Trp53'", "'ENSG0'"
    )


@pytest.mark.parametrize("covariates", [None, np.linspace(0, 1, 90) ** 2])
def test_markers_are_screens_of_each_level_against_the_rest(rng, covariates):
    y = np.array(list("abc"))[np.arange(90) % 3]
    x = rng.normal(size=(90, 30))
    x[:, :3] += 2 * literal.indicators(y)
    table = eccf_cli.screen(x, y, one_vs_rest=True, covariates=covariates)
    assert list(table.query("rank == 1")[["level", "feature", "direction"]].sum(axis=1)) == [
        "a0a",
        "b1b",
        "c2c",
    ]
    for level, rows in table.groupby("level"):
        alone = eccf_cli.screen(x, np.where(y == level, level, "rest"), covariates=covariates)
        pd.testing.assert_frame_equal(rows[list(alone)].reset_index(drop=True), alone)
