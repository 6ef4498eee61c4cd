"""The same selection with better cells, by whichever means suit the problem."""

import math

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.interfaces import Cooler
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.exchange.polish.coordinates import CoordinateExchange
from ssio_model.engine.exchange.polish.counts import polished_counts
from ssio_model.engine.incumbent import Incumbent
from ssio_model.space.atoms import Plan

_FEW_INPUTS = 2  # of a mean that has no formula: with more, trying each across its range costs more than a descent


class Polisher:
    def __init__(self, context: Context, incumbent: Incumbent, *, counts_runs: bool) -> None:
        self._context = context
        self._space = context.space
        self._clock = context.clock
        self._incumbent = incumbent
        self._counts_runs = counts_runs
        self.cooler: Cooler | None = None
        self.is_first_round = True

    def polish(self, plan: Plan) -> Plan:
        """Across each cell's range first, then continuously."""
        space = self._space
        solvers = self._context.solvers
        stop = self._clock.over
        if space.problem.replication and self.cooler and plan.value == math.inf and not stop():
            plan = self.cooler.settled(plan)  # The other searches don't count settings.
        if self._counts_runs:
            return plan if stop() and plan.value < math.inf else polished_counts(self._context, plan)
        if solvers is not None and plan.value == self._incumbent.value == math.inf and self.is_first_round:
            plan = solve_cells(space, plan, solvers, self._clock.grace())
        if (not space.has_cells and space.information.is_additive) or stop():
            return plan
        if self.cooler and (moved := self.cooler.settled(plan)).value < plan.value:
            plan = moved
        if solvers is None:
            return self.by_coordinates(plan)
        if len(space.linked_rows):
            starts = self._linked_starts(plan)
            plan = min((solve_cells(space, start, solvers, stop) for start in starts), key=lambda found: found.value)
        elif plan.value == math.inf:
            plan = solve_cells(space, plan, solvers, stop)
        if not (
            space.problem.call and space.problem.free.continuous.all() and len(space.problem.free.names) > _FEW_INPUTS
        ):
            plan = self.by_coordinates(plan)
        if plan.value == math.inf or stop():
            return plan
        return solve_cells(space, plan, solvers, stop, self._incumbent.value, self._incumbent.enough)

    def by_coordinates(self, plan: Plan) -> Plan:
        """In NumPy, unless the cooling loop has already done the same on the true criterion."""
        if plan.value == math.inf or not self._space.information.is_additive:
            return plan
        if self.cooler and self._space.objective.criterion.in_scenario(0).swap_form:
            return plan
        moved = CoordinateExchange(self._space, self._context.neighbours, plan, self._context.rng).run(self._clock.over)
        return moved if moved.value < plan.value else plan

    def _linked_starts(self, plan: Plan) -> list[Plan]:
        """Linked cells can't change one at a time, so they also start from the best plan's values, and at random."""
        space = self._space
        others = self._incumbent.best.idle, space.cell_set.random(space.linked_rows, self._context.rng)
        return [plan, *(space.plan(space.with_linked_cells(plan.runs, idle), plan.extras, idle) for idle in others)]
