"""How time and memory grow with samples, features and workers."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import eccf_cli
from benchmarks.harness import Row, Rows, best_time, versus
from benchmarks.large import run, write_study

_BASE, _LARGER = (1000, 2000), {"samples": (10_000, 2000), "features": (1000, 20_000)}


def growth(folder: Path) -> Rows:
    def seconds(n: int, p: int, kernel: str) -> float:
        x = np.random.default_rng(0).normal(size=(p, n)).T
        return best_time(eccf_cli.screen, x, np.arange(n) % 4, kernel=kernel, threads=1)

    def gigabytes(n: int, p: int) -> float:
        return run(folder, "screen -y group", write_study(folder, n, p), threads=1).gigabytes

    for way, kernel in (("spectral", "gaussian"), ("sorted", "distance")):
        base = seconds(*_BASE, kernel)
        for name, shape in _LARGER.items():
            larger = seconds(*shape, kernel)
            work = f"Time at ten times the {name} of 1,000 × 2,000, {way} engine"
            yield Row(work, f"{larger:.3g} s against {base:.3g} s", larger / base, most=15)
    base = gigabytes(*_BASE)
    for name, shape in _LARGER.items():
        larger = gigabytes(*shape)
        work = f"The command's memory at ten times the {name}"
        yield Row(work, f"{larger:.3g} GB against {base:.3g} GB", larger / base)


def workers(folder: Path) -> Rows:
    """A real scheduler and workers of one thread each, on this machine's loopback."""
    address = folder / "scheduler.json"
    dask = [str(Path(sys.executable).with_name("dask"))]
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", str(address)]
    processes = [
        subprocess.Popen([*dask, "scheduler", "--port", "0", *shared], stderr=subprocess.DEVNULL)
    ]
    try:
        for _ in range(2):
            worker = [*dask, "worker", "--nthreads", "1", "--no-nanny", *shared]
            processes.append(subprocess.Popen(worker, stderr=subprocess.DEVNULL))
        time.sleep(5)
        for p in (60_000, 400_000):
            inputs = write_study(folder, 500, p)
            local, spent = (
                min(run(folder, f"screen -y group {where}", inputs, 1).seconds for _ in range(2))
                for where in ("", f"--scheduler {address}")
            )
            work = f"`screen`, 500 × {p:,}, on two Dask workers; one local thread"
            yield versus(work, spent, local, 1.7)
    finally:
        for process in processes:
            process.kill()
            process.wait()
