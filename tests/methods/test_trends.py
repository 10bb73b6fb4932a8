"""`eccf trends`, on files as their makers write them."""

import gzip
import json
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import eccf_cli
from benchmarks.studies import positions as studies
from tests.conftest import SAMPLE_DATA, read_table

N = 600
COLUMNS = "rank feature score scale peak_x peak_y detected p_value q_value module selected status"
IDS = [f"c{k}-1" for k in range(N)]
GENES = [f"g{k}" for k in range(80)]


@pytest.fixture
def section(rng):
    """Genes 0 to 4 are high on the left, and 5 to 9 at the bottom of the image."""
    places = np.round(rng.random((N, 2)) * 1000, 2)
    level = np.ones((N, 80))
    level[places[:, 0] < 300, :5] = 2.5
    level[places[:, 1] > 700, 5:10] = 2.5
    depths = rng.lognormal(0, 0.3, N) * np.exp(0.5 * np.sin(places[:, 0] / 150))
    level[:, 10:] *= 5
    obs = pd.DataFrame({"kind": rng.choice(["a", "b"], N), "area": depths}, IDS)
    counts = sparse.csr_matrix(rng.poisson(level * depths[:, None]).astype(np.float32))
    return anndata.AnnData(counts, obs, pd.DataFrame(index=GENES), obsm={"spatial": places})


def write_counts(folder, name, data, types=None):
    types = types or ["Gene Expression"] * data.n_vars
    folder.mkdir(parents=True, exist_ok=True)
    if name.endswith(".h5"):
        with h5py.File(folder / name, "w") as store:
            parts = {x: getattr(data.X, x) for x in ("data", "indices", "indptr")}
            parts |= {"shape": data.shape[::-1], "barcodes": np.array(data.obs_names, "S")}
            parts |= {f"features/{x}": np.array(data.var_names, "S") for x in ("id", "name")}
            for key, values in (parts | {"features/feature_type": np.array(types, "S")}).items():
                store[f"matrix/{key}"] = values
        return
    (folder / name).mkdir()
    with gzip.open(folder / name / "matrix.mtx.gz", "wb") as stream:
        io.mmwrite(stream, data.X.T.astype(int))
    features = pd.DataFrame({"id": data.var_names, "name": data.var_names, "type": types})
    features.to_csv(folder / name / "features.tsv.gz", sep="\t", header=False, index=False)
    pd.Series(data.obs_names).to_csv(folder / name / "barcodes.tsv.gz", header=False, index=False)


def spots(data):
    x, y = data.obsm["spatial"].T
    columns = {"in_tissue": 1, "array_row": 0, "array_col": 0}
    columns |= {"pxl_row_in_fullres": y, "pxl_col_in_fullres": x}
    return pd.DataFrame({"barcode": data.obs_names} | columns)[::-1]


def same_as_in_python(run, data):
    expected = eccf_cli.trends(data)
    assert list(run.table.feature) == list(expected.feature) and "Warning" not in run.err
    for name in ("p_value", "peak_x", "peak_y"):
        assert np.allclose(run.table[name], expected[name], 1e-6, 0)
    return True


def test_the_table_has_the_planted_genes_and_their_places(section):
    table = eccf_cli.trends(section, fdr=0.001)
    hits = table[table.selected].set_index("feature")
    assert list(table) == COLUMNS.split() and set(hits.index) == set(GENES[:10])
    assert (hits.peak_x[GENES[:5]] < 300).all() and (hits.peak_y[GENES[5:10]] > 700).all()
    assert table.module.isna().all() and table.attrs["warnings"] == []


@pytest.mark.parametrize("matrix", ["filtered_feature_bc_matrix", "filtered_feature_bc_matrix.h5"])
@pytest.mark.parametrize("name", ["tissue_positions.csv", "tissue_positions_list.csv"])
def test_space_ranger(eccf, tmp_path, section, matrix, name):
    write_counts(tmp_path / "run/outs", matrix, section)
    Path("run/outs/spatial").mkdir()
    spots(section).to_csv(f"run/outs/spatial/{name}", index=False, header="list" not in name)
    for location in ("run", "run/outs", f"run/outs/{matrix}"):
        assert same_as_in_python(eccf("trends", location), section)


