"""Rows cut into pieces, each of which takes a part of its row's free cells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW, Label, LinearSystem
from ssio_model.problem import Problem


@dataclass(frozen=True)
class SplitRows:
    """The system of `problem` starts with the rows of the original's, and has the same extra variables."""

    problem: Problem
    origin: Ints  # (pieces,), ascending: the row that each is a part of

    @classmethod
    def of(cls, problem: Problem, origin: Ints, low: Floats, high: Floats, purpose: str) -> "SplitRows":
        """Every row needs a piece. `purpose` names the cause of the split, in a refusal."""
        if cause := tie(problem, np.bincount(origin, minlength=len(problem.matrix)) > 1):
            raise ModelError(f"{purpose} can't be combined with {cause}.")
        start = problem.free.nearest(low, high, problem.free.start[origin])
        free = replace(problem.free, low=low, high=high, start=start)
        if len(origin) == len(problem.matrix):
            split = replace(problem.over_rows(origin, free, problem.system), members=problem.members)
            return cls(_with_start_costs(split), origin)
        experiments = np.argsort(problem.members[:, 0])[origin]
        return cls(_with_start_costs(problem.over_rows(origin, free, _shared(problem.system, experiments))), origin)


def tie(problem: Problem, is_split: Flags) -> str | None:
    """What ties these rows to others, or their repeats to each other, in a way that their pieces would not be."""
    repeats = problem.system.most[: problem.system.experiments].max() > 1
    ties = {
        "`group`": problem.members.shape[1] > 1,
        "Pyomo constraints on free cells": bool(problem.links.cells),
        "repeats of a row that has an unknown cell": repeats and problem.unknown.open_rows[is_split].any(),
    }
    return next((name for name, is_there in ties.items() if is_there and is_split.any()), None)


def _shared(system: LinearSystem, experiments: Ints) -> LinearSystem:
    """One variable for each piece. A new row holds the pieces of an experiment to its own limits, where those bind."""
    count = system.experiments
    columns = np.append(experiments, count + np.arange(system.extras))
    is_split = np.bincount(experiments, minlength=count) > 1
    least = system.least[:count]
    most = system.most[:count]
    limited = np.flatnonzero(is_split & ((least > 0) | ((most > 0) & (most < system.high[SIZE_ROW]))))
    shares = sparse.eye_array(count, len(system.least), format="csr")[limited]
    labels = [Label("include" if least[one] else "repeats", "include" if least[one] else "repeats") for one in limited]
    return replace(
        system,
        matrix=sparse.csr_array(sparse.vstack([system.matrix, shares], format="csr")[:, columns]),
        low=np.append(system.low, np.where(least > 0, least, -np.inf)[limited]),
        high=np.append(system.high, most[limited]),
        labels=(*system.labels, *labels),
        least=np.append(np.where(is_split, 0, least), system.least[count:])[columns],
        most=system.most[columns],
        integer=system.integer[columns],
        experiments=len(experiments),
    )


def _with_start_costs(problem: Problem) -> Problem:
    """The system holds a cost that depends on a cell at that cell's start, which the split has moved."""
    if not problem.cell_costs:
        return problem
    matrix = problem.system.matrix.tolil()
    values = problem.values_at(np.arange(len(problem.matrix)))
    for row, cost in problem.cell_costs.items():
        of_rows = np.append(cost.evaluate(values) + np.zeros(len(problem.matrix)), 0)
        matrix[[row], : len(problem.members)] = of_rows[problem.members].sum(axis=1)
    return replace(problem, system=replace(problem.system, matrix=sparse.csr_array(matrix)))
