"""Binary formats and archives: whole, cut short, locked or too large."""

import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import eccf_cli
from tests.inputs import writers
from tests.inputs.writers import WRITERS


@pytest.fixture
def counts(rng):
    return writers.counts(rng)


@pytest.mark.parametrize("name", WRITERS)
def test_each_screens_as_text_does_and_shards(eccf, write, tmp_path, counts, rng, name):
    sheet = ["-s", write("sheet.tsv", y=rng.normal(size=30)), "-y", "y"]
    WRITERS[name](counts, tmp_path / name)
    are_genotypes = name.endswith(("bed", "vcf", "pgen"))
    found = eccf("screen", name, sheet)
    expected = eccf(
        "screen", write("m.tsv", counts), sheet, "--categorical *" * are_genotypes
    ).table
    pd.testing.assert_frame_equal(found.table[list(expected)], expected)
    for k in (1, 2, 3):
        assert eccf("screen", name, sheet, f"--shard {k}/3 -o {k}.parquet").code == 0
    assert eccf("merge 3.parquet 1.parquet 2.parquet").out == found.out


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "m.zarr"])
def test_a_file_cut_at_any_byte_is_refused_or_warned_of(eccf, tmp_path, counts, rng, name):
    WRITERS[name](counts, tmp_path / name)
    victim = tmp_path / name / "matrix.mtx" if name == "10x" else tmp_path / name
    content, whole = victim.read_bytes(), eccf("convert", name).out
    for size in (*rng.integers(0, len(content), 25), *(len(content) - np.arange(1, 15))):
        if name.endswith("vcf") and content[:size].endswith(b"\n"):
            continue  # nothing tells that from a whole file
        victim.write_bytes(content[:size])
        run = eccf("convert", name)
        assert run.refused(name) if run.code else run.out == whole or "Warning" in run.err, size


def test_an_archive_that_expands_too_far_is_refused(eccf):
    with zipfile.ZipFile("m.qza", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("uuid/metadata.yaml", "")
        archive.writestr("uuid/data/feature-table.biom", bytes(300 << 20))
    assert eccf("convert m.qza").refused("m.qza", "expand")


def test_a_zip_file_is_not_called_a_spreadsheet(eccf):
    with zipfile.ZipFile("m.zip", "w") as archive:
        archive.writestr("../notes.txt", "words")
    run = eccf("convert m.zip")
    assert run.refused("zip") and "damaged" not in run.err


def test_a_locked_file_is_read(eccf, counts):
    writers.annotated(counts).write_h5ad("m.h5ad")
    holding = "import h5py; held = h5py.File('m.h5ad', 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding], **pipes) as holder:
        holder.stdout.readline()
        run = eccf("convert m.h5ad")
        holder.communicate(b"\n")
    assert run.table.shape == (8, 31)


def test_repeated_barcodes_need_no_join(eccf, counts):
    cells = writers.annotated(counts)
    cells.obs["y"], cells.obs_names = list("ab") * 15, list(counts.index[:15]) * 2
    cells.write_h5ad("m.h5ad")
    assert set(eccf("screen m.h5ad -y y").table.n) == {30}


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(100, 130), pd.Index(range(200, 140, -2), name="id")]
)
def test_a_parquet_index_of_numbers_is_the_ids(tmp_path, write, counts, index):
    counts.set_axis(index).to_parquet(tmp_path / "m.parquet")
    sheet = write("s.tsv", pd.DataFrame({"y": counts.g0.to_numpy()}, list(map(str, index)))[::-1])
    data = eccf_cli.read(tmp_path / "m.parquet", sheet)
    assert list(data.features.g0) == list(data.samples.y.astype(float)) and data.features.shape == (
        30,
        8,
    )


def test_an_r_data_frame_as_the_sheet(eccf, write, counts):
    writers.rdata.write_rds("s.rds", counts[[]].assign(y=pd.Categorical(["a"] * 10 + ["b"] * 20)))
    assert "a (10), b (20)" in eccf("screen -s s.rds -y y", write("m.tsv", counts)).err