def test_visium_hd(eccf, tmp_path, section):
    for size, data in (("002", section[:50].copy()), ("008", section)):
        folder = tmp_path / f"outs/binned_outputs/square_{size}um"
        write_counts(folder, "filtered_feature_bc_matrix.h5", data)
        (folder / "spatial").mkdir()
        spots(data).to_parquet(folder / "spatial/tissue_positions.parquet", index=False)
    run = eccf("trends outs")
    assert "square_008um" in run.err and same_as_in_python(run, section)


def test_spots_outside_the_tissue_and_empty_or_unplaced_ones_are_dropped(eccf, tmp_path, section):
    counts = section.X.toarray()
    counts[5:8] = 0
    section.X = sparse.csr_matrix(counts)
    write_counts(tmp_path / "outs", "raw_feature_bc_matrix", section)
    table = spots(section).sort_index()
    table.loc[:2, "in_tissue"] = 0
    Path("outs/spatial").mkdir()
    table.drop([3, 4]).to_csv("outs/spatial/tissue_positions.csv", index=False)
    run = eccf("trends outs")
    for words in ("3 spots outside", "2 samples without x", "3 rows without any counts"):
        assert words in run.err
    assert same_as_in_python(run, section[8:].copy())


@pytest.mark.parametrize("name", ["cells.csv.gz", "cells.parquet"])
def test_xenium_with_more_controls_than_genes(eccf, tmp_path, section, name):
    blanks = anndata.AnnData(sparse.random(N, 100, 0.01, "csr", random_state=0).ceil(), section.obs)
    both = anndata.concat([section, blanks], axis=1)
    types = ["Gene Expression"] * 80 + ["Unassigned Codeword"] * 100
    write_counts(tmp_path / "out", "cell_feature_matrix.h5", both, types)
    x, y = section.obsm["spatial"].T
    cells = pd.DataFrame({"cell_id": IDS, "x_centroid": x, "y_centroid": y})
    cells["cell_area"] = section.obs.area.to_numpy()
    (cells.to_parquet if "parquet" in name else cells.to_csv)(f"out/{name}", index=False)
    assert same_as_in_python(eccf("trends out"), section)
    by_area = eccf("trends out --depth cell_area").table
    assert np.allclose(by_area.p_value, eccf_cli.trends(section, depth="area").p_value, 1e-6, 0)


@pytest.mark.parametrize("name", ["x.h5ad", "x.zarr"])
@pytest.mark.filterwarnings("ignore:.*zarr")
def test_anndata_with_its_counts_in_a_layer(eccf, section, name):
    logged = section.copy()
    logged.layers["counts"] = section.X
    logged.X = sparse.csr_matrix(section.X / section.X.sum(axis=1) * 1e4).log1p()
    logged.obsm.update(X_umap=section.obsm["spatial"], X_pca=np.ones((N, 30)))
    (logged.write_zarr if "zarr" in name else logged.write_h5ad)(name)
    run = eccf("trends", name)
    assert "layer counts" in run.err and same_as_in_python(run, section)
    assert same_as_in_python(run, logged) and "prove no trend" not in run.err
    assert "taken as log" in eccf("trends --layer X", name).err
    embedded = eccf("trends -y X_umap", name)
    assert "prove no trend" in embedded.err and "peak_X_umap_2" in embedded.table
    assert eccf("trends -y X_pca", name).refused("has 30", "eccf screen", code=2)


def test_what_cannot_be_a_design_is_refused(eccf, section):
    section.write_h5ad("x.h5ad")
    assert eccf("trends x.h5ad --covariates area").refused("area is a number", code=2)
    assert eccf("trends x.h5ad -y kind").refused("kind must hold numbers")
    assert eccf("trends x.h5ad --min-detected 1000").refused("--min-detected")
    assert eccf("trends x.h5ad --values linear --depth area").refused("no counts", code=2)
    assert eccf("trends", SAMPLE_DATA / "glioblastoma.h5ad").refused("no spatial", "-y", code=2)


def test_strata_covariates_and_subsets(section):
    within = eccf_cli.trends(section, strata="kind")
    pd.testing.assert_frame_equal(within, eccf_cli.trends(section, covariates="kind"))
    each = eccf_cli.trends(section, each="kind", depth="area")
    alone = eccf_cli.trends(section[section.obs.kind == "b"].copy(), depth="area")
    assert np.allclose(each[each.subset == "b"].p_value, alone.p_value, 1e-6, 0)


