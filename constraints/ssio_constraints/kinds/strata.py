"""A cost that is summed and limited at each level of some columns. Budgets and quotas are both cases of it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Candidates, Entries, Row, limits_of
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import figure, listed, plain

Limit = float | str | Mapping[Any, Any]  # one number, a column, or a dict by level


class Limits(NamedTuple):
    equals: Limit | None
    at_most: Limit | None
    at_least: Limit | None

    @property
    def differ_by_level(self) -> bool:
        return any(isinstance(limit, str) or hasattr(limit, "items") for limit in self)

    def check(self, owner: str, *, has_levels: bool, optional: bool = False) -> None:
        """All that can be told without the table."""
        given: list[Any] = [*self]
        if has_levels and self.differ_by_level:
            given = [None if limit is None else 0 for limit in self]
        limits_of(owner, *given, optional=optional)


@dataclass(frozen=True, eq=False)
class Stratum:
    """One level of each of some columns."""

    levels: tuple[str, ...]
    positions: Ints  # of the rows that are at these levels, or may be set to them

    @property
    def name(self) -> str:
        return ", ".join(self.levels)


@dataclass(frozen=True, eq=False)
class Strata:
    """The combinations of some columns' levels that the table has. With no column, the whole table is the only one."""

    candidates: Candidates
    by: tuple[str, ...]
    each: Sequence[Stratum]

    @classmethod
    def of(cls, candidates: Candidates, by: Sequence[str]) -> "Strata":
        columns = [candidates.levels(column) for column in by]
        for column, (codes, _) in zip(by, columns, strict=True):
            if len(blanks := np.flatnonzero(codes < 0)):
                raise ModelError(
                    f"The column {column!r} is blank in {len(blanks)} of the rows, first at position {blanks[0]} "
                    "(counting from 0). Give every row a level."
                )
        groups = alike([codes for codes, _ in columns], candidates.count)
        each = [Stratum(tuple(levels[codes[rows[0]]] for codes, levels in columns), rows) for rows in groups]
        return Strata(candidates, tuple(by), each)

    def limited(self) -> Self:
        """Without those that a limit asks nothing of."""
        return self

    def rows(self, owner: str, cost: str | float, limits: Limits) -> Iterator[Row]:
        """A row for each stratum. `owner` starts any message, as in "The budget 'hours'"."""
        sides = {side: self._limits(owner, side, limit) for side, limit in limits._asdict().items()}
        for place, (stratum, (entries, text)) in enumerate(zip(self.each, self.sums(cost), strict=True)):
            own = {side: values[place] for side, values in sides.items()}
            if limits.differ_by_level:
                limits_of(f"{owner}, {self.place(stratum)},", **own, optional=True)
            yield Row(entries, **own, part=stratum.name, cost=text)

    def sums(self, cost: str | float) -> Iterator[tuple[Entries, str | None]]:
        """For each stratum, what a run of each of its rows adds, and the expression that gives it if there is one."""
        text = cost if isinstance(cost, str) else None
        costs = np.full(self.candidates.count, float(cost)) if text is None else self.candidates.numbers(text)
        return ((Entries(one.positions, costs[one.positions]), None if self.by else text) for one in self.each)

    def values(self, text: str, subject: str) -> Floats:
        """For each stratum, the number that a column or an expression has in all its rows."""
        if not self.each:
            return np.zeros(0)
        owners = np.repeat(np.arange(len(self.each)), [len(one.positions) for one in self.each])
        numbers = self._numbers(text, np.concatenate([one.positions for one in self.each]), owners)
        values = numbers[np.searchsorted(owners, np.arange(len(self.each)))]
        if len(blank := np.flatnonzero(np.isnan(numbers))):
            raise ModelError(
                f"{subject} has no value in a row {self.place(self.each[owners[blank[0]]])}. Give all the rows of a "
                "level the same number."
            )
        if len(differing := np.flatnonzero(numbers != values[owners])):
            owner = owners[differing[0]]
            raise ModelError(
                f"{subject} is both {figure(values[owner])} and {figure(numbers[differing[0]])} "
                f"{self.place(self.each[owner])}. Give all the rows of a level the same number."
            )
        return values

    def place(self, stratum: Stratum) -> str:
        pairs = zip(self.by, stratum.levels, strict=True)
        return "where " + listed(f"'{plain(column)}' is '{plain(level)}'" for column, level in pairs)

    def _numbers(self, text: str, positions: Ints, owners: Ints) -> Floats:
        """In the rows at these positions, each taken to be in the stratum that owns it."""
        return self.candidates.numbers(text)[positions]

    def _speller(self, column: str) -> Callable[[str], str]:
        """From a level as the user typed it to its name in the table."""
        return str

    def _limits(self, owner: str, side: str, limit: Limit | None) -> list[Any]:
        """One for each stratum, which is None where it has no limit on this side."""
        if isinstance(limit, str):
            limits = self.values(limit, f"The limit {limit!r}").tolist()
        elif isinstance(limit, Mapping):
            by_level = self._respelt(limit, [self._speller(column) for column in self.by])
            limits = [_looked_up(by_level, one.levels) for one in self.each]
            if missing := [f"'{one.name}'" for one, own in zip(self.each, limits, strict=True) if own is None]:
                how = {"at_most": " For no limit, write .inf.", "at_least": " For no limit, write -.inf."}
                raise ModelError(
                    f"{owner} has no `{side}` for {listed(missing)}. Give one for each level of "
                    f"{listed(map(repr, self.by))}.{how.get(side, '')}"
                )
        else:
            return [limit] * len(self.each)
        endless = {"at_most": math.inf, "at_least": -math.inf}.get(side)
        return [None if own == endless else own for own in limits]

    def _respelt(self, limit: Any, spellers: Sequence[Callable[[str], str]]) -> Any:
        if not isinstance(limit, Mapping):
            return limit
        if not spellers:
            raise ModelError(f"The limits are nested more deeply than `by` has columns: {listed(map(repr, self.by))}.")
        respelt = {}
        for typed, inner in limit.items():
            if (level := spellers[0](str(typed))) in respelt:
                raise ModelError(f"The level '{plain(level)}' is given two limits.")
            respelt[level] = self._respelt(inner, spellers[1:])
        return respelt


def _looked_up(limit: Any, levels: Sequence[str]) -> Any:
    """A number for a level of one column holds at every level of the later ones."""
    for level in levels:
        if isinstance(limit, Mapping):
            limit = limit.get(level)
    return limit


def alike(codes: Sequence[Ints], count: int) -> list[Ints]:
    """The positions of the rows that share all these codes, for each combination in order."""
    if not codes:
        return [np.arange(count)]
    order = np.lexsort(codes[::-1])
    changes = np.any([np.diff(own[order]) for own in codes], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if count else []


def columns_of(by: str | Sequence[str] | None) -> tuple[str, ...]:
    return () if by is None else (by,) if isinstance(by, str) else tuple(by)
