"""The solver "ssio" for the factory of `pyomo.contrib.solver`, Pyomo's newer interface."""

import time
from datetime import UTC, datetime
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.opt import TerminationCondition as Classic

from ssio_model.backends.solution_values import SolutionValues
from ssio_model.plugin.answer import Answer, answer_for
from ssio_model.plugin.design_solver import package_version
from ssio_model.plugin.register import NAME
from ssio_model.plugin.solver_options import OPTIONS, settings_from

_CONDITIONS = {
    Classic.optimal: TerminationCondition.convergenceCriteriaSatisfied,
    Classic.feasible: TerminationCondition.iterationLimit,  # the search's fixed effort is spent
    Classic.noSolution: TerminationCondition.iterationLimit,
    Classic.maxTimeLimit: TerminationCondition.maxTimeLimit,
    Classic.userInterrupt: TerminationCondition.interrupted,
    Classic.infeasible: TerminationCondition.provenInfeasible,
    Classic.internalSolverError: TerminationCondition.error,
}
_PYOMOS_NAMES = {"rel_gap": "gap", "threads": "workers"}


def _config() -> Any:
    config = SolverConfig()
    # Most designs are good but unproven, so Pyomo's default would make the usual solve an error.
    config.get("raise_exception_on_nonoptimal_result").set_default_value(False)
    config.get("raise_exception_on_nonoptimal_result").reset()
    for option in (*OPTIONS, *_PYOMOS_NAMES):
        if option not in config:
            config.declare(option, ConfigValue(description=f"`{_PYOMOS_NAMES.get(option, option)}` of `Model.solve`."))
    return config


class ContribDesignSolver(SolverBase):  # type: ignore[misc]
    """Solves a Pyomo model that holds one `DesignBlock`, under every active constraint of that model.

    Give an option to the factory, in `solver.config`, or to `solve`.

    Args:
        **options: `seed`, `time_limit`, `method`, `prove`, `gap` (or `rel_gap`), `workers` (or `threads`), `executor`,
            `nlp_solver` and `progress`, as in `Model.solve`; and Pyomo's `warmstart`, `tee`, `load_solutions`,
            `solver_options` and `raise_exception_on_nonoptimal_result`. The last is false by default, since a design is
            often unproven.

    Example:
        >>> import pyomo.environ as pyo
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> import ssio_model as ssio
        >>> m = pyo.ConcreteModel()
        >>> m.doe = ssio.DesignBlock(model=ssio.Model({"dose": [1, 2, 4, 8]}, formula="dose", select=2))
        >>> SolverFactory("ssio").solve(m, prove=True).solution_status.name
        'optimal'
    """

    name = NAME
    CONFIG = _config()

    def available(self) -> Any:
        """Always: the solver needs nothing but this package."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """The version of ssio-model."""
        return package_version()

    def solve(self, model: Any, **options: Any) -> Any:
        """Find a design, and load it into the model's variables and the block's `design`.

        Args:
            model: A concrete Pyomo model, or one block of it.
            **options: Those that the class lists, for this solve only.

        Returns:
            Pyomo's `Results`. `incumbent_objective` is the objective's value, or without one the criterion's, and
            `objective_bound` its bound.

        Raises:
            NoSolutionError: If there is no design to load. With `load_solutions=False`, the results say so instead.
            ModelError: If the model has a component that the solver can't honour.
        """
        config = self.config(value=options, preserve_implicit=True)
        given = (name for name in (*_PYOMOS_NAMES, *OPTIONS) if config[name] is not None)
        own = {_PYOMOS_NAMES.get(name, name): config[name] for name in given}
        settings, warmstart = settings_from(config.solver_options, own)
        timestamp = datetime.now(UTC)
        started = time.perf_counter()
        answer = answer_for(model, settings, warmstart)
        results = _results(model, answer)
        results.solver_config = config
        results.timing_info.start_timestamp = timestamp
        results.timing_info.wall_time = time.perf_counter() - started
        for stream in config.tee:
            print(results.solver_log, file=stream)
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise NoOptimalSolutionError(answer.message)
        if config.load_solutions:
            if answer.design is None:
                raise NoSolutionError(answer.message)
            results.solution_loader.load_solution()
        return results


def _results(model: Any, answer: Answer) -> Any:
    results = Results()
    results.solver_name = NAME
    results.solver_version = package_version()
    results.solver_log = answer.summary
    results.termination_condition = _CONDITIONS[answer.condition]
    if answer.design is None:
        results.solution_loader = NoSolutionSolutionLoader(model, answer.message)
    else:
        optimal = answer.condition == Classic.optimal
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.solution_loader = SolutionValues(answer.values)
        results.incumbent_objective = answer.value
        results.objective_bound = answer.bound
    return results
