"""What the algebraic and the conic export take from the engine's view of a problem."""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.criteria.known import WithKnown
from ssio_model.criteria.shortfall import Limited, with_variances_joined
from ssio_model.problem import Problem
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space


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


def target_limits(problem: Problem) -> list[Limited]:
    """The targets as limits on as few criteria as possible."""
    system = problem.system
    sizes = np.unique((problem.members >= 0).sum(axis=1))
    is_fixed = system.low[SIZE_ROW] == system.high[SIZE_ROW] and len(sizes) == 1
    if any(isinstance(target.criterion, WithKnown) for target in problem.targets):
        raise ModelError("Beside `potential` terms, only the target for the `value` can be exported.")
    if problem.held:
        raise ModelError(
            "The target for power can't be exported with `blocks`, since the test's degrees of freedom depend on which "
            "are used. Use a target for the standard errors."
        )
    if not (is_fixed or problem.has_known_noise) and any(target.needs_freedom for target in problem.targets):
        raise ModelError(
            "The target for power can't be exported unless the number of runs is fixed, since the test's degrees of "
            "freedom depend on it. Give `select` as one number, or use a target for the standard errors."
        )
    limits = problem.target_limits(int(system.low[SIZE_ROW] * sizes[0]))
    if 0 in limits:
        raise InfeasibleError("No design of this size can meet the target for power.", ["power", "select"])
    return with_variances_joined(
        [(target.criterion, limit) for target, limit in zip(problem.targets, limits, strict=True)]
    )


def share_needed(problem: Problem, basis: Floats) -> float:
    """Of the largest size, to meet the targets. Where a cost is minimised, that is the size of a typical design."""
    if problem.minimised is None or not problem.targets:
        return 1.0
    identity = np.eye(len(basis))
    return max(float(part.in_basis(basis).of_root(identity)) / limit for part, limit in target_limits(problem))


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
