"""The table as constraints see it, where the design may set the very cells that a limit goes by."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Entries, Id
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.strata import Strata, Stratum, alike
from ssio_constraints.wording import figure, listed
from ssio_model.expressions.arithmetic import product
from ssio_model.expressions.conditions import conjuncts, truth
from ssio_model.expressions.tree import Expr, number
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.cell_boxes import describe, require_defined
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.known_levels import level_code, spelt_as_in
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import suggestion
from ssio_model.model.restrictions.where import Where
from ssio_model.model.schema.value_types import as_number
from ssio_model.tables.text import fold, quoted

# The search works out each sum that follows the free cells for every run that it tries, whereas any other is sparse.
MOST_FREE_SUMS = 2_000


class CandidatesView:
    def __init__(self, experiments: Experiments, where: Where) -> None:
        self.cells = where.cells
        self.where = where
        self.count = len(self.cells.table)
        self.columns: dict[str, None] = {}  # all that the constraints read
        self.names: set[str] = set()  # those that their expressions read
        self._experiments = experiments
        self._built: dict[str, Expr] = {}

    def expression(self, text: str) -> Expr:
        return self._built.get(text) or self.cells.expression(text)

    def text_for(self, expression: Expr, words: str) -> str:
        """A text that stands for an expression which the user didn't write."""
        while self._built.setdefault(words, expression) != expression:
            words += " "
        return words

    def numbers(self, expression: str) -> Floats:
        cells = self.cells
        cost = self.expression(expression)
        self.names |= cost.names
        self.columns.update(dict.fromkeys(map(cells.column_of, sorted(cost.names))))
        cells.require_no_unknown(cost.names)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(cost.evaluate(cells.starts(cost.names, in_cost=True)), self.count)
        if expression not in self._built:
            require_defined(cells, cost, f"The cost {quoted(expression)}")
        undefined = ~np.isfinite(values)
        if (faulty := undefined & self.where.allowed).any():
            raise ModelError(
                f"The cost {quoted(expression)} has no finite value at {first_of(cells.table, faulty)}, where "
                f"{describe(cells.box(cost.names), int(faulty.argmax()))}."
            )
        return np.where(undefined, 0.0, values) if undefined.any() else values

    def levels(self, column: str) -> tuple[Ints, Sequence[str]]:
        self.columns[self.cells.table.resolve(column)] = None
        return self.cells.table.levels(column)

    def position(self, id: Id) -> int:
        return self._experiments.position(id)

    def strata(self, by: Sequence[str], *, fixed_for: str = "") -> "TableStrata":
        cells = self.cells
        columns = tuple(map(cells.table.resolve, by))
        if fixed_for:
            _require_known(cells, columns, fixed_for)
        cells.require_no_unknown(columns)
        for column in columns:
            self._require_levels(column)
        has_choices = any(column in cells.blanks for column in columns)
        each = self._possible_strata(columns) if has_choices else Strata.of(self, columns).each
        return TableStrata(self, columns, each, fixed_for or "A limit")

    def _require_levels(self, column: str) -> None:
        cells = self.cells
        cells.require_accepted(column)
        if column in cells.levels.choices or not (blank := self.levels(column)[0] < 0).any():
            return
        if column in cells.blanks:
            raise ModelError(
                f"The design may set {quoted(column)} to too many values for each to be a level. Give it a list of "
                "values, or a `step` that leaves few."
            )
        raise ModelError(
            f"The column {quoted(column)} is blank at {first_of(cells.table, blank)}. Give every row a level."
        )

    def _possible_strata(self, by: Sequence[str]) -> list[Stratum]:
        """A row with a free cell belongs to a stratum for each of its choices."""
        known = self.cells.levels
        columns = [self.levels(column) for column in by]
        orders = [known.occurring(column) for column in by]
        choices = [
            [spelt_as_in(order, level) for level in known.choices.get(column, ())]
            for column, order in zip(by, orders, strict=True)
        ]
        members: dict[tuple[str, ...], list[Ints]] = defaultdict(list)
        for rows in alike([codes for codes, _ in columns], self.count):
            options = [
                own if codes[rows[0]] < 0 else [levels[codes[rows[0]]]]
                for (codes, levels), own in zip(columns, choices, strict=True)
            ]
            require_few_sums(max(len(members), math.prod(map(len, options))), by)
            for levels in itertools.product(*options):
                members[levels].append(rows)
        ranks = [{level: rank for rank, level in enumerate(order)} for order in orders]
        in_order = sorted(members, key=lambda levels: [*map(dict.__getitem__, ranks, levels)])
        return [Stratum(levels, np.sort(np.concatenate(members[levels]))) for levels in in_order]


