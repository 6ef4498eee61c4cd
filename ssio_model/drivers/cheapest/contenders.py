"""Judging a trial's design against the user's own problem, from scratch."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.base import Criterion
from ssio_model.engine.first_design import runs_of
from ssio_model.engine.outcome import Selection
from ssio_model.engine.rounding.integer_program import system_over
from ssio_model.engine.settings import Settings
from ssio_model.engine.verify import Checked, checked
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET, PowerTarget, Target, ValueTarget
from ssio_model.space.atoms import Plan
from ssio_model.space.recheck import exact_value, totals, variables
from ssio_model.space.round_numbers import with_round_numbers
from ssio_model.space.scenarios.fresh_draws import spread_of, values_for_power
from ssio_model.space.scenarios.spread import Spread
from ssio_model.space.space import Space

_EXTRAS_NODES = 10_000  # for the best values of the extra variables: more trades time for their optimum


@dataclass(frozen=True)
class Contender:
    """A design that meets the constraints, though perhaps not the targets."""

    answer: Checked  # its value is the model's own criterion
    used: Floats  # (rows of the system,), with the criterion's part
    cost: float  # the minimised row's total, or without one the criterion
    reached: tuple[float, ...]  # of each target, in the user's terms
    shortfalls: tuple[float, ...]  # each target's criterion over its limit
    fits_rows: bool  # the rows that the criterion enters hold at its true value
    warnings: tuple[str, ...]

    @property
    def runs(self) -> int:
        return len(self.answer.selection.rows)

    @property
    def meets_targets(self) -> bool:
        return all(shortfall <= MET for shortfall in self.shortfalls)


def rechecked(problem: Problem, design: Selection, seed: int) -> Checked | None:
    """A design from elsewhere, if it meets the constraints."""
    space, plan = _as_plan(problem, design, seed)
    return checked(space, [plan], seed, 1.0)


def shortened(problem: Problem, best: Contender, settings: Settings, highest: float) -> Contender:
    """With no more digits in its cells than matter, if it then meets the targets within the `highest` cost."""
    if not problem.free.continuous.any() or problem.links.cells:
        return best
    space, plan = _as_plan(problem, best.answer.selection, settings.seed)
    for may_gain in (True, False):
        short = with_round_numbers(space, plan, settings.gap, may_gain=may_gain)
        if short is not plan and (answer := checked(space, [short], settings.seed, 1.0)):
            rival = judged(problem, answer, settings.seed, best.warnings)
            if rival.meets_targets and rival.fits_rows and rival.cost <= highest:
                return rival
    return best


def _as_plan(problem: Problem, design: Selection, seed: int) -> tuple[Space, Plan]:
    space = Space(problem, problem.with_upper_limit(SIZE_ROW, len(design.rows)).system, seed)
    return space, space.plan(runs_of(space, design), design.extras)


def judged(problem: Problem, answer: Checked, seed: int, warnings: tuple[str, ...] = ()) -> Contender:
    selection = answer.selection
    design = selection.rows, selection.cells, selection.blocks

    def measured(criterion: Criterion) -> tuple[float, Spread | None]:
        own = replace(problem, criterion=criterion)
        spread = spread_of(own, *design, seed) if problem.unknown.names or problem.has_prior else None
        if spread and answer.is_estimate:
            return spread.value(problem.risk), spread
        return exact_value(own, *design), spread

    def of_target(target: Target, freedom: float) -> float:
        if isinstance(target, PowerTarget) and problem.parameters:
            return target.equivalent(values_for_power(problem, target.criterion, *design), freedom)
        return value if isinstance(target, ValueTarget) else measured(target.criterion)[0]

    value, spread = measured(problem.criterion)
    freedoms = problem.target_freedoms(*design)
    values = list(map(of_target, problem.targets, freedoms))
    limits = [target.limit(freedom) for target, freedom in zip(problem.targets, freedoms, strict=True)]
    shortfalls = [own / limit if limit > 0 else math.inf for own, limit in zip(values, limits, strict=True)]
    extras = _best_extras(problem, answer.plan, value)
    plan = answer.plan if extras is None else replace(answer.plan, extras=extras)
    used = totals(problem, plan) + problem.used_by_criterion(value)
    return Contender(
        answer=replace(answer, plan=plan, selection=replace(selection, extras=plan.extras), value=value, spread=spread),
        used=used,
        cost=value if problem.minimised is None else float(used[problem.minimised.row]),
        reached=problem.reached(values, freedoms),
        shortfalls=tuple(shortfalls),
        fits_rows=extras is not None,
        warnings=warnings,
    )


def _best_extras(problem: Problem, plan: Plan, value: float) -> Floats | None:
    """The cheapest values of the extra variables for these runs and this criterion. None if none were found."""
    system = problem.system
    costs = np.zeros(system.extras)
    if problem.minimised and system.extras > len(system.setups) + len(system.counters):  # the design decides those
        costs = system.matrix[[problem.minimised.row]][:, system.experiments :].toarray()[0]
    if not costs.any() and not problem.criterion_costs:
        return plan.extras
    values = variables(system, plan)
    # Budgets on cells have been checked, and enter no variable that could change.
    is_settled = np.isin(np.arange(len(system.low)), list(problem.cell_costs))
    taken = problem.used_by_criterion(value / MET)
    system = replace(
        system,
        low=np.where(is_settled, -np.inf, system.low - taken),
        high=np.where(is_settled, np.inf, system.high - taken),
    )
    options = [] if system.broken(values).any() else [plan.extras]
    if system.extras:
        experiments, counts = np.unique(plan.runs.experiments, return_counts=True)
        fixed = system_over(system, experiments, counts * 1.0, counts * 1.0)
        point = find_point(fixed, np.append(np.zeros(len(experiments)), -costs), nodes=_EXTRAS_NODES, gap=0)
        if point.values is not None:
            options.append(point.values[len(experiments) :])
    return min(options, key=lambda extras: float(costs @ extras), default=None)
