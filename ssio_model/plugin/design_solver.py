"""The solver "ssio" for `pyomo.environ.SolverFactory` and the `pyomo solve` command."""

import time
from importlib import metadata
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ssio_model.plugin.answer import Answer, answer_for
from ssio_model.plugin.register import NAME
from ssio_model.plugin.solver_options import as_mapping, settings_from
from ssio_model.plugin.write_back import load

_STATUS_WITHOUT_DESIGN = {
    TerminationCondition.maxTimeLimit: SolverStatus.aborted,
    TerminationCondition.internalSolverError: SolverStatus.error,
}


class DesignSolver(OptSolver):  # type: ignore[misc]
    """Solves a Pyomo model that holds one `DesignBlock`, under every active constraint of that model.

    Get one from `pyomo.environ.SolverFactory("ssio")`. Give an option to the factory, in `solver.options`, to
    `solver.set_options`, or to `solve`, which overrides the others for that one solve.

    Args:
        options: The options below, as a dict or as text such as "seed=1 prove=true". They may also be keywords.
        seed: Chooses the random starts. Without a time limit, one seed always gives the same design. Default 0.
        time_limit: The most seconds to spend; Pyomo's name `timelimit` works too. By default the effort is fixed.
        method: "default", or one of the baselines that `Model.solve` lists.
        prove: Whether to search on until the design is proven to be within `gap` of the best. Default False.
        gap: The relative distance from the bound at which a design counts as optimal. Default 1e-4.
        workers: The number of threads that share the search. By default one for each core, up to four.
        executor: A `concurrent.futures.Executor` to run the restarts on, in place of `workers`.
        nlp_solver: The name of a Pyomo solver for the free cells, in place of the default ones.
        progress: A function that is called now and then with the phase, the best value and the bound.
        warmstart: Whether to start from the values that the variables hold. The answer is then no worse, if they meet
            the constraints. Default False.

    Example:
        >>> import pyomo.environ as pyo
        >>> import ssio_model as ssio
        >>> m = pyo.ConcreteModel()
        >>> m.doe = ssio.DesignBlock(model=ssio.Model({"dose": [1, 2, 4, 8]}, formula="dose", select=2))
        >>> results = pyo.SolverFactory("ssio", options="seed=1").solve(m, prove=True)
        >>> print(results.solver.termination_condition)
        optimal
    """

    name = NAME

    def __init__(self, options: Any = None, **more: Any) -> None:
        super().__init__(type=NAME, options={**as_mapping(options), **more})

    def set_options(self, options: Any) -> None:
        """Add to `solver.options`.

        Args:
            options: A dict, or text such as "seed=1 prove=true".
        """
        super().set_options(as_mapping(options))

    def warm_start_capable(self) -> bool:
        """True, since `solve` takes `warmstart`."""
        return True

    def version(self) -> tuple[int, ...]:
        """The version of ssio-model."""
        return package_version()

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        logfile: str | Path | None = None,
        report_timing: bool = False,
        options: Any = None,
        options_string: str | None = None,
        solver_options: Any = None,
        **more: Any,
    ) -> Any:
        """Find a design, and load it into the model's variables and the block's `design`.

        Args:
            model: A concrete Pyomo model, or one block of it. As with any Pyomo solver, constraints outside the
                block that is given play no part.
            tee: Whether to print the design's summary, or the reason why there is no design.
            load_solutions: If false, the variables keep their values until `model.solutions.load_from(results)`.
            logfile: A file to write the same summary to.
            report_timing: Whether to print how long the solve took.
            options: The options that the class lists, as a dict or as text such as "seed=1 prove=true".
            options_string: Another of Pyomo's names for `options`.
            solver_options: Another of Pyomo's names for `options`.
            **more: The same options as keywords. Pyomo's keywords about solver files, such as `keepfiles`, do nothing.

        Returns:
            Pyomo's `SolverResults`. `problem.upper_bound` is the objective's value, or without one the criterion's, and
            `problem.lower_bound` its bound; they change places where the objective is maximised.
            `solver.termination_condition` says whether there is a design and whether it is proven optimal.

        Raises:
            ModelError: If an option is unknown, or the model has a component that the solver can't honour.
        """
        settings, warmstart = settings_from(self.options, options, options_string, solver_options, more)
        started = time.perf_counter()
        answer = answer_for(model, settings, warmstart)
        results = _results(model, answer)
        if answer.design is not None:
            _attach(results, answer)
            if load_solutions:
                _load(model, results, answer)
        results.solver.wallclock_time = time.perf_counter() - started
        if tee:
            print(answer.summary)
        if logfile:
            Path(logfile).write_text(answer.summary + "\n", encoding="utf-8")
        if report_timing:
            print(f"      {results.solver.wallclock_time:6.2f} seconds required for solver")
        return results


def package_version() -> tuple[int, ...]:
    return tuple(int(part) for part in metadata.version("ssio-model").split(".") if part.isdecimal())


def _results(model: Any, answer: Answer) -> Any:
    results = SolverResults()
    results.solver.name = NAME
    results.solver.termination_condition = answer.condition
    results.solver.termination_message = answer.message
    results.solver.message = answer.message
    results.problem.name = model.name
    results.problem.sense = pyo.maximize if answer.is_maximised else pyo.minimize
    results.problem.number_of_variables = sum(1 for _ in model.component_data_objects(pyo.Var, active=True))
    results.problem.number_of_constraints = sum(1 for _ in model.component_data_objects(pyo.Constraint, active=True))
    if answer.design is None:
        results.solver.status = _STATUS_WITHOUT_DESIGN.get(answer.condition, SolverStatus.warning)
    else:
        results.solver.status = SolverStatus.ok
        results.problem.upper_bound = answer.bound if answer.is_maximised else answer.value
        results.problem.lower_bound = answer.value if answer.is_maximised else answer.bound
    return results


def _attach(results: Any, answer: Answer) -> None:
    """Put the values where `model.solutions.load_from(results)` looks for them."""
    solution = Solution()
    symbols = SymbolMap()
    optimal = answer.condition == TerminationCondition.optimal
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    solution.gap = results.problem.upper_bound - results.problem.lower_bound
    for variable, value in answer.values.items():
        symbols.addSymbol(variable, variable.name)
        solution.variable[variable.name] = {"Value": value}
    results.solution.insert(solution)
    results._smap = symbols  # `load_from` has no public way to be given a solver's values.


def _load(model: Any, results: Any, answer: Answer) -> None:
    """A whole model also records the solution, and `pyomo solve` reads it from there. A block has no such record."""
    if hasattr(model, "solutions"):
        model.solutions.load_from(results)
    else:
        load(answer.values)
    results.solution.clear()
