"""What a table in partitions offers.

A partition is what one worker reads, and a chunk is what it holds at once: a DataFrame whose index counts the rows
through the whole table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Ints


@dataclass(frozen=True)
class Layout:
    """Where each row is kept, for messages."""

    source: str
    names: tuple[str, ...]  # of the files, or of a Dask DataFrame's partitions
    starts: Ints  # (files + 1,): each one's first row, and then the number of rows

    @property
    def total(self) -> int:
        return int(self.starts[-1])

    def place(self, row: int) -> str:
        file = int(np.searchsorted(self.starts, row, side="right")) - 1
        return f"{self.names[file]}, row {row - self.starts[file]}"


class Partition(Protocol):
    """It can be pickled, and holds no data."""

    @property
    def rows(self) -> range: ...

    def chunks(self, size: int) -> Iterator[Any]:
        """Of at most this many rows, and never empty."""


class PartitionedTable(Protocol):
    layout: Layout
    columns: tuple[str, ...]
    files: tuple[Path, ...]

    def partitions(self, columns: Sequence[str]) -> Sequence[Partition]:
        """In order, none empty, with only these columns."""


def stacked(frames: Sequence[Any], leading: int = 0) -> Any:
    """One below another. A Categorical stays one, with the categories of the `leading` frame first."""
    filled = [frame for frame in frames if len(frame)]
    if len(filled) < 2:
        return (filled or frames)[0]
    types = {}
    for column in filled[0].columns:
        own = [frame[column].dtype for frame in (frames[leading], *filled) if len(frame)]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in own):
            types[column] = own[0].categories.append([dtype.categories for dtype in own[1:]]).unique()
    recoded = [
        frame.assign(**{column: frame[column].cat.set_categories(names) for column, names in types.items()})
        for frame in filled
    ]
    return pd.concat(recoded if types else filled)


def in_order(frames: Sequence[Any]) -> Any:
    """Each row of these chunks once, as the table has them."""
    frame = stacked(frames)
    return frame.iloc[np.unique(frame.index, return_index=True)[1]]
