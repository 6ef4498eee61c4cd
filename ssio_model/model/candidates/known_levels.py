"""The levels of a category, across the candidates and the completed runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Ints
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.schema.value_types import as_number
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import AS_TYPED, fold, nearest, quoted

BLANK = -1  # the code of a blank cell
OTHER_LEVEL = -2  # the code of a level that is not among those asked for
_SLIP = 0.75  # the likeness of two spellings, from 0 to 1; one wrong letter in four reaches it


@dataclass(frozen=True)
class KnownLevels:
    """Each method takes a column as the candidates spell it."""

    candidates: Table
    factors: Mapping[str, Any]
    completed: Table | None
    as_written: bool  # the model says that what may be a blank or a slip is a level
    choices: dict[str, Sequence[str]] = field(default_factory=dict)  # those that a column's blank cells may take

    def listed(self, column: str) -> list[str]:
        """Those that `factors` or a pandas Categorical lists, in that order. No candidate need have them."""
        if isinstance(levels := self.factors.get(column), tuple):
            return [text_of(level) for level in levels]
        dtype = self._dtype(column)
        return [text_of(level).strip() for level in dtype.categories] if isinstance(dtype, pd.CategoricalDtype) else []

    def already_run(self, column: str) -> Sequence[str]:
        if self.completed is None or not self.completed.has(column):
            return ()
        return self.completed.levels(column)[1]

    def occurring(self, column: str) -> tuple[str, ...]:
        """Those of the candidates, blank or not, and of the completed runs, in the order that one table would give."""
        own = self.candidates.levels(column)[1]
        listed = self.listed(column)
        choices = self.choices.get(column, ())
        others = [*choices, *self.already_run(column)]
        added = [spelt_as_in([*listed, *choices], level) for level in others if level_code(level, own) < 0]
        if not added:
            return tuple(own)
        levels = list(dict.fromkeys([*own, *added]))
        if isinstance(self._dtype(column), pd.CategoricalDtype):
            return tuple(sorted(levels, key=lambda level: listed.index(level) if level in listed else len(listed)))
        if all(as_number(level) is not None for level in levels):
            return tuple(sorted(levels, key=lambda level: as_number(level) or 0))
        return tuple(sorted(levels, key=fold))

    def warnings(self, column: str) -> Iterator[str]:
        for level, place in self._only_run(column).items():
            yield f"{place}: no candidate has the level {quoted(level)} of {quoted(column)}, so it is a new one."

    def doubtful_runs(self, column: str) -> Iterator[str]:
        """A level that only the completed runs name may be a new stage, but also a blank or a slip of the pen."""
        for level, place in self._only_run(column).items():
            assert self.completed is not None
            own = self.completed.resolve(column)
            # Levels that differ in a number, as stage 1 and stage 2 do, are no slips.
            others = [other for other in self._known(column) if _digits(other) == _digits(level)]
            if doubt := self.completed.doubts.get((own, level)):
                yield doubt
            elif (close := nearest(level, others, _SLIP)) and not self.completed.is_as_typed(own):
                yield (
                    f"{place}: no candidate has the level {quoted(level)} of {quoted(column)}. If it stands for "
                    f"{quoted(close)}, spell it so. If it is a level of its own, {AS_TYPED}."
                )

    def _known(self, column: str) -> list[str]:
        return [*self.candidates.levels(column)[1], *self.listed(column), *self.choices.get(column, ())]

    def _only_run(self, column: str) -> dict[str, str]:
        """The levels that only the completed runs have, each with its first place there."""
        if self.completed is None:
            return {}
        known = self._known(column)
        return {
            level: first_of(self.completed, self.completed.levels(column)[0] == code)
            for code, level in enumerate(self.already_run(column))
            if level_code(level, known) < 0
        }

    def _dtype(self, column: str) -> Any:
        frame = self.candidates.frame
        label = self.candidates.label(column)
        return (frame[label] if label in frame else frame.index.get_level_values(label)).dtype


def _digits(level: str) -> list[str]:
    return list(filter(str.isdigit, level))


def level_code(level: str, levels: Sequence[str]) -> int:
    """-1 if it is none of them. Spaces and letter case count only where they tell two levels apart."""
    if level in levels:
        return levels.index(level)
    return next((code for code, known in enumerate(levels) if fold(known) == fold(level)), -1)


def shared_levels(first: Sequence[str], second: Sequence[str]) -> list[tuple[str, str]]:
    """The levels that two categories have in common, as each spells them."""
    pairs = ((level, spelt_as_in(second, level)) for level in first if level_code(level, second) >= 0)
    return [(level, other) for level, other in pairs if spelt_as_in(first, other) == level]


def recoded(table: Table, column: str, levels: Sequence[str]) -> Ints:
    """Each row's position among these levels, or else BLANK or OTHER_LEVEL."""
    codes, own = table.levels(column)
    if tuple(own) == tuple(levels):
        return codes
    positions = [level_code(level, levels) for level in own]
    return np.array([*(OTHER_LEVEL if position < 0 else position for position in positions), BLANK])[codes]


def spelt_as_in(levels: Sequence[str], level: str) -> str:
    code = level_code(level, levels)
    return level if code < 0 else levels[code]
