"""The m-subproblem for a finished selection, in which every weight is 1."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.nlp.solver_choice import CellSolvers
from ssio_model.engine.anneal.cell_step import cost_limits, open_places, subproblem_for
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram, inverse_roots
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_POLISH_DRAWS = 48
_POLISH_DETAIL = 300


def solve_cells(space: Space, plan: Plan, solvers: CellSolvers, stop: Stop, to_beat: float = np.inf) -> Plan:
    """The plan with its cells at a local optimum, unless that is no better. It also mends limits that cells break."""
    places = open_places(space, plan.runs)
    run_rows = space.candidates.rows_of(plan.runs.experiments)
    places |= np.isin(run_rows, space.linked_rows) & (space.candidates.present(plan.runs.experiments) > 0)
    idle = ~np.isin(space.linked_rows, run_rows)
    rows = np.concatenate([run_rows[places], space.linked_rows[idle]])
    if not space.cell_set.open[rows].any():
        return plan
    subproblem = subproblem_for(space, rows, linked=True)
    if space.scenarios.any:
        roots = inverse_roots(space.information.prior + gram(space.information.by_scenario(plan.runs)[:8]))[0]
        draws = space.scenarios.draws(rows)[:_POLISH_DRAWS]
        subproblem = replace(subproblem, draws=draws, criterion=space.objective.criterion.near(roots, _POLISH_DETAIL))
    cells = np.vstack([plan.runs.cells[places], plan.idle[idle]])
    weights = (np.arange(len(rows)) < places.sum()).astype(float)
    others = space.information.by_scenario(plan.runs)[:_POLISH_DRAWS] * ~places[..., None]
    limits = cost_limits(space, plan.runs, np.append(np.ones(len(plan.runs)), plan.extras), rows, cells, weights)
    step = CellStep(
        weights, cells, np.ones(len(rows), dtype=bool), space.information.prior + gram(others), limits, stop=stop
    )
    if plan.value < np.inf and _is_stationary(subproblem, step):
        return plan
    solver, best = solvers(subproblem), plan
    for sharpness in (
        (50.0,) if space.objective.criterion.smooth and not space.problem.risk.is_worst_case else (30.0, 300.0, 5000.0)
    ):
        found = solver.solve(replace(step, sharpness=sharpness)).cells
        step = replace(step, cells=found)
        # An interior-point method stops just short of a bound, where the user expects the bound itself.
        for trial in (found, _snapped(subproblem, found)):
            run_cells, idle_cells = plan.runs.cells.copy(), plan.idle.copy()
            run_cells[places], idle_cells[idle] = trial[: places.sum()], trial[places.sum() :]
            candidate = space.plan(Atoms(plan.runs.experiments, run_cells), plan.extras, idle_cells)
            best = candidate if candidate.value < best.value * (1 + 1e-13) else best
        if to_beat * (1 + 1 / sharpness) < best.value:  # a sharper stand-in would not make up the difference
            break
    return best


def _is_stationary(subproblem: CellProblem, step: CellStep) -> bool:
    """Whether every cell presses against a bound or has no slope, so that a solver would not move it."""
    slopes = subproblem.objective(step)[1] * (subproblem.high - subproblem.low)
    pressed = ((step.cells == subproblem.low) & (slopes > 0)) | ((step.cells == subproblem.high) & (slopes < 0))
    return bool((pressed | (np.abs(slopes) < 1e-9)).all())


def _snapped(subproblem: CellProblem, cells: Floats) -> Floats:
    """Cells within a hair of a bound, of the middle or of zero, put exactly there."""
    low, high = subproblem.low, subproblem.high
    for target in (np.clip(0, low, high), (low + high) / 2, low, high):
        cells = np.where(np.abs(cells - target) < 1e-6 * (high - low), target, cells)
    return cells
