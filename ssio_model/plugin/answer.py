"""Solving a Pyomo model that holds a design. Both of Pyomo's solver interfaces report this one answer."""

import time
from dataclasses import dataclass, replace
from typing import Any

from pyomo.opt import TerminationCondition

from ssio_constraints.errors import InfeasibleError, NoDesignError
from ssio_constraints.wording import listed
from ssio_model.drivers.methods import solve
from ssio_model.engine.settings import Settings
from ssio_model.plugin.design_block import DesignBlock
from ssio_model.plugin.translation.components import design_block
from ssio_model.plugin.translation.demands import Demands, read
from ssio_model.plugin.translation.merging import merged
from ssio_model.plugin.write_back import broken_constraints, values_of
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

    @property
    def bound(self) -> float:
        return -float("inf") if self.design is None or self.design.bound is None else self.design.bound

    @property
    def summary(self) -> str:
        return "\n".join(map(plain, self.message.splitlines())) if self.design is None else str(self.design)


def answer_for(model: Any, settings: Settings) -> Answer:
    """Also sets the block's `design`. Having no design is an answer; bad input is a ModelError."""
    block = design_block(model)
    block._source.design = None
    answer = _solved(model, block, settings)
    block._source.design = answer.design
    return answer


def _solved(model: Any, block: DesignBlock, settings: Settings) -> Answer:
    started = time.perf_counter()
    demands = None
    try:
        study = block._source.model._compile()
        demands = read(model, block, study)
        problem, units = merged(study.problem, demands)
        outcome = solve(problem, replace(settings, spent=time.perf_counter() - started))
    except InfeasibleError as error:
        return Answer(TerminationCondition.infeasible, _with_fixings(error, demands))
    except NoDesignError as error:
        limit = settings.time_limit
        timed_out = limit is not None and time.perf_counter() - started >= _NEARLY_ALL_THE_TIME * limit
        return Answer(TerminationCondition.maxTimeLimit if timed_out else TerminationCondition.noSolution, str(error))
    values = values_of(problem, demands, outcome.selection, units)
    if broken := broken_constraints(model, values):
        message = f"The design that was found breaks {listed(broken)}, so it was not loaded."
        return Answer(TerminationCondition.internalSolverError, message)
    design = Design(replace(study, problem=problem), outcome, settings)
    if design.status == "optimal":
        return Answer(TerminationCondition.optimal, "The design is proven optimal.", design, values)
    condition = _UNPROVEN.get(design.stop, TerminationCondition.feasible)
    return Answer(condition, "The design meets every constraint, but is not proven optimal.", design, values)


def _with_fixings(error: InfeasibleError, demands: Demands | None) -> str:
    """A fixed variable enters a constraint as a constant, so the conflict alone would not mention it."""
    fixed = [name for member in error.conflict for name in demands.fixed.get(member, ())] if demands else []
    return f"{error}\nFixed in these constraints: {listed(list(dict.fromkeys(fixed)))}." if fixed else str(error)
