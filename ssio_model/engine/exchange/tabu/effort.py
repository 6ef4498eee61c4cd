"""How large the pools and tasks of tabu search are. That depends on the problem's shape alone."""

from dataclasses import dataclass

import numpy as np

from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.exchange.traits import POOL, WHOLE_POOL, Traits

# The share of the best design that the first two tasks of a round forget: less searches near it, more escapes it.
_LIGHT_REDRAW = 0.1
_HEAVY_REDRAW = 0.3

_ATOMS_PER_SLOT = 3  # in a pool, if that is more than the smallest has
_NEARLY_ALL = 1.5  # a pool grows by up to this factor if it then holds every atom
_POOL_GROWTH = (1, 4, 1, 2, 1, 6)  # a small pool is searched more thoroughly, but may lack a row of the best design

# Where a run has several regressors, every step is scored in NumPy. More steps find better designs, and take longer.
_MOST_SCORED_STEPS = 70
_MOST_SCENARIO_STEPS = 20
_LEAST_PATIENCE = 10

# Otherwise a task gets the steps that fit in a nominal time, by a fixed model of what a step costs.
_TASK_NANOSECONDS = 4e7
_STEP_NANOSECONDS = 5000
_SWAP_NANOSECONDS = 0.5
_ROW_COST = 0.7  # the share that each constraint adds to a swap
_MOST_COSTED_ROWS = 4  # a run seldom enters more
_ENTRY_NANOSECONDS = 0.2  # to price one atom in one constraint, which each step does for them all
_FEW_ROWS = 20  # up to here, that is lost in the rest
_UPDATE_NANOSECONDS = 0.5  # for each entry of the inverse
_FEW_TERMS = 200  # likewise
_FEWEST_STEPS_PER_SLOT = 2
_MOST_STEPS = 5000
_STEPS_OF_THE_SMALLEST = 200  # and one more for each possible swap, since a small pool is soon searched
_PATIENCE_PER_SLOT = 30  # more searches deeper from one start, and leaves fewer starts
_CACHED_SWAPS = 250_000  # past this, the tables of the walk fall out of the processor's cache

# The less a pool's values can be trusted, the more finalists are worked out in full, each at the price of a solve.
_FINALISTS = 3
_ROUGH_FINALISTS = 5
_SCENARIO_FINALISTS = 8
_SOLVED_FINALISTS = 2  # where each value of the terms takes a numerical solve too
_AWKWARD_FINALIST_RUNS = 200  # finalists x runs
_FEWEST_AWKWARD_FINALISTS = 4
_WIDE_MARGIN = 0.3
_NARROW_MARGIN = 0.05


@dataclass(frozen=True)
class Round:
    atoms: int
    steps: int  # for each task
    patience: int
    redraws: tuple[float, ...]  # how much of the best design each task forgets


@dataclass(frozen=True)
class TabuEffort:
    traits: Traits

    @property
    def pools_are_exact(self) -> bool:
        """Whether a design is worth about what it seems to be in a pool."""
        traits = self.traits
        return traits.has_closed_form and not traits.is_awkward and not traits.is_rough and traits.atoms <= WHOLE_POOL

    @property
    def finalists(self) -> int:
        """How many of a round's designs have their cells or extra variables worked out."""
        traits = self.traits
        if traits.counts_runs:
            return 1
        if traits.space.problem.call:
            return _SOLVED_FINALISTS
        if traits.is_awkward and not traits.is_factor_space:  # there, the runners-up are much alike
            return max(_AWKWARD_FINALIST_RUNS // traits.slots, _FEWEST_AWKWARD_FINALISTS)
        if traits.space.scenarios.any:
            return _SCENARIO_FINALISTS
        return _ROUGH_FINALISTS if traits.is_rough else _FINALISTS

    @property
    def margin(self) -> float:
        """How much worse than the best a finalist may look."""
        traits = self.traits
        if traits.is_awkward or traits.is_rough:
            return _WIDE_MARGIN
        return _NARROW_MARGIN if traits.space.has_cells or traits.space.scenarios.any else 0.0

    def round(self, turn: Turn) -> Round:
        redraws = (_LIGHT_REDRAW if turn.number else 0.0, _HEAVY_REDRAW, *[1.0] * (turn.tasks - 2))
        return self._single_round(turn.number, redraws) if self.traits.is_single else self._scored_round(redraws)

    @property
    def _rows(self) -> int:
        """Of the system, besides the size."""
        return len(self.traits.space.constraints.low) - 1

    def _scored_round(self, redraws: tuple[float, ...]) -> Round:
        steps = _MOST_SCENARIO_STEPS if self.traits.space.scenarios.any else _MOST_SCORED_STEPS
        return Round(POOL, steps, max(steps // 2, _LEAST_PATIENCE), redraws)

    def _single_round(self, number: int, redraws: tuple[float, ...]) -> Round:
        slots = self.traits.slots
        every = self.traits.atoms
        growth = _POOL_GROWTH[number % len(_POOL_GROWTH)]
        atoms = min(max(POOL, _ATOMS_PER_SLOT * slots) * growth, _CACHED_SWAPS // slots)
        if every <= _NEARLY_ALL * atoms or (every <= WHOLE_POOL and number % 2):
            atoms = int(every)
        for_rows = 1 + _ROW_COST * min(self._rows, _MOST_COSTED_ROWS)
        step_cost = _STEP_NANOSECONDS + _SWAP_NANOSECONDS * slots * atoms * for_rows
        step_cost += _ENTRY_NANOSECONDS * atoms * max(self._rows - _FEW_ROWS, 0)
        step_cost += _UPDATE_NANOSECONDS * max(self.traits.space.information.terms**2 - _FEW_TERMS**2, 0)
        most = min(_STEPS_OF_THE_SMALLEST + slots * atoms, _MOST_STEPS)
        steps = int(np.clip(_TASK_NANOSECONDS / step_cost, _FEWEST_STEPS_PER_SLOT * slots, most))
        return Round(atoms, steps, min(_PATIENCE_PER_SLOT * slots, steps), redraws)
