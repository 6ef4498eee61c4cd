"""How much searching a problem gets. It depends on the problem's shape alone, never on the machine's speed."""

from dataclasses import dataclass

import numpy as np

from ssio_model.space.space import Space

MOST_SLOTS = 200  # runs open to exchange at a time
_ROUNDS = 4
_WHOLE_POOL = 2200  # with no more atoms than this, some rounds see them all
_POOL_GROWTH = (1, 4, 1, 2, 1, 6)  # a small pool is searched more thoroughly, but may lack a row of the best design
# Runs x atoms up to which NumPy is quick enough, so that a first answer needs no compiling.
_PLAIN_WORK = 4200
_PLAIN_ROUNDS = 12  # a small problem that a time limit keeps going this long is worth compiling for too
_TASK_NANOSECONDS = 4e7
_CACHED_SWAPS = 250_000  # past this, the tables of the compiled walk fall out of the processor's cache


@dataclass(frozen=True)
class Round:
    compiled: bool
    atoms: int
    steps: int  # for each task
    patience: int
    redraws: tuple[float, ...]  # how much of the best design each task forgets


@dataclass(frozen=True)
class Effort:
    rounds: int  # without a time limit
    compiled_from: float  # the first round that uses the compiled walk
    finalists: int  # how many of a round's designs have their cells or extra variables worked out
    margin: float  # how much worse than the best a finalist may look
    needs_coordinates: bool  # there are too many atoms to pool, and no price tells which matter
    pools_are_exact: bool  # a design is worth about what it seems to be in a pool
    _slots: int
    _atoms: float
    _rows: int  # of the system, besides the size
    _most_plain_steps: float  # a step with no closed form costs several times as much

    def round(self, number: int, tasks: int) -> Round:
        redraws = (0.1 if number else 0.0, 0.3, *[1.0] * (tasks - 2))
        if number < self.compiled_from:
            steps = (80 + self._slots * min(self._atoms, 400) / 20) * (1.5 if self._rows else 1)
            steps = min(steps, self._most_plain_steps)
            return Round(False, 400, max(int(steps), 20), min(20 + 3 * self._slots, max(int(steps) // 2, 10)), redraws)
        atoms = min(max(400, 3 * self._slots) * _POOL_GROWTH[number % len(_POOL_GROWTH)], _CACHED_SWAPS // self._slots)
        if self._atoms <= 1.5 * atoms or (self._atoms <= _WHOLE_POOL and number % 2):
            atoms = int(self._atoms)
        step = 5000 + 0.5 * self._slots * atoms * (1 + 0.7 * min(self._rows, 4))
        steps = int(np.clip(_TASK_NANOSECONDS / step, 2 * self._slots, 5000))
        return Round(True, atoms, steps, min(30 * self._slots, steps), redraws)


def effort_for(space: Space, runs: int) -> Effort:
    problem, slots = space.problem, int(np.clip(runs, 1, MOST_SLOTS))
    usable = np.flatnonzero(space.candidates.usable)
    cells = (
        np.sum(space.cell_set.open[space.candidates.rows_of(usable)], axis=(1, 2)) if space.has_cells else np.zeros(1)
    )
    curved = not space.is_affine or not space.cell_set.is_polytope
    atoms = len(usable) + float(((15.0 if curved else 2.0) ** np.minimum(cells, 30) - 1).sum())
    single = space.candidates.group_size == 1 and not space.scenarios.any
    closed = single and space.objective.criterion.swap_form is not None
    is_large = slots * min(atoms, 400) > _PLAIN_WORK / (1 if closed else 4) and (len(usable) > 40 or slots > 25)
    is_awkward = bool(problem.cell_costs or len(space.linked_rows) or space.system.extras)
    # Only for D do the corners hold the best cells, and the rest of a range matters most to the smallest designs.
    is_rough = curved or (
        space.has_cells and space.objective.criterion.swap_form != "determinant" and runs <= space.information.terms + 1
    )
    return Effort(
        rounds=3 * _ROUNDS if space.system.extras else _ROUNDS + 2 * is_awkward,
        compiled_from=np.inf if not single else 0 if is_large else _PLAIN_ROUNDS,
        finalists=max(200 // slots, 4) if is_awkward else 8 if space.scenarios.any else 5 if is_rough else 3,
        margin=0.3 if is_awkward or is_rough else 0.05 if space.has_cells or space.scenarios.any else 0.0,
        needs_coordinates=atoms > _WHOLE_POOL and (problem.levels is not None or cells.max() > (2 if curved else 10)),
        pools_are_exact=closed and not is_awkward and not is_rough and atoms <= _WHOLE_POOL,
        _slots=slots,
        _atoms=atoms,
        _rows=len(space.constraints.low) - 1,
        _most_plain_steps=400 if closed else 20 if space.scenarios.any else 70,
    )
