"""The last stage of compiling: the arrays and expressions that the engine takes."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.criteria.risk import RISKS
from ssio_model.expressions.tree import ONE
from ssio_model.model.blocks.levels import require_terms_within_fixed_blocks, shared_blocks
from ssio_model.model.blocks.questionnaire import survey_of
from ssio_model.model.candidates.blank_ranges import stacked
from ssio_model.model.candidates.factor_grid import (
    grid_levels,
)
from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.compiling.factor_structure import factors_of
from ssio_model.model.compiling.objective_stage import ObjectiveRead
from ssio_model.model.curves.checks import (
    require_possible_mean,
    with_parameters,
)
from ssio_model.model.given_runs.given_tables import completed_matrix, observed_responses
from ssio_model.model.objective.held_ranks import held_by_level
from ssio_model.model.objective.targets import read_goals
from ssio_model.model.restrictions.fixed_steps import FixedSteps
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Problem
from ssio_model.problem.correlation import ROW
from ssio_model.tables.table import Table


def problem_of(spec: Spec, read: CandidatesRead, objective: ObjectiveRead, completed: Table | None) -> Problem:
    problem = _with_curve(_plain_problem(spec, read, objective), read, objective, completed)
    require_terms_within_fixed_blocks(problem)
    if spec.factors or problem.levels is not None:
        problem = replace(problem, factors=factors_of(read, completed))
    targets, minimised = read_goals(spec, read.terms, read.hypotheses, problem.criterion, problem.system)
    if problem.errors and problem.utility is None and any(target.needs_freedom for target in targets):
        problem = replace(problem, held=held_by_level(problem, read.terms, read.values))
    if completed is not None:
        observed = observed_responses(completed, read.terms)
        if problem.has_weights:
            lines = completed_matrix(completed, read.terms, read.cells, [])
            observed &= lines.reshape(len(completed), problem.matrix.shape[1]).any(axis=1, keepdims=True)
        problem = replace(problem, completed=len(completed), observed=int(observed.sum()))
    return replace(problem, targets=targets, minimised=minimised)


def _plain_problem(spec: Spec, read: CandidatesRead, objective: ObjectiveRead) -> Problem:
    cells = read.cells
    count = len(read.matrix)
    open_names = {*cells.blanks, *(read.terms.curve.centre if read.terms.curve else ())}
    varying = {k: term for k, term in enumerate(read.terms.weighted) if not term.names.isdisjoint(open_names)}
    cell_costs = {row: cost for row, cost in read.constraints.costs.items() if not cost.names.isdisjoint(cells.blanks)}
    fixed = FixedSteps(cells)
    cell_costs = {row: fixed.as_data(cost) for row, cost in cell_costs.items()}
    limits = fixed.limits(read.where.limits)
    logic = fixed.limits(read.where.logic)
    expressions = [*varying.values(), *cell_costs.values(), *(limit.expression for limit in (*limits, *logic))]
    names = frozenset().union(*(expression.names for expression in expressions))
    names |= objective.errors.names if objective.errors else frozenset()
    slots = read.blocks.slots if read.blocks else None
    names |= frozenset(slots.order.watched if slots and slots.order else ())
    made = shared_blocks(read.blocks.errors, slots) if slots and read.blocks else {}
    made |= fixed.data | ({ROW: np.arange(float(count))} if ROW in names else {})
    known = sorted(names.difference(open_names, made))
    return Problem(
        matrix=read.matrix,
        term_names=read.terms.names,
        criterion=objective.criterion,
        prior=objective.prior,
        system=read.constraints.system,
        members=read.experiments.members,
        free=stacked(cells.columns(free=True), count),
        unknown=stacked({name: each for name, each in cells.columns(free=False).items() if name in names}, count),
        terms=varying,
        cell_costs=cell_costs,
        where=limits,
        logic=logic,
        row_conditions=read.row_conditions,
        data={name: read.values[name][:] if name in read.values else cells.start(name) for name in known} | made,
        risk=RISKS[spec.risk],
        levels=_grid_levels(spec, read),
        errors=objective.errors,
        slots=slots,
        of_field=objective.of_field,
        has_known_noise=spec.family in ("binomial", "poisson", CHOICE),
        survey=survey_of(spec),
        has_weights=read.terms.weight != ONE,
        basis=read.terms.basis,
        term_advice=read.terms.advice,
        potential=len(read.terms.names) - len((read.terms.own or read.terms).names),
    )


def _with_curve(problem: Problem, read: CandidatesRead, objective: ObjectiveRead, completed: Table | None) -> Problem:
    curve = read.terms.curve
    if curve is None:
        return problem
    problem = replace(problem, is_curve=not curve.is_linear, utility=curve.utility)
    problem = with_parameters(problem, read.terms, read.cells, objective.precision, completed, read.blocks)
    # A call is dear, and each setting of it is checked when it is tried.
    if not curve.call or curve.may_leave_range or curve.noises:
        require_possible_mean(curve, problem, read.cells, read.values, read.where.allowed)
    return problem


def _grid_levels(spec: Spec, read: CandidatesRead) -> Ints | None:
    cells = read.cells
    terms = read.terms
    own = slice(cells.own_rows)
    blanks = [cells.blanks[column].blank[own] for column in terms.columns if column in cells.blanks]
    if read.whole or read.experiments.group_column or not all(blank.all() for blank in blanks):
        return None
    fixed = [column for column in terms.columns if column not in cells.blanks]
    labelled = {*terms.categories, *(cells.column_of(name) for name in terms.numeric if cells.column_of(name) != name)}
    columns = [cells.table.levels(name)[0] if name in labelled else cells.start(name) for name in fixed]
    return grid_levels([column[own] for column in columns], of_factors=bool(spec.factors))
