"""Where the mean has no formula: descents along its gradient in the free cells, from varied starts.

A gradient costs about as much as one trial, however many inputs there are. So trials only choose where to start.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.exchange.polish.polisher import Polisher
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.incumbent import Incumbent
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_TRIALS = 24  # of each kind, of which the best is a start: more trades time for a better start
_FEW_CELLS = 2  # With no more in a run, the pools of tabu search cover their values.

# From a run's cells, as shares of their ranges, to others.
_Kind = Callable[[Floats, np.random.Generator], Floats]


def _square_wave(shares: Floats, rng: np.random.Generator) -> Floats:
    """Many inputs are mostly a profile over time, and the most telling profiles switch between their ends."""
    period = 2 * len(shares) ** rng.uniform(0.2, 1.1)
    return np.asarray((np.arange(len(shares)) / period + rng.random()) % 1 < rng.uniform(0.3, 0.7), dtype=float)


def _changed_stretch(shares: Floats, rng: np.random.Generator) -> Floats:
    """Far enough from the present cells that a descent doesn't merely return to them."""
    first, last = np.sort(rng.choice(len(shares) + 1, 2, replace=False))
    changed = shares.copy()
    changed[first:last] = (shares[first:last] + 0.5) % 1 if rng.random() < 0.5 else shares[first:last].mean() < 0.5
    return changed


def _steps(shares: Floats, rng: np.random.Generator) -> Floats:
    """A few levels, each of which is at an end or anywhere."""
    levels = rng.uniform(-0.5, 1.5, len(shares)).clip(0, 1)
    return np.asarray(levels[np.cumsum(rng.random(len(shares)) < len(shares) ** -rng.random()) % len(shares)])


def _stretched(shares: Floats, rng: np.random.Generator) -> Floats:
    """The same profile, faster or slower, since a gradient moves a switch only one place at a time."""
    places = np.arange(len(shares)) * np.exp(rng.choice([-1, 1]) * rng.uniform(0.1, 0.6))
    return np.asarray(shares[places.astype(int) % len(shares)])


_KINDS: tuple[_Kind, ...] = (_square_wave, _changed_stretch, _steps, _stretched)


def at_own_inputs(space: Space, plan: Plan) -> Iterator[Plan]:
    """The plan with every run at the inputs that the user's model came with, and then with only its last there."""
    own = space.problem.call.own_inputs if space.problem.call else {}
    if not own or space.candidates.group_size > 1 or space.problem.slots or not len(plan.runs):
        return
    free = space.problem.free
    atoms = space.candidates.at_start(np.flatnonzero(space.candidates.usable))
    rows = space.candidates.rows_of(atoms.experiments)[:, 0]
    wanted = np.array([own.get(name, np.nan) for name in free.names])
    cells = free.nearest(free.low[rows], free.high[rows], np.where(np.isnan(wanted), atoms.cells[:, 0], wanted))
    atoms.cells[:, 0] = cells
    values = space.problem.values_at(rows, cells)
    misses = np.sum([values[name] != value for name, value in own.items()], axis=0)
    nearest = atoms[np.argmin(misses, keepdims=True)]
    if space.cell_set.allows(rows, cells)[np.argmin(misses)]:
        for kept in sorted({0, len(plan.runs) - 1}):
            runs = plan.runs[:kept] + nearest.repeated(np.array([len(plan.runs) - kept]))
            yield space.plan(runs, plan.extras, plan.idle)


class Descents:
    """Each task gives one run of the best design other cells, and then polishes the whole."""

    has_agreed = False

    def __init__(self, context: Context, incumbent: Incumbent, polisher: Polisher) -> None:
        self._context = context
        self._incumbent = incumbent
        self._polisher = polisher

    @staticmethod
    def suits(space: Space) -> bool:
        continuous = space.cell_set.open[:, space.problem.free.continuous]
        return space.candidates.group_size == 1 and bool(continuous.sum(axis=1).max() > _FEW_CELLS)

    def round(self, turn: Turn) -> None:
        for task in range(turn.tasks):
            if self._context.clock.over() or self._incumbent.value == math.inf:
                return
            if start := self._start(self._incumbent.best, _KINDS[task % len(_KINDS)]):
                self._incumbent.offer(self._polisher.polish(start))

    def _start(self, plan: Plan, kind: _Kind) -> Plan | None:
        """With the swap of a run for a trial that loses least."""
        space = self._context.space
        movable = np.flatnonzero(space.have_cells(plan.runs.experiments))
        if not len(movable):
            return None
        run = int(self._context.rng.choice(movable))
        trials = self._trials(plan.runs[run : run + 1], kind)
        if not len(trials):
            return None
        # A trial that breaks a budget is the last resort, though the polish may mend it.
        constraints = space.constraints
        costs = constraints.costs(plan.runs)
        totals = (
            costs.sum(axis=1) - costs[:, run] + constraints.extra_columns @ plan.extras + constraints.costs(trials).T
        )
        is_within = ((constraints.low <= totals + 1e-9) & (totals - 1e-9 <= constraints.high)).all(axis=1)
        trials = trials[is_within] if is_within.any() else trials
        leaving, entering = (space.information.by_scenario(some) for some in (plan.runs[run : run + 1], trials))
        matrices = space.information.matrices(plan.runs)
        objective = space.objective
        _, after = swap_values(
            objective.criterion, matrices, leaving, entering, np.zeros((1, len(trials))), objective.risk
        )
        runs = plan.runs[np.arange(len(plan.runs))]
        runs.cells[run] = trials.cells[np.argmin(after[0])]
        return space.plan(runs, plan.extras, plan.idle)

    def _trials(self, run: Atoms, kind: _Kind) -> Atoms:
        space = self._context.space
        cell_set = space.cell_set
        count = min(_TRIALS, space.problem.most_trials)
        rows = space.candidates.rows_of(run.experiments)[0].repeat(count)
        low, high, is_open = cell_set.low[rows], cell_set.high[rows], cell_set.open[rows[0]]
        now = (run.cells[0, 0] - low[0])[is_open] / (high - low)[0, is_open]
        shares = np.zeros(low.shape)
        shares[:, is_open] = [kind(now, self._context.rng) for _ in range(count)]
        cells = cell_set.project(rows, space.problem.free.at_shares(low, high, shares))
        is_new = (cells != run.cells[0]).any(axis=1)
        return Atoms(run.experiments.repeat(count), cells[:, None])[cell_set.allows(rows, cells) & is_new]
