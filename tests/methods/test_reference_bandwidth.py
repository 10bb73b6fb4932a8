"""`--bandwidth reference`: the additive way equals the literal test, level by level."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import eccf_cli
from eccf_cli.methods.common import ranked
from eccf_cli.stats.nulls.pearson import pearson_tail
from tests import literal
from tests.conftest import genes, read_table

pytestmark = pytest.mark.filterwarnings("ignore::eccf_cli.EccfWarning")
OURS = {"reference": "ctrl", "bandwidth": "reference", "logged": "e"}


def cells(rng, sizes=(300, 40, 25, 60, 12)):
    """Genes from dense to nearly absent, as numbers and as counts; some of them changed."""
    y = rng.permutation(np.repeat(["ctrl", *(f"g{k}" for k in range(1, len(sizes)))], sizes))
    seen = np.tile([1, 1, 0.7, 0.4, 0.2, 0.15, 0.05, 0.01], 4)
    x = np.log1p(rng.gamma(2, 2, (y.size, seen.size))) * (rng.random((y.size, seen.size)) < seen)
    x[y == "g1", 8:16] *= 1.6
    x[y == "g2", 16:24] = np.log1p(rng.gamma(2, 2, (sizes[2], 8)))
    x[:, 24:] = np.round(x[:, 24:])
    x[:, 0] -= 40
    x[y == "ctrl", 7] = 0
    x[np.argmax(y == "g3"), [1, 7]] = 500
    return x, y


def variance_of(x, y):
    of_reference = literal.squares(x[(y == "ctrl") & ~np.isnan(x)])
    return literal.median_variance(of_reference) if of_reference.any() else None


def pair_by_pair(x, y, level, **options):
    """An ordinary run on two levels for each gene, with its bandwidth as a number."""
    rows, found = np.isin(y, ["ctrl", level]), []
    options = {k: v[rows] if isinstance(v, np.ndarray) else v for k, v in options.items()}
    for column in x.T:
        variance = variance_of(column, y)
        same = OURS | {"bandwidth": variance and np.sqrt(variance)} | options
        found.append(eccf_cli.markers(column[rows, None], y[rows], **same))
    return pd.concat(found, ignore_index=True)


def of_level(table, level):
    return table[table.level == level].sort_values("feature", key=lambda x: x.astype(int))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_scores_and_curves_are_the_literal_ones(seed):
    x, y = cells(np.random.default_rng(seed), (120, 30, 20, 25))
    table = eccf_cli.markers(x, y, null="moments", **OURS).query("status == 'ok'")
    assert len(table) > 80
    for row in table.itertuples():
        column, pair = x[:, int(row.feature)], np.isin(y, ["ctrl", row.level])
        k = literal.kernel(column[pair], variance=variance_of(column, y))
        w = literal.group_weights(y[pair])
        assert row.score == pytest.approx(literal.rho(k, w), rel=1e-5, abs=1e-9)
        assert np.log(row.p_value) == pytest.approx(np.log(literal.moment_p(k, w)), 3e-3, 3e-3)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix])
def test_rare_genes_and_effects_are_as_in_a_run_on_the_pair(rng, stored):
    x, y = cells(rng, (300, 40, 25, 60, 12, 1))
    x[3, 2] = np.nan
    table = eccf_cli.markers(stored(x), y, **OURS | {"logged": "no"})
    for level in np.unique(y)[1:]:
        found, expected = of_level(table, level), pair_by_pair(x, y, level, logged="no")
        assert list(found.status) == list(expected.status)
        for name in ("log2_fc", "auc", "pct_in", "pct_out", "mean_in", "mean_out", "sd_ratio"):
            assert np.allclose(found[name], expected[name], equal_nan=True), (level, name)
        assert np.allclose(found.score, expected.score, 1e-5, equal_nan=True)
        assert np.allclose(
            np.log(found.p_value), np.log(expected.p_value), 0.02, 0.01, equal_nan=True
        )


@pytest.mark.parametrize("null", ["moments", "auto"])
def test_levels_as_large_as_the_reference(rng, null):
    """There a gene that is seen in a few cells can have a curve that is skewed to the left."""
    x, y = cells(rng, (60, 60, 60, 60))
    x[:, 3], x[:, 11] = (
        np.arange(y.size) == 5,
        (np.arange(y.size) == 9) * 40 + (y == "ctrl") * x[:, 7],
    )
    x[np.flatnonzero(y == "ctrl")[:2], 19] = 900, 0.1
    table = eccf_cli.markers(x, y, null=null, **OURS)
    for level in np.unique(y)[1:]:
        found, expected = of_level(table, level), pair_by_pair(x, y, level, null=null)
        assert np.allclose(
            np.log(found.p_value), np.log(expected.p_value), 0.02, 0.01, equal_nan=True
        )


def test_the_curve_takes_a_table_of_tests(rng):
    z, skewness = rng.normal(size=(2, 3, 40))
    found = pearson_tail(z, np.zeros(1), np.ones(1), skewness)
    within = (skewness > 0) | (z < -2 / skewness)
    assert np.allclose(found[within], stats.pearson3.sf(z, skewness)[within])


def test_a_level_does_not_depend_on_the_others(rng):
    x, y = cells(rng)
    rows = np.isin(y, ["ctrl", "g2"])
    whole = of_level(eccf_cli.markers(sparse.csr_matrix(x), y, **OURS), "g2")
    for alone in (
        eccf_cli.markers(x[rows], y[rows], **OURS),
        eccf_cli.markers(x, y, levels="g2", **OURS),
    ):
        assert np.allclose(whole.p_value, of_level(alone, "g2").p_value, 1e-7, 0, equal_nan=True)


@pytest.mark.parametrize("option", ["covariates", "replicates", "kernel"])
def test_a_design_takes_the_same_bandwidth(rng, option):
    x, y = cells(rng)
    x, values = x[:, 2:10], {"covariates": rng.normal(size=y.size), "kernel": "laplacian"}
    design = {option: values.get(option, np.arange(y.size) % 6)}
    found, expected = (
        of_level(eccf_cli.markers(x, y, **OURS, **design), "g1"),
        pair_by_pair(x, y, "g1", **design),
    )
    assert np.allclose(found[["score", "p_value"]], expected[["score", "p_value"]], 1e-6, 0, True)


def test_the_command_writes_a_long_table_in_parts(eccf, write, rng, monkeypatch):
    y = np.arange(900) % 30
    write(
        "m.tsv", genes(rng.poisson(2 + 3 * (y == 1)[:, None], (900, 12))).add_prefix("s", axis=0).T
    )
    write("s.tsv", guide=[f"k{k}" for k in y], part=np.arange(900) // 450)
    line = "m.tsv -s s.tsv -y guide --reference k0"
    assert "--bandwidth reference" in eccf("markers", line).err
    line += " --bandwidth reference --match-depth"
    for command in ("markers", "screen --each part"):
        whole = eccf(command, line)
        with monkeypatch.context() as patch:
            patch.setattr(ranked, "_MOST_ROWS_AT_ONCE", 50)
            assert eccf(command, line, "-o t.tsv --report r.html").code == 0
        pd.testing.assert_frame_equal(read_table("t.tsv"), whole.table)
        assert whole.table.level.nunique() == 29
    assert "at the reference&#39;s median bandwidth" in Path("r.html").read_text()
    assert eccf("markers m.tsv -s s.tsv -y guide --bandwidth reference").code == 2
    assert eccf("test m.tsv -s s.tsv -y guide --bandwidth reference").code == 2
