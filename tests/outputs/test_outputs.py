"""Tables, run records, the terminal, and files that appear whole or not at all."""

import hashlib
import json
import os
import pty
import re
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.conftest import ECCF, LEUKEMIA, SIMULATED, eccf_process, read_table

NAMES = ["=SUM(A1)", "-x", "@a", "a,b", 'say "hi"', "<script>", "$x_1$", "[red]β", "\x1b[2Jx"]


@pytest.fixture
def hostile(tmp_path, rng):
    table = pd.DataFrame(rng.normal(size=(20, len(NAMES))), columns=NAMES).assign(
        flat=0, y=list("ab") * 10
    )
    table.add_prefix("s", axis=0).to_parquet(tmp_path / "hostile.parquet")
    return [tmp_path / "hostile.parquet", "-y", "y"]


@pytest.mark.parametrize("suffix", ["tsv", "tsv.gz", "csv", "csv.gz", "parquet", "json", "xlsx"])
def test_every_format_holds_the_same_table(eccf, suffix):
    expected = eccf("screen -y outcome", SIMULATED).table
    assert eccf(f"screen -y outcome -o out.{suffix}", SIMULATED).out == ""
    readers = {"parquet": pd.read_parquet, "xlsx": pd.read_excel}
    readers["json"] = lambda name: pd.DataFrame(json.loads(Path(name).read_text()))
    read = readers.get(suffix, lambda name: read_table(name, "," if "csv" in suffix else "\t"))
    pd.testing.assert_frame_equal(read(f"out.{suffix}"), expected, rtol=1e-10, check_dtype=False)


def test_text_stays_text(eccf, hostile):
    lines = eccf("screen", hostile).out.splitlines()
    assert {line.split("\t")[1] for line in lines[1:-1]} == set(NAMES)
    assert lines[-1] == "10\tflat\tNA\tNA\t20\tNA\tNA\tNA\tfalse\tconstant"
    for suffix in ("csv", "xlsx", "json"):
        assert eccf(f"screen -o out.{suffix}", hostile).code == 0
    assert set(read_table("out.csv", ",").feature) == {
        "'=SUM(A1)",
        "'-x",
        "'@a",
        *NAMES[3:],
        "flat",
    }
    cells = openpyxl.load_workbook("out.xlsx").active["B"]
    assert {cell.data_type for cell in cells} == {"s"} and "=SUM(A1)" in {
        cell.value for cell in cells
    }
    assert json.loads(Path("out.json").read_text())[-1]["score"] is None


def test_the_run_record(eccf):
    eccf("screen -y molecular_class -o out.tsv -q", LEUKEMIA)
    record = json.loads(Path("out.tsv.run.json").read_text())
    assert record["schema"] == 1 and record["command"][:2] == ["eccf", "screen"]
    assert record["inputs"][0]["sha256"] == hashlib.sha256(LEUKEMIA[0].read_bytes()).hexdigest()
    assert record["inputs"][1]["size"] == LEUKEMIA[2].stat().st_size
    settings = record["settings"]
    assert (settings["features_in"], settings["null"], settings["samples"]) == (
        "rows",
        "moments",
        128,
    )
    assert "one sample" in record["warnings"][0]
    assert record["timings"]["total"] > 0 and record["versions"]["numpy"] == np.__version__


def test_quiet_and_verbose(eccf):
    assert eccf("screen -y group -q", SIMULATED).err == ""
    assert "kernel = gaussian" in eccf("screen -y group -v", SIMULATED).err


def test_paths_are_checked_before_any_work(eccf, write):
    path = write("t.tsv", x=range(8), y=list("ab") * 4)
    before = path.read_bytes()
    os.link(path, "alias.tsv")
    write("names.tsv", "x\n")
    for output in ("t.tsv", "./alias.tsv", "names.tsv -x @names.tsv"):
        assert eccf("screen t.tsv -y y -o", output).refused("overwrite an input", code=2)
    assert path.read_bytes() == before
    assert eccf("screen absent.tsv -y y -o no/out.tsv").refused("no/out.tsv", "does not exist")
    assert eccf("screen absent.tsv -y y -o out.doc").refused(".tsv", code=2)
    assert eccf("screen absent.tsv -y y --plot out.gif").refused(".png", code=2)
    assert eccf("sdr absent.tsv -y y -o a.tsv --scores a.tsv").refused("Two outputs", code=2)


