"""From a validated model and its tables to a study."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Constraint
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.wording import listed as in_words
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.risk import RISKS
from ssio_model.model.blocks.counters import in_columns, with_counters
from ssio_model.model.blocks.given_blocks import BlockReader
from ssio_model.model.blocks.levels import read_blocking, require_terms_within_fixed_blocks
from ssio_model.model.candidates.blank_ranges import stacked
from ssio_model.model.candidates.experiments import Experiments, read_experiments
from ssio_model.model.candidates.factor_grid import (
    can_be_listed,
    factor_blanks,
    grid_levels,
    grid_table,
    is_better_unlisted,
    keys_naming_rows,
    listed_factors,
)
from ssio_model.model.candidates.included_points import CandidateRows, with_points
from ssio_model.model.candidates.known_levels import recoded
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.curves.checks import (
    completed_rows,
    refuse_combinations,
    require_possible_mean,
    why_untested,
    with_parameters,
)
from ssio_model.model.curves.curve_reader import CurveReader
from ssio_model.model.curves.process_models import process_terms
from ssio_model.model.fault_list import Faults, counted
from ssio_model.model.given_runs.given_tables import checked_matrix, completed_matrix, given_matrix, given_values
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.named_criteria import plain_criterion, read_criterion
from ssio_model.model.objective.prior_precision import read_prior
from ssio_model.model.objective.targets import read_goals
from ssio_model.model.objective.unit_warnings import unit_warnings
from ssio_model.model.prediction.regions import PointRegion, candidate_region
from ssio_model.model.prediction.responses import EveryResponse, Region
from ssio_model.model.restrictions.budgets_and_rules import LinearConstraints, read_constraints, repeated_id_warnings
from ssio_model.model.restrictions.fixed_steps import FixedSteps
from ssio_model.model.restrictions.where import Where, read_where
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.hypotheses import term_hypotheses
from ssio_model.model.terms.model_matrix import MatrixTooLargeError, Terms, Values
from ssio_model.model.terms.term_reader import TermReader
from ssio_model.model.terms.whole_table import CandidateRegion, WholeTable
from ssio_model.problem import Problem
from ssio_model.problem.blocking import Blocking
from ssio_model.results.study import Study, UnlistedGrid
from ssio_model.tables.columns.category_levels import condition_against
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted


@dataclass(frozen=True)
class _CandidatesRead:
    """Everything that the model says about its table of candidates."""

    cells: Cells
    where: Where
    experiments: Experiments
    constraints: LinearConstraints
    terms: Terms
    values: Values
    matrix: Floats
    blocks: BlockReader | None
    whole: WholeTable | None


@dataclass(frozen=True)
class _Objective:
    criterion: Criterion
    letter: str
    text: str
    region: Region | CandidateRegion
    precision: Floats  # `prior` without the completed runs
    prior: Floats
    blocking: Blocking | None  # with the completed runs that share its blocks
    warnings: list[str]


def compile_study(
    spec: Spec, own: Sequence[Constraint], sources: Sources, *, needs_rows: bool = True, whole: WholeTable | None = None
) -> tuple[Study, float]:
    """The study, and the seconds that it took apart from reading files.

    Unless the caller `needs_rows`, a large grid goes unlisted wherever that changes nothing in a design.
    With `whole`, the candidates are a part of a larger table.
    """
    began = time.perf_counter()
    completed = sources.tables.get("completed")
    has_numbers = not spec.factors or can_be_listed(spec.factors)
    listed = has_numbers and (needs_rows or not is_better_unlisted(spec, own))
    if spec.family == CHOICE:  # a question's options are set attribute by attribute
        listed = False
        has_numbers &= not spec.where
    rows = _candidate_rows(spec, own, sources, listed=listed)
    try:
        read = _read_candidates(spec, own, replace(rows, own=whole.own) if whole else rows, sources, whole)
    except MatrixTooLargeError:
        if not spec.factors:
            raise
        has_numbers = False
        rows = _candidate_rows(spec, own, sources, listed=False)
        read = _read_candidates(spec, own, rows, sources)
    table = rows.table
    objective = _read_objective(spec, read, sources)
    problem = _with_curve(_problem(spec, read, objective), read, objective, completed)
    require_terms_within_fixed_blocks(problem)
    targets, minimised = read_goals(spec, read.terms, problem.criterion, problem.system)
    problem = replace(problem, targets=targets, minimised=minimised, completed=len(completed or ()))
    cells = read.cells
    experiments = read.experiments
    free = [ranges.blank for ranges in cells.columns(free=True).values()]
    study = Study(
        problem=problem,
        table=table,
        imputed=np.column_stack(free) if free else np.zeros((len(table), 0), bool),
        cell_levels={column: ranges.levels for column, ranges in cells.blanks.items() if ranges.levels},
        unlisted=None if rows.listed else UnlistedGrid(listed_factors(spec.factors or {}), has_numbers),
        id_column=experiments.id_column,
        ids=experiments.ids,
        group_column=experiments.group_column,
        experiment_ids=experiments.names,
        criterion_name=objective.letter,
        criterion_text=objective.text,
        criterion_named=partial(plain_criterion, read.terms, objective.region),
        hypotheses=partial(term_hypotheses, read.terms),
        region=objective.region,
        columns=read.terms.columns,
        limited_columns=(*read.constraints.columns, *(read.blocks.columns if read.blocks else ())),
        categories=read.terms.categories,
        baselines=read.terms.baselines,
        contrasts=spec.contrasts,
        scale=spec.scale,
        costs=read.constraints.cost_texts,
        completed=len(sources.tables.get("completed", ())),
        held={name: keys.hold for name, keys in spec.blocks.items()},
        inputs=sources.inputs,
        warnings=tuple(dict.fromkeys(_warnings(spec, read, objective, problem, sources))),
        curve_facts=read.terms.curve.facts if read.terms.curve else (),
        why_untested=why_untested(read.terms.curve),
        read_runs=RunReader(
            problem, read.terms, cells, read.where, experiments, read.constraints, completed, read.blocks
        ),
    )
    return study, max(time.perf_counter() - began - cells.reading_seconds, 0)


def _candidate_rows(spec: Spec, own: Sequence[Constraint], sources: Sources, *, listed: bool) -> CandidateRows:
    if not spec.factors:
        return with_points(spec, sources.tables["experiments"], listed=True)
    if not listed and (keys := keys_naming_rows(spec, own)):
        raise ModelError(
            f"{in_words(keys)} can't be used with these factors. Their grid is too large to list, so it has no rows "
            "to name or count. Use `where`, budgets, quotas, or points under `include`."
        )
    table = _allowed_grid(spec, sources.tables.get("completed")) if listed else grid_table(spec.factors, listed=False)
    return with_points(spec, table, listed=listed)


def _allowed_grid(spec: Spec, completed: Table | None) -> Table:
    """A fault met on the way is left for the proper reading to report, together with any others."""
    assert spec.factors is not None
    table = grid_table(spec.factors)
    unreported = Faults()
    if not spec.where:
        return table
    cells = _declared_cells(spec, CandidateRows(table, len(table)), completed, unreported)
    allowed = read_where(spec, cells, unreported).allowed
    return grid_table(spec.factors, np.flatnonzero(allowed)) if 0 < allowed.sum() < len(table) else table


def _declared_cells(spec: Spec, rows: CandidateRows, completed: Table | None, faults: Faults) -> Cells:
    cells = Cells(rows.table, spec, completed, rows.own)
    factors = factor_blanks(spec.factors or {}, listed=rows.listed)
    for key, columns in (("factors", factors), ("impute", spec.impute), ("unknown", spec.unknown)):
        for column, keys in columns.items():
            with faults.under(key):
                cells.declare(column, keys, free=key != "unknown")
    return cells


def _require_possible_runs(spec: Spec, rows: CandidateRows, where: Where) -> None:
    if not where.allowed[: rows.own].any() or where.clash(rows.own):
        alone = [text for text, allowed in where.allowed_by.items() if not allowed[: rows.own].any()]
        blamed = in_words(map(quoted, alone or spec.where))
        raise InfeasibleError(f"No row of {rows.table.source} can meet `where`: {blamed}.", ["where"])
    for point in rows.points.values():
        if broken := [text for text, allowed in where.allowed_by.items() if not allowed[point.row]]:
            raise InfeasibleError(
                f"The included point {point.name} breaks `where`: {in_words(map(quoted, broken))}.",
                ["include", "where"],
            )


def _read_candidates(
    spec: Spec, own: Sequence[Constraint], rows: CandidateRows, sources: Sources, whole: WholeTable | None = None
) -> _CandidatesRead:
    faults = Faults()
    completed = sources.tables.get("completed")
    table = rows.table
    cells = _declared_cells(spec, rows, completed, faults)
    reader = TermReader(spec, cells, faults, whole.spread if whole else None)
    curve_reader = CurveReader(spec, cells, sources.tables.get("parameters"), faults)
    where = read_where(spec, cells, faults)
    experiments = read_experiments(spec, table, faults)
    blocking = read_blocking(spec, cells, faults)
    constraints = read_constraints(in_columns(spec), own, cells, experiments, where, faults, rows.points)
    faults.raise_any()
    assert constraints is not None
    blocks = None
    if blocking:
        blocking, system = with_counters(spec, blocking, constraints.system)
        constraints = replace(constraints, system=system)
        blocks = BlockReader(blocking, spec.blocks, table, completed)
    if whole is None:
        _require_possible_runs(spec, rows, where)
    terms = curve_reader.terms(reader.terms(where))
    if sources.process:
        terms = process_terms(sources.process, terms, cells)
    if terms.curve:
        refuse_combinations(spec, terms.curve)
    values = terms.values(
        cells.starts(terms.numeric | terms.weight.names),
        lambda column: recoded(table, column, terms.categories[column]),
    )
    needed = where.allowed
    for column in terms.numeric.intersection(cells.blanks) if sources.process else ():
        needed = needed & ~cells.blanks[column].blank  # a free input need not be solvable at the middle of its range
    matrix = checked_matrix(table, terms, values, weighted=True, needed=needed)
    return _CandidatesRead(cells, where, experiments, constraints, terms, values, matrix, blocks, whole)


def _read_objective(spec: Spec, read: _CandidatesRead, sources: Sources) -> _Objective:
    terms = read.terms
    faults = Faults()
    tables = sources.tables
    prior = np.zeros((len(terms.names), len(terms.names)))
    warnings = list[str]()
    with faults.under("prior"):
        prior += read_prior(spec.prior, tables.get("prior"), terms)
    blocking = read.blocks.blocking if read.blocks else None
    precision = prior.copy()
    if "completed" in tables:
        with faults.under("completed"):
            made = completed_matrix(tables["completed"], terms, read.cells, warnings)
            blocking, information = read.blocks.with_completed(made) if read.blocks else (None, made.T @ made)
            if terms.curve and terms.curve.utility is not None:
                centre = np.array([list(terms.curve.centre.values())])
                made = completed_rows(tables["completed"], terms, read.cells, read.blocks)(centre)[0]
                information = made.T @ made
            prior += information
    responses = len(terms.expressions) // len(terms.names)
    flat = replace(terms, names=terms.names * responses)
    points_region = candidate_region(flat, read.values, read.cells, read.where, read.matrix, is_grid=bool(spec.factors))
    if "region" in tables:
        with faults.under("region"):
            points = given_matrix(tables["region"], terms, read.cells, weighted=False)
            values = partial(given_values, tables["region"], terms, read.cells, weighted=False)
            named = f"the {counted(len(points), 'row')} of {tables['region'].source}"
            points_region = PointRegion(named, points.view, values)
    region: Region | CandidateRegion = (
        EveryResponse(points_region, len(terms.names)) if responses > 1 else points_region
    )
    if read.whole and read.whole.region and "region" not in tables:
        region = read.whole.region
    with faults.under("criterion"):
        criterion, letter, text = read_criterion(spec.criterion, terms, region)
    faults.raise_any()
    return _Objective(criterion, letter, text, region, precision, prior, blocking, warnings)


def _with_curve(problem: Problem, read: _CandidatesRead, objective: _Objective, completed: Table | None) -> Problem:
    curve = read.terms.curve
    if curve is None:
        return problem
    problem = replace(problem, is_curve=not curve.is_linear, utility=curve.utility)
    problem = with_parameters(problem, read.terms, read.cells, objective.precision, completed, read.blocks)
    if not curve.call:  # that would be dear, and each setting is checked when it is tried
        require_possible_mean(curve, problem, read.cells, read.values, read.where.allowed)
    return problem


def _problem(spec: Spec, read: _CandidatesRead, objective: _Objective) -> Problem:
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
    known = sorted(names.difference(open_names, fixed.data))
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
        data={name: read.values[name][:] if name in read.values else cells.start(name) for name in known} | fixed.data,
        risk=RISKS[spec.risk],
        levels=_grid_levels(read),
        blocking=objective.blocking,
        whole_terms=read.terms.tested_as,
        term_advice=read.terms.advice,
    )


def _grid_levels(read: _CandidatesRead) -> Ints | None:
    cells = read.cells
    terms = read.terms
    blanks = [cells.blanks[column].blank for column in terms.columns if column in cells.blanks]
    if read.whole or read.experiments.group_column or not all(blank.all() for blank in blanks):
        return None
    fixed = [column for column in terms.columns if column not in cells.blanks]
    labelled = {*terms.categories, *(cells.column_of(name) for name in terms.numeric if cells.column_of(name) != name)}
    return grid_levels([cells.table.levels(name)[0] if name in labelled else cells.start(name) for name in fixed])


def _remark_warnings(read: _CandidatesRead) -> Iterator[str]:
    """A footnote under a table is a row of blanks. Where blanks are free, the design is sure to like it."""
    table = read.cells.table
    blanks = read.cells.blanks
    if any(ranges.blank[-1] for ranges in blanks.values()) and (remark := table.closing_remark()):
        yield (
            f"{table.place(len(table) - 1)} holds only {quoted(remark)}, and was taken as a candidate with blank "
            "cells. If it is a note, delete it."
        )


def _warnings(
    spec: Spec, read: _CandidatesRead, objective: _Objective, problem: Problem, sources: Sources
) -> Iterator[str]:
    yield from sources.warnings
    candidates = read.cells.table
    heeded = [
        condition_against(column, level)
        for column in read.where.named_columns
        for level in read.where.removed_levels(column)
    ]
    for table in (candidates, *sources.tables.values()):
        yield from (warning for warning in table.warnings if not any(advice in warning for advice in heeded))
    yield from _remark_warnings(read)
    for column in read.terms.categories:
        yield from read.cells.levels.warnings(column)
    yield from repeated_id_warnings(spec, read.experiments)
    yield from read.terms.curve.warnings if read.terms.curve else ()
    yield from objective.warnings
    yield from objective.region.warnings
    if spec.scale == "none":
        yield from unit_warnings(problem, read.terms, objective.letter)
