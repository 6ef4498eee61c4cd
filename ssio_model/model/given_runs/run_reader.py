"""A design made anywhere, read against the model: its model matrix, its totals, and what it breaks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.system import Label, LinearSystem
from ssio_model.expressions.conditions import truth
from ssio_model.expressions.tree import Expr, apply, name
from ssio_model.model.blocks.given_blocks import BlockReader
from ssio_model.model.blocks.order import in_given_order
from ssio_model.model.blocks.questionnaire import repeats
from ssio_model.model.candidates.blank_ranges import ColumnRanges, first_of, stacked
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.known_levels import recoded
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.audit import audit
from ssio_model.model.given_runs.fitted_runs import DesignAndCompleted
from ssio_model.model.given_runs.given_tables import checked_matrix, known_codes, observed_responses, require_filled
from ssio_model.model.given_runs.matching import (
    SharedColumn,
    match_runs,
    position_column,
    require_told_apart,
    shared_columns,
)
from ssio_model.model.inputs.choice_sheets import without_none
from ssio_model.model.inputs.lost_runs import without_lost
from ssio_model.model.restrictions.budgets_and_rules import LinearConstraints
from ssio_model.model.restrictions.where import Where
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem import Problem
from ssio_model.problem.correlation import ROW
from ssio_model.problem.domains import INTERVAL
from ssio_model.problem.slots import BlockLimit
from ssio_model.results.study import Runs
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

_WHERE_ROUNDING = 1e-8  # a solver meets a limit only so closely
# The order of preference among candidates that fit a run alike, lowest first.
_INCLUDED = -1.0
_ALLOWED = 0.0
_EXCLUDED = 1.0
_RULED_OUT = 2.0


@dataclass(frozen=True)
class RunReader:
    """Called with a table of runs, it reads them as the model reads its candidates."""

    problem: Problem
    terms: Terms
    cells: Cells
    where: Where
    experiments: Experiments
    constraints: LinearConstraints
    completed: Table | None
    blocks: BlockReader | None
    responses: tuple[str, ...]

    def __call__(self, sheet: Table) -> Runs:
        sheet = without_none(sheet, self.problem.survey.has_none)
        table = without_lost(in_given_order(sheet) if self.cells.is_ordered else sheet, self.responses)
        numeric, categorical = self._columns_read()
        shared = list(shared_columns(table, self.cells, numeric, categorical))
        all_alike = not (numeric or categorical)
        numbered = position_column(table, self.experiments.table, self.blocks.keys if self.blocks else ())
        rows = match_runs(table, self.experiments, shared, self._preference(), numbered, all_alike=all_alike)
        require_told_apart(table, self.experiments, shared, self.terms.columns, numbered)
        runs = _RunColumns(table, self.cells, rows)
        observed = observed_responses(table, self.terms)
        problem = _only_observed(self._problem_of(runs), observed)
        costs = {row: runs.costs(cost) for row, cost in self.constraints.costs.items()}
        broken = [*_strays(table, self.experiments, shared, rows)]
        labels: Ints = np.zeros((len(rows), 0), dtype=np.int64)
        counts = {}
        if self.blocks and problem.errors:
            labels = self.blocks.labels(table, rows)
            problem = replace(problem, errors=problem.errors.with_given(labels), slots=None)
            broken += self.blocks.broken(table, rows, labels, self.experiments)
            broken += self.blocks.beyond_schedules(np.c_[rows, problem.free.start, problem.matrix], labels)
            if problem.utility is not None:
                broken += repeats(self.problem, table, labels, runs.several(frozenset(self.cells.blanks)))
                versions = int(labels[:, :-1].max(initial=0)) + 1
                problem = replace(problem, survey=replace(problem.survey, versions=versions))
            blocks = dict(zip(self.blocks.keys, (labels.max(axis=0) + 1).tolist(), strict=True))
            for one in self.problem.system.counters:
                counts[one.extra] = self.blocks.changes(one.by, table, rows)[-1] if one.of_changes else blocks[one.by]
        in_blocks = dict(self._in_blocks(rows, costs, labels))
        totals = audit(self.problem.system, self.experiments, rows, costs, self.problem.cell_costs, counts, in_blocks)
        unchecked = list(totals.unchecked)
        for text, condition in self.where.conditions:
            try:
                holds = truth(condition, runs.several(condition.names), _WHERE_ROUNDING) > 0
            except ModelError as error:
                unchecked.append(f"{quoted(text)} can't be checked. {error}")
            else:
                if not np.all(holds):
                    broken.append(f"{quoted(text)} fails at {first_of(table, ~np.broadcast_to(holds, len(rows)))}.")
        twins = _first_replicates(problem, rows, labels)
        # Repeats of a row share its unknown cells even in different blocks.
        sources = _first_replicates(problem, rows, labels[:, :0])
        problem = replace(problem, unknown=replace(problem.unknown, sources=sources))
        labels = self.blocks.followed_by_completed(labels) if self.blocks else labels
        fitted = DesignAndCompleted(
            self.terms,
            self.cells,
            self.completed,
            problem,
            twins,
            runs.several,
            runs.codes,
            self.blocks,
            labels,
            observed,
        )
        broken += totals.broken
        lost = len(sheet) - len(table)
        return Runs(
            problem, twins, fitted, rows, totals.used, totals.extras, in_blocks, tuple(broken), tuple(unchecked), lost
        )

    def _in_blocks(
        self, rows: Ints, costs: Mapping[int, Floats | None], labels: Ints
    ) -> Iterator[tuple[BlockLimit, tuple[Floats, Flags]]]:
        """As `Problem.block_totals`, with NaN where a cost can't be told."""
        problem = self.problem
        if problem.slots and problem.errors:
            for limit in problem.slots.limits:
                own = costs.get(limit.row)
                if limit.row not in costs and (rows >= 0).all():
                    own = problem.run_costs(limit.row, rows, problem.free.start[rows])
                filled = labels[:, problem.errors.filled]
                yield limit, limit.totals(np.full(len(rows), np.nan) if own is None else own, filled)

    def _columns_read(self) -> tuple[list[str], list[str]]:
        """Those that are read as numbers, and those that are read as levels."""
        numeric = self.terms.numeric.union(
            self.terms.weight.names,
            self.cells.blanks,
            self.constraints.names,
            self._place_names,
            *(condition.names for _, condition in self.where.conditions),
        )
        coded = set(filter(self.cells.stands_for_levels, numeric)).difference(self.cells.blanks)
        numeric -= coded
        read = [
            *self.terms.columns,
            *map(self.cells.column_of, sorted(coded)),
            *self.constraints.columns,
            self.experiments.group_column,
            *(counter.by for counter in self.problem.system.counters if counter.of_changes),
            *(self.blocks.columns if self.blocks else ()),
        ]
        as_numbers = {*numeric, *map(self.cells.column_of, numeric)}
        return sorted(numeric), [column for column in dict.fromkeys(read) if column and column not in as_numbers]

    @property
    def _place_names(self) -> frozenset[str]:
        correlation = self.problem.errors.correlation if self.problem.errors else None
        return frozenset(correlation.columns if correlation else ()) - {ROW}

    def _preference(self) -> Floats:
        """Where several rows fit a run, the benefit of the doubt goes to one that may be run, with few blanks."""
        system = self.problem.system
        preference = np.where(system.most > 0, _ALLOWED, _RULED_OUT)
        on_one_experiment = np.flatnonzero(np.diff(system.matrix.indptr) == 1)
        naming = [row for row in on_one_experiment if system.labels[row].kind in ("include", "exclude")]
        named = system.matrix.indices[system.matrix.indptr[naming]]
        preference[named] += np.where(system.low[naming] > 0, _INCLUDED, _EXCLUDED)
        blanks = self.problem.free.open.sum(axis=1) + self.problem.unknown.open.sum(axis=1)
        tie_break = blanks / (1 + blanks.max())  # below 1
        return np.asarray(preference[self.experiments.owners] + tie_break)

    def _problem_of(self, runs: "_RunColumns") -> Problem:
        terms = self.terms
        count = len(runs.table)
        faults = Faults()
        read = terms.numeric | terms.weight.names | self._place_names
        ranges = {}
        codes = {}
        for column in sorted(read):
            with faults.under():
                ranges[column] = runs.ranges(column)
        for column, levels in terms.categories.items():
            if column not in self.problem.unknown.names:
                with faults.under():
                    codes[column] = runs.codes(column, levels)
        faults.raise_any("The design")
        values = terms.values({column: each.start for column, each in ranges.items()}, codes.__getitem__)
        if ROW in self.problem.data and (runs.rows < 0).any():
            raise ModelError(
                f"The `matrix` has no row for {first_of(runs.table, runs.rows < 0)}, which is no candidate."
            )
        values[ROW] = 1.0 * runs.rows
        free = self.problem.free.names
        unknown = self.problem.unknown.names
        return replace(
            self.problem,
            matrix=checked_matrix(runs.table, terms, values, weighted=True),
            system=_all_runs(count),
            members=np.arange(count)[:, None],
            free=stacked({column: ranges[column] for column in free if column in read}, count),
            unknown=stacked({column: ranges[column] for column in unknown}, count),
            data={key: column[:] for key, column in values.items() if key in self.problem.data},
            cell_costs={},
            where=(),
            logic=(),
            levels=None,
        )


