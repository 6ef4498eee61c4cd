"""What the algebraic and the conic export take from the engine's view of a problem."""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.problem import Problem
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space


def refuse_blocks_and_goals(problem: Problem) -> None:
    """Neither export states them, and without them it would be of another problem."""
    for keys, is_there in (("`blocks`", problem.blocking), ("`targets` or `minimise`", problem.has_goals)):
        if is_there:
            raise ModelError(f"A model with {keys} can't be written for cvxpy or for another solver.")


def limited_system(problem: Problem) -> LinearSystem:
    """The problem's system with a finite size and finite repeats.

    Constraints that conflict may be exported for a second opinion. Then `select` alone sets the limits, if it can.
    """
    try:
        return finite_system(problem, most_runs=math.inf)  # only the search needs room for each run
    except InfeasibleError:
        system = problem.system
        if math.isinf(system.high[SIZE_ROW]):
            raise
        most = system.most.copy()
        most[: system.experiments] = np.minimum(most[: system.experiments], system.high[SIZE_ROW])
        return replace(system, most=most)


def whitening_basis(problem: Problem, system: LinearSystem) -> Floats:
    """The engine's S, with S' M S near the identity for a typical design. Dependent terms are a ModelError."""
    with np.errstate(all="ignore"):  # a term may be undefined at cells that `where` then rules out
        return Space(problem, system).information.basis


def selectable_rows(problem: Problem, system: LinearSystem) -> tuple[Ints, Ints]:
    """The table's rows that can be run, and the experiment of each."""
    owners, places = np.nonzero((problem.members >= 0) & (system.most[: system.experiments, None] > 0))
    return problem.members[owners, places], owners


def ranges_at(problem: Problem, rows: Ints) -> dict[str, object]:
    """What `enclose` reads for these rows."""
    values = problem.values_at(rows)
    for blanks in (problem.free, problem.unknown):
        values.update((name, (blanks.low[rows, j], blanks.high[rows, j])) for j, name in enumerate(blanks.names))
    return values
