"""What a job meets on a shared machine."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.conftest import ECCF, LEUKEMIA, ROOT, eccf_process, shell

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and sets an affinity")

SLOW = [
    "screen",
    *map(str, LEUKEMIA),
    "-y",
    "lineage",
    "--permutations",
    "9999999",
    "-o",
    "out.tsv",
]


@pytest.fixture
def tiny(write):
    """A screen of a constant, which compiles little."""
    return ["screen", str(write("t.tsv", x=1, g=list("AAAABBBB"))), "-y", "g"]


def test_nowhere_to_write_in_the_install_or_home(eccf, tiny, tmp_path):
    install = shutil.copytree(
        ROOT / "eccf_cli", tmp_path / "site/eccf_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
    # Permissions do not stop root, but a file in the place of a folder stops anyone.
    for blocked in (install / "engine/__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "tmp").mkdir()
    environment = {
        "PYTHONPATH": install.parent,
        "HOME": tmp_path / "home",
        "TMPDIR": tmp_path / "tmp",
    }
    first, second = (eccf_process(*tiny, env=environment) for _ in range(2))
    assert first.out == second.out == eccf(tiny).out
    assert "Compiling" in first.err and "Compiling" not in second.err
    assert list((tmp_path / "tmp").glob("eccf-cache-*/*/*"))


def test_eight_jobs_on_a_cold_cache(eccf, tiny, tmp_path):
    environment = os.environ | {"ECCF_CACHE_DIR": str(tmp_path / "cache")}
    with ThreadPoolExecutor(8) as pool:
        runs = list(pool.map(lambda _: eccf_process(*tiny, env=environment), range(8)))
    later = eccf_process(*tiny, env=environment)
    assert {(run.code, run.out) for run in [*runs, later]} == {(0, eccf(tiny).out)}
    assert any("Compiling" in run.err for run in runs) and "Compiling" not in later.err


def cpu_ticks(process):
    """By thread."""
    statuses = (path.read_text() for path in Path(f"/proc/{process.pid}/task").glob("*/stat"))
    return {text.split()[0]: int(text.rpartition(")")[2].split()[11]) for text in statuses}


def start_slow_job(folder, **settings):
    process = subprocess.Popen(
        [ECCF, *SLOW], cwd=folder, stderr=subprocess.PIPE, text=True, **settings
    )
    assert any(line.startswith("Measure") for line in process.stderr)
    time.sleep(1.5)
    return process


@pytest.mark.parametrize("limit", ["affinity", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"])
def test_one_cpu_means_one_busy_thread(tmp_path, limit):
    one = {min(os.sched_getaffinity(0))}
    settings = {"env": os.environ | {limit: "1"}}
    if limit == "affinity":
        settings = {"preexec_fn": lambda: os.sched_setaffinity(0, one)}
    with start_slow_job(tmp_path, **settings) as process:
        before = cpu_ticks(process)
        time.sleep(1)
        after = cpu_ticks(process)
        process.kill()
    assert sum(ticks - before.get(thread, 0) > 3 for thread, ticks in after.items()) == 1


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_stops_the_run_and_leaves_nothing(tmp_path, number, code):
    (tmp_path / "out.tsv").write_text("earlier")
    with start_slow_job(tmp_path) as process:
        process.send_signal(number)
        assert process.wait(timeout=2) == code
        assert "Traceback" not in process.stderr.read()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.tsv": "earlier"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_while_writing_leaves_no_partial_output(tmp_path, number):
    with subprocess.Popen(
        [ECCF, "convert", LEUKEMIA[0], "-o", "out.xlsx", "-q"], cwd=tmp_path
    ) as process:
        while not any(tmp_path.iterdir()) or time.sleep(0.2) or not any(tmp_path.iterdir()):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(number)
    left = [path.name for path in tmp_path.iterdir()]
    assert "out.xlsx" not in left and (number == signal.SIGKILL or not left)


def test_head_is_silent(tmp_path):
    run = shell(f"eccf screen {' '.join(map(str, LEUKEMIA))} -y sex -q | head -n 1", tmp_path)
    assert (run.code, run.err, run.out[:4]) == (0, "", "rank")


def test_a_small_memory_limit_changes_nothing(eccf):
    assert eccf("screen -y age --max-memory 40M -o small.tsv", LEUKEMIA).code == 0
    assert Path("small.tsv").read_text() == eccf("screen -y age", LEUKEMIA).out
    assert json.loads(Path("small.tsv.run.json").read_text())["settings"]["features"] == 2000
