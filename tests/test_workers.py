"""Workers and the progress bar, with real processes and small tasks whose results are known."""

import ast
import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import cloudpickle
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from waiting import PATIENCE, wait_until

import hifoopy
from hifoopy._design import progress as progress_module
from hifoopy._design.progress import Progress
from hifoopy._parallel import processes, tasks
from hifoopy._parallel import workers as workers_module
from hifoopy._parallel.tasks import Failure
from hifoopy._parallel.workers import Workers, check_workers

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import a test module


def call(shared, task, deadline):
    return task(shared, deadline)


def pid_after_a_nap(shared, task, deadline):
    time.sleep(0.02)
    return os.getpid()


def wait_for_processes(workers, count):
    """Run tasks until `count` other processes have answered in one call; return their ids."""

    def answering():
        pids = set(workers.run(pid_after_a_nap, [None] * 4, None)) - {os.getpid()}
        return len(pids) == count and pids

    return wait_until(answering)


@contextmanager
def two_processes(shared=None):
    with Workers(2, shared) as workers:
        yield workers, wait_for_processes(workers, 2)


def blas_threads(*_):
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture(params=["here", "processes", "threads"])
def workers(request):
    shared = {"double": lambda x: 2 * x}
    if request.param == "processes":
        with two_processes(shared) as (workers, _):
            yield workers
    else:
        with (
            ThreadPoolExecutor(2) as threads,
            Workers(1 if request.param == "here" else threads, shared) as workers,
        ):
            yield workers


def test_results_come_in_task_order(workers):
    def slow_first(shared, task, deadline):
        time.sleep(0.1 * (task == 0))
        return shared["double"](task)

    assert list(workers.run(slow_first, range(6), None)) == [0, 2, 4, 6, 8, 10]


def test_a_numerical_failure_costs_one_task(workers):
    jobs = [lambda *_: np.linalg.inv(np.zeros((2, 2))), lambda *_: 7, lambda *_: 1 / 0]
    singular, seven, division = workers.run(call, jobs, None)
    assert singular == Failure("LinAlgError: Singular matrix")
    assert seven == 7
    assert "ZeroDivisionError" in division.reason


def test_other_errors_propagate(workers):
    with pytest.raises(KeyError, match="missing"):
        list(workers.run(call, [lambda shared, _: shared["missing"]], None))
    assert list(workers.run(call, [lambda *_: 1], None)) == [1]


def test_tasks_have_one_blas_thread(workers):
    assert list(workers.run(blas_threads, [None] * 2, None)) == [{1}, {1}]


def test_abandoned_tasks_are_not_run(workers, tmp_path):
    def leave_a_mark(shared, task, deadline):
        (tmp_path / str(task)).touch()
        time.sleep(0.05)

    next(workers.run(leave_a_mark, range(200), None))
    assert list(workers.run(call, [lambda *_: 1], None)) == [1]
    assert len(list(tmp_path.iterdir())) < 200


def test_blas_threads_are_restored():
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        with Workers(1, None):
            assert blas_threads() == {1}
        assert blas_threads() == before


LATE_BLAS = """
import os, sys, types
from threadpoolctl import threadpool_info, threadpool_limits

# The package's own imports would load every BLAS that is installed.
package = sys.modules["hifoopy"] = types.ModuleType("hifoopy")
package.__path__ = [sys.argv[1]]
from hifoopy._parallel import tasks

def counts():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]

def task(*_):
    import scipy.linalg, slycot
    return counts()

threadpool_limits(2)
before, environment = counts(), dict(os.environ)
parcel = tasks.Parcel.pack("key", tasks.dumps(None), tasks.Job(task, None, None))
inside = tasks.unpack(tasks.answer(parcel))
print((before, inside, counts(), environment == os.environ))
"""


def test_a_blas_that_a_task_loads_has_one_thread_until_the_end():
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}
    command = [sys.executable, "-c", LATE_BLAS, *hifoopy.__path__]
    output = subprocess.check_output(command, env=environment | {"OPENBLAS_NUM_THREADS": "2"}, text=True)
    before, inside, after, same_environment = ast.literal_eval(output)
    if len(inside) == len(before):
        pytest.skip("NumPy, SciPy and Slycot share one BLAS here")
    assert (set(inside), set(after), same_environment) == ({1}, {2}, True)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 4),
        ({"cpu.max": "max 100000"}, 4),
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "900000 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_cores_are_limited_by_affinity_and_quota(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 6, 7}, raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert processes.usable_cores(tmp_path) == cores


def test_deadline_moves_to_the_clock_of_the_worker():
    behind = time.monotonic() - 1e6
    job = tasks.dumps(
        tasks.Job(lambda shared, task, deadline: deadline - time.monotonic(), None, behind + 1000)
    )
    prompt = tasks.Parcel("clock", tasks.dumps(None), job, sent=behind)
    queued = prompt._replace(sent=behind - 500)
    for parcel in prompt, queued:
        assert 1000 - PATIENCE < tasks.unpack(tasks.answer(parcel)) <= 1000