@dataclass(frozen=True, eq=False)
class TableStrata(Strata):
    candidates: CandidatesView
    reader: str  # what reads the strata's values, for messages

    @property
    def are_known(self) -> bool:
        """Whether each row's stratum is known beforehand."""
        return self.candidates.cells.blanks.keys().isdisjoint(self.by)

    def limited(self) -> Self:
        """Without those that `where` rules out by name, or that a factor has only in an included point.

        One that is lost to a condition on other columns stays, since that may be an oversight.
        """
        if not self.by:
            return self
        cells = self.candidates.cells
        between = [_between_levels(cells, column) for column in self.by]
        kept = np.array([not any(map(set.__contains__, between, one.levels)) for one in self.each])
        firsts = np.array([one.positions[0] for one in self.each])
        for _, condition in self.candidates.where.conditions:
            for part in conjuncts(condition):
                if part.names and set(map(cells.column_of, part.names)) <= set(self.by):
                    kept &= truth(part, self._cells_at(part.names, firsts, np.arange(len(firsts)))) > 0
        return replace(self, each=list(itertools.compress(self.each, kept)))

    def sums(self, cost: str | float) -> Iterator[tuple[Entries, str | None]]:
        view = self.candidates
        each_run = view.expression(cost) if isinstance(cost, str) else number(cost)
        if not self.by or (self.are_known and each_run.names.isdisjoint(view.cells.blanks)):
            return super().sums(cost)
        if isinstance(cost, str):
            view.numbers(cost)  # Any fault is then told of the cost as it was written.
        require_few_sums(len(self.each), self.by)
        return (self.sum_within(one, each_run, cost if isinstance(cost, str) else figure(cost)) for one in self.each)

    def sum_within(self, stratum: Stratum, cost: Expr, words: str) -> tuple[Entries, str]:
        """One item of `sums`, as a cost that is 0 outside the stratum, and so can follow the free cells."""
        view = self.candidates
        tests = [view.cells.is_among(column, [level]) for column, level in zip(self.by, stratum.levels, strict=True)]
        text = view.text_for(product([cost, *tests]), f"{words} {self.place(stratum)}" if self.by else words)
        return Entries(stratum.positions, view.numbers(text)[stratum.positions]), text

    def _numbers(self, text: str, positions: Ints, owners: Ints) -> Floats:
        cells = self.candidates.cells
        expression = cells.expression(text)
        _require_known(cells, sorted(expression.names.difference(self.by)), self.reader)
        with np.errstate(all="ignore"):
            return np.asarray(
                expression.evaluate(self._cells_at(expression.names, positions, owners)) + np.zeros(len(owners))
            )

    def _cells_at(self, names: Iterable[str], positions: Ints, owners: Ints) -> dict[str, Floats]:
        """What these names stand for in some rows, with each free cell at the level of the row's stratum."""
        cells = self.candidates.cells
        values = {}
        for label in names:
            if label in cells.blanks:
                levels = (one.levels[self.by.index(label)] for one in self.each)
                codes = cells.blanks[label].levels
                values[label] = np.array([level_code(one, codes) if codes else one for one in levels], float)[owners]
            else:
                values[label] = cells.numbers_in(cells.table, label)[positions]
        return values

    def _speller(self, column: str) -> Callable[[str], str]:
        known = self.candidates.cells.levels
        levels = dict.fromkeys([*known.occurring(column), *known.listed(column)])
        loosely = {_loose(level): level for level in reversed(levels)}

        def spelt(typed: str) -> str:
            if (level := typed if typed in levels else loosely.get(_loose(typed))) is None:
                advice = suggestion(typed, list(levels), "levels")
                cause = f"There is a limit for {quoted(typed)}, but {quoted(column)} has no such level."
                raise ModelError(f"{cause} {advice}")
            return level

        return spelt


def require_few_sums(count: int, columns: Sequence[str]) -> None:
    if count > MOST_FREE_SUMS:
        raise ModelError(
            f"By {listed(map(quoted, columns))} it makes at least {count:,} limits that depend on cells which the "
            f"design sets, and the most is {MOST_FREE_SUMS:,}. Use fewer levels, or list a candidate row for each."
        )


def _loose(level: str) -> str | float:
    """The same for 0.5 and 0.50, and for spellings that differ in spaces or letter case."""
    return fold(level) if (value := as_number(level)) is None else value


def _require_known(cells: Cells, columns: Iterable[str], reader: str) -> None:
    for column in columns:
        if column in cells.blanks:
            raise ModelError(
                f"{reader} can't read {quoted(column)}, which has cells that are left to the design or unknown. "
                "List a candidate row for each of its values instead."
            )


def _between_levels(cells: Cells, column: str) -> set[str]:
    """The values that a factor has only in included points, such as the centre of two levels."""
    known = cells.levels
    if column not in known.factors:
        return set()
    codes, values = cells.table.levels(column)
    added = np.setdiff1d(codes[cells.own_rows :], codes[: cells.own_rows])
    levels = known.choices.get(column) or known.listed(column)
    return {values[code] for code in added if level_code(values[code], levels) < 0}
