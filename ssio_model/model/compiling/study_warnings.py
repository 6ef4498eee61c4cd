"""What the user should know about a model that compiled."""

from collections.abc import Iterator

from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.compiling.objective_stage import ObjectiveRead
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.unit_warnings import unit_warnings
from ssio_model.model.restrictions.budgets_and_rules import repeated_id_warnings
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Problem
from ssio_model.tables.columns.category_levels import condition_against
from ssio_model.tables.text import quoted


def study_warnings(
    spec: Spec, read: CandidatesRead, objective: ObjectiveRead, problem: Problem, sources: Sources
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


def _remark_warnings(read: CandidatesRead) -> Iterator[str]:
    """A footnote under a table is a row of blanks. Where blanks are free, the design is sure to like it."""
    table = read.cells.table
    blanks = read.cells.blanks
    if any(ranges.blank[-1] for ranges in blanks.values()) and (remark := table.closing_remark()):
        yield (
            f"{table.place(len(table) - 1)} holds only {quoted(remark)}, and was taken as a candidate with blank "
            "cells. If it is a note, delete it."
        )
