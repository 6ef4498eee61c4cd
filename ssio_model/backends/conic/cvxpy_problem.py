"""The convex relaxation as a cvxpy problem: fractional numbers of runs, and free cells lifted to measures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import tightened
from ssio_constraints.solving.gates import with_low_ceilings
from ssio_constraints.system import SIZE_ROW, LinearSystem, row_scales
from ssio_model.backends.conic.cell_polynomials import families
from ssio_model.backends.conic.epigraphs import Fresh, epigraph
from ssio_model.backends.conic.lifting import lift
from ssio_model.backends.conic.restating import restated
from ssio_model.backends.export_space import (
    limited_system,
    selectable_rows,
    share_needed,
    target_limits,
    whitening_basis,
)
from ssio_model.problem import Problem
from ssio_model.problem.needs import (
    FIELD,
    FILLED_BLOCKS,
    NO_FORMULA,
    ORDERED,
    PRIOR,
    REPLICATION,
    RESPONSES,
    RIVALS,
    SHARED_CELLS,
    Needs,
)
from ssio_model.reductions.block_terms import with_block_terms
from ssio_model.reductions.correlation_terms import with_correlation_as_terms
from ssio_model.space.outer_system import outer_system

_SOME_SIZE = 50_000  # runs: enough for any constraints that ask for many
_SHARE_OF_SCALE = 0.25  # the power of a large criterion's size that the variables carry: see `_fresh_variables`
# A larger design is counted in batches of runs, since solvers allow every row an error that grows with the largest.
_MOST_BATCHES = 100
_NEEDS = Needs(
    without=(
        PRIOR,
        RIVALS,
        REPLICATION,
        NO_FORMULA,
        RESPONSES,
        FILLED_BLOCKS,
        SHARED_CELLS,
        ORDERED,
        FIELD,
    ),
    name="`to_cvxpy`",
)


@dataclass(frozen=True)
class Relaxation:
    """The approximate design problem in cvxpy, as `Model.to_cvxpy` returns it.

    Attributes:
        problem: A plain `cvxpy.Problem`. Once it is solved, its value is on the criterion's own scale, or
            under `minimise` is the cost.
        weights: An affine expression: the number of runs, perhaps fractional, of each row or group.
        information: The information matrix M at those weights, as an affine expression with a row for each of the
            `terms`. With blocks M is only concave in the weights, and this is a variable that is held at or below it.
        terms: The names of the coefficients.
        is_bound: Whether no design can beat the value. False where `cells="mean"` fixed the free cells.

    Example:
        >>> import ssio_model as ssio
        >>> relaxation = ssio.Model({"dose": [0, 1, 2]}, formula="dose", criterion="D", select=2).to_cvxpy()
        >>> value = relaxation.problem.solve()
        >>> abs(relaxation.weights.value).round(2).tolist()
        [1.0, 0.0, 1.0]
    """

    problem: cp.Problem
    weights: cp.Expression
    is_bound: bool
    information: cp.Expression
    terms: tuple[str, ...]


def relaxation(problem: Problem, cells: str = "free") -> Relaxation:
    """Unknown cells enter through their expected information, which by Jensen's inequality keeps the value a bound."""
    if cells not in ("free", "mean"):
        raise ModelError(f'cells must be "free" or "mean", not {cells!r}.')
    _NEEDS.require(problem)
    terms = problem.term_names
    problem = with_block_terms(with_correlation_as_terms(problem))
    is_bound = cells == "free" or not problem.free.open.any()
    if not is_bound:
        problem = _at_means(problem)
    problem, totals = restated(problem)
    # A share of a run may be affordable where a whole one is not, so only the size is taken from the limited system.
    limited = replace(limited_system(_with_some_size(problem)), most=problem.system.most)
    basis = whitening_basis(problem, limited)
    share = share_needed(problem, basis)
    basis = basis / share**0.5
    batch = max(share * float(limited.high[SIZE_ROW]) / _MOST_BATCHES, 1.0)
    # The directions of the whitened terms that are left once any blocks have taken their share.
    kept = np.linalg.qr(basis[: len(terms)].T)[0] if len(basis) > len(terms) else np.eye(len(terms))
    own_basis = basis @ kept
    criterion = problem.criterion.in_basis(own_basis)
    unit = float(criterion.of_root(np.eye(len(terms))))
    fresh = _fresh_variables(1.0 if problem.minimised else unit)
    system = _in_batches(problem.system, batch)
    counts = fresh(len(system.least), name="counts")
    # As a variable of its own, a weight of millions beside the tiny stored ones would defeat the solver's scaling.
    weights = batch * totals @ counts[: system.experiments]
    lifted = _Lifted(replace(problem, system=system), basis * batch**0.5, counts, fresh)
    information = fresh(basis.shape, symmetric=True, name="information")
    upper = np.triu_indices(len(basis))
    constraints = [
        *_limits(counts, system.least, system.most),
        *_linear_rows(problem, counts, batch),
        *lifted.constraints,
        information[upper] == (basis.T @ problem.prior @ basis)[upper] + lifted.information,
    ]
    if len(basis) > len(terms):
        whole, information = information, fresh((len(terms), len(terms)), symmetric=True, name="within_blocks")
        constraints += [whole >> kept @ information @ kept.T, information >> 0]
    for part, limit in target_limits(problem):
        own = part.in_basis(own_basis)
        constraints += epigraph(own, information, limit / float(own.of_root(np.eye(len(terms)))), fresh)
    if problem.minimised:
        row = problem.minimised.row
        objective = batch * lifted.totals.get(row, system.matrix[[row]].toarray()[0] @ counts)
    else:
        level = fresh(name="level")
        constraints += epigraph(criterion, information, level, fresh)
        objective = unit * level
    back = np.linalg.inv(own_basis[: len(terms)])
    back = back if problem.basis is None else back @ np.linalg.inv(problem.basis)
    in_terms = cp.symmetric_wrap(back.T @ information @ back)
    return Relaxation(cp.Problem(cp.Minimize(objective), constraints), weights, is_bound, in_terms, terms)


