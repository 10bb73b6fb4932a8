"""The CPUs and memory that this job was given, which may be far less than the machine has."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# Of Slurm, Grid Engine, Torque and OpenMP. PBS Pro's NCPUS is too common a name to trust alone.
_CPU_SETTINGS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "OMP_NUM_THREADS")


def default_threads() -> int:
    """The least of the CPU affinity, the cgroup quota, `ulimit -u`, and what the job was told."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # That limit is on all of the user's processes and threads together.
    processes = _ulimit("RLIMIT_NPROC")
    limits = allowed, cgroup_cpus(), processes and max(1, processes // 8), _lsf_slots()
    names = [*_CPU_SETTINGS, *["NCPUS"] * ("PBS_JOBID" in os.environ)]
    return min(filter(None, (*limits, *map(_setting, names))), default=1)


def memory_limit() -> tuple[float, str]:
    """The tightest limit in bytes, and its name for a message.

    Grid Engine, LSF and PBS impose theirs through a cgroup or through `ulimit`.
    """
    cpus = _setting("SLURM_CPUS_PER_TASK") or _setting("SLURM_CPUS_ON_NODE") or 1
    megabytes = _setting("SLURM_MEM_PER_NODE") or cpus * _setting("SLURM_MEM_PER_CPU")
    virtual = _ulimit("RLIMIT_AS")
    limits = {
        "this Slurm job's memory": megabytes * 2**20,
        # Sites differ in whether this is for the job or for a slot. The wider reading is safe.
        "this LSF job's memory": _setting("LSB_CG_MEMLIMIT") * (_lsf_slots() or 1),
        f"what the libraries leave of the {virtual / 2**20:,.0f} MB that ulimit -v allows": (
            virtual and max(1, virtual - _mapped_only())
        ),
        "the limit on data (ulimit -d)": _ulimit("RLIMIT_DATA"),
        "the limit on resident memory (ulimit -m)": _ulimit("RLIMIT_RSS"),
    }
    return min(_machine_limit(), *((size or math.inf, name) for name, size in limits.items()))


def _lsf_slots() -> int:
    """LSB_MCPU_HOSTS lists each host with its slots. A job starts on the first."""
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    return (
        int(words[1]) if len(words) > 1 and words[1].isdecimal() else _setting("LSB_DJOB_NUMPROC")
    )


def _ulimit(name: str) -> int:
    """The soft limit, or 0 if there is none."""
    try:
        import resource
    except ImportError:  # Windows
        return 0
    soft = resource.getrlimit(getattr(resource, name))[0]
    return soft if 0 < soft < 2**62 else 0


@cache
def _mapped_only() -> int:
    """Libraries map far more addresses than they use, and `ulimit -v` counts them all."""
    with suppress(OSError, ValueError):
        mapped, resident = map(int, Path("/proc/self/statm").read_text().split()[:2])
        return (mapped - resident) * os.sysconf("SC_PAGE_SIZE")
    return 0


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
        text = os.environ.get(name, "").partition(",")[0]
        return max(0, int(text, 16 if text.startswith("0x") else 10))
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
    mounts = {root}
    paths = {Path()}
    with suppress(OSError):
        mounts.update(each for each in root.iterdir() if controller in each.name.split(","))
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                relative = Path(path.lstrip("/"))
                paths.update((relative, *relative.parents))
    return {mount / path for mount in mounts for path in paths}
