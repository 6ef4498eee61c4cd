"""From the size, budgets, quotas and rules to the linear system."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.assemble import assemble
from ssio_constraints.base import Candidates, Constraint, Id, Row
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import Exclude, Include
from ssio_constraints.kinds.setups import LevelCosts, Setup
from ssio_constraints.system import LinearSystem
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.cell_boxes import describe, require_defined
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.included_points import Point
from ssio_model.model.candidates.known_levels import level_code
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.restrictions.where import Where
from ssio_model.model.schema.sections import IncludedRun
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted


@dataclass(frozen=True)
class LinearConstraints:
    system: LinearSystem
    cost_texts: dict[int, str]  # by row of the system
    costs: dict[int, Expr]
    columns: tuple[str, ...]  # all that the constraints read


class _CandidatesView:
    """The table as constraints see it."""

    def __init__(self, cells: Cells, experiments: Experiments, allowed: Flags) -> None:
        self._cells = cells
        self._experiments = experiments
        self._allowed = allowed
        self.count = len(cells.table)
        self.columns: dict[str, None] = {}

    def numbers(self, expression: str) -> Floats:
        cost = self._cells.expression(expression)
        self.columns.update(dict.fromkeys(map(self._cells.column_of, sorted(cost.names))))
        self._cells.require_no_unknown(cost.names)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(cost.evaluate(self._cells.starts(cost.names, in_cost=True)), self.count)
        require_defined(self._cells, cost, f"The cost {quoted(expression)}")
        undefined = ~np.isfinite(values)
        if (faulty := undefined & self._allowed).any():
            raise ModelError(
                f"The cost {quoted(expression)} has no finite value at {first_of(self._cells.table, faulty)}, where "
                f"{describe(self._cells.box(cost.names), int(faulty.argmax()))}."
            )
        return np.where(undefined, 0.0, values) if undefined.any() else values

    def levels(self, column: str) -> tuple[Ints, Sequence[str]]:
        self.columns[self._cells.table.resolve(column)] = None
        return self._cells.table.levels(column)

    def position(self, id: Id) -> int:
        return self._experiments.position(id)


@dataclass(frozen=True, kw_only=True)
class _TableQuota(Quota):
    """Names a blank by its line, and asks nothing of a level that `where` removes or that its factor lacks."""

    table: Table
    where: Where

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        cells = self.where.cells
        column = self.table.resolve(self.by)
        removed = self.where.removed_levels(self.by) | _between_levels(cells, column)
        if column in cells.levels.choices:  # the design sets the level, so each level's count is a cost
            kept = (level for level in cells.levels.occurring(column) if level not in removed)
            return (self._as_cost(cells.level_cost(column, level), level, candidates) for level in kept)
        _require_levels(self.table, self.by)
        return (row for row in super().rows(candidates) if row.part not in removed)

    def _as_cost(self, cost: str, level: str, candidates: Candidates) -> Row:
        counts = candidates.numbers(cost)
        return Row(counts, equals=self.equals, at_most=self.at_most, at_least=self.at_least, part=level, cost=cost)


@dataclass(frozen=True, kw_only=True)
class _TableBudget(Budget):
    """Refuses a set-up that depends on a blank, since which rows share a set-up must be known beforehand."""

    cells: Cells

    def _level_costs(self, setup: Setup, candidates: Candidates) -> LevelCosts:
        cells = self.cells
        by = cells.table.resolve(setup.by)
        read = cells.expression(setup.cost).names if isinstance(setup.cost, str) else ()
        for column in (by, *sorted(read)):
            if column in cells.blanks and cells.blanks[column].blank.any():
                raise ModelError(
                    f"`setup` can't read {quoted(column)}, which has cells that are left to the design or unknown. "
                    "List a candidate row for each of its values instead."
                )
        _require_levels(cells.table, by)
        return replace(setup, by=by).level_costs(candidates)


def _between_levels(cells: Cells, column: str) -> set[str]:
    """The values that a factor has only in included points, such as the centre of two levels."""
    known = cells.levels
    if column not in known.factors:
        return set()
    codes, values = cells.table.levels(column)
    added = np.setdiff1d(codes[cells.own_rows :], codes[: cells.own_rows])
    levels = known.choices.get(column) or known.listed(column)
    return {values[code] for code in added if level_code(values[code], levels) < 0}


def _require_levels(table: Table, column: str) -> None:
    if (blank := table.levels(column)[0] < 0).any():
        raise ModelError(f"The column {quoted(column)} is blank at {first_of(table, blank)}. Give every row a level.")


@dataclass(frozen=True)
class _Included(Constraint):
    """`include`, with the number of times and the points that only a model file can give."""

    runs: Sequence[IncludedRun]
    points: Mapping[int, Point]

    kind = "include"
    name = "include"

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        asked: dict[int, Point] = {}
        for place, run in enumerate(self.runs):
            point = self.points.get(place) or Point(candidates.position(run.run), run.times, str(run.run))
            if point.row not in asked or point.times >= asked[point.row].times:
                asked[point.row] = point
        return (Row({point.row: 1}, at_least=point.times, part=point.name) for point in asked.values())

    @property
    def ids(self) -> list[Id]:
        return [run.run for run in self.runs if run.point is None]


def read_constraints(
    spec: Spec,
    own: Sequence[Constraint],
    cells: Cells,
    experiments: Experiments,
    where: Where,
    faults: Faults,
    points: Mapping[int, Point],
) -> LinearConstraints | None:
    """None if a constraint is at fault."""
    constraints = [
        *_declared(spec, cells, where, points),
        *((f"{each.kind} {quoted(each.name)}", each) for each in own),
    ]
    candidates = _CandidatesView(cells, experiments, where.allowed)
    repeats = experiments.repeats.copy()
    for row in range(cells.own_rows, len(cells.table)):  # these are no candidates, so they are run only as asked
        asked = [point.times for point in points.values() if point.row == row]
        repeats[experiments.owners[row]] = max(asked, default=0)
    repeats[experiments.owners[~where.allowed]] = 0
    size = spec.select.limits if spec.select else (0, math.inf)
    try:
        system, texts = assemble([each for _, each in constraints], candidates, size, repeats, experiments.members)
    except ModelError as first:
        _note_every_fault(constraints, candidates, faults)
        faults.add(str(first))
        return None
    _require_enough_repeats(system)
    return LinearConstraints(
        system, texts, {row: cells.expression(text) for row, text in texts.items()}, (*candidates.columns,)
    )


def _require_enough_repeats(system: LinearSystem) -> None:
    for row, label in enumerate(system.labels):
        if label.kind == "include" and system.low[row] > 1:
            most = system.most[system.matrix.indices[system.matrix.indptr[row]]]
            if 0 < most < system.low[row]:
                raise InfeasibleError(
                    f"`include` asks for {system.low[row]:.0f} runs of {quoted(label.part)}, but `repeats` allows "
                    f"{most:.0f}.",
                    ["include", "repeats"],
                )


def repeated_id_warnings(spec: Spec, experiments: Experiments) -> Iterator[str]:
    """Listing a row twice looks like a way to say "twice", but these lists are sets."""
    for id in _repeated(_Included(spec.include, {}).ids, experiments):
        yield (
            f"`include` lists the row {quoted(id)} more than once, and the entries don't add up. To ask for more "
            "runs of it, allow `repeats` and write {run: its id, times: 2}."
        )
    for number, rule in enumerate(spec.rules, start=1):
        for id in _repeated(rule.at_most_one_of or (), experiments):
            yield (
                f"rules, item {number}: `at_most_one_of` lists the row {quoted(id)} more than once, and it counts "
                "once. To limit the runs of one row, use `repeats`."
            )


def _repeated(ids: Sequence[Id], experiments: Experiments) -> list[Id]:
    """One id for each row that is named more than once, in whatever spellings."""
    spellings = defaultdict(list)
    for id in ids:
        spellings[experiments.position(id)].append(id)
    return [same_row[0] for same_row in spellings.values() if len(same_row) > 1]


def _declared(spec: Spec, cells: Cells, where: Where, points: Mapping[int, Point]) -> Iterator[tuple[str, Constraint]]:
    for name, budget in spec.budgets.items():
        keys = dict(budget)
        keys["setup"] = [dict(setup) for setup in budget.setup]
        yield f"budgets.{plain(name)}", _TableBudget(name, cells=cells, **keys)
    for name, quota in spec.quotas.items():
        yield f"quotas.{plain(name)}", _TableQuota(name, table=cells.table, where=where, **dict(quota))
    if spec.include:
        yield "include", _Included(spec.include, points)
    if spec.exclude:
        yield "exclude", Exclude(spec.exclude)
    for number, rule in enumerate(spec.rules, start=1):
        yield f"rules, item {number}", rule.constraint()


def _note_every_fault(
    constraints: Sequence[tuple[str, Constraint]], candidates: _CandidatesView, faults: Faults
) -> None:
    for key, constraint in constraints:
        if isinstance(constraint, _Included | Include | Exclude):
            for id in constraint.ids[: Faults.SHOWN]:
                with faults.under(key):
                    candidates.position(id)
        with faults.under(key):
            list(constraint.rows(candidates))
