"""From a validated model and its tables to a study."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Flags
from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.factor_grid import (
    can_be_listed,
)
from ssio_model.model.candidates.numbered_grid import NumberedGrid
from ssio_model.model.compiling.candidate_stage import CandidatesRead, candidate_rows, read_candidates
from ssio_model.model.compiling.grid_numbers import allowed_if_unlisted, every_combination, unlisted_grid
from ssio_model.model.compiling.objective_stage import read_objective
from ssio_model.model.compiling.problem_stage import problem_of
from ssio_model.model.compiling.spared_list import SparedGrid
from ssio_model.model.compiling.study_warnings import study_warnings
from ssio_model.model.curves.checks import curve_facts, why_untested
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.inputs.lost_runs import result_columns
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.named_criteria import plain_criterion
from ssio_model.model.objective.targets import power_settings
from ssio_model.model.restrictions.limited_factors import with_steps_listed
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.model.statement.fit import Fit
from ssio_model.model.statement.words import statement_of
from ssio_model.model.terms.model_matrix import MAX_MATRIX_ENTRIES, MatrixTooLargeError
from ssio_model.model.terms.whole_table import WholeTable
from ssio_model.results.study import Study, UnlistedGrid


def compile_study(
    spec: Spec, own: Sequence[Constraint], sources: Sources, *, needs_rows: bool = True, whole: WholeTable | None = None
) -> tuple[Study, float]:
    """The study, and the seconds that it took apart from reading files.

    Unless the caller `needs_rows`, a large grid goes unlisted wherever that changes nothing in a design.
    With `whole`, the candidates are a part of a larger table.
    """
    began = time.perf_counter()
    spec = with_steps_listed(spec, own)
    may_spare = not needs_rows and spec.factors and can_be_listed(spec.factors)
    allowed = allowed_if_unlisted(spec, own, sources.tables.get("completed")) if may_spare else None
    try:
        study, reading_seconds = _study(spec, own, sources, allowed, whole)
    except ModelError:
        if allowed is None or not spec.where:
            raise
        # Only a list lets a term or a condition have no value in the combinations that `where` rules out.
        study, reading_seconds = _study(spec, own, sources, None, whole)
    return study, max(time.perf_counter() - began - reading_seconds, 0)


def _listed_study(spec: Spec, own: Sequence[Constraint], sources: Sources) -> Study:
    return compile_study(spec, own, sources)[0]


def _study(
    spec: Spec, own: Sequence[Constraint], sources: Sources, allowed: Flags | None, whole: WholeTable | None
) -> tuple[Study, float]:
    """The study, and the seconds spent reading files. A grid with `allowed` combinations goes unlisted."""
    completed = sources.tables.get("completed")
    has_numbers = not spec.factors or can_be_listed(spec.factors)
    listed = has_numbers and allowed is None
    if spec.family == CHOICE:  # a question's options are set attribute by attribute
        listed = False
        allowed = every_combination(spec) if has_numbers and not spec.where else None
    rows = candidate_rows(spec, own, sources, listed=listed)
    try:
        read = read_candidates(spec, own, replace(rows, own=whole.own) if whole else rows, sources, whole)
    except MatrixTooLargeError:
        if not spec.factors:
            raise
        allowed = None
        rows = candidate_rows(spec, own, sources, listed=False)
        read = read_candidates(spec, own, rows, sources)
    table = rows.table
    unlisted = None if rows.listed else unlisted_grid(spec, rows, allowed)
    numbered = _if_spared(spec, unlisted, read)
    spared = None
    if numbered:
        spared = SparedGrid(numbered, read, "region" in sources.tables, partial(_listed_study, spec, own, sources))
    objective = read_objective(spec, read, sources, numbered)
    problem = problem_of(spec, read, objective, completed)
    cells = read.cells
    experiments = read.experiments
    free = [ranges.blank for ranges in cells.columns(free=True).values()]
    study = Study(
        problem=problem,
        table=table,
        imputed=np.column_stack(free) if free else np.zeros((len(table), 0), bool),
        cell_levels={column: ranges.levels for column, ranges in cells.blanks.items() if ranges.levels},
        unlisted=unlisted,
        spared=spared,
        id_column=experiments.id_column,
        ids=experiments.ids,
        group_column=experiments.group_column,
        experiment_ids=experiments.names,
        criterion_name=objective.letter,
        criterion_text=objective.text,
        criterion_named=partial(plain_criterion, read.terms, objective.region),
        hypotheses=read.hypotheses,
        power_settings=power_settings(spec),
        noise=spec.noise,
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
        warnings=tuple(dict.fromkeys(study_warnings(spec, read, objective, problem))),
        lost=sources.lost,
        curve_facts=curve_facts(read.terms.curve, problem, read.values, read.where.allowed),
        responses=spec.responses,
        names_criterion=spec.names_criterion,
        why_untested=why_untested(read.terms.curve),
        factors=tuple(spec.factors or ()),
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
            numbered,
            result_columns(spec),
        ),
    )
    return study, cells.reading_seconds


def _if_spared(spec: Spec, unlisted: UnlistedGrid | None, read: CandidatesRead) -> NumberedGrid | None:
    """None unless the grid is unlisted only to save time."""
    if unlisted is None or unlisted.ruled_out is None or spec.family == CHOICE:
        return None
    grid = NumberedGrid(unlisted.levels, unlisted.ruled_out, unlisted.point_numbers)
    return grid if grid.rows * len(read.terms.expressions) <= MAX_MATRIX_ENTRIES else None
