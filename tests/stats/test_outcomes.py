"""Survival times, ordered levels and dates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import eccf_cli
from tests import literal
from tests.conftest import genes, study

X, TIMES, EVENTS = (
    [1, 2, 3, 4, 11, 12, 13, 14],
    [5, 8, 8, 12, 1, 2, 2, 6],
    np.array([1, 1, 0, 0, 1, 1, 1, 0]),
)


@pytest.mark.parametrize(
    "words",
    ["0 1", "1 2", "FALSE TRUE", "no yes", "Alive Dead", "0:LIVING 1:DECEASED", "well ill =ill"],
)
def test_survival_check_values_however_events_are_written(eccf, write, words):
    censored, event, *named = words.split()
    path = write("t.tsv", x=X, t=TIMES, e=np.where(EVENTS, event, censored))
    run = eccf("screen -x x -y t --null moments --event e" + "".join(named), path)
    assert (run.table.score[0], run.table.p_value[0]) == pytest.approx((0.2258314631, 0.1831219221))
    assert run.table.direction[0] == "risk" and "5 events" in run.err and "Warning" in run.err


@pytest.mark.parametrize(
    ("columns", "word"),
    [({"e": [0, 1, 2, 0] * 2}, "e="), ({"e": 0}, "event"), ({"t": [-1, *TIMES[1:]]}, "negative")],
)
def test_survival_that_makes_no_sense(eccf, write, columns, word):
    path = write("t.tsv", **({"x": X, "t": TIMES, "e": EVENTS} | columns))
    assert eccf("screen -x x -y t --event e", path).refused(word)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["gaussian", "distance", "linear"]))
def test_survival_against_the_literal_formula(seed, has_strata, kernel):
    rng = np.random.default_rng(seed)
    x, time, event = rng.normal(size=(50, 1)), rng.integers(0, 20, 50) / 2, rng.random(50) < 0.6
    strata = np.arange(50) % 3
    design = {"strata": strata, "permutations": 19} if has_strata else {}
    found = eccf_cli.screen(x, time, event=event, kernel=kernel, effects=True, **design).iloc[0]
    k, w = literal.kernel(x, kernel), literal.survival_weights(time, event, strata * has_strata)
    assert found.score == pytest.approx(literal.rho(k, w))
    if not has_strata:
        assert found.p_value == pytest.approx(literal.moment_p(k, w), rel=0.02)
    first = event[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~event))
    assert found.concordance == pytest.approx((x > x.T)[first].mean())


@pytest.fixture
def patients(rng):
    x = genes(rng.normal(size=(400, 8)))
    time = (rng.exponential(size=400) * np.exp(-0.8 * x.g0 - 0.6 * x.g1**2)) ** np.exp(0.6 * x.g2)
    return x.assign(os_time=np.minimum(time, 2), os_status=1 * (time < 2))


def test_every_command_finds_the_risks(eccf, write, patients):
    inputs = [write("t.tsv", patients), *["-x", "g*", "-y", "os_time", "--event", "os_status"]]
    table = eccf("screen --explain --fdr 0.01 --plot km.png", inputs).table.set_index("feature")
    assert dict(table.pattern.dropna()) == {"g0": "monotone", "g1": "u-shaped", "g2": "crossing"}
    for command in ("svs", "cmc-screen"):
        assert {"g0", "g1"} <= set(eccf(command, inputs).table.feature[:3])
    assert eccf("test", inputs).table.p_value[0] <= 0.001
    said = eccf("sdr --dim 1 --cv 3", inputs).err
    assert float(said.partition("concordance ")[2][:5]) > 0.6
    assert eccf("kanova", inputs).code and eccf("screen --measure dcor", inputs).code


def test_a_survival_time_without_its_event_is_warned_of(eccf, write, patients):
    matrix, sheet = write("m.tsv", patients.iloc[:, :8]), write("s.tsv", patients.iloc[:, 8:])
    assert "--event os_status" in eccf("screen -q -y os_time", matrix, "-s", sheet).err


def test_nki295(eccf, reference):
    table = eccf("screen -y time --event event", study(reference, "nki295")).table
    assert list(table.feature[:3]) == ["gene_920", "gene_1902", "gene_1822"]
    assert table.score[0] == pytest.approx(0.04968873)
    assert table.p_value[0] == pytest.approx(4.57e-13, rel=0.02, abs=0)


def test_ordered_levels(eccf, write):
    stages = np.array(["I", "II", "III"])[[0, 0, 1, 0, 1, 2, 2, 2]]
    command = ["screen", write("t.tsv", x=X, stage=stages), "-y", "stage"]
    for order, direction in (("I,II,III", "up"), ("III,II,I", "down")):
        best = eccf(command, "--order", order).table.iloc[0]
        assert (best.score, best.direction) == (pytest.approx(0.5832260913), direction)
    assert eccf(command, "--order I,II").refused("III") and "--order I,II,III" in eccf(command).err


@given(st.integers(0, 10**6))
def test_ordered_against_the_literal_formula(seed):
    rng = np.random.default_rng(seed)
    x, codes = rng.normal(size=(40, 1)), rng.permutation(np.arange(40) ** 2 // 400)
    stages = pd.Series(pd.Categorical.from_codes(codes, list("zaxb"), ordered=True))
    found = eccf_cli.screen(x, stages, order=True).iloc[0]
    k, w = literal.kernel(x), literal.ordered_weights(codes)
    assert found.score == pytest.approx(literal.rho(k, w))
    assert found.p_value == pytest.approx(literal.moment_p(k, w), rel=0.02)


def test_dates(eccf, write, rng):
    days = pd.Series(rng.choice(900, 60, replace=False))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    unclear = [f"{1 + k % 12:02}/{1 + k // 12:02}/2020" for k in range(60)]
    path = write(
        "t.tsv",
        x=rng.normal(size=60),
        days=days,
        date=dates,
        batch=dates[:3].tolist() * 20,
        unclear=unclear,
    )
    by_date, by_days = (eccf("screen -x x -y", name, path).table for name in ("date", "days"))
    pd.testing.assert_frame_equal(by_date, by_days)
    assert "3 levels" in eccf("screen -x x -y batch", path).err
    assert eccf("screen -x x -y unclear", path).refused("day", "month")


def test_under_heavy_censoring_a_small_p_value_is_drawn(rng):
    times, events = rng.exponential(size=200), np.arange(200) < 14
    x = rng.normal(size=(200, 300)) + 0.8 * events[:, None]
    drawn, curve = (eccf_cli.screen(x, times, event=events, null=n) for n in ("auto", "moments"))
    best = curve[curve.p_value.between(2e-4, 1e-3)].set_index("feature").p_value[:8]
    counted = eccf_cli.screen(x[:, best.index.astype(int)], times, event=events, permutations=10**5)
    ratio = drawn.set_index("feature").p_value[best.index].mean() / counted.p_value.mean()
    assert 0.85 < ratio < 2 and drawn.attrs["settings"]["p_values"]["drawn"] > 8
