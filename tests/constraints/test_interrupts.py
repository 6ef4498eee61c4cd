"""HiGHS under Ctrl-C, and in a thread that outlives the main script."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import ssio_model as ssio
from made_up_candidates import Columns, system_of
from ssio_constraints.feasibility import find_point
from ssio_constraints.solving.effort import stopping_when


def hard_budgets(limit):
    """Six budgets over 50 rows. HiGHS would need hours to meet them all exactly, or to prove the closest fit."""
    generator = np.random.default_rng(0)
    table = {name: generator.integers(1, 1000, 50) for name in "abcdef"}
    return table, {name: {"cost": name, limit: int(costs.sum() // 2)} for name, costs in table.items()}


def test_an_interrupted_search_keeps_its_best_point():
    table, budgets = hard_budgets("at_most")
    system = system_of([ssio.Budget(name, **keys) for name, keys in budgets.items()], Columns(**table))
    with stopping_when(lambda: True):
        values = find_point(system, sum(table.values()), gap=0).values
    assert all(table[name] @ values <= keys["at_most"] for name, keys in budgets.items())


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_the_first_ctrl_c_ends_a_solve_that_is_inside_highs():
    table, budgets = hard_budgets("equals")
    model = ssio.Model(table, formula="a", budgets=budgets)
    finished = threading.Event()

    def press_during_a_long_program():
        seen = set()
        while not finished.wait(0.5):
            running = {thread for thread in threading.enumerate() if thread.name == "HiGHS"}
            if running & seen:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                return
            seen = running

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press_during_a_long_program).start()
    try:
        with pytest.raises(ssio.NoDesignError, match="interrupted"):
            model.solve(time_limit=3600)
    finally:
        finished.set()
        signal.signal(signal.SIGINT, before)


def test_a_search_can_outlive_the_main_script():
    script = """
import threading
import numpy as np
from scipy import sparse
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import LinearSystem

def search():
    threading.main_thread().join()
    total, ones = np.array([8.0]), np.ones(3)
    system = LinearSystem(sparse.csr_array([[3.0, 4, 5]]), total, total, (), 0 * ones, ones, ones > 0, 3)
    print(find_point(system).values)

threading.Thread(target=search).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100, check=True)
    assert (done.stdout, done.stderr) == ("[1. 0. 1.]\n", "")