def _with_some_size(problem: Problem) -> Problem:
    """Where a cost is minimised nothing need limit the size, but the basis is that of a design of some size."""
    return problem.with_upper_limit(SIZE_ROW, _SOME_SIZE) if problem.minimised else problem


def _at_means(problem: Problem) -> Problem:
    """The problem with each free cell fixed at its start, which is its column's mean."""
    fixed = replace(problem.free, low=problem.free.start, high=problem.free.start)
    advice = 'With cells="mean", the free cells are fixed at their means.'
    return replace(problem, free=fixed, where=(), logic=(), term_advice=advice)


def _in_batches(system: LinearSystem, batch: float) -> LinearSystem:
    return replace(
        system, low=system.low / batch, high=system.high / batch, least=system.least / batch, most=system.most / batch
    )


def _fresh_variables(unit: float) -> Fresh:
    """Makes variables of order 1 that are stored at about the scale of the criterion, `unit`.

    Solvers stop at absolute tolerances, which any point would meet if the objective were tiny and the variables
    were not. Stored this way, the primal and the dual residuals are both of order 1. A huge objective has the
    opposite risk, a false proof of infeasibility or unboundedness, which sharing its size between the two avoids.
    """
    stored = min(unit, unit**_SHARE_OF_SCALE)

    def fresh(*shape: Any, **options: Any) -> Any:
        return cp.Variable(*shape, **options) / stored

    return fresh


class _Lifted:
    """The information and the cell-dependent budgets, summed over the families of rows."""

    def __init__(self, problem: Problem, basis: Floats, counts: Any, fresh: Fresh) -> None:
        rows, owners = selectable_rows(problem, problem.system)
        experiment_of = np.zeros(len(problem.matrix), dtype=int)
        experiment_of[rows] = owners
        self.information: Any = 0
        self.constraints: list[Any] = []
        self.totals: dict[int, Any] = {}
        costs: dict[int, list[tuple[Floats, Any]]] = {row: [] for row in problem.cell_costs}
        for family in families(problem, rows):
            measure = lift(family)
            weights = counts[experiment_of[family.rows]]
            if not measure.size:  # no value of the cells meets `where`
                self.constraints.append(weights == 0)
                continue
            variables = weights
            if family.variables:
                variables = fresh(measure.size, name="lifted")
                self.constraints += [
                    measure.integral({(): 1.0}) @ variables == weights,
                    *measure.constraints(variables),
                ]
            self.information = self.information + measure.information(basis).T @ variables
            for row, cost in family.costs.items():
                costs[row].append((measure.integral(cost).sum(axis=0), variables))
        for row, parts in costs.items():
            setups = problem.system.matrix[[row]].toarray()[0, problem.system.experiments :]
            if setups.any():
                parts.append((setups, counts[problem.system.experiments :]))
            scale = max((np.abs(prices).max() for prices, _ in parts), default=0) or 1
            spent = cp.hstack([sum(prices / scale @ variables for prices, variables in parts)])
            self.totals[row] = scale * cp.sum(spent)
            self.constraints += _limits(spent, problem.system.low[[row]] / scale, problem.system.high[[row]] / scale)


def _linear_rows(problem: Problem, counts: Any, batch: float) -> Iterator[Any]:
    outer = outer_system(problem, problem.system)
    # Only the switches' ceilings are taken from the tightened system: its rounded bounds are no part of a relaxation.
    narrowed = tightened(outer)
    system = _in_batches(replace(outer, matrix=with_low_ceilings(narrowed, narrowed).matrix), batch)
    scales = row_scales(system.matrix)
    matrix = sparse.diags_array(1 / scales) @ system.matrix
    return _limits(matrix @ counts, system.low / scales, system.high / scales)


def _limits(totals: Any, low: Floats, high: Floats) -> Iterator[Any]:
    if len(equal := np.flatnonzero(low == high)):
        yield totals[equal] == low[equal]
    if len(floored := np.flatnonzero(np.isfinite(low) & (low != high))):
        yield totals[floored] >= low[floored]
    if len(capped := np.flatnonzero(np.isfinite(high) & (low != high))):
        yield totals[capped] <= high[capped]
