"""The folder of compiled code."""

import os
import shutil
import tempfile

import pandas as pd
import pytest

from eccf_cli.runtime import cache
from tests.conftest import LEUKEMIA, ROOT, SAMPLE_DATA, SIMULATED, eccf_process

BUILD = "generic-" + "0" * 20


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
    """This is the container recipe: compile, make the folder read-only, and run with a new home."""
    settings = os.environ | {"ECCF_CACHE_DIR": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    assert eccf_process("compile", "--portable", env=settings, timeout=700).code == 0
    built = sorted((tmp_path / "cache").rglob("*"))
    for path in (*built, tmp_path / "cache"):
        path.chmod(0o555 if path.is_dir() else 0o444)
    (home := tmp_path / "home").mkdir()
    settings |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / ".cache")}
    for words in (
        ["screen", *LEUKEMIA, "-y", "age", "--covariates", "sex", "--explain", "--effects"],
        ["markers", *LEUKEMIA, "-y", "molecular_class", "--kernel", "adaptive"],
        ["kanova", *SIMULATED, "-y", "group,treatment", "--pairwise"],
        ["svs", *SIMULATED, "-y", "group"],
        ["select", *SIMULATED, "-y", "outcome", "--cv", "2"],
        ["diff", *LEUKEMIA, "-y", "lineage"],
        ["markers", SAMPLE_DATA / "glioblastoma.h5ad", "-y", "cluster", "--transform", "lognorm"],
        ["cmc-screen", *SIMULATED, "-y", "outcome"],
    ):
        run = eccf_process(*words, env=settings)
        assert run.code == 0 and "Compiling" not in run.err, words
    assert sorted((tmp_path / "cache").rglob("*")) == built and not list(home.iterdir())


def test_a_build_for_one_command(tmp_path):
    settings = os.environ | {"ECCF_CACHE_DIR": str(tmp_path / "cache")}
    assert "100% done" in eccf_process("compile", "trends", env=settings).err
    assert not list(tmp_path.glob("cache/*/median*"))
    run = eccf_process("trends", SAMPLE_DATA / "visium", env=settings)
    assert run.code == 0 and "Compiling" not in run.err


def test_some_commands_never_compile(eccf, tmp_path):
    counts = [SAMPLE_DATA / "counts.tsv", "-s", SAMPLE_DATA / "counts_samples.tsv"]
    eccf("select -y condition --transform logcpm --save-model panel.json", counts)
    eight = "sample=" + ",".join(f"lib0{k}" for k in range(1, 9))
    for words in (
        ["predict", "panel.json", *counts, "-y", "condition"],
        ["inspect", *counts, "--report", "qc.html"],
        ["diff", *counts, "-y", "condition", "--where", eight, "-o", "genes.tsv"],
        ["enrich", "genes.tsv", "--sets", SAMPLE_DATA / "counts_sets.gmt"],
    ):
        run = eccf_process(*words, env=os.environ | {"ECCF_CACHE_DIR": str(tmp_path / "cache")})
        assert run.code == 0 and "Compiling" not in run.err, run.err


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ECCF_CACHE_DIR", str(tmp_path / "shared/cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    cache.write(BUILD, "entry", b"code")
    return tmp_path / "shared/cache"


@pytest.mark.parametrize("opened", ["..", ".", BUILD, f"{BUILD}/entry"])
def test_code_that_anyone_could_have_written_is_not_read(folder, opened):
    assert cache.read([BUILD], "entry") == b"code"
    (folder / opened).chmod(0o777)
    assert cache.read([BUILD], "entry") is None
    cache.write(BUILD, "entry", b"own code")
    assert cache.read([BUILD], "entry") == b"own code"


def test_another_users_folder_is_used_only_if_it_is_named(folder, monkeypatch):
    if os.getuid() == 0:
        os.chown(folder, 4242, -1)
    else:
        monkeypatch.setattr(os, "getuid", lambda: 4242)
    assert "another user" in cache.objection(folder, is_named=False)
    assert os.getuid() or not cache.objection(folder, is_named=True)


def test_the_commands_say_why_a_folder_is_not_used(folder, eccf):
    folder.chmod(0o777)
    assert "anyone can write" in eccf("convert -x gene1", SIMULATED).err
    assert eccf("compile").refused("anyone can write")


def test_a_new_build_prunes_those_that_nobody_has_used_for_a_month(folder):
    used, mine = BUILD.replace("0", "1"), folder / "notes"
    cache.write(used, "entry", b"code"), mine.mkdir()
    for each in folder.iterdir():
        os.utime(each, (0, 0))
    cache.read([used], "entry")
    cache.write(new := BUILD.replace("0", "2"), "entry", b"code")
    assert {each.name for each in folder.iterdir()} == {used, new, "notes"}
