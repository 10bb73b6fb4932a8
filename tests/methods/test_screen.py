"""`eccf screen`: check values, the measures, and awkward numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eccf_cli
from tests import literal
from tests.conftest import LEUKEMIA, SIMULATED, genes, read_table, study

COLUMNS = "rank feature score adjusted n p_value q_value direction selected status"
CHECK = {
    "x": [1, 2, 3, 4, 11, 12, 13, 14],
    "g": list("AAAABBBB"),
    "y": [0.5, 1.9, 1.1, 3.2, 2.8, 6, 4.4, 7.5],
    "z": [2, 7, 1, 8, 2, 8, 1, 8],
}


@pytest.mark.parametrize(
    ("options", "column", "expected"),
    [
        ("-y g", "score", 0.9078789764),
        ("-y g", "p_value", 2 / 70),
        ("-y g --kernel laplacian", "score", 0.6728092017),
        ("-y g --kernel imq", "score", 0.9060025024),
        ("-y g --kernel cauchy", "score", 0.8873587243),
        ("-y g --kernel distance", "score", 7 / 9),
        ("-y y", "score", 0.3591734744),
        ("-y y", "p_value", 0.01705048878),
        ("-y y --measure dcor", "score", 0.8516452),
        ("-y y --measure hsic", "score", 0.6666914725),
        ("-y y --measure mc", "score", 0.7005654585),
    ],
)
def test_check_values(eccf, write, options, column, expected):
    table = eccf("screen -x x", write("t.tsv", **CHECK), options).table
    assert list(table) == COLUMNS.split()
    assert table[column][0] == pytest.approx(expected, rel=1e-8)


def test_leukemia_by_age(eccf, reference):
    run = eccf("screen", study(reference, "all_leukemia"), "-y age -o ranked.tsv")
    table = read_table("ranked.tsv")
    assert "Dropped 5 samples without age" in run.err
    assert list(table.feature[:2]) == ["33700_at", "32542_at"]
    assert list(table.score[:2]) == pytest.approx([0.09772551, 0.07398306], abs=1e-8)
    assert table.p_value[0] == pytest.approx(1.13e-6, rel=0.01)
    assert (table.n == 123).all() and table.selected.sum() == 25


def test_leukemia_by_lineage(reference):
    data = eccf_cli.read(*study(reference, "all_leukemia")[::2])
    table = eccf_cli.screen(data, data.samples.BT.str[0], fdr=0.05)
    assert list(table.feature[:3]) == ["38319_at", "38242_at", "39389_at"]
    assert list(table.score[:3]) == pytest.approx([0.46455061, 0.45124591, 0.42184011], abs=1e-8)
    assert table.p_value[0] == pytest.approx(2.42e-31, rel=0.02, abs=0)
    assert table.selected.sum() == 2413


def scores(table):
    return table.set_index("feature").score


@pytest.mark.parametrize("n", [12, 300])
def test_every_pairing_of_types(rng, n):
    x, y, y2 = rng.normal(size=(3, n))
    a, b = (rng.permutation(np.array(list("pqr"))[np.arange(n) % 3]) for _ in range(2))
    features = pd.DataFrame({"x": x, "a": a})
    k, smooth = literal.kernel(x), literal.smoother_weights(literal.smoother(y))
    both = np.column_stack([y, y2])
    mixed = literal.smoother_weights(literal.smoother(y) * literal.equality(b))
    expected = [
        (b, {}, "x", literal.rho(k, literal.group_weights(b))),
        (b, {}, "a", literal.rho(literal.equality(a), literal.group_weights(b))),
        (y, {}, "x", literal.rho(k, smooth)),
        (y, {}, "a", literal.rho(literal.kernel(y), literal.group_weights(a))),
        (y, {"bandwidth": 0.3}, "x", literal.rho(literal.kernel(x, variance=0.09), smooth)),
        (y, {"slices": 4}, "x", literal.rho(k, literal.group_weights(literal.slices(y, 4)))),
        (both, {}, "x", literal.rho(k, literal.smoother_weights(literal.smoother(both)))),
        (pd.DataFrame({"y": y, "b": b}), {}, "x", literal.rho(k, mixed)),
        (b, {"measure": "dcor"}, "x", literal.dcor(x, literal.indicators(b))),
        (y, {"measure": "dcor"}, "a", literal.dcor(literal.indicators(a), y)),
        (both, {"measure": "dcor"}, "x", literal.dcor(x, both)),
        (y, {"measure": "hsic"}, "x", literal.hsic(x, y)),
        (both, {"measure": "hsic"}, "x", literal.hsic(x, literal.standardised(both))),
        (y, {"measure": "mc"}, "x", literal.mc(literal.standardised(x), y)),
        (b, {"measure": "mc"}, "x", literal.mc(literal.standardised(x), literal.indicators(b))),
    ]
    for response, options, feature, value in expected:
        table = eccf_cli.screen(features, response, **options)
        assert scores(table)[feature] == pytest.approx(value, abs=1e-9), options
        assert table.p_value.between(0, 1, "right").all()


@pytest.mark.parametrize("measure", ["ech", "dcor", "mc"])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_each_feature_uses_the_samples_that_have_it(rng, measure, is_smooth):
    x = genes(rng.normal(size=(60, 4)), "g").assign(snp=rng.choice(list("abc"), 60))
    x = x.mask(rng.random(x.shape) < 0.2)
    y = pd.Series(rng.normal(size=60) if is_smooth else np.arange(60) % 3)
    table = eccf_cli.screen(x, y, measure=measure).set_index("feature")
    assert table.adjusted.is_monotonic_decreasing
    for name in x:
        alone = eccf_cli.screen(x[[name]].dropna(), y, measure=measure).iloc[0]
        for column in ("score", "adjusted", "n", "direction"):
            assert table[column][name] == pytest.approx(alone[column])
        assert table.p_value[name] == pytest.approx(alone.p_value, rel=1e-4)


def test_adjusted_score_and_direction(eccf, write):
    path = write("t.tsv", **CHECK, falling=-np.arange(8))
    by_group = eccf("screen -y g -x x", path).table.iloc[0]
    assert by_group.adjusted == pytest.approx((by_group.score - 1 / 7) / (6 / 7))
    assert by_group.direction == "B"
    by_number = eccf("screen -y y -x x,falling", path).table.set_index("feature")
    assert dict(by_number.direction) == {"x": "up", "falling": "down"}


def test_equal_means_and_unequal_spread_are_found(eccf):
    run = eccf("screen", SIMULATED, "-y group --fdr 0.01")
    assert set(run.table.query("selected").feature) == {"shift", "spread"}
    assert "in distribution" in run.err


def test_rank_by_p_and_top_with_fdr(eccf):
    table = eccf("screen", LEUKEMIA, "-y sex --rank-by p --fdr 0.05 --top 3").table
    assert table.p_value.is_monotonic_increasing
    assert list(table.selected[:4]) == [True, True, True, False]


def test_the_table_does_not_depend_on_threads_or_order(eccf, write, rng):
    x, y = genes(rng.normal(size=(40, 9000)).round(2)), rng.normal(size=40)
    x = x.assign(y=y).rename(index=lambda k: f"s{k}").rename_axis("sample")
    one = eccf("screen -y y --permutations 99 --threads 1", write("a.tsv", x))
    two = eccf("screen -y y --permutations 99 --threads 2", write("b.tsv", x.iloc[::-1]))
    assert one.out == two.out != eccf("screen -y y --permutations 99 --seed 1 a.tsv").out


def test_integers_score_as_floats_do():
    x, y = np.repeat([1, 2, 3], 10_000), np.repeat([10, 20, 5], 10_000)
    for values in (x, x.astype(np.int8), x.astype(np.float32), 1e12 + x, 1e-150 * x, 1e150 * x):
        table = eccf_cli.screen(values, y, measure="dcor", continuous="response")
        assert table.score[0] == pytest.approx(0.76219912, abs=1e-8)


@pytest.mark.parametrize("measure", ["ech", "dcor", "hsic", "mc"])
def test_no_score_depends_on_offset_or_unit(rng, measure):
    x, y = rng.integers(0, 1000, 50).astype(float), rng.normal(size=50)
    versions = np.column_stack([x, x + 2**40, x * 1e-200, x * 1e200])
    table = eccf_cli.screen(versions, y * 1e-30, measure=measure)
    plain = eccf_cli.screen(x, y, measure=measure)
    for column in ("score", "p_value"):
        assert list(table[column]) == pytest.approx([plain[column][0]] * 4, rel=1e-8)


def test_mostly_zeros_use_the_fallback_bandwidth():
    table = eccf_cli.screen([0] * 8 + [3, 5], list("AAAAABBBBB"))
    assert table.score[0] == pytest.approx(0.2152801051)


@pytest.mark.parametrize("low", [-200, -20])
def test_values_over_hundreds_of_orders_of_magnitude(rng, low):
    x, y = 10 ** rng.uniform(low, 3, 200), np.arange(200) % 2
    k, w = literal.kernel(x), literal.group_weights(y)
    table = eccf_cli.screen(x, y)
    assert table.score[0] == pytest.approx(literal.rho(k, w), abs=1e-9)
    assert table.p_value[0] == pytest.approx(literal.moment_p(k, w), rel=0.05)


def test_unusable_features_come_last_and_outside_the_fdr(eccf, write, rng):
    x, y = rng.normal(size=20), np.arange(20) % 2
    few, one_level = np.where(np.arange(20) < 5, x, np.nan), np.where(y, x, np.nan)
    path = write("t.tsv", flat=3, absent=np.nan, few=few, one_level=one_level, x=x, y=y)
    table = eccf("screen -y y --top 50", path).table
    assert list(table.status) == ["ok", "constant", "too_few", "too_few", "too_few"]
    assert table.q_value[0] == table.p_value[0]
    assert table[["score", "p_value", "q_value"]][1:].isna().all(axis=None)
    assert list(table.selected) == [True] + [False] * 4
    assert eccf("screen -y flat", path).refused("flat", "constant")


def test_perfect_separation_has_the_smallest_p(eccf, write, rng):
    path = write(
        "t.tsv", noise=rng.normal(size=20), x=[5] * 10 + [0] * 10, y=list("A" * 10 + "B" * 10)
    )
    best = eccf("screen -y y", path).table.iloc[0]
    assert (best.feature, best.score) == ("x", pytest.approx(1))
    assert 1 / 184756 <= best.p_value < 1e-4
    assert eccf("kanova -y y -x x", path).table.F[0] == np.inf


def test_infinities_are_missing_and_counted(eccf, write, rng):
    x = np.append(rng.random(18), [0, np.inf])
    run = eccf("screen -y y --transform log", write("t.tsv", x=x, y=np.arange(20) % 2))
    assert run.table.n[0] == 18
    assert "2 infinite values" in run.err


def test_four_against_four_cannot_pass_the_fdr(eccf, write, rng):
    run = eccf("screen -y y", write("t.tsv", genes(rng.normal(size=(8, 300))), y=CHECK["g"]))
    assert run.table.p_value.min() == pytest.approx(2 / 70)
    assert "so few samples" in run.err


def test_a_permutation_p_is_never_zero(eccf, write):
    path = write("t.tsv", x=np.arange(25) / 2, y=np.arange(25) / 2)
    for command in ("screen", "test"):
        table = eccf(command, "-y y --null permutation --permutations 100", path).table
        assert table.p_value[0] == pytest.approx(1 / 101)


def test_noise_and_too_large_a_top(eccf, write, rng):
    path = write("t.tsv", genes(rng.normal(size=(30, 5))), y=rng.normal(size=30))
    run = eccf("screen -y y --top 50", path)
    assert run.table.selected.all() and "all are selected" in run.err
    nothing = eccf("screen -y y --fdr 0.001", path).table
    assert list(nothing) == COLUMNS.split() and not nothing.selected.any()


@pytest.mark.parametrize("name", ["log", "log1p", "logcpm", "clr", "rank"])
def test_transforms(eccf, write, rng, name):
    counts = rng.poisson(3, size=(12, 6)) + (name == "log")
    logs = np.log(counts + 1)
    expected = {
        "log": lambda: np.log(counts),
        "log1p": lambda: logs,
        "logcpm": lambda: np.log2(1 + 1e6 * counts / counts.sum(axis=1)[:, None]),
        "clr": lambda: logs - logs.mean(axis=1)[:, None],
        "rank": lambda: stats.rankdata(counts, axis=0),
    }[name]()
    path = write("t.tsv", genes(counts), y=np.arange(12))
    table = eccf("convert -y y -x g1,g2 --transform", name, path).table.set_index("feature")
    assert table.T.to_numpy() == pytest.approx(expected[:, 1:3])


def test_raw_counts_of_uneven_depth_get_a_hint(eccf, write, rng):
    counts = rng.poisson(np.linspace(10, 90, 12)[:, None], (12, 80))
    path = write("t.tsv", genes(counts), y=np.arange(12) % 2)
    assert "--transform logcpm" in eccf("screen -y y", path).err
    assert "Consider" not in eccf("screen -y y --transform logcpm", path).err


def test_choosing_features_and_samples(eccf, write):
    write("panel.txt", "shift\r\n\r\nspread\r\n")
    table = eccf(
        "screen",
        SIMULATED,
        "-y group -x @panel.txt -x driver* --exclude driver2",
        "--where treatment!=drug",
    ).table
    assert sorted(table.feature) == ["driver1", "driver3", "shift", "spread"]
    assert (table.n == 100).all()


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ("-y gruop", 1, ["'gruop'", "'group'"]),
        ("-y group -x shfit", 1, ["'shfit'", "'shift'"]),
        ("-y group --where treatment=durg", 1, ["'drug'"]),
        ("-y group --where treatment", 2, ["COL=V"]),
        ("-y sample", 1, ["its own value"]),
        ("-y group --transform log", 1, ["negative"]),
        ("-y group --fdr 2", 2, ["--fdr"]),
        ("-y group --fdr nan", 2, ["--fdr"]),
        ("-y group --top 0", 2, ["--top"]),
        ("-y group --threads 0", 2, ["--threads"]),
        ("-y group --null none --fdr 0.1", 2, ["p-values"]),
        ("-y group --null bound", 2, ["moments"]),
        ("-y group --alpha 1", 2, ["--kernel distance"]),
        ("-y group --kernel distance --alpha 3", 2, ["at most 2"]),
        ("-y group --bandwidth 0", 2, ["positive"]),
        ("-y group --measure dcor --kernel imq", 2, ["distance"]),
        ("-y outcome --slices 500", 1, ["--slices"]),
        ("-y outcome --one-vs-rest", 2, ["categorical"]),
        ("-y group --max-memory 1M", 1, ["--max-memory", "needs about"]),
        ("-y group --max-memory lots", 2, ["4G"]),
        ("-y group --nonsense", 2, ["--help"]),
        ("", 2, ["-y"]),
    ],
)
def test_bad_options(eccf, options, code, words):
    assert eccf("screen", SIMULATED, options).refused(*words, code=code)


def test_limits(eccf, write, rng):
    many = write("many.tsv", x=rng.normal(size=2002), y=[f"l{k // 2}" for k in range(2002)])
    assert eccf("screen -y y", many).refused("1,001 levels", "1,000")
    long = write("long.tsv", genes(rng.normal(size=(50_001, 2))), y=np.arange(50_001) % 2)
    assert eccf("screen -y y --kernel cauchy", long).refused("50,000", "gaussian")
    for command in ("test", "kanova", "svs", "cmc-screen"):
        assert eccf(command, "-y y", long).refused("50,000")
    assert eccf("screen -y y", long).table.status.eq("ok").all()
