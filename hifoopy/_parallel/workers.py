"""Where the tasks of a search run: in this process, in worker processes, or on the user's executor."""

import numbers
import os
import sys
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from typing import Any, Self

from hifoopy._parallel.processes import POLL, Pool
from hifoopy._parallel.tasks import Failure, Job, Parcel, TaskFunction, answer, dumps, one_blas_thread, unpack

_GRACE = 5.0  # seconds past the deadline, after which an executor is taken to have no free worker


def check_workers(workers: object) -> None:
    """Raise unless `workers` is None, a positive count or an executor."""
    if workers is None or isinstance(workers, Executor):
        return
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        hint = "; for a Dask client, pass client.get_executor()" if hasattr(workers, "get_executor") else ""
        kind = type(workers).__name__
        raise TypeError(f"workers must be None, a count or a concurrent.futures.Executor, not {kind}{hint}")
    if int(workers) < 1:
        raise ValueError(f"workers must be at least 1, or None for all cores, not {workers}")


class Workers:
    """Runs pure tasks that share some data, with results that do not depend on where they ran.

    Inside the `with` block, every BLAS of this process has one thread.
    """

    def __init__(self, workers: int | Executor | None, shared: Any) -> None:
        check_workers(workers)
        self._workers, self._shared = workers, shared
        self._executor: _UsersExecutor | None = None
        self._pool: Pool | None = None

    def __enter__(self) -> Self:
        workers, key = self._workers, os.urandom(16).hex()
        if isinstance(workers, Executor):
            try:
                self._executor = _UsersExecutor(workers, key, dumps(self._shared))
            except Exception as error:
                raise TypeError(f"workers: this problem cannot be sent to an executor: {error}") from error
        elif workers != 1 and _may_start_processes():
            try:
                self._pool = Pool(workers, key, dumps(self._shared))
            except Exception as error:
                self._warn_of_working_alone(error)
        one_blas_thread.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        one_blas_thread.__exit__()
        self._close_pool()

    def run(
        self, function: TaskFunction, tasks: Sequence[Any], deadline: float | None
    ) -> Generator[Any, None, None]:
        """Yield function(shared, task, deadline), or a `Failure`, for each task in order.

        `deadline` is on `time.monotonic()`; each task gets it on its own clock and must watch it.
        Closing or dropping the iterator discards the remaining tasks. Ctrl-C reaches the task whose
        result is due, here or in a worker process, so that it can return its progress.
        """
        jobs = [Job(function, task, deadline) for task in tasks]
        if not (runner := self._executor or self._pool):
            yield from (job.run(self._shared) for job in jobs)
            return
        futures: list[Future] = []
        try:
            futures.extend(map(runner.submit, jobs))
            for job, future in zip(jobs, futures, strict=True):
                try:
                    result = runner.result(job, future, self._shared)
                except KeyboardInterrupt:
                    pool, self._pool = self._pool, None
                    if pool:
                        yield from pool.interrupt(future)
                    raise
                yield result
        finally:
            for future in futures:
                future.cancel()

    def _close_pool(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            pool.close()
            if pool.trouble:
                self._warn_of_working_alone(pool.trouble)

    def _warn_of_working_alone(self, error: Exception) -> None:
        if self._workers is not None:
            warnings.warn(
                f"workers={self._workers}: a worker process could not be used: {error}", stacklevel=2
            )


def _may_start_processes() -> bool:
    """Not in a frozen application, which has no interpreter, nor in a worker of somebody's pool."""
    multiprocessing = sys.modules.get("multiprocessing")
    daemonic = multiprocessing is not None and multiprocessing.current_process().daemon
    return bool(sys.executable) and not getattr(sys, "frozen", False) and not daemonic


class _UsersExecutor:
    """An executor that belongs to the user: it may be remote, busy or broken, and is never shut down."""

    def __init__(self, executor: Executor, key: str, shared: bytes) -> None:
        self._executor, self._key, self._shared = executor, key, shared
        self._given_up = False

    def submit(self, job: Job) -> Future:
        """A job that the executor will not take comes back cancelled."""
        if not self._given_up:
            try:
                # The shared data go with every job: sending n² numbers costs little beside work of order n³.
                return self._executor.submit(answer, Parcel.pack(self._key, self._shared, job))
            except BrokenExecutor:
                self._given_up = True
        refused: Future = Future()
        refused.cancel()
        return refused

    def result(self, job: Job, future: Future, shared: Any) -> Any:
        """Wait for it, or compute it here if the executor will not."""
        while not future.done():
            if job.deadline is not None and time.monotonic() > job.deadline + _GRACE:
                self._given_up = True
                if future.cancel():
                    break
            wait([future], POLL)
        if future.cancelled():
            return job.run(shared)
        error = future.exception()
        if isinstance(error, BrokenExecutor):  # one death fails every future of a process pool
            if self._given_up:
                return job.run(shared)
            self._given_up = True
        elif type(error).__name__ != "KilledWorker":  # Dask's, which is not imported here
            return unpack(future.result())
        return Failure(f"a worker of the executor died: {error}")
