"""A real Dask scheduler and workers, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client

from tests.conftest import LEUKEMIA, PROGRAMS, ROOT, SIMULATED, eccf_process, genes


@contextmanager
def cluster(folder, workers, **environment):
    """Gives the scheduler file, a client, and the workers' processes."""
    path = folder / "scheduler.json"
    shared = ["--scheduler-file", path, "--host", "127.0.0.1", "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"]] + [
        ["worker", "--nthreads", "1", "--no-nanny"]
    ] * workers
    settings = {"cwd": folder, "env": os.environ | environment, "stderr": subprocess.DEVNULL}
    processes = [
        subprocess.Popen([PROGRAMS / "dask", *words, *shared], **settings) for words in commands
    ]
    try:
        with Client(scheduler_file=str(path), timeout=90, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)
            yield path, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_table_is_the_local_one_even_if_a_worker_dies(eccf, write, tmp_path, rng):
    x = genes(rng.normal(size=(60, 5000)).round(3)).add_prefix("s", axis=0)
    x.T.to_parquet(tmp_path / "m.parquet", row_group_size=500)
    sheet = ["-s", write("sheet.tsv", y=rng.normal(size=60), group=np.arange(60) % 2)]
    with cluster(tmp_path, 2) as (path, client, workers):
        address = json.loads(path.read_text())["address"]
        for command in (
            ["screen", *LEUKEMIA, "-y", "age"],
            [
                "screen",
                write("m.tsv", x.T),
                *sheet,
                "-y",
                "group",
                "--explain",
                "--transform",
                "rank",
            ],
            ["svs", "m.parquet", *sheet, "-y", "y", "--measure", "dcor"],
            ["screen", *LEUKEMIA, "-y", "age,sex", "--each-response", "--write-below", "0.01"],
            ["cmc-screen", *SIMULATED, "-y", "outcome"],
            [
                "spread",
                ROOT / "sample_data/glioblastoma.h5ad",
                "-y",
                "condition",
                "--replicates",
                "patient",
            ],
            ["trends", ROOT / "sample_data/visium", "--modules", "2"],
        ):
            local = eccf(command)
            assert local.code == 0 and eccf(command, "--scheduler", address).out == local.out

        command = ["screen", "m.parquet", *sheet, "-y", "y", "--permutations", "999"]
        with ThreadPoolExecutor() as pool:
            running = pool.submit(eccf_process, *command, "--scheduler", path)
            while not all(client.processing().values()):
                assert not running.done(), running.result().err
                time.sleep(0.02)
            workers[0].kill()
        assert running.result().code == 0 and running.result().out == eccf(command).out


def test_another_version_on_a_worker_is_refused(eccf, tmp_path):
    other = shutil.copytree(
        ROOT / "eccf_cli", tmp_path / "other/eccf_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
    (other / "version.py").write_text('__version__ = "0.0.1"\n')
    with cluster(tmp_path, 1, PYTHONPATH=str(other.parent)) as (path, _, _):
        assert eccf("screen -y group --scheduler", path, SIMULATED).refused("0.0.1", "the same")


@pytest.fixture
def silent_port():
    """A port that this test holds, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_no_scheduler_is_a_clear_error(eccf, silent_port):
    address = f"tcp://127.0.0.1:{silent_port}"
    assert eccf("screen -y group --scheduler", address, SIMULATED).refused(
        "No Dask scheduler", address
    )
    assert eccf("screen -y group --scheduler absent.json", SIMULATED).refused("scheduler file")


def test_losing_the_scheduler_is_one_line(tmp_path):
    command = ["screen", *LEUKEMIA, "-y", "lineage", "--permutations", "9999999"]
    with ThreadPoolExecutor() as pool:
        with cluster(tmp_path, 1) as (path, client, _):
            running = pool.submit(eccf_process, *command, "--scheduler", path)
            while not any(client.processing().values()):
                assert not running.done(), running.result().err
                time.sleep(0.1)
        run = running.result()
    assert run.refused("scheduler") and "Traceback" not in run.err
