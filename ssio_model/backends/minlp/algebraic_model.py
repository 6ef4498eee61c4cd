"""The whole design problem as a self-contained algebraic MINLP.

    minimise f(M)   where   S' M S = S' (prior + sum over runs of on * x(cells) x(cells)') S = L L'

S is a constant that makes a typical M the identity. Every repeat of a row with free cells is a run of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo  # it registers the file writers, which the model's own `write` needs

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.feasibility import tightened
from ssio_constraints.system import LinearSystem, row_scales
from ssio_model.backends.export_space import (
    limited_system,
    selectable_rows,
    share_needed,
    target_limits,
    whitening_basis,
)
from ssio_model.backends.minlp.cholesky_forms import Entries, form_of, lower_triangle, turn, weighted_sum
from ssio_model.backends.minlp.run_algebra import RunAlgebra, add_cell_components, binaries_by_row
from ssio_model.backends.pyomo_algebra import features_of, finite
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.trace import Trace
from ssio_model.expressions.tree import NUMPY
from ssio_model.numerics.generalised_inverse import span_of, span_rank
from ssio_model.problem import Problem
from ssio_model.problem.needs import (
    FIELD,
    FILLED_BLOCKS,
    LINKS,
    NO_FORMULA,
    ORDERED,
    REPLICATION,
    RESPONSES,
    SCENARIOS,
    SHARED_CELLS,
    Needs,
)
from ssio_model.reductions.block_terms import with_block_terms
from ssio_model.reductions.correlation_terms import with_correlation_as_terms
from ssio_model.reductions.patterns import with_patterns
from ssio_model.space.estimability import estimands
from ssio_model.space.outer_system import outer_system

MOST_PRODUCTS = 5_000_000  # runs, times the entries of M's triangle
MOST_CHOICES = 200_000  # binaries for the values of discrete cells, over all the runs
_ESTIMABLE = 1e4  # times a typical design's variance, for what must be estimable but enters no objective or target
_NEEDS = Needs(
    without=(*SCENARIOS, NO_FORMULA, RESPONSES, FILLED_BLOCKS, ORDERED, LINKS, REPLICATION, SHARED_CELLS, FIELD),
    name="`to_pyomo`",
)


@dataclass(frozen=True)
class _Run:
    """One repeat of one row that has free cells."""

    row: int
    key: tuple[Any, int]  # the row's id and the repeat, from 0
    on: Any  # 1 if it is run
    algebra: RunAlgebra


def to_pyomo(problem: Problem, ids: Sequence[Any], experiment_ids: Sequence[Any] | None = None) -> Any:
    """A ConcreteModel with `select[experiment]`, `cell[row, column, repeat]` and `criterion` or `cost`."""
    if experiment_ids is None:
        experiment_ids = [ids[row] for row in problem.members[:, 0]]
    _NEEDS.require(problem)
    problem = with_block_terms(with_correlation_as_terms(problem))
    limited = limited_system(problem)
    basis = _basis(problem, limited)
    basis = basis @ turn(problem.criterion.in_basis(basis)) / share_needed(problem, basis) ** 0.5
    system = tightened(outer_system(problem, limited))
    model = pyo.ConcreteModel(name="design")
    counts = _add_counts(model, system, experiment_ids)
    runs = _add_runs(model, problem, system, ids, counts)
    _add_rows(model, problem, system, counts, runs)
    _add_where(model, problem, runs)
    information = _information(model, problem, system, basis, counts, runs)
    limits = target_limits(problem)
    model.target = pyo.Block(range(len(limits)))
    for part, (criterion, limit) in zip(model.target.values(), limits, strict=True):
        part.met = pyo.Constraint(expr=_written_out(part, criterion.in_basis(basis), information) / limit <= 1)
    if problem.minimised:
        model.cost = pyo.Objective(expr=_total(problem, system, problem.minimised.row, counts, runs))
    else:
        model.form = pyo.Block()
        model.criterion = pyo.Objective(expr=_written_out(model.form, problem.criterion.in_basis(basis), information))
    written = [criterion for criterion, _ in limits] + ([] if problem.minimised else [problem.criterion])
    named = span_of(basis.T @ estimands(problem))
    if not written or span_rank(np.hstack([criterion.combinations for criterion in written])) < named.shape[1]:
        model.estimable = pyo.Block()
        mean_variance = _written_out(model.estimable, Trace(named), information) / named.shape[1]
        model.estimable.met = pyo.Constraint(expr=mean_variance <= _ESTIMABLE)
    return model


def _written_out(part: Any, criterion: Criterion, information: Entries) -> Any:
    """An expression whose least value, under the constraints that this adds, is the criterion."""
    identity = np.eye(len(criterion.combinations))
    form = form_of(part, criterion, information)
    form.start_at(identity)
    return float(criterion.of_root(identity)) * form.level


def _total(problem: Problem, system: LinearSystem, row: int, counts: list[Any], runs: list[_Run]) -> Any:
    if row in problem.cell_costs:
        return _cell_cost(problem, system, row, counts, runs)
    return weighted_sum(problem.system.matrix[[row]].toarray()[0], counts)


def _basis(problem: Problem, limited: LinearSystem) -> Floats:
    """Logic can make terms dependent, as `a == 0 or b == 0` does a:b. Only its patterns show that."""
    if not problem.logic:
        return whitening_basis(problem, limited)
    plain = with_patterns(problem).problem
    return whitening_basis(plain, limited_system(plain))


def _add_counts(model: Any, system: LinearSystem, experiment_ids: Sequence[Any]) -> list[Any]:
    model.select = pyo.Var(list(experiment_ids))
    model.switch = pyo.Var(range(system.extras))
    counts = [*model.select.values(), *model.switch.values()]
    for variable, least, most, integer in zip(counts, system.least, system.most, system.integer, strict=True):
        variable.domain = pyo.Integers if integer else pyo.Reals
        variable.bounds = finite(least), finite(most)
    return counts


def _add_runs(model: Any, problem: Problem, system: LinearSystem, ids: Sequence[Any], counts: list[Any]) -> list[_Run]:
    rows, owners = selectable_rows(problem, system)
    blank = problem.free.open[rows].any(axis=1)
    _check_size(problem, system.most[owners[blank]].sum() + (~blank).sum())
    _check_choices(float(system.most[owners] @ binaries_by_row(problem)[rows]))
    add_cell_components(model)
    model.repeat = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary)
    model.repeats = pyo.ConstraintList()
    switches = {owner: _repeats(model, counts[owner], int(system.most[owner])) for owner in np.unique(owners[blank])}
    runs = []
    for row, owner in zip(rows[blank], owners[blank], strict=True):
        for repeat, on in enumerate(switches[owner]):
            key = ids[row], repeat
            runs.append(_Run(int(row), key, on, RunAlgebra(model, problem, int(row), key)))
    return runs


def _check_size(problem: Problem, runs: float) -> None:
    if (products := int(runs) * len(lower_triangle(len(problem.term_names)))) > MOST_PRODUCTS:
        raise ModelError(
            f"The algebraic model would need {products:,} products, and the limit is {MOST_PRODUCTS:,}. "
            "Use fewer rows, repeats or terms."
        )


def _check_choices(binaries: float) -> None:
    if binaries > MOST_CHOICES:
        raise ModelError(
            f"The algebraic model would need {binaries:,.0f} binary variables for the values of discrete cells, and "
            f"the limit is {MOST_CHOICES:,}. Use fewer runs, factors or levels."
        )


def _repeats(model: Any, count: Any, most: int) -> list[Any]:
    """A switch for each repeat. They come on in order, so that no two settings mean the same design."""
    if most <= 1:
        return [count] * most
    switches = [model.repeat[count.index(), repeat] for repeat in range(most)]
    model.repeats.add(count == sum(switches))
    for repeat in range(1, most):
        model.repeats.add(switches[repeat] <= switches[repeat - 1])
    return switches


def _add_rows(model: Any, problem: Problem, system: LinearSystem, counts: list[Any], runs: list[_Run]) -> None:
    """Each row is divided by its largest coefficient, since solvers' tolerances are absolute."""
    model.limits = pyo.Constraint(pyo.Any)
    matrix = system.matrix
    scales = row_scales(matrix)
    cell_rows = list(problem.cell_costs)
    scales[cell_rows] = row_scales(problem.system.matrix)[cell_rows]  # typical costs: the cheapest may be near 0
    for row, label in enumerate(problem.system.labels):
        low = problem.system.low[row] / scales[row]
        high = problem.system.high[row] / scales[row]
        if np.isinf(low) and np.isinf(high):
            continue
        if row in problem.cell_costs:
            total = _cell_cost(problem, system, row, counts, runs) / float(scales[row])
        else:
            entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
            total = weighted_sum(matrix.data[entries] / scales[row], [counts[j] for j in matrix.indices[entries]])
        if pyo.is_potentially_variable(total):
            model.limits[row, str(label)] = total == float(low) if low == high else (finite(low), total, finite(high))
        elif not low <= total <= high:
            raise InfeasibleError(f"No selection meets {label}: its total is always 0.", [label.name])


