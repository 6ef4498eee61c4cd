"""Signals, and the places that a solve may be started from."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from ssio_model.engine.runtime.clock import Clock

PATIENCE = 120  # seconds; only a hang takes so long
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")
MODEL = """
import ssio_model as ssio

def model():
    factors = dict.fromkeys("abcde", (-1, 1))
    budgets = {"money": {"cost": "a + 2", "at_most": 21}}
    return ssio.Model(factors=factors, formula="a + b + c + d + e", select=11, budgets=budgets)

def report(workers):
    design = model().solve(workers=workers)
    print(len(design.runs), *design.warnings, flush=True)
"""


@contextmanager
def started(script):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", MODEL + script], text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def eventually(condition):
    end = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return found


def two_workers(process):
    found = [child for child in process.children() if "LokyProcess" in " ".join(child.cmdline())]
    return found if len(found) == 2 else None


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
def test_sigterm_ends_the_workers():
    script = "model().solve(workers=2, time_limit=600, gap=0, progress=lambda state: print(state.phase, flush=True))"
    with started(script) as process:
        assert "exchanging\n" in process.stdout
        workers = two_workers(process)
        process.terminate()
        eventually(lambda: all(map(has_ended, workers)))


@posix
def test_ctrl_c_while_workers_start_is_quiet_and_keeps_the_design():
    with started("print(model().solve(workers=2, time_limit=600, gap=0).interrupted)") as process:
        workers = eventually(lambda: two_workers(process))
        eventually(lambda: workers[0].cpu_times().user > 0.1)
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=PATIENCE) == ("True\n", "")


@posix
def test_a_process_that_exits_as_its_workers_end_is_quiet():
    script = """
import os, threading, time
from loky.backend import queues, resource_tracker
from ssio_model.engine.runtime import worker_processes
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import workers

# As on a busy machine: the thread that feeds the workers ends late, and is slow to report each lock that it frees.
feed, unregister, freeing = queues.Queue._feed, resource_tracker.unregister, threading.Event()

def late_feed(*arguments):
    feed(*arguments)
    time.sleep(0.02)

def slow_unregister(*arguments):
    if threading.current_thread().daemon:
        freeing.set()
        time.sleep(0.02)
    unregister(*arguments)

queues.Queue._feed, resource_tracker.unregister = staticmethod(late_feed), slow_unregister
worker_processes._FEEDER_WAIT = 60
with workers(2, None, Clock(), int):
    pass
print(freeing.wait(60), flush=True)
os._exit(0)
"""
    with started(script) as process:
        assert process.communicate(timeout=PATIENCE) == ("True\n", "")


@posix
def test_ctrl_c_ends_a_sweep_that_has_tasks_queued():
    script = """
import signal, time
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import workers

def task(seconds):
    time.sleep(seconds)

clock = Clock()
with clock.catching_interrupts(), workers(2, None, clock, int) as runner:
    for _ in runner.run(task, task, [0] + 20 * [600]):
        signal.raise_signal(signal.SIGINT)
print("ended")
"""
    with started(script) as process:
        assert process.communicate(timeout=PATIENCE) == ("ended\n", "")


@posix
def test_ctrl_c_ends_compiling(tmp_path, monkeypatch):
    script = """
import signal
import numpy as np
from numba.core import event

class InterruptOnce(event.Listener):
    finished = None

    def on_start(self, _):
        if self.finished is None:
            self.finished = 0
            signal.raise_signal(signal.SIGINT)

    def on_end(self, _):
        self.finished += 1

listener = InterruptOnce()
event.register("numba:run_pass", listener)
design = ssio.Model(np.random.default_rng(0).normal(size=(2000, 12)), select=20).solve(time_limit=600)
print(design.interrupted, len(design.runs), listener.finished <= 1)
"""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with started(script) as process:
        assert process.communicate(timeout=PATIENCE) == ("True 20 True\n", "")


@posix
def test_workers_inside_a_pool_s_worker():
    script = "import multiprocessing\nwith multiprocessing.get_context('fork').Pool(1) as pool: pool.map(report, [2])"
    with started(script) as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert out.startswith("11 Workers could not be started (daemonic processes"), err


@posix
@pytest.mark.parametrize("workers", [1, 2])
def test_a_thread_that_outlives_the_script(workers):
    script = f"""
import threading
threading.Thread(target=lambda: (threading.main_thread().join(), report({workers}))).start()
"""
    with started(script) as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert out.split()[:1] == ["11"], err


def test_the_moment_after_ctrl_c_is_granted_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    clock = Clock()
    begun_before = clock.grace()
    with clock.catching_interrupts():
        signal.raise_signal(signal.SIGINT)
    assert 0.2 < clock.seconds() <= 1
    assert not begun_before()
    now[0] = 1.0
    assert begun_before()
    assert clock.seconds() < 0.1


def test_a_solve_begun_after_ctrl_c_knows_of_it():
    sweep, point = Clock(), Clock()
    with sweep.catching_interrupts():
        signal.raise_signal(signal.SIGINT)
        with point.catching_interrupts():
            assert point.over()
