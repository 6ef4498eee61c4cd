"""Signals, and the places that a solve may be started from."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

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
    with subprocess.Popen(
        [sys.executable, "-c", MODEL + script], text=True, start_new_session=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@posix
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_is_quiet_and_keeps_the_design(workers):
    script = f"""
report = lambda state: print(state.phase, flush=True)
print(model().solve(workers={workers}, time_limit=600, gap=0, progress=report).interrupted)
"""
    with started(script) as process:
        assert "exchanging\n" in process.stdout
        os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate(timeout=PATIENCE)
    assert (out.split()[-1], err) == ("True", "")


@posix
def test_workers_inside_a_pool_s_worker():
    script = "import multiprocessing\nwith multiprocessing.get_context('fork').Pool(1) as pool: pool.map(report, [2])"
    with started(script) as process:
        out, err = process.communicate(timeout=PATIENCE)
    assert out.split() == ["11"], err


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
