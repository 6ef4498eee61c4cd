"""The methods that the paper compares itself with. Each keeps to the constraints."""

import math
import signal
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError, NoDesignError
from ssio_model.criteria.risk import MEAN
from ssio_model.engine.anneal.cell_step import subproblem_for
from ssio_model.engine.anneal.shortlist import listed_with_repeats
from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.rounding.integer_program import Rounder, none_found, system_over
from ssio_model.engine.runtime.clock import Clock
from ssio_model.numerics.factorisations import gram
from ssio_model.problem import Blanks, Problem
from ssio_model.problem.needs import GOALS, LINKS, PRIOR, REPLICATION, RIVALS, Needs
from ssio_model.space.atoms import Atoms, Plan, Shortlist
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.space import Space

_SAMPLES = 2000  # tries at a truly uniform draw: more keep it uniform under tighter constraints, and take longer
_SOLVED_SAMPLES = 30  # tries after that at a regular design, each an integer program
_FEDOROV_STARTS = 5  # as in AlgDesign
_LEAST_GAIN = 1e-9  # relative; a smaller one may be round-off, and taking it could cycle
_CHUNK_ENTRIES = 1_000_000  # totals worked out at a time: more is faster, and takes more memory
_MOST_ROWS = 5000  # for the methods that hand the whole table to one solver, which more would swamp
_MOST_CONIC_TERMS = 60  # With more, cvxpy takes minutes to set the problem up, and no time limit can stop that.
_SOLVER_SHARE = 0.8  # of a time limit; the rest is for rounding and the last cell step
_SPARE_REPEATS = 2  # an experiment with free cells is listed this many times (its even share of the runs + 1)
# How far past its limit round-off may take a scaled total. The final check decides.
_SAMPLE_ROOM = 1e-9
_SWAP_ROOM = 1e-11

_SCS_INTERRUPTED = -5  # SCS_SIGINT
OTHER_METHODS = Needs(without=(GOALS, REPLICATION), name="`compare` or another `method`")
_AT_MEANS = Needs(without=(LINKS,), name="A method that fixes the blanks at their means")
_ON_WHOLE_TABLE = Needs(without=(PRIOR, RIVALS), name="The method `direct` or `relaxation`")


def at_means(problem: Problem) -> Problem:
    """The problem with every blank fixed at its column's mean. Rows that then break `where` can't be selected."""
    _AT_MEANS.require(problem)
    problem = problem.at_centre()
    allowed = CellSet.of(problem).allows(np.arange(len(problem.matrix)), problem.free.start)
    most = problem.system.most.copy()
    count = len(problem.members)
    selectable = np.append(allowed, True)[problem.members].all(axis=1)
    most[:count] = np.where(selectable, most[:count], 0)
    free = _at_start(problem.free)
    unknown = _at_start(problem.unknown)
    system = replace(problem.system, most=most)
    return replace(problem, free=free, unknown=unknown, system=system, terms={}, cell_costs={}, where=())


def _at_start(blanks: Blanks) -> Blanks:
    return Blanks(blanks.names, blanks.start, blanks.start, blanks.start)


def uniform_sample(space: Space, rounder: Rounder, clock: Clock, rng: np.random.Generator) -> Plan:
    """A selection drawn uniformly from the feasible and regular ones, by rejection.

    Where those are too rare to hit, it is the feasible one that random preferences for the rows lead to.
    """
    system = space.system
    count = space.candidates.count
    constraints = space.constraints
    forced = np.repeat(np.arange(count), system.least[:count].astype(int))
    ends = np.cumsum((system.most - system.least)[:count]).astype(int)
    for _ in range(0 if system.extras else _SAMPLES):
        size = rng.integers(max(constraints.smallest, len(forced), 1), constraints.largest + 1)
        drawn = rng.choice(ends[-1], size - len(forced), replace=False)
        experiments = np.append(forced, np.searchsorted(ends, drawn, side="right"))
        totals = constraints.columns(experiments).sum(axis=1)
        if ((totals >= constraints.low - _SAMPLE_ROOM) & (totals <= constraints.high + _SAMPLE_ROOM)).all():
            plan = space.plan(space.candidates.at_start(experiments), np.zeros(0))
            if plan.value < math.inf:
                return plan
        if clock.over():
            break
    for _ in range(_SOLVED_SAMPLES):
        plan = rounder.from_whole_table(rng.random((count,)), rng)
        if plan.value < math.inf or clock.over():
            break
    return plan


def fedorov(space: Space, rounder: Rounder, clock: Clock, rng: np.random.Generator) -> Plan:
    """From each of a few random starts, make the best feasible swap over the whole table until none gains."""
    space = space.with_ridge() if space.objective.may_be_singular else space
    plans: list[Plan] = []
    while not plans or (len(plans) < _FEDOROV_STARTS and not clock.over()):
        plan = uniform_sample(space, rounder, clock, rng)
        while plan.value < math.inf and not clock.over():
            better = _best_swap(space, plan)
            if not better.value < plan.value * (1 - _LEAST_GAIN):
                break
            plan = better
        plans.append(plan)
    return min(plans, key=lambda plan: plan.value)


