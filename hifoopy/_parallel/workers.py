"""Where the tasks of a search run: in this process, in worker processes, or on the user's executor."""

import numbers
import os
import queue
import sys
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, Self

from hifoopy._parallel.processes import Pool
from hifoopy._parallel.tasks import (
    Failure,
    Job,
    Request,
    TaskFunction,
    answer,
    dumps,
    one_blas_thread,
    unpack,
)

__all__ = ["Failure", "Workers", "check_workers"]

_POLL = 0.05  # seconds; on Windows, Ctrl-C does not end a wait for a lock
_GRACE = 5.0  # seconds past the deadline, after which an executor is taken to have no free worker
_SMALL_BYTES = 100_000  # sending this much with every task costs less than asking for it again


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
        self._key = os.urandom(16).hex()
        self._executor: _UsersExecutor | None = None
        self._pool: Pool | None = None

    def __enter__(self) -> Self:
        workers = self._workers
        if isinstance(workers, Executor):
            try:
                self._executor = _UsersExecutor(workers, self._key, dumps(self._shared))
            except Exception as error:
                raise TypeError(f"workers: this problem cannot be sent to an executor: {error}") from error
        elif workers != 1 and _may_start_processes():
            try:
                self._pool = Pool(workers, self._key, dumps(self._shared))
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
        try:
            if self._executor:
                yield from self._executor.run(jobs, self._shared)
            elif self._pool:
                yield from self._run_on_pool(self._pool, jobs)
            else:
                yield from (job.run(self._shared) for job in jobs)
        except KeyboardInterrupt:
            self._close_pool()
            raise

    def _run_on_pool(self, pool: Pool, jobs: list[Job]) -> Generator[Any, None, None]:
        futures: list[Future] = [Future() for _ in jobs]
        try:
            for item in zip(jobs, futures, strict=True):
                pool.jobs.put(item)
            for future in futures:
                try:
                    while not future.done():
                        if pool.ready or not self._run_one_here(pool):
                            wait([future], _POLL)
                except KeyboardInterrupt:
                    self._pool = None
                    yield from pool.interrupt(future)
                    raise
                yield future.result()
        finally:
            for future in futures:
                future.cancel()

    def _run_one_here(self, pool: Pool) -> bool:
        try:
            item = pool.jobs.get_nowait()
        except queue.Empty:
            return False
        if item and item[1].set_running_or_notify_cancel():
            item[1].set_result(item[0].run(self._shared))
        return True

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
        self._sent = False
        self._given_up = False

    def run(self, jobs: list[Job], shared: Any) -> Generator[Any, None, None]:
        """Yield the result of each job, computing here those that the executor will not."""
        pending: dict[Future, int] = {}
        finished: dict[int, Future] = {}

        def submit(index: int, with_shared: bool) -> None:
            if not self._given_up:
                request = Request.pack(self._key, self._shared if with_shared else None, jobs[index])
                try:
                    pending[self._executor.submit(answer, request)] = index
                except BrokenExecutor:
                    self._given_up = True

        try:
            for index in range(len(jobs)):
                submit(index, not self._sent or len(self._shared) < _SMALL_BYTES)
            self._sent = True
            for index, job in enumerate(jobs):
                while index in pending.values():
                    for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                        if not future.cancelled() and not future.exception() and future.result() is None:
                            submit(pending.pop(future), with_shared=True)
                        else:
                            finished[pending.pop(future)] = future
                    if job.deadline is not None and time.monotonic() > job.deadline + _GRACE:
                        self._given_up = True
                        pending = {future: index for future, index in pending.items() if not future.cancel()}
                yield self._result(finished.pop(index, None), job, shared)
        finally:
            for future in pending:
                future.cancel()

    def _result(self, future: Future | None, job: Job, shared: Any) -> Any:
        if future is None or future.cancelled():
            return job.run(shared)
        error = future.exception()
        if isinstance(error, BrokenExecutor):  # one death fails every future of a process pool
            if self._given_up:
                return job.run(shared)
            self._given_up = True
        elif type(error).__name__ != "KilledWorker":  # Dask's, which is not imported here
            return unpack(future.result())
        return Failure(f"a worker of the executor died: {error}")