def _cell_cost(problem: Problem, system: LinearSystem, row: int, counts: list[Any], runs: list[_Run]) -> Any:
    cost = problem.cell_costs[row]
    rows, owners = _rows_without_cells(problem, system)
    known = weighted_sum(
        np.broadcast_to(cost.evaluate(problem.values_at(rows)), rows.shape), [counts[j] for j in owners]
    )
    setups = system.matrix[[row]].toarray()[0, system.experiments :]
    return known + weighted_sum(setups, counts[system.experiments :]) + sum(run.on * run.algebra(cost) for run in runs)


def _add_where(model: Any, problem: Problem, runs: list[_Run]) -> None:
    """A limit holds only in the runs that are made: no value of some other row's cells may meet it."""
    model.where = pyo.ConstraintList()
    for run in runs:
        for limit in (*problem.where, *problem.logic):
            body = run.algebra(limit.expression)
            if not pyo.is_potentially_variable(body):
                if not (NUMPY["<="](limit.low, body) and NUMPY["<="](body, limit.high)):
                    model.where.add(run.on == 0)
                continue
            lowest, highest = run.algebra.range_of(limit.expression)
            for excess, most in ((body - limit.high, highest - limit.high), (limit.low - body, limit.low - lowest)):
                if most > 0:
                    model.where.add(excess <= most * (1 - run.on) if np.isfinite(most) else run.on * excess <= 0)


