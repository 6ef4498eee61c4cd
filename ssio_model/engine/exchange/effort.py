"""How much searching a problem gets. It depends on the problem's shape alone, never on the machine's speed."""

from dataclasses import dataclass

import numpy as np

from ssio_model.engine.exchange.extra_variables.switches import Switches
from ssio_model.space.space import Space

MOST_SLOTS = 200  # runs open to exchange at a time: more make each step dearer

# Rounds without a time limit: more find better designs, in proportionally more time.
_ROUNDS = 4
_PRIOR_ROUNDS = 3  # where every score is taken in each scenario
_AWKWARD_ROUNDS = 6  # where a pool can't hold every constraint
_ROUNDS_WITH_EXTRAS = 12  # only every third one redraws the extra variables
_MOST_REOPENED_RUNS = 1000  # the search over switches has every run open to exchange
_PLAIN_SWITCH_ROUNDS = 2  # a small problem has few sets of sites, and the tree follows
# The share of the best design that the first two tasks of a round forget: less searches near it, more escapes it.
_LIGHT_REDRAW = 0.1
_HEAVY_REDRAW = 0.3

_POOL = 400  # atoms in the smallest pool
_ATOMS_PER_SLOT = 3  # or this many for each run, if that is more
_NEARLY_ALL = 1.5  # a pool grows by up to this factor if it then holds every atom
_WHOLE_POOL = 2200  # with no more atoms than this, some rounds see them all
_POOL_GROWTH = (1, 4, 1, 2, 1, 6)  # a small pool is searched more thoroughly, but may lack a row of the best design
_TRIALS_PER_CURVED_CELL = 15.0  # about how many values of a cell a pool needs, where its two ends won't do
_TRIALS_PER_STRAIGHT_CELL = 2.0
_MOST_COUNTED_CELLS = 30  # keeps the count of atoms from overflowing
# With more free cells in a row than these, a pool covers too few of their values, and coordinate exchange joins in.
_POOLED_CURVED_CELLS = 2
_POOLED_STRAIGHT_CELLS = 10
_FREE_REPEATS = 10  # a row that may be run this often is as good as unlimited
_MOST_TABU_TERMS = 200  # in a wide table: up to here tabu search does better than cooling, if it sees every run
_MOST_POOLED_TERMS = 300  # and past this it spends its time factorising
_MOST_SCENARIO_RUNS = 2000  # the same as the next, where each run has regressors in every scenario
_MOST_COOLED_RUNS = 20_000  # the compiled exchange visits every run in every pass

# Runs x atoms up to which NumPy is quick enough, so that a first answer needs no compiling.
_PLAIN_WORK = 4200
_SCORED_COST = 4  # what a step with no closed form counts for in that work
_FEW_EXPERIMENTS = 40  # with no more experiments and runs than these, compiling never pays at once
_FEW_SLOTS = 25
_FEW_SCORED_ATOMS = 100  # the same for atoms with several regressors, whose swaps have no closed form
_PLAIN_ROUNDS = 12  # a small problem that a time limit keeps going this long is worth compiling for too

# The steps of a task in NumPy, and its patience: more find better designs, and delay the first answer.
_PLAIN_STEPS = 80
_SWAPS_PER_PLAIN_STEP = 20  # and one more step for each so many possible swaps
_CONSTRAINED_STEPS = 1.5  # times as many under constraints, since some steps are spent outside them
_FEWEST_PLAIN_STEPS = 20
_MOST_CLOSED_FORM_STEPS = 400
_MOST_SCORED_STEPS = 70
_MOST_SCENARIO_STEPS = 20
_PLAIN_PATIENCE = 20
_PLAIN_PATIENCE_PER_SLOT = 3
_LEAST_PATIENCE = 10