@dataclass(frozen=True)
class _RunColumns:
    """What the runs leave out or blank is taken from their candidate rows."""

    table: Table
    cells: Cells
    rows: Ints

    @cached_property
    def _matched(self) -> Flags:
        return self.rows >= 0

    def ranges(self, column: str) -> ColumnRanges:
        low, high = (np.where(self._matched, side[self.rows], np.nan) for side in self.cells.box([column])[column])
        declared = self.cells.blanks.get(column)
        is_unknown = declared is not None and not declared.free
        if declared is not None and is_unknown:
            low[~self._matched] = declared.low[declared.blank].min()
            high[~self._matched] = declared.high[declared.blank].max()
        needs_value = np.isnan(low) | ((low < high) & (not is_unknown))
        source = self.cells.column_of(column)
        if self.table.has(source) or needs_value.any():
            given = self.cells.numbers_in(self.table, column)
            require_filled(self.table, source, needs_value & np.isnan(given))
            low, high = (np.where(np.isnan(given), side, given) for side in (low, high))
        ranges = ColumnRanges(low < high, low, high, low / 2 + high / 2, not is_unknown)
        return ranges.within(declared.domain if declared else INTERVAL)

    def several(self, columns: frozenset[str]) -> dict[str, Floats]:
        return {column: self.ranges(column).start for column in columns}

    def codes(self, column: str, levels: Sequence[str]) -> Ints:
        if self._matched.all() and not self.table.has(column):
            codes = recoded(self.cells.table, column, levels)[self.rows]
            if (codes >= 0).all():
                return codes
        return known_codes(self.table, column, levels)

    def costs(self, cost: Expr) -> Floats | None:
        """Each run's cost; None where that can't be told."""
        try:
            values = self.several(cost.names)
        except ModelError:
            return None
        with np.errstate(all="ignore"):
            return np.broadcast_to(cost.evaluate(values), len(self.rows))


