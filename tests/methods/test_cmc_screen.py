"""`eccf cmc-screen`."""

import numpy as np
import pytest

import eccf_cli
from tests import literal
from tests.conftest import SIMULATED, genes, study


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "cauchy"])
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("response", ["continuous", "quantile", "two levels", "three levels"])
def test_scores_equal_the_formula(rng, kernel, scale, response):
    x = rng.normal(size=(50, 8)) * rng.uniform(0.5, 2, 8)
    y = target = x[:, 0] + x[:, 0] * x[:, 1] + x[:, 2] + x[:, 3] + rng.normal(size=50)
    quantile = 0.3 if response == "quantile" else None
    if quantile:
        target = 0.3 - (y <= np.quantile(y, 0.3))
    elif response != "continuous":
        y = literal.slices(y, 2 if response == "two levels" else 3)
        target = literal.indicators(y)
    table = eccf_cli.cmc_screen(x, y, kernel=kernel, scale=scale, quantile=quantile, conditioning=2)
    x = literal.standardised(x) if scale else x
    mc = np.array([literal.mc(column, target, kernel) for column in x.T])
    given, rest = np.split(np.argsort(-mc), [2])
    left = literal.residual(x[:, rest], x[:, given])
    cmc = np.array([literal.cmc(column, target, x[:, given], kernel) for column in left.T])
    table = table.set_index(table.feature.astype(int))
    assert list(table.index[:2]) == list(given) and list(table.role[:3]) == [
        "given",
        "given",
        "candidate",
    ]
    assert list(table.mc.sort_index()) == pytest.approx(mc, abs=1e-9)
    assert list(table.cmc[rest]) == pytest.approx(cmc, abs=1e-9)
    shares = [own / own.max() for own in (mc[rest], cmc) if own.max() > 0]
    assert list(table.score[rest]) == pytest.approx(np.max(shares, axis=0))


def test_riboflavin(eccf, reference):
    table = eccf("cmc-screen -y y", study(reference, "riboflavin")).table
    assert " ".join(table) == "rank feature role score mc cmc selected status"
    assert list(table.query("role == 'given'").feature) == [
        "YCKE_at",
        "YXLD_at",
        "XHLA_at",
        "XKDS_at",
    ]
    assert table.feature[table.cmc.idxmax()] == "YUKE_at"
    assert (table.mc[0], table.cmc.max()) == pytest.approx((0.346539, 0.219610), abs=1e-6)
    assert table.selected.sum() == 16


def test_a_sheet_column_as_the_condition(eccf):
    table = eccf("cmc-screen -y outcome --given treatment", SIMULATED).table
    assert (table.feature[0], table.role[0]) == ("treatment", "given")
    best = table.set_index("feature").loc["interaction"]
    assert best["rank"] <= 5 and best.cmc > 0.03 > best.mc
    assert "interaction" not in set(
        eccf("screen -y outcome", SIMULATED).table.query("selected").feature
    )
    tested = eccf("test -y outcome -x interaction --measure cmc --given treatment", SIMULATED).table
    assert (tested.score[0], tested.p_value[0]) == (pytest.approx(best.cmc), 0.001)


def test_the_cmc_test_holds_its_level(rng):
    p_values = []
    for _ in range(150):
        z, first, second = rng.normal(size=(3, 50))
        table = eccf_cli.test(z + first, z**2 + second, measure="cmc", given=z, permutations=99)
        p_values.append(table.p_value[0])
    assert np.mean(np.array(p_values) <= 0.05) < 0.1


def test_awkward_input(eccf, write, rng):
    x = genes(rng.normal(size=(30, 4)))
    x = x.assign(
        flat=2, twice=2 * x.g0, snp=rng.choice(list("abc"), 30), gappy=[np.nan, *range(29)]
    )
    inputs = [write("t.tsv", x, y=x.g1 + rng.normal(size=30)), "-y", "y"]
    run = eccf("cmc-screen --given g0 --top 99", inputs)
    table = run.table.set_index("feature")
    assert table.cmc["twice"] == 0 and "explains 'twice' fully" in run.err
    assert table.status["flat"] == "constant" and table.selected.sum() == 6
    assert "collinear" in eccf("cmc-screen --given g0,twice", inputs).err
    assert list(eccf("cmc-screen --given g0 -x g1", inputs).table.feature) == ["g0", "g1"]
    assert eccf("cmc-screen --conditioning 99", inputs).table.role.eq("given").sum() == 5
    assert eccf("cmc-screen --given twic", inputs).refused("'twice'")
    assert eccf("cmc-screen --given flat", inputs).refused("flat", "constant")
    assert eccf("cmc-screen --given gappy", inputs).refused("--impute")
    assert eccf("cmc-screen --quantile 1", inputs).refused("--quantile", code=2)
    assert eccf("cmc-screen --quantile 0.001", inputs).refused("one class")
