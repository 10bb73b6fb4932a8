"""`markers`, and the effect sizes that it shares with `screen --effects`."""

import sys

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse, stats

import eccf_cli
from tests.conftest import genes

COLUMNS = [
    "level",
    "reference",
    "rank",
    "feature",
    "log2_fc",
    "auc",
    "pct_in",
    "pct_out",
    "mean_in",
    "mean_out",
    "sd_ratio",
    "score",
    "p_value",
    "q_value",
    "selected",
    "status",
]


@pytest.fixture
def cells(rng):
    types = np.array(list("ABCD"))[np.arange(240) % 4]
    means = np.full((240, 12), 0.7)
    means[types == "A", 0], means[types == "B", 1], means[types == "A", 2] = 5, 5, 0.01
    x = sparse.csr_matrix(np.log1p(rng.poisson(means)))
    sheet = pd.DataFrame({"type": pd.Categorical(types)}).rename(index=str)
    return anndata.AnnData(x, sheet, pd.DataFrame(index=[f"g{k}" for k in range(12)]))


@pytest.mark.parametrize("reference", [None, "D"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_row_is_a_test_of_two_groups_with_its_effects(cells, reference, is_sparse):
    x, types = cells.to_df(), cells.obs.type
    table = eccf_cli.markers(cells if is_sparse else x, types, reference=reference, logged="e")
    assert list(table) == COLUMNS and set(table.reference) == {reference or "rest"}
    for row in table.itertuples():
        a, b = (
            x[row.feature][types == row.level],
            x[row.feature][types == reference if reference else types != row.level],
        )
        auc = stats.mannwhitneyu(a, b).statistic / a.size / b.size
        effects = [
            np.log2(np.expm1(a).mean() / np.expm1(b).mean()),
            auc,
            100 * np.mean(a > 0),
            100 * np.mean(b > 0),
        ]
        assert list(row[5:12]) == pytest.approx(
            [*effects, a.mean(), b.mean(), a.std() / b.std()], abs=1e-7
        )
        alone = eccf_cli.screen(pd.concat([a, b]).to_frame(), types == row.level).iloc[0]
        assert row.score == pytest.approx(alone.score, rel=1e-9)
        # Far from significance, the skewness is worked out only roughly.
        assert row.p_value == pytest.approx(alone.p_value, 0.02 if row.p_value > 0.05 else 1e-3, 0)


def test_selection_levels_and_pools(eccf, cells):
    cells.write_h5ad("c.h5ad")

    def selected(options=""):
        table = eccf("markers c.h5ad -y type --fdr 1e-5", options).table.query("selected")
        return set(table.level + table.feature)

    assert selected() == {"Ag0", "Bg1"} and "Ag2" in selected("--direction down")
    assert selected("--direction any") == selected() | selected("--direction down")
    assert selected("--levels B") == {"Bg1"}
    assert selected("--pool X=A,B --levels X") == {"Xg0", "Xg1"}
    assert eccf("markers c.h5ad -y type --reference E").refused("no level 'E'")


def test_values_that_are_not_logged_give_a_ratio_of_means(eccf, write):
    run = eccf(
        "markers -y y --direction any",
        write("t.tsv", x=[100, 300, 200, 400, 800, 1200], y=list("aaabbb")),
    )
    assert dict(run.table.set_index("level").log2_fc) == pytest.approx({"a": -2, "b": 2})
    assert "logged" in run.err


def test_scanpy_reads_the_result(cells):
    table = eccf_cli.markers(cells, "type", key_added="eccf").query("level == 'A'")
    theirs = scanpy.get.rank_genes_groups_df(cells, "A", key="eccf")
    assert list(theirs.names) == list(table.feature)
    assert list(theirs.logfoldchanges) == pytest.approx(list(table.log2_fc), rel=1e-5)
    plot = scanpy.pl.rank_genes_groups_dotplot(
        cells, key="eccf", n_genes=1, dendrogram=False, return_fig=True
    )
    assert list(plot.var_names[:2]) == ["g0", "g1"]


def test_layers_and_raw(cells):
    plain, other = eccf_cli.markers(cells, "type"), cells.copy()
    other.layers["kept"], other.raw = cells.X, cells
    other.X = cells.X[::-1]
    for source in ({"layer": "kept"}, {"use_raw": True}):
        assert eccf_cli.markers(other, "type", **source).equals(plain)


def test_plot_and_report_use_the_annotation(cells, tmp_path):
    names = pd.DataFrame({"symbol": [f"SYM{k}" for k in range(12)]}, cells.var_names)
    table = eccf_cli.markers(cells, "type", annotation=names)
    axes = eccf_cli.plot(table).axes[0]
    ticks = {label.get_text() for label in axes.get_xticklabels() + axes.get_yticklabels()}
    assert {"SYM0", "SYM1"} <= ticks and all(any(t.startswith(k) for t in ticks) for k in "ABCD")
    eccf_cli.report(table, tmp_path / "r.html")
    assert "SYM0" in (tmp_path / "r.html").read_text()


def test_the_effects_of_a_screen(rng):
    y, levels = rng.normal(size=90), np.array(list("abc") * 30)
    x = genes(
        rng.normal(size=(90, 1)).round(1)
        + 2 * (levels == "b")[:, None]
        - 2 * (levels == "c")[:, None]
    )
    plain, table = (eccf_cli.screen(x, levels, effects=effects) for effects in (False, True))
    assert table.iloc[:, : plain.shape[1]].equals(plain)
    assert (table.level[0], table.reference[0]) == ("b", "c")
    assert table.mean_in[0] == pytest.approx(x.g0[levels == "b"].mean())
    assert eccf_cli.screen(x, y, effects=True).spearman[0] == pytest.approx(
        stats.spearmanr(x.g0, y)[0]
    )


def test_clusters_that_look_like_numbers_stay_apart(eccf, write, rng):
    path = write("t.tsv", x=rng.normal(size=30), cluster=["1.1", "1.10", "2"] * 10)
    assert sorted(eccf("markers -y cluster", path).table.level) == ["1.1", "1.10", "2"]
    assert eccf("kanova -y cluster", path).table.df[0] == 2


def test_a_narrow_terminal_keeps_the_level_the_effect_and_the_symbol(eccf, cells, monkeypatch):
    cells.var["symbol"] = cells.var_names.str.upper()
    cells.write_h5ad("c.h5ad")
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    header = eccf("markers c.h5ad -y type").out.splitlines()[0]
    assert all(name in header for name in ("level", "log2_fc", "q_value", "symbol"))


def test_a_marker_is_higher_in_both_mean_and_rank(rng):
    y, x = np.arange(200) % 2, rng.normal(size=200)
    x += np.where(y, 2, 0) + 1000 * (np.arange(200) == 0)
    table = eccf_cli.markers(x, y)
    assert (table.q_value < 1e-6).all() and not table.selected.any()


def test_each_subset_selects_as_many_as_its_own_size_allows(rng):
    table = eccf_cli.screen(
        rng.normal(size=(120, 60)), np.arange(120) % 2, each=np.arange(120) < 20
    )
    assert sorted(table.groupby("subset").selected.sum()) == [6, 14]  # 20/ln 20, and 60/ln 60