@pytest.mark.parametrize("index", [np.s_[:3, 1:4], np.s_[::-2, ::2], np.s_[:, 2], np.s_[:0, 1:]])
def test_views_keep_their_layout(index):
    view = np.arange(30.0).reshape(5, 6)[index]
    copy = pickle.loads(tasks.dumps(view))
    np.testing.assert_array_equal(copy, view, strict=True)
    assert copy.strides == view.strides or not view.size


def test_a_dead_worker_costs_one_task_and_is_replaced():
    with two_processes() as (workers, before):
        first, lost, last = workers.run(call, [lambda *_: 1, die, lambda *_: 3], None)
        assert (first, last) == (1, 3)
        assert "died" in lost.reason
        assert len(wait_for_processes(workers, 2) - before) == 1


def test_ctrl_c_reaches_the_task_that_is_due_and_stops_the_workers(monkeypatch, tmp_path):
    def work_until_interrupted(shared, task, deadline):
        try:
            (tmp_path / task).touch()
            time.sleep(PATIENCE)
        except KeyboardInterrupt:
            return f"progress of {task}"

    def press_ctrl_c(*_):
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        raise KeyboardInterrupt

    monkeypatch.setattr(processes, "_LAST_WORDS", PATIENCE)
    with two_processes() as (workers, pids):
        monkeypatch.setattr(processes.Pool, "result", press_ctrl_c)
        results = workers.run(work_until_interrupted, ["a", "b", "c"], None)
        assert next(results) == "progress of a"
        assert not any(map(psutil.pid_exists, pids))
        with pytest.raises(KeyboardInterrupt):
            next(results)


def test_processes_serve_later_designs_and_leave_when_idle(monkeypatch):
    processes.stop_all()
    with two_processes() as (_, first):
        pass
    wait_until(lambda: len(processes._idle) == 2)
    with two_processes("new data") as (workers, second):
        assert list(workers.run(call, [lambda shared, _: shared] * 2, None)) == ["new data"] * 2
        monkeypatch.setattr(processes, "IDLE_TIMEOUT", 0.0)
        children = [psutil.Process(pid) for pid in second]
    assert first == second
    assert not psutil.wait_procs(children, PATIENCE)[1]


def test_small_problems_start_no_process(monkeypatch):
    monkeypatch.setattr(processes, "REUSE_DELAY", PATIENCE)
    with Workers(2, None) as workers:
        assert set(workers.run(pid_after_a_nap, [None] * 4, None)) == {os.getpid()}


def test_data_that_cannot_be_sent():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="workers=2.*pickle"), Workers(2, lock) as workers:
        assert list(workers.run(call, [lambda shared, _: shared], None)) == [lock]
    with pytest.raises(TypeError, match="workers.*cannot be sent"), Workers(Executor(), lock):
        pass


def test_a_daemonic_process_works_alone(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    monkeypatch.setattr(processes, "REUSE_DELAY", 0.0)
    with Workers(2, None) as workers:
        assert workers._pool is None
        assert set(workers.run(pid_after_a_nap, [None] * 2, None)) == {os.getpid()}


def test_a_worker_unpacks_the_shared_data_once():
    with ThreadPoolExecutor(1) as thread, Workers(thread, []) as workers:
        remember = [lambda shared, _: shared.append(0) or len(shared)]
        assert [*workers.run(call, remember * 2, None), *workers.run(call, remember, None)] == [1, 2, 3]


def test_a_broken_executor_costs_one_task():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as executor, Workers(executor, None) as workers:
        lost, second = workers.run(call, [die, lambda *_: 2], None)
        assert "died" in lost.reason
        assert [second, *workers.run(call, [lambda *_: 3], None)] == [2, 3]


def test_an_executor_without_workers_does_not_outlast_the_deadline(monkeypatch):
    monkeypatch.setattr(workers_module, "_GRACE", 0.0)
    executor = Executor()
    executor.submit = lambda *_: Future()
    with Workers(executor, None) as workers:
        assert list(workers.run(pid_after_a_nap, [None] * 2, time.monotonic())) == [os.getpid()] * 2


@pytest.mark.parametrize("bad", [0, -1, 1.5, True, "2"])
def test_bad_workers(bad):
    with pytest.raises(ValueError if type(bad) is int else TypeError, match="workers must be"):
        check_workers(bad)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress_bar(progress, terminal, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress_module, "_DELAY", 0.0)
    with Progress(progress, "order 2") as bar:
        bar.update(0.5, None)
        time.sleep(0.11)  # tqdm redraws ten times a second
        bar.update(0.25, 1.25)
    text = stream.getvalue()
    assert ("order 2:  50%" in text and "best 1.25" in text) if shown else not text
