"""Solving a Pyomo model that holds a design. Both of Pyomo's solver interfaces report this one answer."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyomo.opt import TerminationCondition

from ssio_constraints.errors import InfeasibleError, NoDesignError
from ssio_constraints.wording import listed
from ssio_model.drivers.methods import solve
from ssio_model.engine.settings import Settings
from ssio_model.plugin.design_block import DesignBlock
from ssio_model.plugin.translation.components import design_block
from ssio_model.plugin.translation.demands import Demands, read
from ssio_model.plugin.translation.goals import Goals, read_goals
from ssio_model.plugin.translation.merging import merged
from ssio_model.plugin.warm_start import held_design
from ssio_model.plugin.write_back import broken_constraints, values_of
from ssio_model.problem import Problem
from ssio_model.results.design import Design
from ssio_model.tables.text import plain

_UNPROVEN = {"time_limit": TerminationCondition.maxTimeLimit, "interrupted": TerminationCondition.userInterrupt}
# The engine keeps a little of a time limit back, so a fruitless search that used this share of it ran out of time.
_NEARLY_ALL_THE_TIME = 0.9


@dataclass(frozen=True)
class Answer:
    condition: Any  # a pyomo.opt.TerminationCondition
    message: str
    design: Design | None = None
    values: Any = None  # with a design: each Pyomo variable's value, not yet loaded
    # With a design, these are in the terms of the objective, or without one of what the design's model minimises.
    value: float = math.nan
    bound: float = math.nan
    is_maximised: bool = False

    @property
    def summary(self) -> str:
        return "\n".join(map(plain, self.message.splitlines())) if self.design is None else str(self.design)


def answer_for(model: Any, settings: Settings, warmstart: bool) -> Answer:
    """Also sets the block's `design`. Having no design is an answer; bad input is a ModelError."""
    block = design_block(model)
    last, block._source.design = block._source.design, None
    answer = _solved(model, block, settings, warmstart, last)
    block._source.design = answer.design
    return answer


def _solved(model: Any, block: DesignBlock, settings: Settings, warmstart: bool, last: Design | None) -> Answer:
    started = time.perf_counter()
    demands = None
    try:
        study = block._source.model._compile()
        demands = read(model, block, study)
        goals = read_goals(study.problem, demands)
        problem, units = merged(study.problem, demands, goals)
        start = held_design(problem, demands, units, last._outcome.selection if last else None) if warmstart else None
        if warmstart and start is None:
            note = f"There was no warm start, since {block.select.name} selects no row."
            study = replace(study, warnings=(*study.warnings, note))
        outcome = solve(problem, replace(settings, start=start, spent=time.perf_counter() - started))
    except InfeasibleError as error:
        return Answer(TerminationCondition.infeasible, _with_fixings(error, demands))
    except NoDesignError as error:
        limit = settings.time_limit
        timed_out = limit is not None and time.perf_counter() - started >= _NEARLY_ALL_THE_TIME * limit
        return Answer(TerminationCondition.maxTimeLimit if timed_out else TerminationCondition.noSolution, str(error))
    values = values_of(problem, demands, goals, outcome, units)
    if broken := broken_constraints(model, values):
        message = f"The design that was found breaks {listed(broken)}, so it was not loaded."
        return Answer(TerminationCondition.internalSolverError, message)
    design = Design(replace(study, problem=problem, warnings=(*study.warnings, *_cautions(problem))), outcome, settings)
    is_maximised = demands.aim is not None and demands.aim.sign < 0
    value, bound = _in_objective_terms(design, goals)
    if bound is None:
        bound = math.inf if is_maximised else -math.inf
    found = partial(Answer, design=design, values=values, value=value, bound=bound, is_maximised=is_maximised)
    if design.status == "optimal":
        return found(TerminationCondition.optimal, "The design is proven optimal.")
    condition = _UNPROVEN.get(design.stop, TerminationCondition.feasible)
    return found(condition, "The design meets every constraint, but is not proven optimal.")


def _in_objective_terms(design: Design, goals: Goals) -> tuple[float, float | None]:
    if design.objective:
        return design.objective["value"], design.objective["bound"]
    factor, constant = goals.of_criterion
    return factor * design.value + constant, None if design.bound is None else factor * design.bound + constant


def _cautions(problem: Problem) -> list[str]:
    if problem.minimised is None or problem.targets or problem.criterion_costs:
        return []
    return [
        f"Neither {problem.minimised.name} nor a constraint reads the criterion, so any design that can estimate the "
        "terms at all counts as good enough."
    ]


def _with_fixings(error: InfeasibleError, demands: Demands | None) -> str:
    """A fixed variable enters a constraint as a constant, so the conflict alone would not mention it."""
    fixed = [name for member in error.conflict for name in demands.fixed.get(member, ())] if demands else []
    return f"{error}\nFixed in these constraints: {listed(list(dict.fromkeys(fixed)))}." if fixed else str(error)
