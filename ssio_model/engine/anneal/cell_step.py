"""The engine's two uses of the m-subproblem: for the annealer's weights, and for a finished selection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolver, CellStep
from ssio_model.criteria.base import inverse_roots
from ssio_model.engine.runtime.clock import Stop
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space, information

CellSolvers = Callable[[CellProblem], CellSolver]
_CARRIES_WEIGHT = 1e-3  # of the largest q
_POLISH_DRAWS, _POLISH_DETAIL = 48, 300


def cell_solvers(name: str | None) -> CellSolvers:
    """Imported here, so that only a problem with free cells pays for Pyomo."""
    if name is None:
        from ssio_model.backends.nlp.grey_box_solver import BundledSolver

        return BundledSolver
    from ssio_model.backends.nlp.named_solver import NamedSolver, solver_named

    solver_named(name)
    return lambda subproblem: NamedSolver(subproblem, name)


@dataclass(frozen=True)
class WeightedCells:
    """The m-subproblem over a shortlist. Its Pyomo model is built once, and solved at every temperature."""

    space: Space
    places: Flags  # (m, k): the rows that have free cells
    subproblem: CellProblem
    solver: CellSolver

    @classmethod
    def of(cls, space: Space, atoms: Atoms, solvers: CellSolvers) -> "WeightedCells | None":
        places = _open_places(space, atoms)
        if not places.any():
            return None
        subproblem = subproblem_for(space, space.rows_of(atoms.experiments)[places], linked=False)
        return cls(space, places, subproblem, solvers(subproblem))

    def solve(self, atoms: Atoms, q: Floats, prices: Floats, sharpness: float, stop: Stop) -> tuple[Atoms, int]:
        """Better cells for these q, and the solver's iterations. `prices` are nu / f for the scaled rows."""
        space, rows = self.space, self.subproblem.rows
        weights, before = q[np.nonzero(self.places)[0]], atoms.cells[self.places]
        own = (space.problem.features(rows, before) @ space.basis)[:, None]
        background = space.prior + information(space.blocks(atoms), q[: len(atoms)]) - information(own, weights)
        limits = _cost_limits(space, atoms, q, rows, before, weights)
        cost_prices = {row: float(prices[row] / space.scales[row]) for row in limits}
        moving = weights >= _CARRIES_WEIGHT * weights.max()
        step = CellStep(weights, before, moving, background, limits, cost_prices, sharpness, stop)
        found = self.solver.solve(step)
        if not found.converged and not self._is_progress(step, found.cells):
            return atoms, found.iterations
        cells = atoms.cells.copy()
        cells[self.places] = found.cells
        return Atoms(atoms.experiments, cells), found.iterations

    def _is_progress(self, step: CellStep, cells: Floats) -> bool:
        """An unfinished solve is kept only if it lowers L within the limits."""
        subproblem = self.subproblem
        if step.limits or not self.space.region.allows(subproblem.rows, cells).all():
            return False
        return subproblem.objective(replace(step, cells=cells))[0] < subproblem.objective(step)[0]


def solve_cells(space: Space, plan: Plan, solvers: CellSolvers, stop: Stop, to_beat: float = np.inf) -> Plan:
    """The plan with its cells at a local optimum, unless that is no better. It also mends limits that cells break."""
    places = _open_places(space, plan.runs)
    run_rows = space.rows_of(plan.runs.experiments)
    places |= np.isin(run_rows, space.linked_rows) & (space.present(plan.runs.experiments) > 0)
    idle = ~np.isin(space.linked_rows, run_rows)
    rows = np.concatenate([run_rows[places], space.linked_rows[idle]])
    if not space.region.open[rows].any():
        return plan
    subproblem = subproblem_for(space, rows, linked=True)
    if space.scenarios.any:
        roots = inverse_roots(space.prior + information(space.scenario_blocks(plan.runs)[:8]))[0]
        draws = space.scenarios.draws(rows)[:_POLISH_DRAWS]
        subproblem = replace(subproblem, draws=draws, criterion=space.criterion.near(roots, _POLISH_DETAIL))
    cells = np.vstack([plan.runs.cells[places], plan.idle[idle]])
    weights = (np.arange(len(rows)) < places.sum()).astype(float)
    others = space.scenario_blocks(plan.runs)[:_POLISH_DRAWS] * ~places[..., None]
    limits = _cost_limits(space, plan.runs, np.append(np.ones(len(plan.runs)), plan.extras), rows, cells, weights)
    step = CellStep(
        weights, cells, np.ones(len(rows), dtype=bool), space.prior + information(others), limits, stop=stop
    )
    if plan.value < np.inf and _is_stationary(subproblem, step):
        return plan
    solver, best = solvers(subproblem), plan
    for sharpness in (50.0,) if space.criterion.smooth and not space.problem.worst_case else (30.0, 300.0, 5000.0):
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


def _open_places(space: Space, atoms: Atoms) -> Flags:
    return np.asarray(
        space.region.open[space.rows_of(atoms.experiments)].any(axis=2) & (space.present(atoms.experiments) > 0)
    )


def subproblem_for(space: Space, rows: Ints, linked: bool) -> CellProblem:
    low, high = space.region.low[rows], space.region.high[rows]
    return CellProblem(space.problem, rows, low, high, space.basis, space.criterion, linked=linked)


def _cost_limits(
    space: Space, atoms: Atoms, amounts: Floats, rows: Ints, cells: Floats, weights: Floats
) -> dict[int, tuple[float, float]]:
    """What each cell-dependent budget leaves for `rows`, after the rest of the `amounts` of atoms and extras."""
    if not space.problem.cell_costs:
        return {}
    used = np.hstack([space.costs(atoms), space.extra_columns]) @ amounts * space.scales
    values, system = space.problem.values_at(rows, cells), space.system
    rest = {row: used[row] - np.sum(weights * cost.evaluate(values)) for row, cost in space.problem.cell_costs.items()}
    return {row: (float(system.low[row] - spent), float(system.high[row] - spent)) for row, spent in rest.items()}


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
