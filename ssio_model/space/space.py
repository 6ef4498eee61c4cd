"""The problem as the engine works on it."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import LinearSystem
from ssio_model.problem import Problem
from ssio_model.space.atoms import MANY_RUNS, Atoms, Plan
from ssio_model.space.blocks.arrangement import Arranger
from ssio_model.space.blocks.sequence import in_sequence
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.coincidence import Coincidence
from ssio_model.space.constraints import ScaledConstraints
from ssio_model.space.information import Information
from ssio_model.space.objective import SINGULAR_RIDGE, Objective
from ssio_model.space.recheck import faults
from ssio_model.space.scenarios.draws import Scenarios
from ssio_model.space.scenarios.priors import SEARCH_DRAWS
from ssio_model.space.wide.rows import WideRows, is_wide

# With fewer runs or repeats than these, rounding the relaxation loses too much, and each run is searched by itself.
_RUNS_FOR_EACH_ENTRY = 10  # of M, which has about as many as the relaxation has support points
_ALWAYS_MANY_RUNS = 20_000
_MANY_REPEATS = 50
# Of one run's information. The kernels make no move that shrinks det(M) a thousandfold, so with less they couldn't give
# up a term. With more, they would be drawn to designs that only nearly estimate what is named.
_SEARCH_RIDGE = 1e-2
_CLEAN_LOSS = 1e-5  # the share of its value that a nearly singular design gives up to be exactly singular


class Space:
    """One part for each way in which problems vary. A phase asks the part, and never which kind of problem it has.

    `system` is the problem's own, with a finite `most` for every experiment and a finite largest size.
    """

    def __init__(self, problem: Problem, system: LinearSystem, seed: int = 0, draws: int = SEARCH_DRAWS) -> None:
        """`draws` is about how many scenarios stand for a prior on the parameters."""
        self.problem = problem
        self.system = system
        self.candidates = CandidateTable(problem, system)
        self.cell_set = CellSet.of(problem)
        self.constraints = ScaledConstraints(problem, system, self.candidates)
        self.scenarios = Scenarios(problem, seed, draws)
        self.information = Information(self.candidates, self.cell_set, self.scenarios, self.constraints.largest)
        self.arranger = problem.slots and Arranger(self.candidates, self.cell_set, problem.slots)
        self.objective = Objective(problem, self.scenarios, self.information)
        self.linked_rows = np.unique([row for row, _ in problem.links.cells.values()]).astype(int)

    def with_ridge(self) -> "Space":
        """For searches, which need every M to be regular. Its plans still have their true values."""
        other = copy.copy(self)
        other.information = self.information.with_ridge(max(_SEARCH_RIDGE / self.constraints.largest, SINGULAR_RIDGE))
        other.wide = self.wide and WideRows.of(self.candidates, other.information)
        return other

    def only_regular(self) -> "Space":
        """The same, except that no singular design has a value."""
        other = copy.copy(self)
        other.objective = copy.copy(self.objective)
        other.objective.may_be_singular = False
        return other

    @cached_property
    def has_cells(self) -> bool:
        return bool(self.cell_set.open.any())

    @cached_property
    def wide(self) -> WideRows | None:
        """The table, where it has the shape for the phases' other implementations: see `is_wide`."""
        return WideRows.of(self.candidates, self.information) if is_wide(self.candidates, self.constraints) else None

    @cached_property
    def is_affine(self) -> bool:
        """Whether terms and costs are affine in the free cells, so that a row's price peaks at a corner."""
        expressions = [*self.problem.terms.values(), *self.problem.cell_costs.values()]
        return all(expression.degree(self.problem.free.names) <= 1 for expression in expressions)

    def has_many_runs(self, runs: float) -> bool:
        """Whether a design of this size repeats its runs so often that only their counts matter."""
        enough = np.clip(_RUNS_FOR_EACH_ENTRY * self.information.terms**2, MANY_RUNS, _ALWAYS_MANY_RUNS)
        stands_alone = self.information.is_additive and not len(self.linked_rows)
        return bool(runs >= enough and stands_alone and self.candidates.most.max() >= _MANY_REPEATS and not self.wide)

    def have_cells(self, experiments: Ints) -> Flags:
        return np.asarray(self.cell_set.open_rows[self.candidates.rows_of(experiments)].any(axis=1))

    def with_linked_cells(self, atoms: Atoms, idle: Floats) -> Atoms:
        rows = self.candidates.rows_of(atoms.experiments)
        cells = atoms.cells.copy()
        for row, own in zip(self.linked_rows, idle, strict=True):
            cells[rows == row] = own
        return Atoms(atoms.experiments, cells)

    def arranged(self, runs: Atoms, extras: Floats, rng: np.random.Generator | None = None) -> Atoms:
        """The runs in blocks, if the design fills any and they are in none yet. They stay so if no way is found."""
        if not self.arranger or not self.problem.slots or runs.blocks is not None:
            return runs
        slots = self.problem.slots
        rng = rng or np.random.default_rng(0)
        runs = self.arranger.arranged(runs, slots.counts(extras), rng)
        return in_sequence(self.problem, runs, rng) if slots.order else runs

    def plan(self, runs: Atoms, extras: Floats, idle: Floats | None = None) -> Plan:
        """Score a design. Its value is finite only if it meets every constraint.

        A nearly singular design comes back exactly singular, if that is as good.
        """
        plan = self._scored(self.arranged(runs, extras), extras, idle)
        if self.objective.may_be_singular and self._coincidence and len(runs):
            for clean in (self._scored(one, extras, idle) for one in self._coincidence.near(plan.runs)):
                if clean.value < plan.value * (1 + _CLEAN_LOSS):
                    return clean
        return plan

    @cached_property
    def _coincidence(self) -> Coincidence | None:
        """None without cells that can be set to the last digit."""
        free = self.problem.free
        is_exact = self.cell_set.open[:, free.continuous | free.fine].any() and not self.problem.call
        return Coincidence(self.candidates, self.cell_set, self.information) if is_exact else None

    def _scored(self, runs: Atoms, extras: Floats, idle: Floats | None) -> Plan:
        idle = (self.problem.free.start[self.linked_rows] if idle is None else idle).copy()
        rows = self.candidates.rows_of(runs.experiments)
        for position, row in enumerate(self.linked_rows):
            if (rows == row).any():
                idle[position] = runs.cells[rows == row][0]
        if order := self.problem.order:
            extras = order.counted(self.problem.values_at(rows[:, 0], runs.cells[:, 0]), extras)
        plan = Plan(runs, extras, idle, math.inf)
        return plan if faults(self.cell_set, self.system, plan) else replace(plan, value=self.objective.value(runs))
