"""Threads and memory: how much a run may use, and a pool that keeps to it."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeVar

from eccf_cli.errors import DataError, UsageError
from eccf_cli.runtime.chunks import BLOCK_CELLS
from eccf_cli.runtime.limits import default_threads, memory_limit

X = TypeVar("X")
Y = TypeVar("Y")

MOST_PAIRWISE_SAMPLES = 50_000

BASE_MEMORY = 350 * 10**6  # the interpreter and its libraries
_BYTES_PER_CELL = 250  # a block's text, values and working arrays, and one waiting behind it
_SMALLEST_BLOCK = 1 << 12


@dataclass(frozen=True)
class Resources:
    threads: int = 1
    max_memory: int | None = None
    scheduler: str | None = None

    @classmethod
    def of(
        cls, threads: int | None, max_memory: int | str | None = None, scheduler: str | None = None
    ) -> Resources:
        if threads is not None and threads < 1:
            raise UsageError("--threads must be at least 1.")
        limit = parse_size(max_memory) if isinstance(max_memory, str) else max_memory
        return cls(threads or default_threads(), limit, scheduler)

    @property
    def serial(self) -> Resources:
        """For work that already runs on one of the threads."""
        return replace(self, threads=1, scheduler=None)

    def map(self, function: Callable[[X], Y], items: Iterable[X]) -> Iterator[Y]:
        """Results in order, with few items drawn ahead so that a stream stays a stream."""
        if self.threads == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            waiting: deque[Future[Y]] = deque()
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 2 * self.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    @property
    def room(self) -> float:
        """Bytes for data. A limit that the libraries nearly fill still leaves a quarter of it."""
        limit = self.max_memory or memory_limit()[0]
        return max(limit - BASE_MEMORY, limit / 4)

    def fits(self, size: float) -> bool:
        return size <= self.room

    def require(self, size: float, purpose: str, remedy: str) -> None:
        """Refuse work whose estimate, in bytes, is over the limit."""
        if not self.fits(size):
            limit, owner = (self.max_memory, "--max-memory") if self.max_memory else memory_limit()
            raise DataError(
                f"{purpose} needs about {format_size(BASE_MEMORY + size)}, and {owner} is "
                f"{format_size(limit)}. {remedy}"
            )

    def require_square(self, n: int, copies: float = 3) -> None:
        check_pairwise(n)
        self.require(
            8 * copies * n * n,
            f"With these options, a matrix over all pairs of {n:,} samples",
            "Allow more memory, or keep fewer samples with --where.",
        )

    def block_cells(self, n_samples: int, reserved: float = 0, most: int = BLOCK_CELLS) -> int:
        """How many values a block may hold, once `reserved` bytes are set aside."""
        per_cell = _BYTES_PER_CELL * self.threads
        self.require(
            reserved + per_cell * max(n_samples, _SMALLEST_BLOCK),
            f"Working on {n_samples:,} samples with {self.threads} thread(s)",
            "Allow more memory, or use fewer --threads, or split a screen with --shard.",
        )
        return int(min(most, (self.room - reserved) // per_cell))


def check_pairwise(n: int) -> None:
    if n > MOST_PAIRWISE_SAMPLES:
        raise DataError(
            f"These options compare every pair of {n:,} samples, and the limit for that is "
            f"{MOST_PAIRWISE_SAMPLES:,}. Keep fewer with --where, or take one feature at a time "
            "with the gaussian, laplacian, distance or linear kernel, which have no limit."
        )


def parse_size(text: str) -> int:
    """Bytes in `500M`, `1.5GB` or `2GiB`."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", text, re.IGNORECASE)
    if not match or not float(match[1]):
        raise UsageError(f"--max-memory takes a size such as 500M or 4G, not {text!r}.")
    power = " kmgt".index(match[2].lower() or " ")
    return math.ceil(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(size: float) -> str:
    power = min(4, int(math.log10(max(size, 1))) // 3)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def one_blas_thread() -> AbstractContextManager[Any]:
    """All parallelism is the pool's, so that results do not depend on the number of threads."""
    return _blas_controller().limit(limits=1)


@cache
def _blas_controller() -> Any:
    import scipy.linalg.cython_blas  # noqa: F401  (SciPy has a BLAS of its own: load it first)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
