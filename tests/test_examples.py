"""The pipelines in examples/, run for real."""

import pytest

from tests.conftest import LEUKEMIA, ROOT, SAMPLE_DATA, read_table, shell


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sample_data").symlink_to(SAMPLE_DATA)
    return tmp_path


def test_the_makefile(eccf, folder):
    run = shell(f"make -f {ROOT}/examples/Makefile -j 2 SHARDS='1 2'", folder)
    assert run.code == 0, run.err
    assert (folder / "results/ranked.tsv").read_text() == eccf("screen -y lineage", LEUKEMIA).out


def test_the_snakemake_workflow(eccf, folder):
    # Snakemake gets a cache of its own, while eccf keeps the code that it has compiled.
    kept = 'ECCF_CACHE_DIR="${ECCF_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/eccf}"'
    snakemake = f"snakemake -s {ROOT}/examples/Snakefile --cores 2"
    run = shell(f"{kept} XDG_CACHE_HOME=$PWD/cache {snakemake}", folder)
    assert run.code == 0, run.err
    counts = "sample_data/counts.tsv -s sample_data/counts_samples.tsv"
    genes = eccf("diff", counts, "-y condition --covariates batch")
    assert (folder / "results/genes.tsv").read_text() == genes.out
    assert list(read_table("results/sets.tsv").query("q_value <= 0.05").set) == ["set1"]
    panel = read_table("results/panel.tsv").query("selected").feature
    assert len(panel) and set(panel) <= set(genes.table.query("selected").feature)
