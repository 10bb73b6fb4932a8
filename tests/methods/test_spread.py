"""`eccf spread` on files, and what the other commands may say of spread."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import eccf_cli
from benchmarks.studies import spread as studies
from tests.conftest import SAMPLE_DATA, genes

COLUMNS = (
    "rank feature contrast log2_ratio ci_low ci_high log2_fc p_any q_any p_value q_value direction "
    "selected status"
)
BY_DONOR = "-y condition --replicates donor"
COUNTS = [SAMPLE_DATA / "counts.tsv", "-s", SAMPLE_DATA / "counts_samples.tsv", "-y", "condition"]


@pytest.fixture
def cells(rng):
    study = studies.cells(rng, wider=20, by=5, genes=200)
    sheet = pd.DataFrame({"condition": np.array(["ctrl", "stim"])[study["y"]]})
    sheet["donor"] = [f"d{k}" for k in study["donor"]]
    sheet["type"] = rng.choice(["B", "T", "rare"], len(sheet), p=[0.48, 0.48, 0.04])
    names = pd.DataFrame(index=[f"g{k}" for k in range(200)])
    return anndata.AnnData(sparse.csr_matrix(study["x"]), sheet.rename(index=str), names)


def test_explain_counts(eccf, case):
    table = eccf("screen x.h5ad --transform lognorm --fdr 0.05 --explain", BY_DONOR).table
    words = table.dropna(subset="pattern").groupby(table.feature.str.rstrip("0123456789")).pattern
    assert words.agg(set)[["disp", "shift"]].tolist() == [{"spread"}, {"shift"}]
    run = eccf("spread x.h5ad", BY_DONOR)
    hits = run.table[run.table.selected]
    assert list(run.table) == COLUMNS.split() and "30 go beyond what the mean" in run.err
    assert hits.feature.str.startswith("disp").all() and set(hits.direction) == {"more"}
    assert (hits.ci_low > 0).all() and "Warning" not in run.err
    assert eccf("diff x.h5ad --plot plot.svg", BY_DONOR).code == 0
    assert "differs in spread (27)" in Path("plot.svg").read_text()


@pytest.mark.parametrize("command", ["diff", "screen"])
def test_pure_shift_triangles(eccf, case, command):
    run = eccf(command, "x.tsv -s s.tsv -y group --plot plot.svg")
    assert run.code == 0 and "in spread" not in Path("plot.svg").read_text()
    assert not eccf("spread x.tsv -s s.tsv -y group").table.selected.any()


@pytest.mark.parametrize("is_logged", [False, True])
def test_the_patterns_of_sparse_counts(rng, is_logged):
    y = np.arange(3000) % 2
    kinds = np.repeat(["shift", "spread", "detection", "none"], [20, 20, 20, 400])
    means = np.where(kinds == "detection", 8, rng.lognormal(-0.7, 0.4, kinds.size))
    means = means * np.where(np.outer(y, kinds == "shift"), 2.5, 1)
    means *= ~np.outer(y > 0, kinds == "detection") | (rng.random(means.shape) < 0.7)
    dispersions = np.where(np.outer(y, kinds == "spread"), 4, 0.3)
    x = rng.poisson(means * rng.gamma(1 / dispersions, dispersions))
    options = {"transform": "lognorm"}
    if is_logged:
        x, options = np.log1p(x / x.sum(axis=1, keepdims=True) * 1e4), {}
    table = eccf_cli.screen(x, y, explain=True, top=60, **options)[:60]
    assert (table.pattern == kinds[table.feature.astype(int)]).mean() > 0.9


def test_subsets_pictures_and_enrich(eccf, cells, write):
    cells.write_h5ad("x.h5ad")
    run = eccf("spread x.h5ad --each type -o out.tsv --report r.html --plot p.svg", BY_DONOR)
    assert run.warned("rare: stim vs ctrl", "3 replicates with 10 rows")
    assert "what the mean explains" in Path("p.svg").read_text()
    assert "Laplace transform" in Path("r.html").read_text()
    whole = pd.read_csv("out.tsv", sep="\t")
    alone = eccf("spread x.h5ad --where type=T", BY_DONOR).table
    assert whole.p_value[whole.subset == "T"].tolist() == pytest.approx(alone.p_value, nan_ok=True)
    sets = {"wider": range(20), "others": range(50, 90)}
    write(
        "s.gmt", "".join(f"{k}\t\t" + "\t".join(f"g{x}" for x in v) + "\n" for k, v in sets.items())
    )
    for option in ("", "--rank-column p_any"):
        table = eccf("enrich out.tsv --sets s.gmt", option).table
        assert table.set[table.q_value < 0.01].tolist() == ["wider"] * 2


def test_storage_threads_and_selection_change_nothing(cells):
    options = {"replicates": "donor", "threads": 1}
    table = eccf_cli.spread(cells, "condition", **options).set_index("feature")
    logged = cells.copy()
    logged.layers["counts"] = cells.X.toarray()
    logged.X = np.log1p(cells.X.toarray() / 3.7)
    others = [
        eccf_cli.spread(logged, "condition", replicates="donor", threads=2),
        eccf_cli.spread(cells[::-1].copy(), "condition", select="g1*", **options),
    ]
    for other in others:
        expected = table.p_value[other.feature].tolist()
        assert other.p_value.tolist() == pytest.approx(expected, 1e-6, nan_ok=True)


def test_statuses_and_empty_cells(cells):
    x = cells.X.toarray().astype(float)
    x[:, 0] = x[:, 1] * (cells.obs.condition == "stim") * 5
    x[:, 2] = np.arange(len(x)) % 50 == 0
    x[5, 3] = np.nan
    x[10:20] = 0
    table = eccf_cli.spread(genes(x), cells.obs.condition.values, replicates=cells.obs.donor.values)
    status = table.set_index("feature").status
    assert status[["g0", "g2", "g3"]].tolist() == ["off_in_one_level", "low_count", "too_few"]
    assert table.p_value.isna().tolist() == (table.status != "ok").tolist()
    assert table.selected.sum() > 10


def test_too_little_evidence_is_refused(eccf, cells, write, rng):
    cells.write_h5ad("x.h5ad")
    few = "--where donor!=d0,d1,d2,d3"
    assert eccf("spread x.h5ad", BY_DONOR, few).refused("needs 3 replicates with 10 rows")
    assert eccf("spread x.h5ad -y condition --units donor").refused("6 subjects", "needs 10")
    pairs = [f"p{k // 2}" for k in range(40)]
    path = write("t.tsv", genes(rng.normal(8, 1, (40, 30))), y=["a", "b"] * 20, pair=pairs)
    assert eccf("spread -x g* -y y --covariates pair", path).refused("give it as --replicates")
    assert eccf("spread -x g* -y y --replicates pair", path).table.p_value.notna().all()


def test_contrasts_and_an_interaction(rng):
    level, sex = np.arange(600) % 3, np.arange(600) // 300
    sheet = pd.DataFrame({"level": np.array([*"ABC"])[level], "sex": np.array([*"fm"])[sex]})
    x = 8 + 0.2 * rng.normal(size=(600, 40)) * (2.0 ** (level * (1 + sex)))[:, None]

    def ratios(**options):
        table = eccf_cli.spread(x[sex < 2], sheet.level, values="logs", **options)
        return table.groupby("contrast").log2_ratio.mean().to_dict()

    found = ratios(interaction=sheet.sex)
    assert found == pytest.approx({"B vs A in m vs f": 1, "C vs A in m vs f": 2}, abs=0.1)
    by_sex = ratios(contrast="C - (A + B)/2", each=sheet.sex)
    assert by_sex == pytest.approx({"C - (A + B)/2": (1.5 + 3) / 2}, abs=0.1)


def test_values_whose_spread_follows_their_mean(eccf, write, cells, rng):
    x = cells.X.toarray()
    cells.X = sparse.csr_matrix(np.log1p(x / x.sum(axis=1, keepdims=True) * 1e4) * (x > 1))
    cells.write_h5ad("x.h5ad")
    run = eccf("spread x.h5ad", BY_DONOR)
    assert run.warned("Most values are zero", "raw counts") and run.table.p_value.count() < 20
    y = np.arange(200) % 2
    x = rng.normal(8, 1, (200, 100)) - 1.5 * np.outer(y, np.arange(100) < 20)
    path = write("t.tsv", genes(np.where(x > 6.5, x, np.nan)), y=y)
    assert eccf("spread -x g* -y y", path).warned("lack far more values", "--min-detected")


def test_a_cohort_of_counts(eccf):
    run = eccf("spread --covariates batch --report r.html", COUNTS)
    hits = run.table.feature[run.table.selected]
    assert hits.between("gene011", "gene020").sum() >= max(9, len(hits) - 1)
    assert "between subjects" in run.err and "Warning" not in run.err


def test_genotypes(eccf, write, rng):
    files = [SAMPLE_DATA / "genotypes.bed", "-s", SAMPLE_DATA / "traits.tsv"]
    table = eccf("spread -y trait --covariates age --report r.html", files).table
    assert table.feature[table.selected].tolist() == ["rs_spread"]
    assert table.set_index("feature").log2_fc["rs_mean"] > 0.2
    x = genes(rng.binomial(2, [0.3] * 9 + [0.005], (300, 10)))
    sheet = write("s.tsv", y=rng.normal(size=300), tied=rng.poisson(1, 300) / 2, z=[*"ab"] * 150)
    files = [write("t.tsv", x), "-s", sheet]
    assert eccf("spread -y y", files).refused("genotypes", "--categorical")
    table = eccf("spread -y y --categorical *", files).table
    assert table.status.tolist() == ["ok"] * 9 + ["too_few"]
    assert eccf("spread -y z --categorical *", files).refused("needs a number", code=2)
    assert eccf("spread -y tied --categorical *", files).refused("one value of the trait")
