"""From a validated model and its tables to a study."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_model.model.blocks.correlation import with_single_runs
from ssio_model.model.blocks.questionnaire import survey_warnings
from ssio_model.model.candidates.factor_grid import listed_factors
from ssio_model.model.candidates.included_points import CandidateRows
from ssio_model.model.compiling.candidate_stage import CandidatesRead, candidate_rows, read_candidates
from ssio_model.model.compiling.given_units import with_factors_as_cells
from ssio_model.model.compiling.grid_listing import is_listed
from ssio_model.model.compiling.objective_stage import ObjectiveRead, read_objective
from ssio_model.model.compiling.potential_stage import doubted_study
from ssio_model.model.compiling.problem_stage import problem_of
from ssio_model.model.compiling.replication_stage import with_replication
from ssio_model.model.compiling.rival_stage import rival_study
from ssio_model.model.compiling.variation import variation_of
from ssio_model.model.curves.checks import curve_facts
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.inputs.lost_runs import result_columns
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.hypotheses import tested_term
from ssio_model.model.objective.named_criteria import plain_criterion
from ssio_model.model.objective.targets import power_settings
from ssio_model.model.objective.unit_warnings import unit_warnings
from ssio_model.model.restrictions.budgets_and_rules import repeated_id_warnings
from ssio_model.model.restrictions.limited_factors import with_steps_listed
from ssio_model.model.schema.spec import Spec
from ssio_model.model.statement.fit import Fit
from ssio_model.model.statement.words import statement_of
from ssio_model.model.terms.model_matrix import MatrixTooLargeError
from ssio_model.model.terms.whole_table import WholeTable
from ssio_model.problem import Problem
from ssio_model.results.study import Study
from ssio_model.tables.text import quoted


def compile_study(
    spec: Spec, own: Sequence[Constraint], sources: Sources, *, needs_rows: bool = True, whole: WholeTable | None = None
) -> tuple[Study, float]:
    """The study, and the seconds that it took apart from reading files.

    Unless the caller `needs_rows`, a large grid may go unlisted.
    With `whole`, the candidates are a part of a larger table.
    """
    began = time.perf_counter()
    factors = tuple(spec.factors or ())
    spec, sources = with_factors_as_cells(spec, sources)
    spec = with_single_runs(with_steps_listed(spec, own))
    completed = sources.tables.get("completed")
    listed = is_listed(spec, own, completed, needs_rows=needs_rows)
    rows = candidate_rows(spec, own, sources, listed=listed)
    try:
        study, reading = _with_doubts(spec, partial(_study, own, rows, sources, factors, whole))
    except MatrixTooLargeError:
        if not spec.factors:
            raise
        rows = candidate_rows(spec, own, sources, listed=False)
        study, reading = _with_doubts(spec, partial(_study, own, rows, sources, factors, None))
    return study, max(time.perf_counter() - began - reading, 0)


def _with_doubts(spec: Spec, study_of: Callable[[Spec], tuple[Study, float]]) -> tuple[Study, float]:
    """Each model that may be fitted is a study of its own, on the same candidates."""
    if spec.models:
        studies = {}
        for name, own_spec in spec.rivals.items():
            try:
                studies[name], reading = study_of(own_spec.model_copy(update={"targets": None}))
            except ModelError as error:
                raise type(error)(f"In the model {quoted(name)}: {error}") from None
        study = rival_study(spec, studies)
    else:
        study, reading = study_of(spec.model_copy(update={"potential": None}) if spec.potential else spec)
    if spec.potential:
        study = doubted_study(study_of(spec.model_copy(update={"targets": None}))[0], study)
    return with_replication(spec, study), reading


def _study(
    own: Sequence[Constraint],
    rows: CandidateRows,
    sources: Sources,
    factors: tuple[str, ...],
    whole: WholeTable | None,
    spec: Spec,
) -> tuple[Study, float]:
    """Of one model; and the seconds spent reading files."""
    completed = sources.tables.get("completed")
    read = read_candidates(spec, own, replace(rows, own=whole.own) if whole else rows, sources, whole)
    table = read.cells.table
    objective = read_objective(spec, read, sources)
    problem = problem_of(spec, read, objective, completed)
    cells = read.cells
    experiments = read.experiments
    places = map(cells.column_of, objective.errors.names if spec.correlation and objective.errors else ())
    free = [ranges.blank for ranges in cells.columns(free=True).values()]
    along = objective.errors.correlation.along if objective.errors and objective.errors.correlation else {}
    pairwise = None if isinstance(spec.criterion, str) else spec.criterion.pairwise
    study = Study(
        problem=problem,
        table=table,
        imputed=np.column_stack(free) if free else np.zeros((len(table), 0), bool),
        cell_levels={column: ranges.levels for column, ranges in cells.blanks.items() if ranges.levels},
        unlisted=None if rows.listed else listed_factors(spec.factors or {}),
        id_column=experiments.id_column,
        ids=experiments.ids,
        group_column=experiments.group_column,
        experiment_ids=experiments.names,
        criterion_name=objective.letter,
        criterion_text=objective.text,
        criterion_named=partial(plain_criterion, read.terms, objective.region),
        hypotheses=read.hypotheses,
        power_settings=power_settings(spec),
        variation=variation_of(spec, read.terms, cells, problem.errors),
        region=objective.region,
        columns=read.terms.columns,
        limited_columns=(*read.constraints.columns, *(read.blocks.columns if read.blocks else ()), *places),
        categories=read.terms.categories,
        baselines=read.terms.baselines,
        contrasts=spec.contrasts,
        scale=spec.scale,
        costs=read.constraints.cost_texts,
        completed=len(sources.tables.get("completed", ())),
        held={name: keys.hold for name, keys in spec.blocks.items()},
        resets={name: keys.reset for name, keys in spec.blocks.items() if keys.reset},
        inputs=sources.inputs,
        warnings=tuple(dict.fromkeys(study_warnings(spec, read, objective, problem))),
        lost=sources.lost,
        curve_facts=curve_facts(read.terms.curve, problem, read.values, read.where.allowed),
        responses=spec.responses,
        names_criterion=spec.names_criterion,
        family=spec.family,
        factors=factors,
        compared=tested_term(pairwise, read.terms) if pairwise else None,
        given_blocks={name: table.resolve(keys.by) for name, keys in spec.blocks.items() if keys.by},
        within=tuple(cells.column_of(name) for name, rho in along.items() if not rho),
        has_prior=spec.prior is not None,
        aims_by_guesses=problem.parameters is None
        and bool(spec.mean or (spec.estimand and spec.parameters is not None)),
        is_grid=bool(spec.factors),
        statement=partial(statement_of, partial(Fit, spec, read.terms, cells, whole, sources.tables.get("parameters"))),
        read_runs=RunReader(
            problem,
            read.terms,
            cells,
            read.where,
            experiments,
            read.constraints,
            completed,
            read.blocks,
            result_columns(spec),
        ),
    )
    return study, cells.reading_seconds


def study_warnings(spec: Spec, read: CandidatesRead, objective: ObjectiveRead, problem: Problem) -> Iterator[str]:
    for column in read.terms.categories:
        yield from read.cells.levels.warnings(column)
    yield from repeated_id_warnings(spec, read.experiments)
    yield from read.terms.curve.warnings if read.terms.curve else ()
    yield from survey_warnings(problem.survey)
    yield from objective.warnings
    yield from objective.region.warnings
    if spec.scale == "none" and not problem.potential:
        yield from unit_warnings(problem, read.terms, objective.letter)