def _best_swap(space: Space, plan: Plan) -> Plan:
    """Where the size may grow, one more slot stands empty."""
    system = space.system
    constraints = space.constraints
    runs = plan.runs
    spare = int(len(runs) < constraints.largest)
    counts = np.bincount(runs.experiments, minlength=space.candidates.count)
    leaving = np.pad(space.information.by_scenario(runs), ((0, 0), (0, spare), (0, 0), (0, 0)))
    freed = np.pad(constraints.costs(runs), ((0, 0), (0, spare)))
    others = freed.sum(axis=1, keepdims=True) + constraints.extra_columns @ plan.extras[:, None] - freed
    may_leave = np.append(counts[runs.experiments] > system.least[runs.experiments], np.ones(spare, dtype=bool))
    candidates = np.flatnonzero(counts < system.most[: space.candidates.count])
    best = plan.value
    choice = None
    chunk = max(_CHUNK_ENTRIES // freed.size, 1)
    for start in range(0, len(candidates), chunk):
        atoms = space.candidates.at_start(candidates[start : start + chunk])
        totals = others.T[:, None] + constraints.costs(atoms).T
        within = (totals >= constraints.low - _SWAP_ROOM) & (totals <= constraints.high + _SWAP_ROOM)
        feasible = within.all(axis=2) & may_leave[:, None]
        handicap = np.where(feasible, 0, np.inf)
        current = space.information.prior + gram(leaving)
        entering = space.information.by_scenario(atoms)
        after = swap_values(space.objective.criterion, current, leaving, entering, handicap, MEAN)[1] + handicap
        slot, place = divmod(int(after.argmin()), len(atoms))
        if after[slot, place] < best:
            best = after[slot, place]
            choice = runs[np.arange(len(runs)) != slot] + atoms[place : place + 1]
    return plan if choice is None else space.plan(choice, plan.extras)


def whole_table(space: Space, method: str, rng: np.random.Generator) -> Shortlist:
    experiments = np.flatnonzero(space.candidates.usable)
    _ON_WHOLE_TABLE.require(space.problem)
    if len(experiments) > _MOST_ROWS:
        raise ModelError(f"The method {method!r} takes at most {_MOST_ROWS:,} candidates, not {len(experiments):,}.")
    repeats = _SPARE_REPEATS + _SPARE_REPEATS * space.constraints.largest // len(experiments)
    return listed_with_repeats(space, experiments, np.full(len(experiments), repeats), rng)


def direct(space: Space, clock: Clock, rng: np.random.Generator) -> tuple[Shortlist, Floats]:
    """Ipopt on q and the cells together, with no entropy and no temperature."""
    from ssio_model.backends.nlp.direct_baseline import solve_directly

    listed = whole_table(space, "direct", rng)
    present = space.candidates.present(listed.atoms.experiments) > 0
    rows = space.candidates.rows_of(listed.atoms.experiments)[present]
    subproblem = subproblem_for(space, rows, listed.atoms.cells[present], linked=False)
    system = system_over(space.system, listed.atoms.experiments, listed.least, listed.most)
    weights, cells = solve_directly(
        subproblem,
        np.nonzero(present)[0],
        listed.atoms.cells[present],
        system,
        space.information.prior,
        clock.share(_SOLVER_SHARE),
    )
    all_cells = listed.atoms.cells.copy()
    all_cells[present] = cells
    return replace(listed, atoms=Atoms(listed.atoms.experiments, all_cells)), weights


def relaxed_by_cvxpy(space: Space, clock: Clock, rng: np.random.Generator) -> tuple[Shortlist, Floats]:
    import cvxpy

    from ssio_model.backends.conic.cvxpy_problem import relaxation

    listed = whole_table(space, "relaxation", rng)
    if (terms := space.information.terms) > _MOST_CONIC_TERMS:
        raise ModelError(
            f"The method 'relaxation' takes at most {_MOST_CONIC_TERMS} terms, and there are {terms:,}, with any that "
            "stand for blocks or for correlation."
        )
    convex = relaxation(replace(space.problem, system=space.system, errors=None, slots=None), cells="free")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of inaccuracy: rough weights are enough to round
            _solve_by_scs(convex.problem, clock)
    except cvxpy.SolverError as error:
        raise NoDesignError(f"cvxpy could not solve the relaxation: {error}") from None
    if convex.weights.value is None:
        raise NoDesignError(f"cvxpy could not solve the relaxation: it ended as {convex.problem.status}.")
    experiments = listed.atoms.experiments
    earlier_copies = np.arange(len(experiments)) - np.searchsorted(experiments, experiments)
    return listed, np.clip(convex.weights.value[experiments] - earlier_copies, listed.least, listed.most)


def _solve_by_scs(problem: Any, clock: Clock) -> None:
    """In cvxpy's three steps, to see SCS's own status: it takes Ctrl-C for itself, and cvxpy calls that a failure."""
    data, chain, inverse = problem.get_problem_data("SCS", solver_opts={})
    seconds = clock.seconds(_SOLVER_SHARE)
    answer = chain.solve_via_data(problem, data, solver_opts={} if seconds is None else {"time_limit_secs": seconds})
    if answer["info"]["status_val"] == _SCS_INTERRUPTED:
        signal.raise_signal(signal.SIGINT)
        raise none_found(clock)
    problem.unpack_results(answer, chain, inverse)
