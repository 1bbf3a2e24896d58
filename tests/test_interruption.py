"""Whole designs with real processes: Ctrl-C, killed workers, killed runs, and other people's executors."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
from waiting import PATIENCE, wait_until

import hifoopy as hf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

LONG_RUN = "-m hifoopy design b767 --order 1 --max-time 600 --workers 2 --checkpoint best.json --json"

# A script without a __main__ guard. Its gain function leaves a mark in each process that calls it and,
# if told to, kills the first worker that does. The pause keeps the search going until a worker is ready.
SCRIPT = """
import json, os, signal, sys, time
import hifoopy as hf

print("started")
parent, kill = os.getpid(), sys.argv[1] == "kill"

def gain(k):
    if os.getpid() == parent:
        time.sleep(0 if os.path.exists("worker") else 0.1)
    else:
        try:
            os.mkdir("worker")
        except FileExistsError:
            pass
        else:
            if kill:
                os.kill(os.getpid(), signal.SIGKILL)
    return [[k]]

plant = [[0, 1], [1, -2]], [0, 1], [1, 0]
structure = hf.Parametric(gain, {"k": -1.5}, bounds={"k": (-1.75, 0)})
design = hf.design_controller(plant, objective="s", structure=structure, starts=40, workers=2)
print(json.dumps([design.value, design.failed_starts, design.message]))
"""


@pytest.fixture
def start(tmp_path):
    """Start Python in a process group of its own, as a shell does."""
    started = []

    def start(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # The tests may run as a background job, whose children would otherwise ignore SIGINT.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, process_group=0, **pipes))
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def under_way(process, checkpoint):
    """Wait for a stable checkpoint and two workers; return both."""

    def state():
        assert process.poll() is None, process.communicate()
        children = psutil.Process(process.pid).children()
        workers = [child for child in children if "serve()" in " ".join(child.cmdline())]
        design = checkpoint.exists() and hf.load_design(checkpoint)
        return len(workers) == 2 and design and design.stable and (design, workers)

    return wait_until(state)


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize("send", [os.killpg, os.kill], ids=["group", "parent"])
def test_ctrl_c_saves_the_best_design(send, start, tmp_path):
    process = start(*LONG_RUN.split())
    before, workers = under_way(process, tmp_path / "best.json")
    send(process.pid, signal.SIGINT)
    out, err = process.communicate(timeout=PATIENCE)
    assert (process.returncode, err) == (0, "hifoopy: saved hifoopy-design.json\n")
    assert all(map(has_ended, workers))
    design = hf.load_design(tmp_path / "hifoopy-design.json")
    assert design.status == json.loads(out)["status"] == "interrupted"
    assert design.value >= before.value * (1 - 1e-5)
    assert design.value == pytest.approx(hf.distance_to_instability(design), rel=1e-5)


def test_a_killed_run_leaves_no_worker_and_resumes(start, tmp_path):
    process = start(*LONG_RUN.split())
    _, workers = under_way(process, tmp_path / "best.json")
    process.kill()
    assert process.communicate(timeout=PATIENCE) == ("", "")
    wait_until(lambda: all(map(has_ended, workers)))
    checkpoint = hf.load_design(tmp_path / "best.json")
    assert checkpoint.status is hf.Status.RUNNING
    resumed = hf.design_controller("b767", 1, initial=tmp_path / "best.json", max_time=0.3, workers=1)
    assert resumed.value >= checkpoint.value * (1 - 1e-5)


@pytest.mark.parametrize("fate", ["live", "kill"])
def test_a_script_without_a_guard_even_if_a_worker_is_killed(fate, start, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    process = start("script.py", fate)
    out, err = process.communicate(timeout=2 * PATIENCE)
    assert (process.returncode, err, out.count("started")) == (0, "", 1)
    assert (tmp_path / "worker").exists()
    value, failed_starts, message = json.loads(out.splitlines()[-1])
    assert value == pytest.approx(-0.5, abs=1e-6)  # the poles are −1 ± √(2 + k)
    assert (failed_starts, "worker that died" in message) == ((1, True) if fate == "kill" else (0, False))


def answer(workers, **options):
    design = hf.design_controller("l1011", 1, starts=6, rng=5, workers=workers, **options)
    return design.value, design.evaluations, np.asarray(design._controller.as_gain()).tolist()


@pytest.fixture(scope="module")
def answer_of_one_worker():
    return answer(1)


def test_two_workers_give_the_same_answer(answer_of_one_worker, monkeypatch):
    def started_pool(*arguments, pool=hf._parallel.workers.Pool):
        pool = pool(*arguments)
        wait_until(lambda: len(pool.ready) == 2)
        return pool

    monkeypatch.setattr("hifoopy._parallel.workers.Pool", started_pool)
    assert answer(2) == answer_of_one_worker


def test_threads_give_the_same_answer(answer_of_one_worker):
    with ThreadPoolExecutor(2) as executor:
        assert answer(executor) == answer_of_one_worker
        assert executor.submit(abs, -1).result() == 1  # it was not shut down


def test_a_dask_cluster_gives_the_same_answer(answer_of_one_worker):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.raises(TypeError, match=r"client\.get_executor\(\)"):
            answer(client)
        assert answer(client.get_executor()) == answer_of_one_worker
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
