"""Compiling any rows of a table in partitions with the terms, levels and scaling of the whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.base import Id
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.compiling.stages import compile_study
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.partitions.passes import Passes
from ssio_model.model.partitions.refusals import refusal
from ssio_model.model.partitions.spreads import Spreads
from ssio_model.model.partitions.witnesses import MOST_LEVELS, Sought
from ssio_model.model.schema.sections import TableFile
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.value_types import as_number
from ssio_model.model.terms.whole_table import CandidateRegion, WholeSpread, WholeTable
from ssio_model.problem import Problem
from ssio_model.results.study import Study
from ssio_model.tables.columns.cell_text import holds_numbers, text_of
from ssio_model.tables.partitions.base import RowPlaces, stacked
from ssio_model.tables.partitions.part import TablePart
from ssio_model.tables.text import fold, quoted


@dataclass(frozen=True)
class ChunkRecipe:
    """It is small, and goes with each task to the workers."""

    spec: Spec  # without `experiments`
    sources: Sources  # the other tables
    layout: RowPlaces
    options: TableFile
    witnesses: Any  # a frame of the columns that the model reads
    spreads: Spreads | None = None
    outline: tuple[str, ...] = ()  # the terms and the constraints that every part must have

    @property
    def columns(self) -> list[str]:
        return list(self.witnesses.columns)

    def table(self, frame: Any, *, reads_ids: bool = True) -> TablePart:
        options = self.options
        return TablePart(frame, self.layout, decimal=options.decimal, text_columns=options.text, reads_ids=reads_ids)

    def part(self, chunk: Any, *, reads_ids: bool = False) -> Study:
        """With only the size, the budgets and the quotas. The chunk's rows come first, and then the witnesses."""
        assert self.spreads is not None
        return self._as_outlined(self._bare(self._witnessed(chunk, reads_ids), len(chunk), self.spreads.look_up))

    def shortlist(self, frame: Any, region: CandidateRegion | None) -> Study:
        """The whole model on these rows, which ascend and hold the witnesses."""
        assert self.spreads is not None
        whole = WholeTable(len(frame), self.spreads.look_up, region)
        return self._as_outlined(_compiled(self.spec, self.sources, self.table(frame), whole))

    def spreads_of(self, chunk: Any) -> Spreads:
        spreads = Spreads()
        self._bare(self._witnessed(chunk, reads_ids=False), len(chunk), spreads.measure)
        return spreads

    def _witnessed(self, chunk: Any, reads_ids: bool) -> TablePart:
        others = self.witnesses[chunk.index.get_indexer(self.witnesses.index) < 0]
        return self.table(stacked([chunk, others], leading=1), reads_ids=reads_ids)

    def _bare(self, table: TablePart, own: int, spread: WholeSpread) -> Study:
        prior = None if self.spec.prior is None else 1.0  # having one can decide whether a square is a term
        keys = {"criterion": "D", "region": None, "prior": prior, "include": (), "exclude": (), "rules": ()}
        tables = {key: table for key, table in self.sources.tables.items() if key == "completed"}
        sources = replace(self.sources, tables=tables)
        study = _compiled(self.spec.model_copy(update=keys), sources, table, WholeTable(own, spread))
        table.forget_columns()
        return study

    def _as_outlined(self, study: Study) -> Study:
        if self.outline and (differing := _differing(self.outline, _outline(study.problem))):
            raise refusal(f"Levels that depend on the ranges of a row's blank cells, as {listed(differing)} do,")
        return study


def read_recipe(spec: Spec, sources: Sources, passes: Passes) -> tuple[ChunkRecipe, Any]:
    """The recipe, and a frame of the rows that every shortlist must hold.

    Compiling a few rows shows which columns the model reads, and how. Only those that need it then get a pass.
    """
    table = passes.table
    options = spec.experiments if isinstance(spec.experiments, TableFile) else TableFile.model_validate({"path": ""})
    spec = spec.model_copy(update={"experiments": None})
    rows = np.zeros(1, dtype=int)
    frame = passes.fetch(rows, table.columns)
    recipe = ChunkRecipe(spec, sources, table.layout, options, frame)
    sought = Sought()
    crowded: frozenset[str] = frozenset()
    while True:
        trial = recipe.table(frame)
        spreads = Spreads()
        try:
            recipe._bare(trial, len(frame), spreads.measure)
            fault = None
        except ModelError as error:  # it may be only that these rows lack some level
            fault = error
        more = _sought(spec, trial, sought)
        if more == sought or not more.columns:
            break
        sought = more
        found = passes.summary("levels", sought.among, sought.columns)
        crowded = found.crowded
        if not all(holds_numbers(found.frame[column]) for column in crowded):
            raise _too_many_levels(crowded)
        rows = np.union1d(found.frame.index, [0])
        frame = passes.fetch(rows, table.columns)
    table.require_everywhere(trial.named)
    if fault or crowded:
        raise fault or _too_many_levels(crowded)
    columns = [column for column in table.columns if column in trial.named] or table.columns[:1]
    frame = frame[list(columns)]
    recipe = replace(recipe, witnesses=frame if sought.levelled or sought.ranged else frame.iloc[:0])
    if spreads.measured:
        spreads = passes.summary("spreads", recipe.spreads_of, columns)
    recipe = replace(recipe, spreads=spreads)
    problem = recipe.part(frame).problem
    passes.terms = len(problem.term_names)
    if len(named := np.setdiff1d(_named_positions(spec, table.layout), rows)):
        frame = stacked([frame, passes.fetch(named, columns)])
    return replace(recipe, outline=_outline(problem)), frame


def _compiled(spec: Spec, sources: Sources, table: TablePart, whole: WholeTable) -> Study:
    return compile_study(spec, (), replace(sources, tables={"experiments": table, **sources.tables}), whole=whole)[0]


def _sought(spec: Spec, trial: TablePart, before: Sought) -> Sought:
    ranged = frozenset(trial.resolve(column) for column in spec.impute if trial.has(column))
    id_column = trial.resolve(spec.id) if spec.id is not None and trial.has(spec.id) else None
    ids = tuple(spelling for id in _named_rows(spec) for spelling in (str(id), text_of(id)))
    return Sought(before.levelled | trial.levelled, ranged, id_column, ids)


def _named_rows(spec: Spec) -> Iterator[Id]:
    yield from (included.run for included in spec.include if included.point is None)
    yield from spec.exclude
    for rule in spec.rules:
        yield from () if rule.if_ is None else [rule.if_]
        yield from (*(rule.then or ()), *(rule.at_most_one_of or ()))


def _named_positions(spec: Spec, layout: RowPlaces) -> Ints:
    numbers = map(as_number, _named_rows(spec) if spec.id is None else ())
    return np.array([number for number in numbers if number is not None and 0 <= number < layout.total], dtype=int)


def _too_many_levels(columns: frozenset[str]) -> ModelError:
    names = listed(map(quoted, sorted(columns)))
    return refusal(f"A column of text, dates or levels with more than {MOST_LEVELS:,} different cells, as {names} has,")


def _outline(problem: Problem) -> tuple[str, ...]:
    """A level takes the commonest of its spellings, which may differ from part to part."""
    limits = [str(label) for label in problem.system.labels if label.kind in ("budget", "quota")]
    return tuple(fold(name) for name in (*problem.term_names, *limits))


def _differing(first: Sequence[str], second: Sequence[str]) -> list[str]:
    if first == second:
        return []
    return sorted(set(first) ^ set(second)) or [one for one, other in zip(first, second, strict=False) if one != other]