@pytest.mark.parametrize("column", ["section", "anything"])
def test_sections_that_share_coordinates_are_noticed(section, column):
    section.obs[column] = np.repeat(["one", "two"], N // 2)
    if column == "anything":
        section.obsm["spatial"][N // 2 :] = section.obsm["spatial"][: N // 2]
    with pytest.warns(eccf_cli.EccfWarning, match=f"--strata {column}"):
        eccf_cli.trends(section)
    assert eccf_cli.trends(section, strata=column).attrs["warnings"] == []
    section.obsm["spatial"][N // 2 :] += [1100, 0]
    assert eccf_cli.trends(section).attrs["warnings"] == []


def test_normalised_values_whose_zeros_follow_the_position_get_a_warning(rng):
    x, sheet = studies.tissue(rng, each=0, null=200, depth=0.6)
    logs = np.log1p(1e3 * x / x.sum(axis=1, keepdims=True))
    with pytest.warns(eccf_cli.EccfWarning, match="detected follows the position"):
        eccf_cli.trends(logs, pd.DataFrame(sheet))


def test_a_dominant_gene_is_named_and_a_small_panel_keeps_its_totals(rng):
    x, sheet = studies.blood_vessel(rng)
    notes = eccf_cli.trends(x, pd.DataFrame(sheet)).attrs["notes"]
    assert any("leave out '999'" in note for note in notes)
    small = eccf_cli.trends(rng.poisson(50, (1500, 12)), pd.DataFrame(sheet))
    assert "left_out_of_totals" not in small.attrs["settings"] and not small.selected.any()


def test_ranks_follow_the_evidence_where_p_underflows(rng):
    time = rng.random(4000)
    x = rng.poisson(np.exp(3 + np.outer(time, [1.0, 3.0, 2.0])))
    table = eccf_cli.trends(x, time, depth=np.ones(4000) + rng.random(4000) / 100)
    assert list(table.feature) == ["1", "2", "0"] and table.p_value.nunique() == 1


def test_modules_fitted_levels_pictures_and_enrich(eccf, section):
    section.write_h5ad("x.h5ad")
    line = "trends x.h5ad --fdr 0.001 --modules 2 --fitted f.tsv -o t.tsv --report r.html"
    assert eccf(line).code == 0
    modules = read_table("t.tsv").set_index("feature").module.dropna()
    assert {frozenset(x.index) for _, x in modules.groupby(modules)} == {
        frozenset(GENES[:5]),
        frozenset(GENES[5:10]),
    }
    fitted = read_table("f.tsv").set_index("sample")
    x = section.obsm["spatial"][:, 0]
    assert list(fitted.index) == IDS and set(fitted) == set(modules.index)
    assert fitted.g0[x < 150].mean() / fitted.g0[x > 500].mean() == pytest.approx(2.5, rel=0.25)
    assert "k-means" in Path("r.html").read_text()
    assert json.loads(Path("t.tsv.run.json").read_text())["settings"]["modules"] == 2
    Path("s.gmt").write_text("\t".join(["planted", "", *GENES[:10]]) + "\n")
    assert eccf("enrich t.tsv --sets s.gmt").table.p_value[0] < 1e-5


@pytest.mark.parametrize("options", ["-y x --modules 2 --each kind", "-y x,y,area --strata kind"])
def test_one_and_three_coordinates_are_drawn_even_without_hits(eccf, section, options):
    section.obs[["x", "y"]] = section.obsm["spatial"]
    section.write_h5ad("x.h5ad")
    for fdr in ("0.05", "1e-290"):
        run = eccf("trends x.h5ad --plot p.png --fitted f.parquet --fdr", fdr, options)
        assert run.code == 0 and Path("p.png").stat().st_size > 20_000, run.err
        assert len(pd.read_parquet("f.parquet")) == N


def test_threads_change_nothing(eccf):
    tables = (eccf("trends", SAMPLE_DATA / "visium", f"--threads {k}").out for k in (1, 2))
    assert len(set(tables)) == 1
