"""The folder of compiled code."""

import os
import shutil

import pandas as pd
import pytest

from tests.conftest import LEUKEMIA, ROOT, SIMULATED, eccf_process


@pytest.fixture
def job(write, tmp_path):
    """Runs a screen that compiles little, from a copy of the package that may be edited."""
    shutil.copytree(ROOT / "eccf_cli", tmp_path / "site/eccf_cli")
    path = write("t.tsv", x=[1, 2, 3, 4, 11, 12, 13, 14], g=list("AAAABBBB"))
    settings = {"PYTHONPATH": str(tmp_path / "site"), "ECCF_CACHE_DIR": str(tmp_path / "cache")}
    settings["TMPDIR"] = str(tmp_path)

    def run(**more):
        words = "screen", path, "-y", "g", "--null", "none"
        return eccf_process(*words, env=os.environ | settings | more)

    return run


def test_damage_a_new_helper_or_another_processor_costs_a_recompile(job, tmp_path):
    first = job()
    assert "Compiling" in first.err and "Compiling" not in job().err
    empty, cut, *_ = sorted((tmp_path / "cache").glob("*/*"))
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:500])
    mended = job()
    assert mended.out == first.out and "Compiling" in mended.err and "Compiling" not in job().err
    assert "Compiling" in job(NUMBA_CPU_NAME="generic").err

    helpers = tmp_path / "site/eccf_cli/engine/basics/elementary.py"
    helpers.write_text(helpers.read_text() + "\n# changed\n")
    assert "Compiling" in job().err


def test_the_run_that_compiles_gives_the_same_bits_as_later_ones(tmp_path):
    settings = os.environ | {"ECCF_CACHE_DIR": str(tmp_path / "cache")}
    words = "svs", *SIMULATED, "-y", "outcome", "--measure", "dcor", "-o"
    paths = tmp_path / "first.parquet", tmp_path / "later.parquet"
    runs = [eccf_process(*words, path, env=settings) for path in paths]
    assert ["Compiling" in run.err for run in runs] == [True, False]
    pd.testing.assert_frame_equal(*map(pd.read_parquet, paths), check_exact=True)


def test_after_a_portable_build_no_job_compiles_or_writes(tmp_path):
    cache = tmp_path / "cache"
    settings = os.environ | {"ECCF_CACHE_DIR": str(cache), "TMPDIR": str(tmp_path)}
    assert eccf_process("compile", "--portable", env=settings, timeout=700).code == 0
    built = sorted(cache.rglob("*"))
    for words in (
        ["screen", *LEUKEMIA, "-y", "age", "--covariates", "sex", "--explain", "--effects"],
        ["markers", *LEUKEMIA, "-y", "molecular_class", "--kernel", "adaptive"],
        ["kanova", *SIMULATED, "-y", "group,treatment", "--pairwise"],
        ["svs", *SIMULATED, "-y", "group"],
        ["cmc-screen", *SIMULATED, "-y", "outcome"],
    ):
        run = eccf_process(*words, env=settings)
        assert run.code == 0 and "Compiling" not in run.err, words
    assert sorted(cache.rglob("*")) == built
