"""Run independent jobs on a Dask cluster."""

import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from drivers.support.errors import HardwareError, InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
_CONNECT_S = 10.0
_POLL_S, _STAFF_POLL_S = 0.02, 1.0
_LONGEST_UNSTAFFED_S = 60.0
_LONGEST_JOB_S = 3600.0


def map_on_cluster(
    work: Callable[[Job], Result], jobs: Sequence[Job], scheduler: str
) -> Generator[Result, None, None]:
    """Results in the order of the jobs. The scheduler gives a dead worker's jobs to the others."""
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install distributed") from error
    if not scheduler.startswith(("tcp://", "tls://")):
        raise InputError(f"--scheduler must look like tcp://HOST:PORT, not {scheduler!r}")
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from error
    try:
        with client:
            futures = [client.submit(work, job, pure=False) for job in jobs]
            while futures:
                _wait(client, futures[0])
                yield futures.pop(0).result(_CONNECT_S)
    except (KilledWorker, TimeoutError, OSError, CancelledError, ImportError) as error:
        raise HardwareError(
            f"the Dask cluster at {scheduler} was lost, or did not finish a job ({error}). Check "
            "that it is up and that its workers run this version of hil, then run the same command "
            "to resume: the finished trials are saved."
        ) from error


def _wait(client: Any, future: Any) -> None:
    """Dask itself would wait for ever on a cluster with no workers."""
    began = staffed = time.monotonic()
    while not future.done():
        time.sleep(_POLL_S)
        if client.status != "running":
            raise ConnectionError("its scheduler is gone")
        now = time.monotonic()
        if now - staffed > _STAFF_POLL_S and client.nthreads():
            staffed = now
        if now - staffed > _LONGEST_UNSTAFFED_S:
            raise TimeoutError(f"it has had no worker for {_LONGEST_UNSTAFFED_S:g} s")
        if now - began > _LONGEST_JOB_S:
            raise TimeoutError(f"a job took over {_LONGEST_JOB_S:g} s")
