"""The CPUs and memory that this job was given, which may be far less than the machine has."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def default_threads() -> int:
    """The least of the CPU affinity, the cgroup quota, and what Slurm and OpenMP were told."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = allowed, cgroup_cpus(), *map(_setting, ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"))
    return min(filter(None, limits), default=1)


def memory_limit() -> tuple[float, str]:
    """The tightest limit in bytes, and its name for a message."""
    cpus = _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE") or 1
    megabytes = _setting("SLURM_MEM_PER_NODE") or cpus * _setting("SLURM_MEM_PER_CPU")
    return min(_machine_limit(), (megabytes * 2**20 or math.inf, "this Slurm job's memory"))


@cache
def _machine_limit() -> tuple[float, str]:
    physical = math.inf
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    of_group = cgroup_memory() or math.inf, "this job's memory limit (its cgroup)"
    return min((physical, "this machine's memory"), of_group)


def _setting(name: str) -> int:
    """An environment variable's number, or 0 if it has none."""
    try:
        return max(0, int(os.environ.get(name, "").partition(",")[0]))
    except ValueError:
        return 0


def cgroup_cpus(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> int | None:
    quotas = []
    for folder in _groups("cpu", root, membership):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def cgroup_memory(root: Path = _ROOT, membership: Path = _MEMBERSHIP) -> int | None:
    limits = []
    for folder in _groups("memory", root, membership):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min((limit for limit in limits if 0 < limit < 2**62), default=None)


def _groups(controller: str, root: Path, membership: Path) -> set[Path]:
    """The folders of this process's control group and all above it, in versions 1 and 2.

    Version 1 mounts a controller alone or with others, in any order: `cpu,cpuacct`, `cpuacct,cpu`.
    """
    mounts, paths = {root}, {Path()}
    with suppress(OSError):
        mounts.update(each for each in root.iterdir() if controller in each.name.split(","))
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                relative = Path(path.lstrip("/"))
                paths.update((relative, *relative.parents))
    return {mount / path for mount in mounts for path in paths}
