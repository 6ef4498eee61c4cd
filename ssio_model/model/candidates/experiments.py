"""What gets selected: rows or groups of rows, their ids, and how often each may be run."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Id
from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.fault_list import Faults
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.value_types import UNLIMITED, as_number
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, nearest, quoted

MAX_GROUP_SLOTS = 50_000_000  # the number of groups times the size of the largest
_IDS_SEARCHED = 10_000  # for the nearest to a wrong one


@dataclass(frozen=True)
class Experiments:
    table: Table
    id_column: str | None
    ids: Sequence[Any]  # (n,)
    group_column: str | None
    names: Sequence[Any]  # (experiments,)
    owners: Ints  # (n,): each row's experiment
    members: Ints  # (experiments, k)
    repeats: Floats  # (experiments,)
    named_by_group: bool  # `id` is the `group` column, so it names groups and not rows

    def find(self, id: Id) -> int:
        """The row with this id; -1 if there is none."""
        return self._by_id.find(id) if self.id_column else -1

    def position(self, id: Id) -> int:
        """The row that an id stands for. A group's name stands for its first row."""
        row = self.find(id)
        number = as_number(id)
        by_position = self.id_column is None and not self.named_by_group
        if by_position and number is not None and number.is_integer() and 0 <= number < self.table.total:
            return bisect_left(self.table.positions, number)
        if row < 0 and self.group_column and (group := self._by_group.find(id)) >= 0:
            return int(self.members[group, 0])
        if row >= 0:
            return row
        if by_position:
            raise ModelError(
                f"There is no row {quoted(id)}. Without an `id` column, a row is named by its position, from 0 to "
                f"{self.table.total - 1}."
            )
        close = nearest(id, (self.ids if self.id_column else self.names)[:_IDS_SEARCHED])
        advice = f" Did you mean {quoted(close)}?" if close else ""
        raise ModelError(f"No row of {self.table.source} has the id {quoted(id)}.{advice}")

    @cached_property
    def _by_id(self) -> "_Index":
        return _Index(self.ids)

    @cached_property
    def _by_group(self) -> "_Index":
        return _Index(self.names)


class _Index:
    def __init__(self, names: Sequence[str]) -> None:
        self._exact = dict(zip(names, range(len(names)), strict=True))

    def find(self, id: Id) -> int:
        for spelling in (str(id), text_of(id)):
            if spelling in self._exact:
                return self._exact[spelling]
        return self._loose.get(fold(id), -1)

    @cached_property
    def _loose(self) -> dict[str, int]:
        """-1 where only spaces or letter case tell two names apart."""
        loose: dict[str, int] = {}
        for name, position in self._exact.items():
            loose[fold(name)] = -1 if fold(name) in loose else position
        return loose


def read_experiments(spec: Spec, table: Table, faults: Faults) -> Experiments:
    """A key that is at fault is noted, and treated as absent."""
    id_column = group_column = None
    ids: Sequence[Any] = table.positions
    owners = np.arange(len(table))
    members = owners[:, None]
    groups = None
    if spec.group is not None:
        with faults.under("group"):
            owners, members, groups = _groups(table, spec.group)
            group_column = table.resolve(spec.group)
    named_by_group = spec.id is not None and table.has(spec.id) and table.resolve(spec.id) == group_column
    if spec.id is not None and not named_by_group:
        with faults.under("id"):
            ids = table.ids(spec.id)
            id_column = table.resolve(spec.id)
    repeats: Floats = np.full(len(members), math.inf if spec.factors else 1.0)
    with faults.under("repeats"):
        if isinstance(spec.repeats, str):
            repeats = _repeats(table, spec.repeats, owners, members)
        elif spec.repeats is not None:
            repeats[:] = spec.repeats
    return Experiments(table, id_column, ids, group_column, groups or ids, owners, members, repeats, named_by_group)


def _groups(table: Table, column: str) -> tuple[Any, Any, Sequence[str]]:
    codes, names = table.levels(column)
    if (blank := codes < 0).any():
        raise ModelError(f"The column {quoted(column)} is blank at {first_of(table, blank)}. Give every row a group.")
    sizes = np.bincount(codes)
    if len(sizes) * int(sizes.max()) > MAX_GROUP_SLOTS:
        raise ModelError(
            f"{len(sizes):,} groups times the {sizes.max():,} rows of the largest is more than the limit of "
            f"{MAX_GROUP_SLOTS:,}."
        )
    members = np.full((len(sizes), sizes.max()), -1)
    members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(codes, kind="stable")
    return codes, members, names


def _repeats(table: Table, column: str, owners: Ints, members: Ints) -> Floats:
    if not table.has(column) and nearest(column, [UNLIMITED]):
        raise ModelError(f"There is no column {quoted(column)}. Did you mean {UNLIMITED!r}?")
    counts = table.numbers(column)
    if (faulty := ~(counts >= 0) | (counts != np.floor(counts))).any():
        raise ModelError(f"The column {quoted(column)} needs a whole number, 0 or more, at {first_of(table, faulty)}.")
    repeats = counts[members[:, 0]]
    if (differing := counts != repeats[owners]).any():
        raise ModelError(
            f"A group is repeated as a whole, but {quoted(column)} differs from the group's first row at "
            f"{first_of(table, differing)}."
        )
    return repeats
