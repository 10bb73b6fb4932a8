"""Running a job's parts on a dask.distributed cluster."""

import asyncio
import logging
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from eccf_cli.errors import DataError, import_extra
from eccf_cli.runtime.resources import Resources, one_blas_thread
from eccf_cli.version import __version__

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 10


@contextmanager
def mapper(resources: Resources, warn: Callable[[str], None]) -> Iterator[Mapper]:
    """An ordered `map` on the cluster if there is one, and otherwise on this machine's threads."""
    if resources.scheduler is None:
        yield resources.map
        return
    distributed = import_extra("distributed", "cluster", "--scheduler")
    for library in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    address = resources.scheduler
    is_file = Path(address).is_file()
    if not is_file and ":" not in address:
        raise DataError(f"--scheduler {address}: no such scheduler file, and not a HOST:PORT.")
    try:
        where = {"scheduler_file" if is_file else "address": address}
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. "
            "Start one with `dask scheduler`, or leave out --scheduler."
        ) from error
    try:
        _check_versions(client)
        yield partial(_map, client, warn)
    except distributed.KilledWorker as error:
        raise DataError(
            "Workers kept dying on one block. Give them more memory, or lower --max-memory."
        ) from error
    except (Exception, asyncio.CancelledError) as error:
        # Dask reports this by several kinds of error, according to what the client was doing.
        kinds = CancelledError, asyncio.CancelledError, distributed.comm.CommClosedError
        if client.status == "running" and not isinstance(error, kinds) and _answers(client):
            raise
        raise DataError(
            f"The connection to the scheduler at {address} was lost. Start it and run again."
        ) from error
    finally:
        with suppress(Exception):
            client.close(timeout=_CONNECT_SECONDS)


def _answers(client: Any) -> bool:
    try:
        client.sync(client.scheduler.identity, callback_timeout=_CONNECT_SECONDS)
    except (OSError, AttributeError, RuntimeError):
        return False
    return True


def _version_reader() -> Callable[[], str]:
    """Dask sends a nested function by value, so it runs on a worker with any eccf or none."""

    def read() -> str:
        try:
            from eccf_cli.version import __version__ as theirs
        except ImportError:
            return "no eccf"
        return f"eccf {theirs}"

    return read


def _check_versions(client: Any) -> None:
    for worker, version in client.run(_version_reader(), on_error="ignore").items():
        _check_version(f"The worker at {worker}", version, __version__)


def _check_version(who: str, theirs: str, ours: str) -> None:
    if theirs != f"eccf {ours}":
        raise DataError(f"{who} has {theirs}, and this is eccf {ours}. Install the same on both.")


def _load(payload: bytes, version: str) -> Any:
    # A worker may have joined since the versions were checked.
    _check_version("A worker", f"eccf {__version__}", version)
    return pickle.loads(payload)


def _run(function: Callable[[Any], Any], payload: bytes) -> Any:
    one_blas_thread()  # never restored: the worker's other threads are running parts too
    return function(pickle.loads(payload))


def _map(
    client: Any, warn: Callable[[str], None], function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    run = uuid.uuid4().hex
    # The job, with the response's weights, is one task. Every part depends on it, so it is sent
    # once, and the scheduler can make it again if the workers that hold it die.
    shared = client.submit(_load, pickle.dumps(function), __version__, key=f"eccf-job-{run}")

    def result(future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                _check_versions(client)
                if not client.nthreads():
                    warn("The scheduler has no workers. Waiting for one to join.")

    waiting: deque[Any] = deque()
    window = 0
    for index, item in enumerate(items):
        if index % 16 == 0:
            window = 4 + 3 * sum(client.nthreads().values())
        key = f"eccf-part-{run}-{index}"
        waiting.append(client.submit(_run, shared, pickle.dumps(item), key=key))
        while len(waiting) > window:
            yield result(waiting.popleft())
    while waiting:
        yield result(waiting.popleft())
