"""Run independent jobs on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from typing import TypeVar

from drivers.support.errors import HilError, InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
_CONNECT_S = 10.0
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
    with client:
        futures = [client.submit(work, job, pure=False) for job in jobs]
        while futures:
            try:
                yield futures.pop(0).result(_LONGEST_JOB_S)
            except (KilledWorker, TimeoutError, OSError, CancelledError, ImportError) as error:
                raise HilError(
                    f"the cluster did not finish a job ({error}). Check that its workers run this "
                    "version of hil, then run the same command to resume."
                ) from error
