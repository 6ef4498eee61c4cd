"""The Pyomo solver "ssio"."""

import difflib
import time
from dataclasses import replace
from importlib import metadata
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_constraints.wording import listed
from ssio_model.drivers.methods import solve
from ssio_model.engine.settings import Settings
from ssio_model.plugin.register import NAME
from ssio_model.plugin.translation.components import design_block
from ssio_model.plugin.translation.demands import Demands, read
from ssio_model.plugin.translation.merging import merged
from ssio_model.plugin.write_back import broken_constraints, load, values_of
from ssio_model.results.design import Design
from ssio_model.tables.text import plain

_NUMBERS = {"seed": int, "time_limit": float, "gap": float, "workers": int}
_OPTIONS = (*_NUMBERS, "method", "prove", "executor", "nlp_solver", "progress")
# Pyomo's usual keywords about solver files. No file is written, so they have nothing to change.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels")
_UNPROVEN = {"time_limit": TerminationCondition.maxTimeLimit, "interrupted": TerminationCondition.userInterrupt}


class DesignSolver:
    """Solves a Pyomo model that holds one `DesignBlock`, under every active constraint of that model.

    Options are those of `Model.solve`. Give them to the factory, in `solver.options`, or to `solve`.
    """

    name = NAME

    def __init__(self, options: dict[str, Any] | None = None, **more: Any) -> None:
        self.options = Bunch(**{**(options or {}), **more})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """There is nothing to release."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("ssio-model").split(".") if part.isdecimal())

    def solve(
        self, model: Any, *, tee: bool = False, load_solutions: bool = True, options: Any = None, **more: Any
    ) -> Any:
        """Returns Pyomo's `SolverResults`. Having no design is a termination condition; bad input is a ModelError."""
        settings = _settings(self.options, options or {}, more)
        block, started = design_block(model), time.perf_counter()
        block._source.design = None
        results, demands = SolverResults(), None
        try:
            study = block._source.model._compile()
            demands = read(model, block, study)
            problem, units = merged(study.problem, demands)
            study = replace(study, problem=problem)
            outcome = solve(study.problem, replace(settings, spent=time.perf_counter() - started))
        except InfeasibleError as error:
            _end(results, SolverStatus.warning, TerminationCondition.infeasible, _with_fixings(error, demands))
        except NoDesignError as error:
            timed_out = settings.time_limit is not None and time.perf_counter() - started >= 0.9 * settings.time_limit
            ending = TerminationCondition.maxTimeLimit if timed_out else TerminationCondition.noSolution
            _end(results, SolverStatus.aborted if timed_out else SolverStatus.warning, ending, str(error))
        else:
            values = values_of(study.problem, demands, outcome.selection, units)
            if broken := broken_constraints(model, values):
                message = f"The design that was found breaks {listed(broken)}, so it was not loaded."
                _end(results, SolverStatus.error, TerminationCondition.internalSolverError, message)
            else:
                block._source.design = Design(study, outcome, settings)
                _report(results, block._source.design)
                load(values) if load_solutions else _attach(results, values)
        results.problem.name, results.problem.sense = model.name, pyo.minimize
        results.problem.number_of_variables = model.nvariables()
        results.problem.number_of_constraints = model.nconstraints()
        results.solver.wallclock_time = time.perf_counter() - started
        if tee:
            print(block.design or "\n".join(map(plain, results.solver.termination_message.splitlines())))
        return results


def _settings(*layers: Any) -> Settings:
    """Later layers win."""
    chosen: dict[str, Any] = {}
    for layer in layers:
        for given, value in layer.items():
            option = "time_limit" if given == "timelimit" else given
            if option in _OPTIONS:
                chosen[option] = _converted(option, value)
            elif option not in _ABOUT_FILES:
                nearest = difflib.get_close_matches(str(option), _OPTIONS, n=1)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Its options are {listed(_OPTIONS)}."
                raise ModelError(f"The solver ssio has no option {given!r}. {advice}")
    return Settings(**{option: value for option, value in chosen.items() if value is not None})


def _converted(option: str, value: Any) -> Any:
    """Pyomo's command line gives every option as text."""
    if not isinstance(value, str) or option not in (*_NUMBERS, "prove"):
        return value
    try:
        return {"true": True, "false": False}[value.lower()] if option == "prove" else _NUMBERS[option](value)
    except (KeyError, ValueError):
        raise ModelError(f"The option {option} of the solver ssio can't be {value!r}.") from None


def _with_fixings(error: InfeasibleError, demands: Demands | None) -> str:
    """A fixed variable enters a constraint as a constant, so the conflict alone would not mention it."""
    fixed = [name for member in error.conflict for name in demands.fixed.get(member, ())] if demands else []
    return f"{error}\nFixed in these constraints: {listed(list(dict.fromkeys(fixed)))}." if fixed else str(error)


def _end(results: Any, status: Any, condition: Any, message: str) -> None:
    results.solver.name, results.solver.status, results.solver.termination_condition = NAME, status, condition
    results.solver.termination_message = results.solver.message = message


def _report(results: Any, design: Design) -> None:
    if design.status == "optimal":
        _end(results, SolverStatus.ok, TerminationCondition.optimal, "The design is proven optimal.")
    else:
        condition = _UNPROVEN.get(design.stop, TerminationCondition.feasible)
        _end(results, SolverStatus.ok, condition, "The design meets every constraint, but is not proven optimal.")
    results.problem.upper_bound = design.value
    results.problem.lower_bound = -float("inf") if design.bound is None else design.bound


def _attach(results: Any, values: Any) -> None:
    """Put the values where `model.solutions.load_from(results)` looks for them."""
    solution, symbols = Solution(), SymbolMap()
    optimal = results.solver.termination_condition == TerminationCondition.optimal
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    for variable, value in values.items():
        symbols.addSymbol(variable, variable.name)
        solution.variable[variable.name] = {"Value": value}
    results.solution.insert(solution)
    results._smap = symbols
