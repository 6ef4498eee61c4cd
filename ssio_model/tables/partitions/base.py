"""What a table in partitions offers.

A partition is what one worker reads, and a chunk is what it holds at once: a DataFrame whose index counts the rows
through the whole table.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Ints


@dataclass(frozen=True)
class RowPlaces:
    """Where each row is kept, for messages."""

    source: str
    names: tuple[str, ...]  # of the files, or of a Dask DataFrame's partitions
    starts: Ints  # (files + 1,): each one's first row, and then the number of rows
    index: tuple[str, ...] = ()  # the columns that pandas holds as the index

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
    layout: RowPlaces
    columns: tuple[str, ...]
    files: tuple[Path, ...]

    def partitions(self, columns: Sequence[str]) -> Sequence[Partition]:
        """In order, none empty, with only these columns."""

    def require_everywhere(self, columns: Iterable[str]) -> None:
        """Raise if a partition lacks one of these columns. It has blanks in any other that it lacks."""


def stacked(frames: Sequence[Any], leading: int = 0) -> Any:
    """Frames of the same columns as one. A Categorical stays one, with the `leading` frame's categories first."""
    filled = [frame for frame in frames if len(frame)]
    if len(filled) < 2:
        return (filled or frames)[0]
    categories = {}
    dtypes = (frame.dtypes for frame in (frames[leading], *filled) if len(frame))
    for column, *own in zip(filled[0].columns, *dtypes, strict=True):
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in own):
            categories[column] = own[0].categories.append([dtype.categories for dtype in own[1:]]).unique()
    if categories:
        filled = [frame.copy(deep=False) for frame in filled]
        for frame, column in product(filled, categories):
            frame[column] = frame[column].cat.set_categories(categories[column])
    return pd.concat(filled)


def taken(frame: Any, places: Ints) -> Any:
    """These rows, with the columns of each type joined, which makes later steps on them several times quicker."""
    return frame.take(places).copy()


def in_order(frames: Sequence[Any]) -> Any:
    """Each row of these chunks once, as the table has them."""
    frame = stacked(frames)
    return frame.iloc[np.unique(frame.index, return_index=True)[1]]
