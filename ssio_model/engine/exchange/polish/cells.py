"""The m-subproblem for a finished selection, in which every weight is 1."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.nlp.solver_choice import CellSolvers
from ssio_model.engine.anneal.cell_step import cost_limits, open_places, subproblem_for
from ssio_model.engine.exchange.block_basis import BlockTerms
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram, inverse_roots
from ssio_model.reductions.block_terms import with_effects
from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

# Each of these makes the subproblem truer to the criterion, and dearer to solve.
_POLISH_DRAWS = 48  # scenarios of the unknown cells
_POLISH_DETAIL = 300  # points of the prediction region that G keeps
_SCREENING_DRAWS = 8  # scenarios that choose those points
# A criterion with corners is approached through ever sharper stand-ins: each is truer, and needs a better start.
_SHARPENING = (30.0, 300.0, 5000.0)
_SMOOTH = 5000.0  # where there are none, 1 / this is only what a rough solve may be off by
_LOSS_AT_BOUNDS = 1e-13  # the relative loss that is accepted for cells that lie exactly on their bounds
_FLAT = 1e-9  # a slope, over a cell's whole range, that is not worth starting a solver for
_HAIR = 1e-6  # of a cell's range: wider tidies more values, and more often loses value by it


def solve_cells(
    space: Space, plan: Plan, solvers: CellSolvers, stop: Stop, to_beat: float = np.inf, enough: float = 0.0
) -> Plan:
    """The plan with its cells at a local optimum, unless that is no better. It also mends limits that cells break.

    Where the only question is whether some value is `enough`, it stops once the answer is clear.
    """
    is_counted = space.has_many_runs(len(plan.runs))
    runs, times = plan.runs.counted() if is_counted else (plan.runs, np.ones(len(plan.runs)))
    places = open_places(space, runs)
    run_rows = space.candidates.rows_of(runs.experiments)
    places |= np.isin(run_rows, space.linked_rows) & (space.candidates.present(runs.experiments) > 0)
    places |= runs.blocks is not None  # runs that share an error can't be taken apart
    idle = ~np.isin(space.linked_rows, run_rows)
    rows = np.concatenate([run_rows[places], space.linked_rows[idle]])
    cells = np.vstack([runs.cells[places], plan.idle[idle]])
    subproblem = subproblem_for(space, rows, cells, linked=True)
    kept = slice(None if space.scenarios.apart else _POLISH_DRAWS)  # a prior's scenarios count only together
    if space.scenarios.any:
        roots = inverse_roots(space.information.matrices(plan.runs)[:_SCREENING_DRAWS])[0]
        criterion = space.objective.own_criterion.near(roots, _POLISH_DETAIL)
        draws = space.scenarios.draws(rows)[kept]
        subproblem = replace(subproblem, draws=draws, criterion=criterion, risk=space.objective.risk)
    weights = np.append(times[np.nonzero(places)[0]], np.zeros(idle.sum()))
    others = space.information.by_scenario(runs)[kept] * ~places.repeat(space.problem.responses, axis=1)[..., None]
    amounts = np.append(times, plan.extras)
    limits = cost_limits(space, runs, amounts, rows, cells, weights)
    moving = np.ones(len(rows), dtype=bool)
    step = CellStep(weights, cells, moving, space.information.own_backgrounds + gram(others, times), limits, stop=stop)
    if runs.blocks is not None:
        subproblem, step = _in_blocks(space, runs.blocks, subproblem, step)
    if not subproblem.open.any() or (plan.value < np.inf and _is_stationary(subproblem, step)):
        return plan
    solver = solvers(subproblem)
    best = plan
    stages = _stages(space, is_outsider=plan.value > to_beat * (1 + 1 / _SMOOTH))
    for stage, sharpness in enumerate(stages, 1):
        found = solver.solve(replace(step, sharpness=sharpness, is_rough=stage < len(stages))).cells
        step = replace(step, cells=found)
        # An interior-point method stops just short of a bound, where the user expects the bound itself.
        for trial in (found, _snapped(subproblem, found)):
            run_cells = runs.cells.copy()
            idle_cells = plan.idle.copy()
            run_cells[places] = trial[: places.sum()]
            idle_cells[idle] = trial[places.sum() :]
            moved = space.plan(replace(runs, cells=run_cells).repeated(times), plan.extras, idle_cells)
            if moved.value < best.value * (1 + _LOSS_AT_BOUNDS):
                best = moved
        is_too_far = min(to_beat, enough or np.inf) * (1 + 1 / sharpness) < best.value  # for a sharper one to help
        if is_too_far or best.value <= enough:
            break
    return best


def _stages(space: Space, *, is_outsider: bool) -> tuple[float, ...]:
    """The sharpness of each solve. All but the last are rough, and may show that the design is not worth the next."""
    problem = space.problem
    if not space.objective.criterion.smooth or problem.risk.is_worst_case:
        return _SHARPENING
    is_constrained = bool(problem.where or problem.cell_costs or problem.links.limits)
    return (_SMOOTH,) * (2 if is_outsider and is_constrained else 1)


def _in_blocks(space: Space, labels: Ints, subproblem: CellProblem, step: CellStep) -> tuple[CellProblem, CellStep]:
    """With a row for each run and a term for each block. The held cells stay as the cooling loop set them."""
    problem = space.problem
    assert problem.slots is not None
    terms = BlockTerms(space, (labels.max(axis=0) + 1).tolist())
    rows = subproblem.rows
    of_runs = problem.over_rows(rows, problem.free.take(rows), problem.system)
    held = [column for level in problem.slots.levels for column in level.held_cells]
    held += [one.cell for one in problem.slots.shared]
    held += [
        column for column, label in enumerate(problem.free.names) if problem.order and label in problem.order.watched
    ]
    is_held = np.isin(np.arange(step.cells.shape[1]), held)
    criterion = subproblem.criterion if space.scenarios.any else space.objective.own_criterion
    subproblem = replace(
        subproblem,
        problem=with_effects(of_runs, terms.effects, list(labels.T)),
        rows=np.arange(len(rows)),
        low=np.where(is_held, step.cells, subproblem.low),
        high=np.where(is_held, step.cells, subproblem.high),
        basis=terms.basis,
        criterion=criterion.in_basis(np.eye(space.information.terms, len(terms.basis))),
    )
    return subproblem, replace(step, background=terms.extended(step.background))


def _is_stationary(subproblem: CellProblem, step: CellStep) -> bool:
    """Whether every cell presses against a bound or has no slope, so that a solver would not move it."""
    slopes = subproblem.objective(step)[1] * (subproblem.high - subproblem.low)
    pressed = ((step.cells == subproblem.low) & (slopes > 0)) | ((step.cells == subproblem.high) & (slopes < 0))
    return bool((pressed | (np.abs(slopes) < _FLAT)).all())


def _snapped(subproblem: CellProblem, cells: Floats) -> Floats:
    """Cells within a hair of a bound, of the middle or of zero, put exactly there."""
    low = subproblem.low
    high = subproblem.high
    for target in (np.clip(0, low, high), (low + high) / 2, low, high):
        cells = np.where(np.abs(cells - target) < _HAIR * (high - low), target, cells)
    return cells
