"""A change of basis under which a typical design's information is the identity, whatever the user's units."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import LinearSystem
from ssio_model.expressions.intervals import enclose
from ssio_model.numerics.factorisations import square_root
from ssio_model.problem import Blanks, Problem

_SAMPLE = 2000
_DEPENDENT = 1e-12


def selectable_rows(problem: Problem) -> tuple[Ints, Ints]:
    """The table's rows that can be run, and the experiment of each."""
    owners, places = np.nonzero((problem.members >= 0) & (problem.system.most[: problem.system.experiments, None] > 0))
    return problem.members[owners, places], owners


def ranges_at(problem: Problem, rows: Ints) -> dict[str, object]:
    """What `enclose` reads for these rows."""
    values = problem.values_at(rows)
    for blanks in (problem.free, problem.unknown):
        values.update((name, (blanks.low[rows, j], blanks.high[rows, j])) for j, name in enumerate(blanks.names))
    return values


def optimistic(problem: Problem) -> LinearSystem:
    """The system with each cell-dependent row opened, and restated at the end with each side's most helpful costs."""
    system = problem.system
    if not problem.cell_costs:
        return system
    rows, owners = selectable_rows(problem)
    matrices, low, high, labels = [system.matrix], list(system.low), list(system.high), list(system.labels)
    for row, cost in problem.cell_costs.items():
        sides = (-math.inf, high[row]), (low[row], math.inf)
        low[row], high[row] = -math.inf, math.inf
        for costs, (least, most) in zip(enclose(cost, ranges_at(problem, rows)), sides, strict=True):
            if np.isfinite(costs).all():
                totals = np.bincount(owners, np.broadcast_to(costs, rows.shape), len(system.least))
                matrices.append(sparse.csr_array(totals[None]))
                low, high, labels = [*low, least], [*high, most], [*labels, labels[row]]
    matrix = sparse.vstack(matrices, format="csr")
    return replace(system, matrix=matrix, low=np.array(low), high=np.array(high), labels=tuple(labels))


def whitening(problem: Problem, free: bool = True) -> Floats:
    """S with S' M S = I, for M the information of equal weights that add up to the largest size allowed."""
    rows, owners = selectable_rows(problem)
    share = _largest_size(problem) / max(len(np.unique(owners)), 1)
    copies = math.ceil(_SAMPLE / max(len(rows), 1)) if problem.terms else 1
    rows, generator = np.tile(rows, copies), np.random.default_rng(0)
    cells = _spread(problem.free, rows, generator) if free else None
    with np.errstate(all="ignore"):
        features = problem.features(rows, cells, _spread(problem.unknown, rows, generator))
    features = features[np.isfinite(features).all(axis=1)] * math.sqrt(share / copies)
    triangle = np.linalg.qr(np.vstack([features, square_root(problem.prior)]), mode="r")
    dependent = np.abs(np.diagonal(triangle)) <= _DEPENDENT * np.linalg.norm(triangle, axis=0)
    if dependent.any():
        cause = "whatever is selected" if free or not problem.terms else "once the free cells are at their means"
        raise ModelError(
            f"The term {problem.term_names[np.argmax(dependent)]} depends linearly on the others, {cause}."
        )
    return np.linalg.inv(triangle)


def _largest_size(problem: Problem) -> float:
    system = optimistic(problem)
    point = find_point(system, 1.0 * (np.arange(len(system.least)) < system.experiments), integer=False)
    if point.unbounded:
        raise ModelError("Nothing limits the number of runs. Give `select`, or a budget with a positive cost.")
    return point.limit if point.values is not None and point.values.any() else float(len(problem.term_names))


def _spread(blanks: Blanks, rows: Ints, generator: np.random.Generator) -> Floats:
    start = blanks.start[rows]
    low = np.where(np.isfinite(blanks.low[rows]), blanks.low[rows], start - np.abs(start) - 1)
    high = np.where(np.isfinite(blanks.high[rows]), blanks.high[rows], start + np.abs(start) + 1)
    return np.asarray(low + (high - low) * generator.random(start.shape))
