"""Run independent jobs on several cores."""

import multiprocessing
import multiprocessing.pool
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from threadpoolctl import threadpool_limits

from drivers.support.errors import HilError, InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
_LONGEST_JOB_S = 3600.0


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_jobs(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int | None
) -> Generator[Result, None, None]:
    """Results in the order of the jobs. Each job must carry its own seed. None uses every core."""
    if workers is not None and workers < 1:
        raise InputError(f"the number of workers must be at least 1, not {workers}")
    workers = min(workers or core_count(), len(jobs))
    if workers <= 1:
        for job in jobs:
            with threadpool_limits(1):
                result = work(job)
            yield result
        return
    # Not fork: the parent may be running a progress display in a thread.
    with multiprocessing.get_context("spawn").Pool(workers, _start_worker) as pool:
        started = {child.pid for child in multiprocessing.active_children()}
        results = pool.imap(work, jobs)
        for _ in jobs:
            yield _next_result(results, started)


def _next_result(
    results: "multiprocessing.pool.IMapIterator[Result]", started: set[int | None]
) -> Result:
    # A pool replaces a worker that dies but never finishes its job.
    for _ in range(round(_LONGEST_JOB_S)):
        try:
            return results.next(timeout=1.0)
        except multiprocessing.TimeoutError:
            if not started <= {child.pid for child in multiprocessing.active_children()}:
                break
    raise HilError(
        "a worker process died or hung. Try one worker; a script that uses several needs an "
        '`if __name__ == "__main__":` guard.'
    )


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    # The libraries load after this, and read it then.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