def _information(
    model: Any, problem: Problem, system: LinearSystem, basis: Floats, counts: list[Any], runs: list[_Run]
) -> Entries:
    rows, owners = _rows_without_cells(problem, system)
    known = problem.matrix[rows] @ basis
    selected = [counts[owner] for owner in owners]
    model.feature = pyo.Var(pyo.Any, dense=False)
    model.features = pyo.ConstraintList()
    varying = []
    for run in runs:
        features = features_of(problem, run.row, run.algebra, basis)
        for term, feature in enumerate(features):
            if pyo.is_potentially_variable(feature):
                features[term] = model.feature[*run.key, term]
                features[term].value = pyo.value(feature, exception=False)
                model.features.add(features[term] == feature)
        varying.append(features)
    prior = basis.T @ problem.prior @ basis
    return {
        (j, k): float(prior[j, k])
        + weighted_sum(known[:, j] * known[:, k], selected)
        + sum(run.on * (features[j] * features[k]) for run, features in zip(runs, varying, strict=True))
        for j, k in lower_triangle(len(basis))
    }


def _rows_without_cells(problem: Problem, system: LinearSystem) -> tuple[Ints, Ints]:
    rows, owners = selectable_rows(problem, system)
    known = ~problem.free.open[rows].any(axis=1)
    return rows[known], owners[known]
