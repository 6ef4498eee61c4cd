"""The blocks of runs that were made anywhere: completed ones, or a design to evaluate."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.known_levels import spelt_as_in
from ssio_model.model.fault_list import counted
from ssio_model.model.given_runs.given_tables import require_filled
from ssio_model.model.schema.blocks import BlockKeys
from ssio_model.numerics.indexing import first_change, joint_codes
from ssio_model.problem.block_ranges import in_words
from ssio_model.problem.errors import Errors
from ssio_model.problem.slots import ORDER, BlockLevel, Slots, alike_blocks
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted


@dataclass(frozen=True)
class BlockReader:
    """Completed runs lie in blocks of their own, unless `by` names a block that new runs may be in too."""

    errors: Errors
    slots: Slots | None
    keys: Mapping[str, BlockKeys]
    candidates: Table
    completed: Table | None

    @property
    def columns(self) -> list[str]:
        """Those of the candidates that the blocks read."""
        typed = (column for keys in self.keys.values() for column in (keys.by, keys.reset, *keys.hold) if column)
        return [self.candidates.resolve(column) for column in typed]

    @cached_property
    def completed_labels(self) -> Ints:
        """(completed runs, levels). With `by`, numbered as the candidates' blocks are."""
        if self.completed is None:
            return np.zeros((0, len(self.keys)), dtype=np.int64)
        return self.labels(self.completed, np.full(len(self.completed), -1))

    def labels(self, table: Table, rows: Ints) -> Ints:
        """(runs, levels), for runs that are these candidate rows, or -1."""
        labels = np.zeros((len(rows), len(self.keys)), dtype=np.int64)
        outer = []
        for depth, (name, keys) in enumerate(self.keys.items()):
            if keys.by:
                labels[:, depth] = self._members(name, table, rows)
            elif keys.reset:
                labels[:, depth] = self.changes(keys.reset, table, rows, name)
            else:  # An inner block may be numbered afresh within each outer one.
                outer.append(_block_codes(table, name))
                assert self.slots is not None
                labels[:, depth] = joint_codes([outer[one] for one in self.slots.around(len(outer) - 1)])
        return labels

    def changes(self, column: str, table: Table, rows: Ints, level: str | None = None) -> Ints:
        """How often a column has changed by each run. A `level`'s own column shows the changes that lost runs hide."""
        codes = [
            self._levels(column, table, rows)[0],
            *([table.levels(level)[0]] if level and table.has(level) else []),
        ]
        ranks = np.argsort(table.numbers(ORDER), kind="stable") if table.has(ORDER) else np.arange(len(rows))
        in_turn = joint_codes([own + 1 for own in codes])[ranks]
        return np.asarray(np.cumsum(np.diff(in_turn, prepend=in_turn[:1]) != 0)[ranks.argsort()])

    def followed_by_completed(self, labels: Ints) -> Ints:
        """The labels of both, numbered from 0 without a gap."""
        apart = np.array([0 if keys.by else labels.max() + 1 for keys in self.keys.values()], int)
        both = np.vstack([labels, self.completed_labels + apart])
        return np.array([joint_codes([own]) for own in both.T], dtype=np.int64).reshape(-1, len(both)).T

    def broken(self, table: Table, rows: Ints, labels: Ints, experiments: Experiments) -> Iterator[str]:
        """A sentence for each rule of the blocks that these runs break. With groups, their sizes count those."""
        noun = "run" if experiments.group_column is None else "group"
        owners = np.where(rows < 0, -1, experiments.owners[rows])
        group_sizes = np.where(rows < 0, 1, (experiments.members[owners] >= 0).sum(axis=1))
        is_first = (rows < 0) | (experiments.members[owners, 0] == rows)  # of its group
        for level, own in zip(self.slots.levels if self.slots else (), labels.T[self.errors.filled], strict=True):
            name = quoted(level.name)
            sizes = np.bincount(own, 1 / group_sizes).round().astype(int)
            of_row, of_group = (joint_codes([own, codes + 1]) for codes in (rows, owners))
            if (is_split := np.bincount(of_row)[of_row] * group_sizes != np.bincount(of_group)[of_group]).any():
                run = int(is_split.argmax())
                yield f"{_block_at(table, level, run)} has only part of the group of {table.place(run)}."
            if self.slots and self.slots.order and np.count_nonzero(np.diff(own)) >= len(sizes):
                yield f"The runs of a block of {name} must be made one after another."
            if not level.count[0] <= len(sizes) <= level.count[1]:
                yield f"{name} has {counted(len(sizes), 'block')}, but must have {in_words(level.count)}."
            if level.sizes and Counter(sizes.tolist()) != Counter(level.sizes):
                has = f"{listed(sizes.tolist())} {noun}s"
                yield f"The blocks of {name} have {has}, but must have {listed(level.sizes)}."
            elif (wrong := (sizes < level.size[0]) | (sizes > level.size[1])).any():
                run = int(wrong[own].argmax())
                has = counted(int(sizes[own[run]]), noun)
                yield f"{_block_at(table, level, run)} has {has}, but must have {in_words(level.size)}."
            elif level.crosses and not self._crosses_evenly(level, labels[is_first]):
                others = listed(map(quoted, self.keys[level.name].crosses))
                yield f"The blocks of {name} must meet those of {others} equally often."
        for (name, keys), own in zip(self.keys.items(), labels.T, strict=True):
            for column in keys.hold:
                if (change := first_change(self._levels(column, table, rows)[0], own)) is not None:
                    codes, names = self._levels(keys.by or name, table, rows)
                    block = f"The block {quoted(names[codes[change]])} of {quoted(name)}"
                    yield f"{block} must hold {quoted(column)}, but that changes at {table.place(change)}."

    def _crosses_evenly(self, level: BlockLevel, labels: Ints) -> bool:
        assert self.slots is not None
        depth = [one.name for one in self.slots.levels].index(level.name)
        return self.slots.crosses_evenly(depth, labels[:, self.errors.filled])

    def beyond_schedules(self, settings: Floats, labels: Ints) -> Iterator[str]:
        for (name, keys), own in zip(self.keys.items(), labels.T, strict=True):
            if keys.schedules and (found := len(alike_blocks(settings, own)[0])) > keys.schedules:
                yield f"The blocks of {quoted(name)} follow {found:,} schedules, and the limit is {keys.schedules:,}."

    def _levels(self, column: str, table: Table, rows: Ints) -> tuple[Ints, list[str]]:
        """A column that the runs lack is taken from their candidate rows."""
        is_own = table.has(column) or bool((rows < 0).any())
        codes, names = (table if is_own else self.candidates).levels(column)
        codes = codes if is_own else codes[rows]
        require_filled(table, column, codes < 0)
        return codes, list(names)

    def _members(self, name: str, table: Table, rows: Ints) -> Ints:
        """A block that no candidate is in comes after theirs."""
        by = str(self.keys[name].by)
        known = list(self.candidates.levels(by)[1])
        if self.completed is not None and table is not self.completed:
            known = _extended(known, list(self.completed.levels(by)[1]))
        codes, names = self._levels(by, table, rows)
        known = _extended(known, names)
        return np.asarray(pd.Index(known).get_indexer([spelt_as_in(known, one) for one in names]), dtype=np.int64)[
            codes
        ]


def _extended(known: list[str], names: list[str]) -> list[str]:
    return list(dict.fromkeys([*known, *(spelt_as_in(known, name) for name in names)]))


def _block_codes(table: Table, name: str) -> Ints:
    if not table.has(name):
        raise ModelError(
            f"There is no column {quoted(name)} in {table.source}. The model has blocks of that name, so add a column "
            "that says which of them each run is in."
        )
    codes = table.levels(name)[0]
    require_filled(table, name, codes < 0)
    return codes


def _block_at(table: Table, level: BlockLevel, run: int) -> str:
    codes, names = table.levels(level.name)
    return f"The block {quoted(names[codes[run]])} of {quoted(level.name)}"
