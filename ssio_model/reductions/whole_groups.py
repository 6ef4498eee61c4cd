"""Each group of rows as one row with a response for each member, so that blocks can hold whole groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import Expr, apply, name, total
from ssio_model.problem import Blanks, Limit, Problem
from ssio_model.problem.slots import BlockLevel

_PRESENT = "\nis present"  # no column's name has a line break


@dataclass(frozen=True)
class WholeGroups:
    """A short group repeats its first row, with no information and no cost."""

    original: Problem

    @cached_property
    def problem(self) -> Problem:
        original = self.original
        assert original.slots is not None and original.errors is not None
        count, size = original.members.shape
        width = original.matrix.shape[1]
        data = {**original.data, _PRESENT: np.ones(len(original.matrix))}
        data = {_own(label, j): column[self._rows[:, j]] for label, column in data.items() for j in range(size)}
        data |= {_own(_PRESENT, j): 1.0 * self._is_present[:, j] for j in range(size)}
        terms = {j * width + at: self._of(term, j) for j in range(size) for at, term in original.terms.items()}
        loadings = tuple(
            tuple(self._of(one, j) for one in line) for j in range(size) for line in original.errors.loadings
        )
        return replace(
            original,
            matrix=(original.matrix[self._rows] * self._is_present[..., None]).reshape(count, -1),
            members=np.arange(count)[:, None],
            free=self._blanks(original.free),
            unknown=self._blanks(original.unknown),
            terms=terms,
            cell_costs={
                row: total([self._of(one, j) for j in range(size)]) for row, one in original.cell_costs.items()
            },
            where=self._in_each(original.where),
            data=data,
            levels=None,
            slots=replace(original.slots, levels=tuple(map(self._level, original.slots.levels))),
            errors=replace(original.errors, loadings=loadings),
            unreduced=original.unreduced and replace(original.unreduced, as_runs=self.split),
        )

    def split(self, groups: Ints, cells: Floats, labels: Ints) -> tuple[Ints, Floats, Ints]:
        """The rows, the cells and the labels of each run."""
        is_present = self._is_present[groups]
        of_rows = cells.reshape(*is_present.shape, len(self.original.free.names))
        return self._rows[groups][is_present], of_rows[is_present], labels.repeat(is_present.sum(axis=1), axis=0)

    def joined(self, rows: Ints, cells: Floats, labels: Ints) -> tuple[Ints, Floats, Ints]:
        """The inverse of `split`."""
        group_of = np.full(len(self.original.matrix), -1)
        group_of[self._rows[:, 0]] = np.arange(len(self._rows))
        firsts = np.flatnonzero(group_of[rows] >= 0)
        groups = group_of[rows[firsts]]
        of_groups = cells[firsts, None].repeat(self._rows.shape[1], axis=1)
        of_groups[self._is_present[groups]] = cells
        return groups, of_groups.reshape(len(groups), -1), labels[firsts]

    @cached_property
    def _is_present(self) -> Flags:
        return self.original.members >= 0

    @cached_property
    def _rows(self) -> Ints:
        return np.where(self._is_present, self.original.members, self.original.members[:, :1])

    def _renaming(self, member: int) -> Mapping[str, Expr]:
        original = self.original
        return {
            label: name(_own(label, member))
            for label in (*original.free.names, *original.unknown.names, *original.data)
        }

    def _of(self, expression: Expr, member: int) -> Expr:
        own = expression.substitute(self._renaming(member))
        return own if self._is_present[:, member].all() else apply("*", name(_own(_PRESENT, member)), own)

    def _in_each(self, limits: Sequence[Limit]) -> tuple[Limit, ...]:
        renamings = map(self._renaming, range(self._rows.shape[1]))
        return tuple(replace(one, expression=one.expression.substitute(own)) for own in renamings for one in limits)

    def _blanks(self, blanks: Blanks) -> Blanks:
        count, size = self._rows.shape
        names = tuple(_own(label, j) for j in range(size) for label in blanks.names)
        domains = {_own(label, j): domain for j in range(size) for label, domain in blanks.domains.items()}
        low, high, start = (part[self._rows].reshape(count, -1) for part in (blanks.low, blanks.high, blanks.start))
        return Blanks(names, low, high, start, domains)

    def _level(self, level: BlockLevel) -> BlockLevel:
        codes = None if level.held_codes is None else level.held_codes[self._rows]
        if level.held_cells or (codes is not None and np.ptp(codes, axis=1).any()):
            raise ModelError(
                f"blocks.{level.name}: A block takes whole groups, so what it holds must be filled in, and be the "
                "same in every row of a `group`."
            )
        return replace(level, held_codes=None if codes is None else codes[:, 0])


def _own(label: str, member: int) -> str:
    return f"{label} in row {member + 1} of its group"
