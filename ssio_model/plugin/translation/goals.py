"""The user's objective, and their constraints on the criterion, as the problem's targets and minimised row."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from ssio_constraints.errors import InfeasibleError
from ssio_constraints.system import Label
from ssio_model.plugin.translation.components import refuse
from ssio_model.plugin.translation.demands import Demands, range_of
from ssio_model.plugin.translation.linear_rows import LinearRow
from ssio_model.problem import Problem
from ssio_model.problem.goals import Cost, Target, ValueTarget


@dataclass
class Goals:
    """What is left once the criterion is taken out of the user's rows."""

    rows: list[LinearRow] = field(default_factory=list)
    criterion_costs: dict[int, float] = field(default_factory=dict)  # by place in `rows`
    targets: list[Target] = field(default_factory=list)
    minimised: Cost | None = None  # its row is a place in `rows`
    of_criterion: tuple[float, float] = (1.0, 0.0)  # the factor and constant of an objective that reads nothing else
    definitions: list[tuple[Any, LinearRow]] = field(default_factory=list)  # variables that were substituted, in order

    def added_to(self, problem: Problem, first_row: int) -> Problem:
        """The problem's system already holds `rows`, from this row on."""
        minimised = self.minimised and replace(self.minimised, row=first_row + self.minimised.row)
        return replace(
            problem,
            targets=(*problem.targets, *self.targets),
            minimised=minimised or problem.minimised,
            criterion_costs={first_row + place: cost for place, cost in self.criterion_costs.items()},
        )


def read_goals(problem: Problem, demands: Demands) -> Goals:
    return _Reader(problem, demands).goals


class _Reader:
    def __init__(self, problem: Problem, demands: Demands) -> None:
        self.goals = Goals()
        self._problem = problem
        self._demands = demands
        self._criterion = demands.block.criterion
        self._rows = list(demands.rows)
        self._aim = demands.aim
        self._faults: list[str] = []
        while found := self._next_definition():
            self._eliminate(*found)
        for row in self._rows:
            self._add_constraint(row)
        self._add_objective()
        refuse(self._faults)

    def _continuous(self, row: LinearRow) -> list[Any]:
        return [variable for variable in row.variables if variable in self._demands.own and variable.is_continuous()]

    def _next_definition(self) -> tuple[Any, LinearRow] | None:
        """An equality limits the criterion from below too, unless it only gives a name to some total."""
        for row in self._rows:
            if row.low == row.high and row.coefficient_of(self._criterion) and (named := self._continuous(row)):
                return min(named, key=self._uses), row
        return None

    def _uses(self, variable: Any) -> int:
        return sum(bool(row.coefficient_of(variable)) for row in self._rows)

    def _eliminate(self, variable: Any, equality: LinearRow) -> None:
        bounds = LinearRow(Label("pyomo", f"the bounds of {variable.name}"), [variable], [1.0], *range_of(variable))
        others = [*(row for row in self._rows if row is not equality), bounds]
        self._rows = [row.substituted(variable, equality)[0] for row in others]
        self._substitute_in_objective(variable, equality)
        self.goals.definitions.append((variable, equality))

    def _substitute_in_objective(self, variable: Any, equality: LinearRow) -> None:
        if self._aim:
            row, constant = self._aim.row.substituted(variable, equality)
            self._aim = replace(self._aim, row=row, offset=self._aim.offset + constant)

    def _add_constraint(self, row: LinearRow) -> None:
        factor = row.coefficient_of(self._criterion)
        if not factor:
            self.goals.rows.append(row)
            return
        rest = (row if factor > 0 else row.negated()).without(self._criterion)
        if rest.low > sum(min(own * end for end in range_of(variable)) for variable, own in rest.terms):
            self._faults.append(
                f"{row.label} could be met by making {self._criterion.name} worse. The criterion may only be limited "
                "from above."
            )
        elif rest.high < math.inf and rest.variables:
            self._add_row(replace(rest, low=-math.inf), abs(factor))
        elif rest.high <= 0:
            raise InfeasibleError(f"{row.label} can't hold: the criterion is always above 0.", [row.label.name])
        elif rest.high < math.inf:
            self.goals.targets.append(
                ValueTarget(self._problem.criterion, rest.high / abs(factor), name=str(row.label))
            )

    def _add_row(self, row: LinearRow, criterion_cost: float) -> None:
        if criterion_cost:
            self.goals.criterion_costs[len(self.goals.rows)] = criterion_cost
        self.goals.rows.append(row)

    def _add_objective(self) -> None:
        if self._aim is None:
            return
        # Written over whole numbers, the cost may turn out to move in steps, which tightens its bound.
        for row in self._rows:
            if row.low == row.high and len(named := self._continuous(row)) == 1:
                self._substitute_in_objective(named[0], row)
        aim = self._aim
        name = aim.row.label.name
        factor = aim.row.coefficient_of(self._criterion)
        rest = aim.row.without(self._criterion)
        if self._problem.minimised:
            self._faults.append(
                f"{name} is an active Objective, but the design's model has `minimise`. Keep one of them."
            )
        elif factor < 0:
            self._faults.append(
                f"{name} would gain from a worse {self._criterion.name}, which is better the lower it is. Change the "
                "sign of that term, or the objective's sense."
            )
        elif rest.variables:
            self.goals.minimised = Cost(name, len(self.goals.rows), aim.offset, aim.sign)
            self._add_row(rest, factor)
        else:
            self.goals.of_criterion = aim.sign * factor, aim.sign * aim.offset
