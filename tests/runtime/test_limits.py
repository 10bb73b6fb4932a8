"""The memory and CPUs that a job was given."""

import os
import subprocess
import sys

import numpy as np
import pytest

import eccf_cli
from eccf_cli.runtime import limits
from tests.conftest import SIMULATED


def tree(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    return folder, folder / "membership"


def test_cgroup_v2_with_limits_on_a_parent(tmp_path):
    files = {
        "membership": "0::/job/step",
        "job/memory.max": "2000000",
        "job/cpu.max": "250000 100000",
    }
    files |= {
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
        "other/memory.max": "1",
    }
    group = tree(tmp_path, files)
    assert (limits.cgroup_memory(*group), limits.cgroup_cpus(*group)) == (2_000_000, 3)


@pytest.mark.parametrize("mount", ["cpu", "cpu,cpuacct", "cpuacct,cpu"])
def test_cgroup_v1(tmp_path, mount):
    files = {
        "membership": f"4:memory:/job/step\n3:{mount}:/job",
        "memory/job/memory.limit_in_bytes": "3000000",
        "memory/job/step/memory.limit_in_bytes": "9223372036854771712",
        f"{mount}/job/cpu.cfs_quota_us": "200000",
        f"{mount}/job/cpu.cfs_period_us": "100000",
    }
    group = tree(tmp_path, files)
    assert (limits.cgroup_memory(*group), limits.cgroup_cpus(*group)) == (3_000_000, 2)


def test_no_cgroup(tmp_path):
    assert limits.cgroup_memory(tmp_path, tmp_path / "absent") is None


def test_slurm(eccf, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "300")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert limits.memory_limit()[0] == 600 * 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    assert eccf("screen -y group", SIMULATED).refused("Slurm")


@pytest.mark.parametrize(
    ("settings", "threads"),
    [
        ({"NSLOTS": "3"}, 3),
        ({"LSB_DJOB_NUMPROC": "8"}, 8),
        ({"LSB_DJOB_NUMPROC": "8", "LSB_MCPU_HOSTS": "first 5 second 3"}, 5),
        ({"PBS_NUM_PPN": "4"}, 4),
        ({"NCPUS": "6", "PBS_JOBID": "1.server"}, 6),
        ({"NCPUS": "6"}, 16),
    ],
)
def test_other_schedulers_cpus(monkeypatch, settings, threads):
    monkeypatch.setattr(os, "environ", settings)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(limits, "cgroup_cpus", lambda: None)
    assert limits.default_threads() == threads


def test_lsfs_memory(monkeypatch):
    monkeypatch.setattr(os, "environ", {"LSB_CG_MEMLIMIT": "0x10000000", "LSB_DJOB_NUMPROC": "2"})
    assert limits.memory_limit() == (2**29, "this LSF job's memory")


@pytest.mark.parametrize("flag", ["-v", "-d", "-m"])
def test_ulimit(flag):
    script = "from eccf_cli.runtime.limits import *; print(*memory_limit())"
    line = f"ulimit {flag} 900000; {sys.executable} -c '{script}'"
    size, name = subprocess.check_output(["bash", "-c", line], text=True).split(" ", 1)
    assert 7e8 < float(size) <= 900000 * 1024 and f"ulimit {flag}" in name


def test_sdr_keeps_to_the_limit_on_samples(rng):
    with pytest.raises(Exception, match="limit is 50,000"):
        eccf_cli.sdr(rng.normal(size=(50_001, 2)), np.arange(50_001) % 2)
