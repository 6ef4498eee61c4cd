"""How much searching a problem gets. It depends on the problem's shape alone, never on the clock or the machine."""

from dataclasses import dataclass

import numpy as np

from ssio_model.engine.space import Space

TASKS = 4
_SMALL = 2500  # runs x atoms: below this NumPy is quick enough, and a first answer needs no compiling
_WHOLE_POOL = 2200


@dataclass(frozen=True)
class Effort:
    compiled: bool
    rounds: int  # without a time limit
    steps: int  # for each task
    patience: int
    atoms: int  # in the first pool
    finalists: int  # how many of a round's designs have their cells or extra variables worked out
    margin: float  # how much worse than the best a finalist may look
    coordinate_passes: int
    coordinate_heat: float

    def pool_size(self, round_number: int) -> int:
        return self.atoms

    def redraws(self, round_number: int) -> list[float]:
        """How much of the best design each task forgets."""
        return [0.0, 1.0, 1.0, 1.0] if round_number == 0 else [0.1, 0.3, 1.0, 1.0]


def effort_for(space: Space, runs: int, timed: bool) -> Effort:
    problem, usable = space.problem, space.system.most[: space.experiments] > 0
    cells = (
        space.region.open[space.rows_of(np.flatnonzero(usable))].sum(axis=(1, 2))
        if space.has_cells
        else np.zeros(usable.sum())
    )
    atoms = float(((2.0 if space.is_affine else 15.0) ** np.minimum(cells, 30)).sum())
    closed = space.criterion.swap_form is not None and space.group_size == 1 and not space.scenarios.any
    compiled = closed and (timed or runs * min(atoms, 400) > _SMALL) and (timed or space.experiments > 40 or runs > 25)
    awkward = bool(problem.cell_costs or len(space.linked_rows) or space.system.extras)
    constrained = len(space.low) > 1
    size = (_WHOLE_POOL if atoms <= _WHOLE_POOL else max(800, 4 * min(runs, 200))) if compiled else 400
    slots = min(runs, 200)
    if compiled:
        patience = 20 * slots
        steps = int(np.clip(6e7 / (slots * min(size, atoms) + 2000), 200, 20_000))
    else:
        patience, steps = 20 + slots, (75 if closed else 50) * (2 if constrained else 1)
    if space.scenarios.any:
        patience, steps = 10, 20
    curved = not space.is_affine or not space.region.is_polytope
    finalists = 20 if awkward else 8 if space.scenarios.any else 4 if curved else 3
    margin = 0.15 if awkward or curved else 0.05 if space.has_cells or space.scenarios.any else 0.0
    needs_coordinates = atoms > _WHOLE_POOL and (
        problem.levels is not None or cells.max(initial=0) > (2 if curved else 10)
    )
    return Effort(
        compiled,
        6 if awkward else 4,
        steps,
        patience,
        size,
        finalists,
        margin,
        12 if needs_coordinates else 0,
        0.1 * space.terms,
    )