@pytest.mark.parametrize("name", ["out.tsv", "out.parquet", "out.xlsx"])
def test_a_full_disk_leaves_the_earlier_output(eccf, tmp_path, name):
    assert eccf("screen -y lineage --top 3 -o", name, LEUKEMIA).code == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    run = eccf_process(
        "screen", *LEUKEMIA, "-y", "lineage", "-o", name, preexec_fn=with_little_room
    )
    assert run.refused(f"Cannot write {name}")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_traceback_needs_debug(eccf):
    assert "Traceback" not in eccf("screen absent.tsv -y y").err
    assert "Traceback" in eccf("screen absent.tsv -y y --debug").err


def on_a_terminal(*arguments, **environment):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "NO_COLOR": ""} | environment
    shown = b""
    with subprocess.Popen([ECCF, *arguments], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        with open(ours, "rb", buffering=0) as screen, pytest.raises(OSError):
            while True:
                shown += screen.read(4096)
    return shown.decode()


def test_a_terminal_gets_the_top_rows_and_progress():
    shown = on_a_terminal("screen", *LEUKEMIA, "-y", "molecular_class")
    assert "Screening" in shown and "1,980 more rows" in shown and "\x1b[33mWarning" in shown


def test_names_cannot_drive_the_terminal(hostile):
    shown = on_a_terminal("screen", *hostile, NO_COLOR="1")
    assert "[red]β" in shown and "\\x1b[2Jx" in shown
    assert "\x1b[2J" not in shown and "\x1b[3" not in shown


@pytest.mark.parametrize("arguments", ["--help", "--version", "screen --help"])
def test_help_loads_nothing_heavy(arguments):
    words = [sys.executable, "-X", "importtime", "-m", "eccf_cli", *arguments.split()]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "eccf" in done.stdout and " click" in done.stderr
    assert not any(f" {name}" in done.stderr for name in ("numba", "pandas", "numpy"))


def test_a_missing_extra_gives_the_install_command(eccf, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert eccf("screen -y group --plot p.png", SIMULATED).refused("pip install", "[plots]")


def test_overwriting_keeps_the_mode_and_the_link(eccf, write):
    target = write("target.tsv", "earlier")
    target.chmod(0o640)
    Path("link.tsv").symlink_to(target)
    assert eccf("screen -y group -o link.tsv", SIMULATED).code == 0
    assert Path("link.tsv").is_symlink() and target.stat().st_mode & 0o777 == 0o640
    assert target.read_text().startswith("rank")


def test_a_terminal_gets_notes_in_whole_words(eccf):
    options = [*LEUKEMIA, "-y", "molecular_class", "-x", "383*", "-o", os.path.abspath("o.tsv")]
    eccf("screen", options)  # which may compile
    lines = re.sub(r"\x1b\[[\d;?]*\w", "", on_a_terminal("screen", *options)).splitlines()
    notes = [line for line in lines if "Screening" not in line]
    assert max(map(len, notes)) <= 80 < max(map(len, eccf("screen", options).err.splitlines()))
    assert set(" ".join(notes).split()) <= set(eccf("screen", options).err.split())


@pytest.mark.parametrize("fault", ["drawing", "renaming"])
def test_outputs_appear_together_or_not_at_all(eccf, monkeypatch, tmp_path, fault):
    command = ["screen", *SIMULATED, "-o", "t.tsv", "--plot", "p.png", "--report", "r.html"]
    assert eccf(command, "-y group").code == 0
    Path("p.png").unlink()
    before, rename = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.replace

    def full(source=None, target=None, *_, **__):
        if fault == "drawing" or (
            Path(target).name == "r.html" and b"outcome" in source.read_bytes()[:400]
        ):
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(
        *(("matplotlib.image.imsave",) if fault == "drawing" else (Path, "replace")), full
    )
    assert eccf(command, "-y outcome").refused("No space left")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_name_is_not_suggested_for_itself(eccf):
    run = eccf("screen -y outcome -x group", SIMULATED)
    assert run.refused("No feature matches 'group'", "a column about the samples")