# A compiled task gets the steps that fit in a nominal time, by a fixed model of what a step costs.
_TASK_NANOSECONDS = 4e7
_STEP_NANOSECONDS = 5000
_SWAP_NANOSECONDS = 0.5
_ROW_COST = 0.7  # the share that each constraint adds to a swap
_MOST_COSTED_ROWS = 4  # a run seldom enters more
_FEWEST_STEPS_PER_SLOT = 2
_MOST_STEPS = 5000
_PATIENCE_PER_SLOT = 30  # more searches deeper from one start, and leaves fewer starts
_CACHED_SWAPS = 250_000  # past this, the tables of the compiled walk fall out of the processor's cache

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
    cools: bool  # and the compiled exchange over cells and factors can do that work
    counts_runs: bool  # there are so many that only the counts of the distinct ones matter
    pools: bool  # tabu search is worth its time too
    pools_are_exact: bool  # a design is worth about what it seems to be in a pool
    switches: Switches | None  # those that a search of their own opens and closes
    redraws_extras: bool  # there are extra variables that it leaves alone
    _slots: int
    _atoms: float
    _rows: int  # of the system, besides the size
    _most_plain_steps: float  # a step with no closed form costs several times as much

    def round(self, number: int, tasks: int) -> Round:
        redraws = (_LIGHT_REDRAW if number else 0.0, _HEAVY_REDRAW, *[1.0] * (tasks - 2))
        if number < self.compiled_from:
            return self._plain_round(redraws)
        return self._compiled_round(number, redraws)

    def _plain_round(self, redraws: tuple[float, ...]) -> Round:
        wanted = _PLAIN_STEPS + self._slots * min(self._atoms, _POOL) / _SWAPS_PER_PLAIN_STEP
        if self._rows:
            wanted *= _CONSTRAINED_STEPS
        steps = int(min(wanted, self._most_plain_steps))
        patience = min(_PLAIN_PATIENCE + _PLAIN_PATIENCE_PER_SLOT * self._slots, max(steps // 2, _LEAST_PATIENCE))
        return Round(False, _POOL, max(steps, _FEWEST_PLAIN_STEPS), patience, redraws)

    def _compiled_round(self, number: int, redraws: tuple[float, ...]) -> Round:
        slots = self._slots
        growth = _POOL_GROWTH[number % len(_POOL_GROWTH)]
        atoms = min(max(_POOL, _ATOMS_PER_SLOT * slots) * growth, _CACHED_SWAPS // slots)
        if self._atoms <= _NEARLY_ALL * atoms or (self._atoms <= _WHOLE_POOL and number % 2):
            atoms = int(self._atoms)
        for_rows = 1 + _ROW_COST * min(self._rows, _MOST_COSTED_ROWS)
        step_cost = _STEP_NANOSECONDS + _SWAP_NANOSECONDS * slots * atoms * for_rows
        steps = int(np.clip(_TASK_NANOSECONDS / step_cost, _FEWEST_STEPS_PER_SLOT * slots, _MOST_STEPS))
        return Round(True, atoms, steps, min(_PATIENCE_PER_SLOT * slots, steps), redraws)


def effort_for(space: Space, runs: int) -> Effort:
    problem = space.problem
    swap_form = space.objective.criterion.swap_form
    slots = int(np.clip(runs, 1, MOST_SLOTS))
    usable = np.flatnonzero(space.candidates.usable)
    cells = np.zeros(1)
    if space.has_cells:
        cells = np.sum(space.cell_set.open[space.candidates.rows_of(usable)], axis=(1, 2))
    curved = not space.is_affine or not space.cell_set.is_polytope
    trials = _TRIALS_PER_CURVED_CELL if curved else _TRIALS_PER_STRAIGHT_CELL
    atoms = len(usable) + float((trials ** np.minimum(cells, _MOST_COUNTED_CELLS) - 1).sum())
    if not problem.free.continuous.all():
        rows = space.candidates.rows_of(usable)
        counts = problem.free.counts(space.cell_set.low[rows], space.cell_set.high[rows])
        digits = np.log(np.where(np.isinf(counts), trials, counts)).sum(axis=(1, 2))
        atoms = float(np.exp(np.minimum(digits, _MOST_COUNTED_CELLS)).sum())
    has_many_cells = cells.max() > (_POOLED_CURVED_CELLS if curved else _POOLED_STRAIGHT_CELLS)

    single = space.candidates.group_size == problem.responses == 1 and not space.scenarios.any
    closed = single and swap_form is not None
    plain_work = _PLAIN_WORK / (1 if closed else _SCORED_COST)
    is_large = slots * min(atoms, _POOL) > plain_work and (len(usable) > _FEW_EXPERIMENTS or slots > _FEW_SLOTS)
    first_compiled = 0 if is_large else _PLAIN_ROUNDS
    most_scored_steps = _MOST_SCENARIO_STEPS if space.scenarios.any else _MOST_SCORED_STEPS

    is_awkward = bool(problem.cell_costs or len(space.linked_rows) or space.system.extras)
    usual_rounds = _AWKWARD_ROUNDS if is_awkward else _ROUNDS
    # Only for D do the corners hold the best cells, and the rest of a range matters most to the smallest designs.
    is_rough = curved or (space.has_cells and swap_form != "determinant" and runs <= space.information.terms + 1)
    usual_margin = _NARROW_MARGIN if space.has_cells or space.scenarios.any else 0.0
    # A factor space may be one row of free cells, or a few thousand patterns of them, and has no limit on repeats.
    is_factor_space = (cells > 0).mean() > 0.5 and space.system.most[usable].max() >= min(runs, _FREE_REPEATS)
    needs_coordinates = atoms > _WHOLE_POOL and (problem.levels is not None or has_many_cells or is_factor_space)
    counts_runs = space.has_many_runs(runs)
    needs_coordinates = needs_coordinates and not counts_runs
    cools = needs_coordinates and single and not len(space.linked_rows) and runs <= _MOST_COOLED_RUNS
    extras = space.system.extras
    is_plain_grid = problem.levels is not None and len(space.constraints.low) == 1
    pools = not cools or extras > 0 or not (is_factor_space or is_plain_grid)
    usual_rounds = usual_rounds if pools else _ROUNDS
    if not single and not counts_runs and _cools_over_scenarios(space, runs, atoms, bool(needs_coordinates)):
        cools = True
        # Tabu search has no closed form here. It is kept for what single moves can't do.
        pools = bool(extras) or bool((space.constraints.low == space.constraints.high)[1:].any())
        usual_rounds = _PRIOR_ROUNDS if problem.parameters else usual_rounds
    if space.wide and (runs > MOST_SLOTS or space.information.terms > _MOST_TABU_TERMS):
        cools = True
        # Its chains never break a budget, and tabu search gains by doing so for a few steps.
        pools = len(space.constraints.low) > 1 and space.information.terms <= _MOST_POOLED_TERMS
        usual_rounds = 1 + pools
    if counts_runs:  # single swaps can only mend the rounding
        usual_rounds = 1
    if problem.blocking:  # only the compiled exchange moves runs between blocks, and it sets their number too
        extras -= sum(level.counter is not None for level in problem.blocking.levels)
        cools = True
        pools = extras > 0
        usual_rounds = _ROUNDS
    if problem.call:  # the compiled exchange needs a formula
        cools = False
        pools = True
    reopens = extras and not problem.blocking and runs <= _MOST_REOPENED_RUNS
    switches = Switches.of(space.system) if reopens else None
    redraws_extras = extras > (switches.gating.sum() if switches else 0)
    if switches and not redraws_extras and not problem.cell_costs and not len(space.linked_rows):
        usual_rounds = _ROUNDS if is_large or space.has_cells else _PLAIN_SWITCH_ROUNDS
    return Effort(
        rounds=_ROUNDS_WITH_EXTRAS if redraws_extras and not switches else usual_rounds,
        compiled_from=first_compiled if single and pools else np.inf,
        finalists=1 if counts_runs else _finalists(space, slots, is_awkward, is_rough),
        margin=_WIDE_MARGIN if is_awkward or is_rough else usual_margin,
        needs_coordinates=bool(needs_coordinates),
        counts_runs=counts_runs,
        cools=bool(cools),
        pools=bool(pools),
        pools_are_exact=closed and not is_awkward and not is_rough and atoms <= _WHOLE_POOL,
        switches=switches,
        redraws_extras=bool(redraws_extras),
        _slots=slots,
        _atoms=atoms,
        _rows=len(space.constraints.low) - 1,
        _most_plain_steps=_MOST_CLOSED_FORM_STEPS if closed else most_scored_steps,
    )


def _cools_over_scenarios(space: Space, runs: int, atoms: float, needs_coordinates: bool) -> bool:
    problem = space.problem
    if space.candidates.group_size > 1 or len(space.linked_rows) or runs > _MOST_SCENARIO_RUNS:
        return False
    if problem.parameters:
        return space.has_cells or atoms > _FEW_EXPERIMENTS
    if problem.unknown.names:  # where it takes the place of coordinate exchange in NumPy
        return needs_coordinates and space.has_cells and space.candidates.count <= _WHOLE_POOL
    return atoms > _FEW_SCORED_ATOMS


def _finalists(space: Space, slots: int, is_awkward: bool, is_rough: bool) -> int:
    if space.problem.call:
        return _SOLVED_FINALISTS
    if is_awkward:
        return max(_AWKWARD_FINALIST_RUNS // slots, _FEWEST_AWKWARD_FINALISTS)
    if space.scenarios.any:
        return _SCENARIO_FINALISTS
    return _ROUGH_FINALISTS if is_rough else _FINALISTS
