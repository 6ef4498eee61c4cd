"""Solvers that the user installed. Most tests put a solver with the same habit in Pyomo's factory."""

import logging
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverResults

import ssio_model as ssio
from ssio_model.backends.nlp.bundled_ipopt import NAME
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.nlp.named_solver import NamedSolver

needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt on the PATH")
LOGGER = logging.getLogger("pyomo")


@pytest.fixture
def outside():
    """Registers the solver "outside", which calls `before` and then ends up to 1e-6 outside its constraints."""

    class Outside:
        before = staticmethod(lambda: None)

        def available(self, exception_flag=True):
            return True

        def solve(self, model, **keywords):
            self.before()
            options = {"bound_relax_factor": 1e-6, "tol": 1e-9}
            results = pyo.SolverFactory(NAME).solve(model, options=options)
            results.solution.clear()
            return results

    pyo.SolverFactory.register("outside")(Outside)
    yield Outside
    pyo.SolverFactory.unregister("outside")


def blends(select=3):
    """Two shares and their product. The three D-optimal runs are the ends of a's range and its middle."""
    factors = {"a": {"between": [0.2, 1]}, "b": {"between": [0, 1]}}
    return ssio.Model(
        factors=factors, where=["a + b == 1", "a <= 4 * b"], formula="0 + a*b", select=select, criterion="D"
    )


def blends_from(shares):
    problem = blends()._compile().problem
    rows = np.zeros(3, dtype=int)
    subproblem = CellProblem(
        problem, rows, problem.free.low[rows], problem.free.high[rows], np.eye(3), problem.criterion
    )
    cells = np.column_stack([shares, 1 - np.array(shares)])
    return subproblem, CellStep(np.ones(3), cells, np.ones(3, dtype=bool), np.zeros((3, 3)), {})


def one_cell():
    model = ssio.Model({"x": [0, 1, None]}, formula="x", select=2, criterion="D")
    model.impute("x", 0, 4)
    return model


@pytest.mark.parametrize("name", ["outside", pytest.param("ipopt", marks=needs_ipopt)])
def test_an_answer_just_outside_the_constraints_is_brought_onto_them(name, outside):
    subproblem, step = blends_from([0.3, 0.45, 0.7])
    solution = NamedSolver(subproblem, name).solve(step)
    a, b = solution.cells.T
    assert solution.converged
    assert np.sort(a) == pytest.approx([0.2, 0.5, 0.8], abs=1e-5)
    assert np.abs(a + b - 1).max() < 1e-10
    assert (a - 4 * b).max() < 1e-10


def test_ctrl_c_that_kills_the_solver_keeps_the_design(outside):
    def killed_once():
        outside.before = staticmethod(lambda: None)
        signal.raise_signal(signal.SIGINT)
        raise ApplicationError("Solver (outside) did not exit normally")

    outside.before = staticmethod(killed_once)
    design = blends(select=4).solve(nlp_solver="outside")
    assert design.stop == "interrupted"
    assert (design.runs["a"] + design.runs["b"]).tolist() == pytest.approx([1] * 4)


def test_a_solver_that_keeps_failing_is_an_error(outside):
    def fails():
        raise ApplicationError("no licence")

    outside.before = staticmethod(fails)
    with pytest.raises(ssio.ModelError, match=r"'outside' could not solve.*no licence"):
        one_cell().solve(nlp_solver="outside")


@pytest.mark.parametrize("name", ["outside", "scip_direct", pytest.param("ipopt", marks=needs_ipopt)])
def test_threads_leave_the_logger_and_the_output_as_they_were(name, outside):
    def state():
        return LOGGER.level, LOGGER.propagate, [(each, *each.filters) for each in LOGGER.handlers], sys.stdout

    problem = one_cell()._compile().problem
    rows = np.arange(3)
    subproblem = CellProblem(problem, rows, problem.free.low, problem.free.high, np.eye(2), problem.criterion)
    step = CellStep(np.ones(3), np.array([[0], [1], [2.0]]), rows >= 0, np.zeros((2, 2)), {})
    outside.before = staticmethod(lambda: time.sleep(0.02))
    before = state()
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(lambda _: NamedSolver(subproblem, name).solve(step).cells[2, 0], range(6)))
    assert state() == before
    assert found == pytest.approx([4] * 6, abs=1e-3)


def test_a_solver_that_writes_no_answer_is_an_error(outside):
    results = SolverResults()  # what Pyomo returns for an Ipopt that is told to use a linear solver that it lacks
    results.solver.status = pyo.SolverStatus.warning
    results.solver.termination_condition = pyo.TerminationCondition.other
    outside.solve = lambda *_, **__: results
    with pytest.raises(ssio.ModelError, match="wrote no answer"):
        one_cell().solve(nlp_solver="outside")


def test_only_the_solvers_own_log_is_dropped(outside, caplog):
    def logs():
        LOGGER.warning("from the solver")
        other = threading.Thread(target=LOGGER.warning, args=["from the user"])
        other.start()
        other.join()

    outside.before = staticmethod(logs)
    subproblem, step = blends_from([0.3, 0.45, 0.7])
    NamedSolver(subproblem, "outside").solve(step)
    assert caplog.messages == ["from the user"]
