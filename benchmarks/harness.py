"""Timing, peak memory, and the rows that the benchmarks print."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

ECCF = str(Path(sys.executable).with_name("eccf"))


@dataclass(frozen=True)
class Row:
    """`figure` is to be at least `least` or at most `most`, if there is a target."""

    work: str
    measured: str
    figure: float
    unit: str = "×"
    least: float | None = None
    most: float | None = None

    @property
    def met(self) -> bool:
        too_low = self.least is not None and self.figure < self.least
        return not too_low and not (self.most is not None and self.figure > self.most)

    def __str__(self) -> str:
        return f"| {self.work} | {self.measured} | {float(f'{self.figure:.3g}'):,g}{self.unit} |"

    @property
    def shortfall(self) -> str:
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}"
        return f"{self.work}: {self.figure:.3g}{self.unit}, and the target is {target}"


Rows = Iterator[Row]


def best_time(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    """The least of up to five runs after a warm-up; or of two in all, if they are slow."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times) < 3):
        start = time.perf_counter()
        function(*arguments, **keywords)
        times.append(time.perf_counter() - start)
    return min(times)


def versus(work: str, ours: float, theirs: float, least: float) -> Row:
    return Row(
        work, f"{ours:.3g} s against {theirs:.3g} s", theirs / ours, "× as fast", least=least
    )


def multiple(work: str, ours: float, theirs: float, most: float | None = None) -> Row:
    return Row(work, f"{ours:.3g} s against {theirs:.3g} s", ours / theirs, "× its time", most=most)


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float


# A child inherits its parent's peak memory, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def cost(*command: object) -> Cost:
    """The wall time and peak resident memory of a process."""
    words = [sys.executable, "-c", _MEASURE, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)


def reference_data() -> Path | None:
    folder = os.environ.get("ECCF_REFERENCE_DATA")
    return Path(folder, "data").absolute() if folder else None


def machine(*packages: str) -> str:
    about = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    names = [line.partition(": ")[2] for line in about if line.startswith("model name")]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
