"""Finite limits on the size and the repeats, and the plain mistakes that they reveal."""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.assemble import MOST_REPEATS_IN_A_RULE
from ssio_constraints.conflicts.explain import explain
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point, tightened
from ssio_constraints.solving.gates import with_low_ceilings
from ssio_constraints.system import SETUP, SIZE_ROW, LinearSystem
from ssio_model.problem import Problem
from ssio_model.space.estimability import may_be_singular, unsettled_directions
from ssio_model.space.outer_system import outer_system

MOST_RUNS = 1_000_000
_OUTLIER = 1e3  # times a column's typical size: a larger entry is checked, since it could spoil the basis
_MOST_OUTLIERS = 20  # each takes an integer program
_OUTLIER_NODES = 50  # of that program: more trades time for a proof
_TYPICAL_ROWS = 2000  # sampled for a column's typical size: more trades time for accuracy
_TYPICAL_QUANTILE = 0.75  # above the zeros of a sparse column, and below its outliers
_SOLVER_ROOM = 1e-6  # relative, so that the linear program's tolerance never costs a run


class UnlimitedSizeError(ModelError):
    pass


def finite_system(problem: Problem, most_runs: float = MOST_RUNS) -> LinearSystem:
    """The problem's system, with whole and finite limits on its size and on each experiment."""
    count = problem.system.experiments
    _require_enough_rows(problem)
    outer = outer_system(problem)
    narrowed = tightened(outer)
    smallest = max(math.ceil(outer.low[SIZE_ROW]), 0)
    largest = min(outer.high[SIZE_ROW], narrowed.most[:count].sum())
    if smallest < largest:
        point = find_point(narrowed, (np.arange(len(outer.least)) < count).astype(float), integer=False)
        largest = -1 if point.proven_infeasible else min(largest, point.limit * (1 + _SOLVER_ROOM))
    if largest == math.inf or (largest >= MOST_REPEATS_IN_A_RULE and _only_setups_limit(outer)):
        raise UnlimitedSizeError(
            "Nothing limits the number of runs. Give `select`, or a budget that every run uses up."
        )
    if largest < smallest or (narrowed.least > narrowed.most).any():
        raise explain(outer)
    if largest > most_runs:
        raise ModelError(f"The design could have {largest:,.0f} runs, and the limit is {most_runs:,}. Lower `select`.")
    low = problem.system.low.copy()
    high = problem.system.high.copy()
    most = narrowed.most.copy()
    low[SIZE_ROW] = smallest
    high[SIZE_ROW] = math.floor(largest)
    most[:count] = np.minimum(most[:count], high[SIZE_ROW])
    most[_unaffordable_outliers(problem, narrowed)] = 0
    matrix = problem.system.matrix if problem.cell_costs else narrowed.matrix
    system = replace(problem.system, matrix=matrix, low=low, high=high, least=narrowed.least, most=most)
    return with_low_ceilings(system, replace(narrowed, high=np.append(high[SIZE_ROW], narrowed.high[1:]), most=most))


def _only_setups_limit(system: LinearSystem) -> bool:
    """A set-up's rows need some ceiling on the runs at a level, which is not a limit that the user gave."""
    others = system.with_rows(np.setdiff1d(np.arange(len(system.low)), system.rows_of_kind(SETUP)))
    runs = (np.arange(len(system.least)) < system.experiments).astype(float)
    return bool(system.setups) and find_point(tightened(others), runs, integer=False).limit == math.inf


def _unaffordable_outliers(problem: Problem, system: LinearSystem) -> Ints:
    """A huge value, such as a code for "missing", would set the engine's basis and drown the rows that can be run."""
    if len(system.low) == 1:
        return np.zeros(0, dtype=int)
    matrix = problem.matrix
    sample = matrix[:: 1 + len(matrix) // _TYPICAL_ROWS]
    typical = np.quantile(np.abs(sample), _TYPICAL_QUANTILE, axis=0, method="lower")
    wild = (typical > 0) & (np.maximum(matrix.max(axis=0), -matrix.min(axis=0)) > _OUTLIER * typical)
    rows = np.flatnonzero((np.abs(matrix[:, wild]) > _OUTLIER * typical[wild]).any(axis=1))
    suspects = np.flatnonzero(np.isin(problem.members, rows).any(axis=1))[:_MOST_OUTLIERS]

    def is_unaffordable(experiment: int) -> bool:
        least = system.least.copy()
        least[experiment] = max(least[experiment], 1)
        return find_point(replace(system, least=least), nodes=_OUTLIER_NODES).proven_infeasible

    return np.array([one for one in suspects if not system.least[one] and is_unaffordable(one)], dtype=int)


def runs_needed(problem: Problem) -> int:
    """The fewest rows that can estimate what is named."""
    needed = math.ceil(unsettled_directions(problem) / problem.responses)
    return max(needed, problem.replication.fewest_runs) if problem.replication else needed


def require_enough_runs(problem: Problem) -> None:
    asked = problem.system.high[SIZE_ROW]
    needed = runs_needed(replace(problem, replication=None))  # Compiling has checked what that asks for.
    repeats = _included_repeats(problem)
    if (asked - repeats) * problem.members.shape[1] < needed:
        left = unsettled_directions(problem)
        terms = len(problem.term_names)
        has = f"the model has {terms} terms"
        if may_be_singular(problem):
            has = f"what is to be estimated takes {left} independent runs"
        elif left < terms:
            has += f", {left} of them not yet settled by the prior or the completed runs"
        spent = f", and `include` spends {repeats} of those on repeating a run" if repeats else ""
        fewest = math.ceil(needed / problem.members.shape[1]) + repeats
        raise ModelError(
            f"select allows {asked:g}{spent}, but {has}. "
            f"Select at least {fewest}, {'include fewer repeats, ' if repeats else ''}or remove terms. With fewer runs "
            f"than terms, give a `prior` for what is already known of the coefficients. {problem.term_advice}".strip()
        )


def _included_repeats(problem: Problem) -> int:
    """The runs that `include` asks for and that can't raise the rank of M, since they repeat a row with no blank."""
    if problem.parameters and problem.completed:  # those runs may settle more terms than they do at the centre
        return 0
    system = problem.system
    has_blank = problem.free.open_rows | problem.unknown.open_rows
    repeats: dict[int, int] = {}
    for row in system.rows_of_kind("include"):
        entries = slice(*system.matrix.indptr[row : row + 2])
        if system.low[row] > 1 and system.matrix.data[entries].tolist() == [1]:
            experiment = int(system.matrix.indices[entries][0])
            members = problem.members[experiment]
            if not has_blank[members[members >= 0]].any():
                repeats[experiment] = max(repeats.get(experiment, 0), math.ceil(system.low[row]) - 1)
    return sum(repeats.values())


def _require_enough_rows(problem: Problem) -> None:
    system = problem.system
    asked = system.low[SIZE_ROW]
    offered = system.most[: system.experiments].sum()
    if asked > offered:
        kind = "row" if problem.members.shape[1] == 1 else "group"
        have = f"only {offered:g} {kind}{'' if offered == 1 else 's'} can be selected"
        if (system.most[: system.experiments] > 1).any():
            have = f"the {kind}s and their repeats give only {offered:g}"
        raise ModelError(f"select asks for {asked:g}, but {have}. Select fewer, add candidates, or raise `repeats`.")
