"""The paper's m-subproblem: with q held, set the free cells."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolver, CellStep
from ssio_model.backends.nlp.solver_choice import CellSolvers
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram
from ssio_model.space.atoms import Atoms
from ssio_model.space.space import Space

_CARRIES_WEIGHT = 1e-3  # of the largest q; holding the cells of lighter rows shrinks the subproblem at little loss


@dataclass(frozen=True)
class WeightedCells:
    """The m-subproblem over a shortlist. Its Pyomo model is built once, and solved at every temperature.

    It sets the continuous cells. The discrete ones are left to `cell_jumps`.
    """

    space: Space
    places: Flags  # (m, k): the rows that have free cells
    subproblem: CellProblem
    solver: CellSolver

    @classmethod
    def of(cls, space: Space, atoms: Atoms, solvers: CellSolvers) -> "WeightedCells | None":
        places = open_places(space, atoms)
        if not places.any():
            return None
        rows = space.candidates.rows_of(atoms.experiments)[places]
        subproblem = subproblem_for(space, rows, atoms.cells[places], linked=False)
        return cls(space, places, subproblem, solvers(subproblem)) if subproblem.open.any() else None

    def holds(self, atoms: Atoms) -> bool:
        """Whether these atoms still have the discrete cells that the model was built with."""
        cells = atoms.cells[self.places]
        return bool(((self.subproblem.low <= cells) & (cells <= self.subproblem.high)).all())

    def solve(self, atoms: Atoms, q: Floats, prices: Floats, sharpness: float, stop: Stop) -> tuple[Atoms, int]:
        """Better cells for these q, and the solver's iterations. `prices` are nu / f for the scaled rows."""
        space = self.space
        rows = self.subproblem.rows
        weights = q[np.nonzero(self.places)[0]]
        before = atoms.cells[self.places]
        own = space.problem.design_matrix(rows, before) @ space.information.basis
        whole = space.information.prior + gram(space.information.expected(atoms), q[: len(atoms)])
        background = whole - gram(own.reshape(len(rows), -1, own.shape[1]), weights)
        limits = cost_limits(space, atoms, q, rows, before, weights)
        cost_prices = {row: float(prices[row] / space.constraints.scales[row]) for row in limits}
        moving = weights >= _CARRIES_WEIGHT * weights.max()
        step = CellStep(weights, before, moving, background, limits, cost_prices, sharpness, stop, is_rough=True)
        found = self.solver.solve(step)
        if not found.converged and not self._is_progress(step, found.cells):
            return atoms, found.iterations
        cells = atoms.cells.copy()
        cells[self.places] = found.cells
        return Atoms(atoms.experiments, cells), found.iterations

    def _is_progress(self, step: CellStep, cells: Floats) -> bool:
        """An unfinished solve is kept only if it lowers L within the limits."""
        subproblem = self.subproblem
        if step.limits or not self.space.cell_set.allows(subproblem.rows, cells).all():
            return False
        return subproblem.objective(replace(step, cells=cells))[0] < subproblem.objective(step)[0]


def open_places(space: Space, atoms: Atoms) -> Flags:
    """(m, k): which rows of each atom have free cells."""
    rows = space.candidates.rows_of(atoms.experiments)
    present = space.candidates.present(atoms.experiments) > 0
    return np.asarray(space.cell_set.open[rows].any(axis=2) & present)


def subproblem_for(space: Space, rows: Ints, cells: Floats, linked: bool) -> CellProblem:
    low, high = space.cell_set.around(rows, cells)
    return CellProblem(
        space.problem, rows, low, high, space.information.basis, space.objective.criterion, linked=linked
    )


def cost_limits(
    space: Space, atoms: Atoms, amounts: Floats, rows: Ints, cells: Floats, weights: Floats
) -> dict[int, tuple[float, float]]:
    """What each cell-dependent budget leaves for `rows`, after the rest of the `amounts` of atoms and extras."""
    if not space.problem.cell_costs:
        return {}
    used = space.constraints.unscaled(atoms) @ amounts
    values = space.problem.values_at(rows, cells)
    system = space.system
    rest = {row: used[row] - np.sum(weights * cost.evaluate(values)) for row, cost in space.problem.cell_costs.items()}
    return {row: (float(system.low[row] - spent), float(system.high[row] - spent)) for row, spent in rest.items()}
