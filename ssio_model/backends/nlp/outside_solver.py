"""Calling a solver that the user installed: quietly, from any thread, and without losing the design to Ctrl-C."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.tempfiles import TempfileManager

from ssio_constraints.errors import ModelError

# Ctrl-C reaches the solver's process too, and kills it. Only a failure that comes back is the solver's own.
_ATTEMPTS = 2
# Some of Pyomo's interfaces redirect the process's output while they solve, and restore it wrongly if they overlap.
_ONE_AT_A_TIME = threading.RLock()
# By a part of the solver's name.
_OPTIONS: dict[str, dict[str, Any]] = {
    "ipopt": {"bound_relax_factor": 0},  # or it ends just outside the constraints
    "scip_": {"misc/catchctrlc": False},  # or, running in this process, it keeps Ctrl-C to itself
}


class OutsideSolver:
    """A solver from Pyomo's factory. One that is unknown or missing is a ModelError: nothing stands in for it."""

    def __init__(self, name: str, for_ipopt: dict[str, Any] | None = None) -> None:
        self._name = name
        with _undisturbed():
            self._solver = pyo.SolverFactory(name)
            available = name != "ssio" and any(self._is_available() for _ in range(_ATTEMPTS))
        if not available:
            known = name in pyo.SolverFactory
            cause = "is not installed, or is no NLP solver" if known else "is not one that Pyomo knows"
            raise ModelError(f"The NLP solver {name!r} {cause}. Leave it out to use the bundled Ipopt.")
        for part, options in _OPTIONS.items():
            if part in name.replace("\\", "/").rpartition("/")[-1].lower():  # the name may be a path
                self._solver.options.update(options | (for_ipopt or {}) if part == "ipopt" else options)

    def solve(self, model: Any, stop: Callable[[], bool]) -> bool:
        """Load the solver's answer, if it has one, and say whether it converged."""
        failure = None
        with _undisturbed():
            for _ in range(_ATTEMPTS):
                if stop():
                    return False
                try:
                    return self._attempt(model)
                except Exception as error:  # each interface fails in its own way
                    failure = error
        raise ModelError(f"The NLP solver {self._name!r} could not solve for the free cells: {failure}") from failure

    def _is_available(self) -> bool:
        try:
            return bool(self._solver.available(False))
        except Exception:  # each interface fails in its own way
            return False

    def _attempt(self, model: Any) -> bool:
        with TempfileManager:  # a solver that is killed would leave its files behind
            results = self._solver.solve(model, load_solutions=False)
        if _never_started(results):
            raise ApplicationError("it wrote no answer. Check its options, such as those in ipopt.opt.")
        if len(results.solution) and results.solver.status != pyo.SolverStatus.error:
            model.solutions.load_from(results)
        return bool(pyo.check_optimal_termination(results))


def _never_started(results: Any) -> bool:
    """How Pyomo reports an Ipopt that stopped at its options. Too many equalities are one subproblem's fault only."""
    no_answer = not len(results.solution) and results.solver.termination_condition == pyo.TerminationCondition.other
    return no_answer and "degrees of freedom" not in str(results.solver.message)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Wait for other threads' solves, and drop what Pyomo logs in this thread. Other threads still log as usual."""
    thread = threading.get_ident()

    def is_from_elsewhere(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread or not record.name.startswith("pyomo")

    with _ONE_AT_A_TIME:
        handlers = [*logging.getLogger("pyomo").handlers, *logging.getLogger().handlers]
        for handler in handlers:
            handler.addFilter(is_from_elsewhere)
        try:
            yield
        finally:
            for handler in handlers:
                handler.removeFilter(is_from_elsewhere)
