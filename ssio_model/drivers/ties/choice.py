"""The step after the search: rivals are offered, and one that is as good and less aliased takes the design's place."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.ties.aliasing import BIASES, Aliasing, is_less
from ssio_model.drivers.ties.layouts import Layouts
from ssio_model.drivers.ties.rivals import constructed, exchanged
from ssio_model.engine.outcome import Outcome
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import numerics
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.recheck import exact_value, faults, totals

_TIED = 1e-10  # a relative difference between two values that is put down to arithmetic
_TIME_SHARE = 0.05  # of a time limit, which the search leaves for this step
_MOST_SECONDS = 0.2  # and no more than this
_MOST_RUNS = 1024  # aliasing is measured on every pair of runs
_MOST_ENTRIES = 5e7  # runs^2 x terms, likewise
_ENTRIES_A_SECOND = 1e8  # of that measure, which a time limit must have room for
_MOST_EXCHANGES = 150  # whose aliasing is measured: more trades time for less aliasing
_EXCHANGED_ENTRIES = 5e6  # those exchanges x runs^2 x factors, likewise
_MOST_VARIANTS = 3  # of one construction, that meet the constraints


def least_aliased(problem: Problem, settings: Settings, search: Callable[[Settings], Outcome]) -> Outcome:
    """The search's outcome, with the least aliased design that is found to tie with its own."""
    if problem.factors is None or settings.method != "default" or not _has_plain_runs(problem):
        return search(settings)
    limit = settings.time_limit
    outcome = search(replace(settings, time_limit=limit and limit - min(_TIME_SHARE * limit, _MOST_SECONDS)))
    clock = Clock(limit, outcome.seconds)
    runs = len(outcome.selection.rows) + len(problem.factors.completed)
    is_affordable = runs**2 * len(problem.term_names) < min(_MOST_ENTRIES, clock.left * _ENTRIES_A_SECOND)
    if outcome.stop == "interrupted" or not is_affordable or runs > _MOST_RUNS or len(outcome.selection.rows) < 2:
        return outcome
    with clock.catching_interrupts(), numerics():
        contest = _Contest(Layouts.of(problem, problem.factors, outcome.selection), outcome)
        rng = np.random.default_rng(settings.seed)
        contest.try_constructions(rng, clock)
        contest.try_exchanges(rng, clock)
        outcome = contest.outcome(settings.gap)
    return replace(outcome, seconds=clock.elapsed, stop="interrupted" if clock.interrupted else outcome.stop)


def _has_plain_runs(problem: Problem) -> bool:
    """Whether a run is no more than its settings, so that another can be put in its place."""
    errors = problem.errors
    has_other_blocks = errors and (
        errors.correlation or not errors.is_uniform or len(errors.filled) < len(errors.levels)
    )
    is_tied_down = problem.links.cells or problem.parameters or has_other_blocks or problem.order or problem.replication
    if problem.has_schedules:
        return False
    return not is_tied_down and problem.members.shape[1] == 1 and problem.system.low[SIZE_ROW] <= _MOST_RUNS


class _Contest:
    def __init__(self, layouts: Layouts, outcome: Outcome) -> None:
        self._layouts = layouts
        self._problem = layouts.problem
        self._first = outcome
        self._cell_set = CellSet.of(self._problem)
        self._aliasing = Aliasing(layouts)
        self._layout = layouts.found
        self._figures = self._aliasing(layouts.found)
        self._value = outcome.value
        self._winner: Plan | None = None

    def try_constructions(self, rng: np.random.Generator, clock: Clock) -> None:
        for variants in constructed(self._layouts, rng, clock.over) if self._has_any(slice(None)) else ():
            left = _MOST_VARIANTS
            for layout in variants:
                if clock.over() or not left:
                    break
                if (plan := self._plan(layout)) is not None:
                    left -= 1
                    is_better = plan.value < self._value * (1 - _TIED)
                    if is_better or (self._ties(plan) and is_less(self._aliasing(layout), self._figures)):
                        self._take(layout, plan)

    def try_exchanges(self, rng: np.random.Generator, clock: Clock) -> None:
        entries = (len(self._layout) + len(self._layouts.completed)) ** 2 * self._layout.shape[1]
        left = min(_MOST_EXCHANGES, int(_EXCHANGED_ENTRIES / entries))
        while left and self._has_any(BIASES) and not clock.over():
            for layout in exchanged(self._layouts, self._layout, rng):
                left -= 1
                plan = self._plan(layout) if is_less(self._aliasing(layout), self._figures) else None
                if (plan and self._ties(plan) and self._take(layout, plan)) or not left or clock.over():
                    break
            else:
                return

    def outcome(self, gap: float) -> Outcome:
        first, plan = self._first, self._winner
        if plan is None:
            return first
        rows, cells = plan.runs.experiments, plan.runs.cells[:, 0]
        labels = first.selection.blocks
        order = np.lexsort([*cells.T[::-1], rows, *(() if labels is None else labels.T[::-1])])
        bound = first.certificate.bound and min(first.certificate.bound, plan.value)
        optimal = first.optimal or (not self._problem.has_goals and (bound or 0) >= plan.value * (1 - gap))
        return replace(
            first,
            selection=replace(first.selection, rows=rows[order], cells=cells[order]),
            value=plan.value,
            used=self._used(plan),
            certificate=replace(first.certificate, bound=bound),
            optimal=optimal,
            stop="proven" if optimal else first.stop,
        )

    def _has_any(self, part: slice) -> bool:
        return is_less(0 * self._figures[part], self._figures[part])

    def _plan(self, layout: Ints) -> Plan | None:
        """None unless it meets every constraint, in the blocks and with the set-ups of the design that was found."""
        problem = self._problem
        selection = self._first.selection
        rows, cells = self._layouts.runs(layout, np.arange(len(layout)))
        plan = Plan(Atoms(rows, cells[:, None], selection.blocks), selection.extras, cells[:0], math.inf)
        if (rows < 0).any() or faults(self._cell_set, problem.system, plan):
            return None
        for limit in problem.logic:
            level = limit.expression.evaluate(problem.values_at(rows, cells))
            if not np.all((limit.low <= level) & (level <= limit.high)):
                return None
        return replace(plan, value=exact_value(problem, rows, cells, selection.blocks))

    def _ties(self, plan: Plan) -> bool:
        return plan.value <= self._value * (1 + _TIED)

    def _take(self, layout: Ints, plan: Plan) -> bool:
        if self._problem.has_goals and not self._keeps_goals(plan):
            return False
        self._layout, self._figures, self._winner = layout, self._aliasing(layout), plan
        self._value = min(self._value, plan.value)
        return True

    def _keeps_goals(self, plan: Plan) -> bool:
        """Whether the cost, and all that the outcome says of the targets, stay as they are."""
        problem = self._problem
        first = self._first
        designs = [(first.selection.rows, first.selection.cells), (plan.runs.experiments, plan.runs.cells[:, 0])]
        figures = []
        for (rows, cells), used in zip(designs, (first.used, self._used(plan)), strict=True):
            design = rows, cells, first.selection.blocks
            criteria = [problem.criterion, *(target.criterion for target in problem.targets)]
            values = [exact_value(replace(problem, criterion=criterion), *design) for criterion in criteria]
            costs = used[[*problem.criterion_costs, *([problem.minimised.row] if problem.minimised else [])]]
            figures.append([*values, *problem.target_freedoms(*design), *costs])
        return np.allclose(figures[0], figures[1], rtol=_TIED, atol=0)

    def _used(self, plan: Plan) -> Floats:
        return totals(self._problem, plan) + self._problem.used_by_criterion(plan.value)
