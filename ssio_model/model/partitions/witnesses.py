"""The few rows that show every level, range and blank that the model reads.

They are compiled beside each chunk, so that the ordinary code gives every chunk the same terms and quotas.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssio_constraints.arrays import Ints
from ssio_model.tables.columns.cell_text import flags, holds_numbers, texts_of
from ssio_model.tables.partitions.base import stacked

MOST_LEVELS = 10_000  # of one column: each adds a row to every chunk


@dataclass(frozen=True)
class Sought:
    levelled: frozenset[str] = frozenset()  # a row for each different cell of these columns
    ranged: frozenset[str] = frozenset()  # the lowest, the highest and a blank
    id_column: str | None = None
    ids: tuple[str, ...] = ()  # of the rows that the model names

    @property
    def columns(self) -> list[str]:
        return sorted({*self.levelled, *self.ranged, *([self.id_column] if self.id_column and self.ids else [])})

    def among(self, frame: Any) -> "Witnesses":
        found = [np.zeros(0, dtype=int)]
        crowded = set()
        for column in self.levelled:
            firsts = _first_of_each(frame[column])
            found.append(firsts[: MOST_LEVELS + 1])
            if len(firsts) > MOST_LEVELS:
                crowded.add(column)
        found += [_ends_and_blank(frame[column]) for column in self.ranged if holds_numbers(frame[column])]
        if self.id_column and self.ids:
            texts = pc.utf8_lower(texts_of(frame[self.id_column]))
            is_named = pc.is_in(texts, pc.utf8_lower(pa.array(self.ids, texts.type)))
            found.append(np.flatnonzero(flags(is_named))[:MOST_LEVELS])
        return Witnesses(self, frame.take(np.unique(np.concatenate(found))), frozenset(crowded))


@dataclass(frozen=True)
class Witnesses:
    sought: Sought
    frame: Any
    crowded: frozenset[str]  # the columns with more than MOST_LEVELS

    def merged(self, later: "Witnesses") -> "Witnesses":
        return self.sought.among(stacked([self.frame, later.frame]))


def _first_of_each(cells: Any) -> Ints:
    cells = texts_of(cells).to_pandas() if cells.dtype == object else cells  # a list can't be hashed
    return np.flatnonzero(~cells.duplicated().to_numpy())


def _ends_and_blank(cells: Any) -> Ints:
    values = cells.to_numpy(dtype=float, na_value=np.nan)
    blank = np.isnan(values)
    ends = [] if blank.all() else [np.nanargmin(values), np.nanargmax(values)]
    return np.array([*ends, *np.flatnonzero(blank)[:1]], dtype=int)