def _only_observed(problem: Problem, observed: Flags) -> Problem:
    """A response that a run lost has a line of 0."""
    if observed.all():
        return problem
    terms = len(problem.term_names)
    labels = [f"\nhas response {place}" for place in range(problem.responses)]  # No column's name has a line break.
    errors = problem.errors
    if errors:
        each = zip(labels, errors.loadings, strict=True)
        errors = replace(
            errors, loadings=tuple(tuple(apply("*", name(own), one) for one in line) for own, line in each)
        )
    return replace(
        problem,
        matrix=problem.matrix * observed.repeat(terms, axis=1),
        terms={column: apply("*", name(labels[column // terms]), term) for column, term in problem.terms.items()},
        data={**problem.data, **dict(zip(labels, 1.0 * observed.T, strict=True))},
        errors=errors,
    )


def _strays(table: Table, experiments: Experiments, shared: Sequence[SharedColumn], rows: Ints) -> Iterator[str]:
    if (unmatched := rows < 0).any():
        yield f"No candidate row has the values, or allows the cells, of {first_of(table, unmatched)}."
    for column in shared:
        if (differing := ~unmatched & ~column.fits(slice(None), rows)).any():
            row = rows[differing.argmax()]
            low = column.low[row]
            high = column.high[row]
            cause = f"is outside [{low:.12g}, {high:.12g}], the bounds of" if low < high else "differs from that of"
            if low < high and not column.domain.is_continuous:
                cause = "is not among the values that are open to"
            place = first_of(table, differing)
            candidate = quoted(experiments.ids[row])
            yield f"{quoted(column.name)} at {place} {cause} the row {candidate}."


def _first_replicates(problem: Problem, rows: Ints, labels: Ints) -> Ints:
    """For each run, the first that is the same candidate in the same block, and differs only in its free cells."""
    identity = np.where(rows >= 0, rows, -1 - np.arange(len(rows)))
    fixed = [column for column in range(problem.matrix.shape[1]) if column not in problem.terms]
    facts = [identity, problem.unknown.low, problem.unknown.high, problem.matrix[:, fixed], *problem.data.values()]
    _, firsts, kinds = np.unique(np.column_stack([*facts, labels]), axis=0, return_index=True, return_inverse=True)
    return firsts[kinds.ravel()]


def _all_runs(count: int) -> LinearSystem:
    ones = np.ones(count)
    size = np.array([float(count)])
    return LinearSystem(
        matrix=sparse.csr_array(ones[None]),
        low=size,
        high=size,
        labels=(Label("select", "select"),),
        least=ones,
        most=ones,
        integer=ones > 0,
        experiments=count,
    )
