"""Covariates, strata and units, in `screen`, `test` and `kanova` alike."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import eccf_cli
from tests import literal
from tests.conftest import genes, study

COMMANDS = ["screen", "test", "kanova"]


@pytest.mark.parametrize("options", [{}, {"measure": "mc"}, {"covariates": np.arange(300) % 7.5}])
def test_sparse_input_gives_the_dense_table(rng, options):
    x, y = rng.poisson(np.geomspace(0.003, 2, 40), (300, 40)), rng.normal(size=300)
    dense, thin = (eccf_cli.screen(values, y, **options) for values in (x, sparse.csr_matrix(x)))
    pd.testing.assert_frame_equal(dense, thin, rtol=1e-6)


def test_covariates_hold_the_level_on_single_cells(reference, rng):
    data = eccf_cli.read(*study(reference, "hsmm", "fpkm.tsv.gz")[::2])
    x, hours = data.features, data.samples.Hours
    detected = (x > 0).sum(axis=1)
    odds = literal.standardised(np.column_stack([hours.astype(float), detected])).sum(axis=1)
    x, shares = x.loc[:, (x > 0).sum() >= 10].iloc[:, ::16], []
    for _ in range(5):
        label = odds + rng.logistic(size=odds.size) > 0
        table = eccf_cli.screen(x, label, covariates=[hours, detected])
        shares.append((table.p_value <= 0.05).mean())
    assert 0.035 <= np.mean(shares) <= 0.065
    assert (eccf_cli.screen(x, label).p_value <= 0.05).mean() > 0.15


def simulated(rng, design, features):
    """Null features and a response of three levels that share the clusters' effects."""
    cluster = np.repeat(np.arange(18), rng.integers(2, 9, 18))
    x = rng.normal(size=(18, features))[cluster] + 0.6 * rng.normal(size=(cluster.size, features))
    y = cluster % 3
    if design != "units":
        y = np.where(rng.random(cluster.size) < 0.55, rng.integers(0, 3, cluster.size), y)
    return x, y, cluster


@pytest.mark.parametrize("design", ["strata", "units", "covariates"])
def test_a_screen_holds_its_level_where_free_permutation_does_not(rng, design):
    x, y, cluster = simulated(rng, design, 2000)
    free = eccf_cli.screen(x, y)
    restricted = eccf_cli.screen(
        x, y, permutations=199, **{design: cluster.astype(str)}, categorical=design
    )
    assert (free.p_value <= 0.05).mean() > 0.1
    assert 0.03 < (restricted.p_value <= 0.05).mean() < 0.07


@pytest.mark.parametrize("design", ["strata", "units"])
def test_joint_and_pairwise_tests_hold_their_level_too(rng, design):
    free, restricted = [], []
    for _ in range(40):
        x, y, cluster = simulated(rng, design, 8)
        terms = pd.DataFrame({"y": y, "other": rng.permutation(18)[cluster] % 2})
        terms["other"] = terms["other"] if design == "units" else rng.integers(0, 2, y.size)
        for found, options in ((free, {}), (restricted, {design: cluster})):
            options = {"permutations": 19, "null": "permutation", **options}
            tables = (
                eccf_cli.test(x, y, **options),
                eccf_cli.kanova(x, y, pairwise=True, **options),
                eccf_cli.kanova(x, terms, **options)[:1],
            )
            found.append(pd.concat([table.p_value for table in tables]).dropna())
    assert (np.mean(np.array(free) <= 0.05, axis=0) > 0.2).all()
    assert (np.mean(np.array(restricted) <= 0.05, axis=0) < 0.18).all()


def test_pairs_have_an_exact_p_value(rng):
    pair, y = np.repeat(np.arange(6), 2), np.arange(12) % 2
    for method in (eccf_cli.screen, eccf_cli.test, eccf_cli.kanova):
        assert method(pair + 0.3 * y, y, strata=pair, kernel="linear").p_value[0] == pytest.approx(
            2 / 64
        )


def test_subjects_of_hmp2(eccf, reference):
    inputs = [*study(reference, "hmp2", "abundance.tsv"), "-y", "diagnosis", "--permutations", "99"]
    assert eccf("kanova --strata subject", inputs).refused("--units subject")
    free, whole = (eccf("kanova", inputs, units).table for units in ("", "--units subject"))
    assert whole.F[0] == free.F[0] and whole.p_value[0] >= free.p_value[0] == 0.01


@pytest.fixture
def sheet(write, rng):
    y, age = np.arange(24) // 12, rng.normal(size=24)
    columns = {"y": y, "twin": np.array(["a", "b"])[y], "subject": np.arange(24) // 3, "age": age}
    columns |= {"months": 12 * age, "proxy": y + 0.05 * age, "visit": np.arange(24) % 3 + 1}
    columns |= {"odd": ["lone"] + ["Tumor", "tumor", "Tumor "] * 7 + ["tumor"] * 2}
    return [write("t.tsv", genes(rng.normal(size=(24, 3)))), "-s", write("sheet.tsv", **columns)]


@pytest.mark.parametrize("command", COMMANDS)
def test_designs_that_cannot_work(eccf, sheet, command):
    assert eccf(command, sheet, "-y y --strata subject").refused("--replicates subject")
    assert eccf(command, sheet, "-y visit --units subject").refused("--replicates subject")
    assert eccf(command, sheet, "-y y --covariates twin").refused("twin", "response y")


@pytest.mark.parametrize("command", COMMANDS)
def test_designs_that_need_a_word(eccf, sheet, command):
    repeated = eccf(command, sheet, "-y y --covariates age,months")
    assert "Dropped the covariate months" in repeated.err
    assert repeated.out == eccf(command, sheet, "-y y --covariates age").out
    assert "--continuous visit" in eccf(command, sheet, "-y visit").err
    odd = eccf(command, sheet, "-y odd")
    assert odd.code == 0 and "3 levels" in odd.err
    assert "--where 'odd!=lone'" in odd.err and "differ only in case" in odd.err
