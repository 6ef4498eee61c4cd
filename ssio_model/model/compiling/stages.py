"""From a validated model and its tables to a study."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.base import Constraint
from ssio_model.model.candidates.factor_grid import (
    can_be_listed,
)
from ssio_model.model.compiling.candidate_stage import candidate_rows, read_candidates
from ssio_model.model.compiling.grid_numbers import allowed_if_unlisted, every_combination, unlisted_grid
from ssio_model.model.compiling.objective_stage import read_objective
from ssio_model.model.compiling.problem_stage import problem_of
from ssio_model.model.compiling.study_warnings import study_warnings
from ssio_model.model.curves.checks import (
    why_untested,
)
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.named_criteria import plain_criterion
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.hypotheses import term_hypotheses
from ssio_model.model.terms.model_matrix import MatrixTooLargeError
from ssio_model.model.terms.whole_table import WholeTable
from ssio_model.results.study import Study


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
    allowed = allowed_if_unlisted(spec, own, completed) if has_numbers and not needs_rows else None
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
    objective = read_objective(spec, read, sources)
    problem = problem_of(spec, read, objective, completed)
    cells = read.cells
    experiments = read.experiments
    free = [ranges.blank for ranges in cells.columns(free=True).values()]
    study = Study(
        problem=problem,
        table=table,
        imputed=np.column_stack(free) if free else np.zeros((len(table), 0), bool),
        cell_levels={column: ranges.levels for column, ranges in cells.blanks.items() if ranges.levels},
        unlisted=None if rows.listed else unlisted_grid(spec, rows, allowed),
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
        warnings=tuple(dict.fromkeys(study_warnings(spec, read, objective, problem, sources))),
        curve_facts=read.terms.curve.facts if read.terms.curve else (),
        why_untested=why_untested(read.terms.curve),
        read_runs=RunReader(
            problem, read.terms, cells, read.where, experiments, read.constraints, completed, read.blocks
        ),
    )
    return study, max(time.perf_counter() - began - cells.reading_seconds, 0)
