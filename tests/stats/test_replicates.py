"""`--replicates`, `--each`, and the fast routes of `--strata` and `--units`."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import eccf_cli
from tests import literal
from tests.conftest import genes

SIX = [0, 1, 2], [1, 1, 3, 4], [0, 2], [5, 6, 9], [4, 8], [7, 7, 8, 10]


@pytest.mark.parametrize(
    ("donors", "kernel", "p"),
    [
        (6, "gaussian", 0.002770988069),
        (6, "linear", 0.001625663681),
        (3, "gaussian", 0.01467664485),
        (3, "linear", 0.02837802445),
    ],
)
def test_check_values(eccf, write, donors, kernel, p):
    points = np.repeat(range(6), list(map(len, SIX)))
    path = write("t.tsv", x=np.concatenate(SIX), y=points // 3, donor=points % donors)
    for command in ("screen", "test", "kanova"):
        run = eccf(command, path, f"-x x -y y --replicates donor --kernel {kernel}")
        assert run.table.p_value[0] == pytest.approx(p)
        assert ("between" if donors == 6 else "within") in run.err
        assert ("test of means" in run.err) == (kernel != "linear")
        assert ("--share-variance" in run.err) == (kernel != "linear" and command == "screen")


@given(
    st.integers(0, 10**6),
    st.sampled_from(["between", "within", "both"]),
    st.booleans(),
    st.booleans(),
)
def test_against_the_literal_formula(seed, layout, is_sparse, has_covariate):
    rng = np.random.default_rng(seed)
    points = np.repeat(np.arange(14), rng.integers(7, 15, 14))
    donors = {
        "between": points,
        "within": points // 2,
        "both": np.maximum(points // 2, points - 4),
    }[layout]
    x = rng.normal(size=points.size) + rng.normal(size=14)[donors]
    x, y, z = x * (x > np.median(x)) if is_sparse else x, points % 2, rng.normal(size=14)[points]
    matrix, z = (
        sparse.csr_matrix(x[:, None]) if is_sparse else x[:, None],
        z if has_covariate else None,
    )
    p = {
        kernel: eccf_cli.screen(matrix, y, replicates=donors, covariates=z, kernel=kernel).p_value[
            0
        ]
        for kernel in ("gaussian", "linear", None)
    }
    for kernel in ("gaussian", "linear"):
        assert p[kernel] == pytest.approx(literal.replicates_p(x, y, donors, kernel, z), rel=1e-5)
    assert (
        min(p["gaussian"], p["linear"]) * 0.999
        <= p[None]
        <= max(p["gaussian"], p["linear"]) * 1.001
    )


def test_one_row_a_point_is_the_paired_t_test(rng):
    x, y = rng.normal(size=(20, 1)), np.arange(20) % 2
    table = eccf_cli.screen(x, y, replicates=np.arange(20) // 2, kernel="linear")
    assert table.p_value[0] == pytest.approx(stats.ttest_rel(x[::2, 0], x[1::2, 0]).pvalue)


@pytest.fixture
def cells(rng):
    donor, kind = np.arange(960) // 80, np.array(list("TB"))[np.arange(960) % 2]
    x = genes(rng.normal(size=(960, 30)) + 0.3 * rng.normal(size=(12, 30))[donor])
    x["g0"] *= 1 + 2 * (donor % 2)
    kind[:4] = "N"
    return x.assign(
        donor=[f"d{k}" for k in donor], y=donor % 2, kind=kind, age=rng.normal(size=12)[donor]
    )


def test_spread_is_found_and_donors_are_not(eccf, write, cells):
    run = eccf(
        "screen -x g* -y y --replicates donor --fdr 0.01 --plot p.png", write("t.tsv", cells)
    )
    assert list(run.table.query("selected").feature) == ["g0"] and set(run.table.n) == {960}
    assert run.table.p_value.is_monotonic_increasing


def test_each_is_a_screen_of_each_subset(eccf, write, cells):
    command = [
        "screen",
        write("t.tsv", cells),
        *["-x", "g*", "-y", "y", "--replicates", "donor", "--covariates", "age"],
    ]
    run = eccf(command, "--each kind")
    assert "Skipped 'N'" in run.err and set(run.table.subset) == {"B", "T"}
    for kind, table in run.table.groupby("subset"):
        alone = eccf(command, f"--where kind={kind}").table
        pd.testing.assert_frame_equal(table[alone.columns].reset_index(drop=True), alone)


def test_gaps_sets_and_levels(cells, rng):
    x = cells.filter(like="g").iloc[:, :3].mask(rng.random((960, 3)) < 0.1)
    design = {"replicates": cells.donor}
    table = eccf_cli.screen(x, cells.y, **design).set_index("feature")
    alone = eccf_cli.screen(x[["g1"]].dropna(), cells.y, **design).p_value[0]
    assert table.p_value.g1 == pytest.approx(alone)
    x = x.fillna(0)
    joint = eccf_cli.screen(x, cells.y, sets={"all": list(x)}, scale=False, **design)
    assert joint.p_value[0] < eccf_cli.test(x, cells.y, scale=False, **design).p_value[0] < 0.01
    by_level = eccf_cli.screen(x, cells.y, one_vs_rest=True, **design).query("level == '1'")
    assert list(by_level.p_value) == pytest.approx(
        list(eccf_cli.screen(x, cells.y, **design).p_value)
    )


def test_one_replicate_a_level_is_refused(eccf, write, cells):
    run = eccf("screen -x g* -y y --replicates donor --where donor=d0,d1,d2", write("t.tsv", cells))
    assert run.refused("replicate")


def test_sharing_the_variance_finds_more_and_holds_its_level(rng):
    y = np.arange(8) % 2
    x = rng.normal(size=(8, 4000)) * rng.uniform(0.8, 1.2, 4000) + 4 * np.outer(
        y, np.arange(4000) < 200
    )
    own, shared = (
        eccf_cli.screen(x, y, replicates=np.arange(8) // 2, share_variance=share)
        for share in (False, True)
    )
    assert (shared.q_value <= 0.05).sum() > (own.q_value <= 0.05).sum() + 100
    assert 0.02 < np.mean(shared.p_value[shared.feature.astype(int) >= 200] <= 0.05) < 0.065


@pytest.mark.parametrize("share", [False, True])
def test_a_rare_gene_in_a_group_with_few_cells(rng, share):
    donors = np.repeat(np.arange(16), [100] * 12 + [10] * 4)
    means = 0.1 * np.exp(0.3 * rng.normal(size=(16, 8000)))
    x = np.log1p(rng.poisson(means[donors]))
    p = eccf_cli.screen(x, donors < 12, replicates=donors, share_variance=share).p_value
    assert np.mean(p <= 0.001) < 0.0016 and 0.02 < np.mean(p <= 0.05) < 0.06


def test_units_are_permuted_whole(rng):
    units = np.repeat(np.arange(8), [3, 9, 4, 12, 5, 7, 6, 10])
    x = rng.normal(size=(units.size, 1)) + rng.normal(size=8)[units, None]
    k, halves = literal.kernel(x), itertools.combinations(range(8), 4)
    every = np.array(
        [literal.rho(k, literal.group_weights(np.isin(units, half))) for half in halves]
    )
    assert eccf_cli.screen(x, units < 4, units=units).p_value[0] == pytest.approx(
        np.mean(every >= every[0] - 1e-12)
    )


def test_strata_agree_with_plain_permutation(rng):
    strata, y = np.arange(400) // 100, np.arange(400) % 2
    x = rng.normal(size=(400, 1)) + strata[:, None] + 0.15 * y[:, None]
    k = literal.centred(literal.kernel(x))
    signs = rng.permuted(np.tile(y - 0.5, (4000, 1)).reshape(4000, 4, 100), axis=2).reshape(
        4000, -1
    )
    true = np.mean(((signs @ k) * signs).sum(axis=1) >= (y - 0.5) @ k @ (y - 0.5))
    assert 0.5 < eccf_cli.screen(x, y, strata=strata).p_value[0] / true < 2


@pytest.mark.parametrize("size", [19, 20])
def test_sharing_variance_among_too_few_features_is_said_to_do_nothing(rng, size):
    x, y, donors = rng.normal(size=(24, size)), np.arange(24) // 12, np.arange(24) // 3
    plain, shared = (
        eccf_cli.screen(x, y, replicates=donors, share_variance=s) for s in (False, True)
    )
    warned = any("--share-variance" in text for text in shared.attrs["warnings"])
    assert warned == plain.p_value.equals(shared.p_value) == (size < 20)


@pytest.mark.parametrize("shares", [False, True])
def test_no_p_value_is_below_the_chance_of_where_the_rare_values_lie(rng, shares):
    """Each of six donors in one level has the gene in one cell, so they agree perfectly."""
    y, donors = np.arange(24) // 12, np.arange(24) // 2
    x = rng.normal(size=(24, 40)) / 1000
    x[:, 0] = (y == 0) * (np.arange(24) % 2) * rng.uniform(1, 1.001, 24)
    x[y == 0, 0] = np.maximum(x[y == 0, 0], 0.999)
    table = eccf_cli.screen(x, y, replicates=donors, kernel="linear", share_variance=shares)
    assert table.set_index("feature").p_value["0"] >= 0.999 / math.comb(24, 12)
