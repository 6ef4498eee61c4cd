"""The first stage of compiling: the table of candidates, and all that the model says about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.base import Constraint
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.wording import listed as in_words
from ssio_model.model.blocks.correlation import read_correlation
from ssio_model.model.blocks.counters import with_counters
from ssio_model.model.blocks.given_blocks import BlockReader
from ssio_model.model.blocks.levels import read_blocks
from ssio_model.model.blocks.limits_within import with_limits_within
from ssio_model.model.blocks.order import declare_places, is_ordered
from ssio_model.model.blocks.random_effects import with_random_effects
from ssio_model.model.candidates.doubts import require_no_doubt
from ssio_model.model.candidates.experiments import Experiments, read_experiments
from ssio_model.model.candidates.factor_grid import (
    factor_blanks,
    grid_table,
    keys_naming_rows,
)
from ssio_model.model.candidates.included_points import CandidateRows, with_points
from ssio_model.model.candidates.known_levels import recoded
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.curves.checks import (
    refuse_combinations,
)
from ssio_model.model.curves.curve_reader import CurveReader
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.given_tables import checked_matrix
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.hypotheses import HypothesisReader
from ssio_model.model.objective.prior_precision import read_prior
from ssio_model.model.restrictions.budgets_and_rules import LinearConstraints, read_constraints
from ssio_model.model.restrictions.limited_factors import listed_for_limits
from ssio_model.model.restrictions.where import Where, read_where
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.model.terms.noise import with_noise
from ssio_model.model.terms.potential import with_potential
from ssio_model.model.terms.term_reader import TermReader
from ssio_model.model.terms.whole_table import WholeTable
from ssio_model.problem.clashes import in_quotes, to_blame
from ssio_model.problem.slots import ORDER
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted


@dataclass(frozen=True)
class CandidatesRead:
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
    row_conditions: tuple[str, ...]  # as in `Problem`

    @property
    def hypotheses(self) -> HypothesisReader:
        # The later rows of a part show the ranges of the whole table. Any others are only included points.
        is_own = np.arange(len(self.matrix)) < (len(self.matrix) if self.whole else self.cells.own_rows)
        return HypothesisReader(self.terms.own or self.terms, self.cells, is_own & self.where.allowed)


def candidate_rows(spec: Spec, own: Sequence[Constraint], sources: Sources, *, listed: bool) -> CandidateRows:
    if not spec.factors:
        return with_points(spec, sources.tables["experiments"], listed=True)
    if not listed and (keys := keys_naming_rows(spec, own)):
        raise ModelError(
            f"{in_words(keys)} can't be used with these factors. Their grid is too large to list, so it has no rows "
            "to name or count. Use `where`, budgets, quotas, or points under `include`."
        )
    if not listed:
        return with_points(spec, grid_table(spec.factors, only=listed_for_limits(spec)), listed=False)
    table, thinned_by = _allowed_grid(spec, sources.tables.get("completed"))
    return replace(with_points(spec, table, listed=True), thinned_by=thinned_by)


def _allowed_grid(spec: Spec, completed: Table | None) -> tuple[Table, tuple[str, ...]]:
    """The grid, and the conditions that thinned it."""
    assert spec.factors is not None
    table = grid_table(spec.factors)
    if not spec.where:
        return table, ()
    where = where_on(spec, CandidateRows(table, len(table)), completed)
    if where.allowed.all() or not where.allowed.any():
        return table, ()
    return grid_table(spec.factors, np.flatnonzero(where.allowed)), where.row_conditions


def where_on(spec: Spec, rows: CandidateRows, completed: Table | None) -> Where:
    """A fault met on the way is left for the proper reading to report, together with any others."""
    unreported = Faults()
    return read_where(spec, _declared_cells(spec, rows, completed, unreported), unreported)


def _declared_cells(spec: Spec, rows: CandidateRows, completed: Table | None, faults: Faults) -> Cells:
    ordered = is_ordered(spec, rows.table)
    cells = Cells(rows.table.with_column(ORDER, np.nan) if ordered else rows.table, spec, completed, rows.own, ordered)
    factors = factor_blanks(spec.factors or {}, None if rows.listed else listed_for_limits(spec))
    for key, columns in (("factors", factors), ("impute", spec.impute), ("unknown", spec.unknown)):
        for column, keys in columns.items():
            with faults.under(key):
                cells.declare(column, keys, free=key != "unknown")
    if ordered:
        with faults.under():
            declare_places(spec, cells)
    return cells


def _require_possible_runs(spec: Spec, rows: CandidateRows, where: Where) -> None:
    if spec.where and where.clash(rows.own, spec.where):
        alone = [text for text, allowed in where.allowed_by.items() if not allowed[: rows.own].any()]
        blamed = in_quotes([*rows.thinned_by, *(alone or to_blame(spec.where, partial(where.clash, rows.own)))])
        raise InfeasibleError(f"No row of {rows.table.source} can meet `where`: {blamed}.", ["where"])
    for point in rows.points.values():
        if broken := [text for text, allowed in where.allowed_by.items() if not allowed[point.row]]:
            raise InfeasibleError(
                f"The included point {point.name} breaks `where`: {in_words(map(quoted, broken))}.",
                ["include", "where"],
            )


def read_candidates(
    spec: Spec, own: Sequence[Constraint], rows: CandidateRows, sources: Sources, whole: WholeTable | None = None
) -> CandidatesRead:
    faults = Faults()
    completed = sources.tables.get("completed")
    cells = _declared_cells(spec, rows, completed, faults)
    table = cells.table
    if cells.is_ordered and whole:
        raise ModelError(
            "An ordered design needs its candidates in memory. Give them as one file, or a pandas DataFrame."
        )
    if cells.is_ordered:
        faults.raise_any()  # Whatever reads `order` would only add that it is blank.
    prior = partial(read_prior, spec.prior, sources.tables.get("prior"))
    reader = TermReader(spec, cells, faults, prior, whole.spread if whole else None)
    curve_reader = CurveReader(spec, cells, sources.tables.get("parameters"), faults)
    where = read_where(spec, cells, faults)
    experiments = read_experiments(spec, table, faults)
    levels = read_blocks(spec, cells, faults)
    constraints = read_constraints(spec, own, experiments, where, faults, rows.points)
    faults.raise_any()
    assert constraints is not None
    blocks = None
    if levels:
        errors, slots = levels
        if spec.correlation:
            with faults.under("correlation"):
                correlation = read_correlation(spec, cells, experiments, constraints.system, sources.tables, slots)
            faults.raise_any()
            errors = replace(errors, correlation=correlation)
        if slots:
            slots, system = with_counters(spec, *with_limits_within(spec, slots, constraints.system), cells)
            constraints = replace(constraints, system=system)
        blocks = BlockReader(errors, slots, spec.blocks, table, completed)
    if whole is None:
        _require_possible_runs(spec, rows, where)
    terms = with_random_effects(with_noise(curve_reader.terms(reader.terms(where)), spec, cells), spec)
    if terms.curve:
        refuse_combinations(spec, terms.curve)
    if spec.potential:
        terms = with_potential(terms, spec, cells, where)
    values = terms.values(
        cells.starts(terms.numeric | terms.weight.names),
        lambda column: recoded(table, column, terms.categories[column]),
    )
    require_no_doubt(cells.levels, terms.categories, where.removed_levels)
    needed = where.allowed
    for column in terms.numeric.intersection(cells.blanks) if terms.curve and terms.curve.call else ():
        needed = needed & ~cells.blanks[column].blank  # a free input need not be solvable at the middle of its range
    matrix = checked_matrix(table, terms, values, weighted=True, needed=needed)
    row_conditions = (*rows.thinned_by, *where.row_conditions)
    return CandidatesRead(cells, where, experiments, constraints, terms, values, matrix, blocks, whole, row_conditions)
