"""A Dask DataFrame as a table in partitions. Dask is imported only once the caller has shown that they have it."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.columns.cell_text import texts_of
from ssio_model.tables.frames import as_frame
from ssio_model.tables.partitions.base import RowPlaces
from ssio_model.tables.text import quoted

_SOURCE = "the Dask DataFrame"


def is_dask_frame(data: object) -> bool:
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def dask_client(executor: Any) -> Any:
    """The one behind this executor, or without an executor the one that Dask itself would use. None for none."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    if executor is None:
        with suppress(ValueError):
            return distributed.default_client()
    client = getattr(executor, "_client", executor)  # an executor has no public way to its client
    return client if isinstance(client, distributed.Client) else None


@dataclass(frozen=True)
class FramePartition:
    name: str
    rows: range
    digests: Mapping[str, bytes | None]  # of each column to read, when the frame was opened; None if it had none
    data: Any  # a Delayed, until Dask has made it a DataFrame

    def chunks(self, size: int) -> Iterator[Any]:
        frame = self.data if isinstance(self.data, pd.DataFrame) else self.data.compute(scheduler="synchronous")
        frame = frame.rename(columns=str).reindex(columns=list(self.digests))
        # Rows are known by position, so those of two passes can be joined only if every cell has stayed in its place.
        if len(frame) != len(self.rows) or any(
            digest not in (None, _digest(frame[column])) for column, digest in self.digests.items()
        ):
            raise ModelError(
                f"The rows of {self.name}, or their order, changed between two readings, as they may after a shuffle, "
                "a merge or a random step. Call `persist` on it first, or write it with `to_parquet`."
            )
        frame = as_frame(frame, _SOURCE).set_axis(pd.RangeIndex.from_range(self.rows))
        for first in range(0, len(frame), size):
            yield frame.iloc[first : first + size]

    def delayed(self, work: Callable[["FramePartition"], Any]) -> Any:
        """The work as one more step of Dask's graph, which Dask runs where the data is, and again if it is lost."""
        from dask.delayed import delayed

        return delayed(partial(_with_data, work, replace(self, data=None)), name="ssio-pass")(self.data)


def _with_data(work: Callable[[FramePartition], Any], partition: FramePartition, frame: Any) -> Any:
    return work(replace(partition, data=frame))


def _digest(cells: Any) -> bytes:
    values = texts_of(cells).to_pandas() if cells.dtype.kind == "O" else cells  # a list can't be hashed
    return hashlib.sha256(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes()).digest()


def _contents(frame: Any) -> tuple[int, dict[str, bytes]]:
    return len(frame), {str(column): _digest(cells) for column, cells in frame.items()}


class DaskTable:
    """Opening it computes each partition once: on the `client`'s cluster, or without one in this process.

    Every pass runs the same graph. Given only some columns, Dask would plan other partitions, with other row numbers.
    """

    def __init__(self, frame: Any, client: Any) -> None:
        import dask

        index: tuple[str, ...] = ()
        if frame.index.name is not None and frame.index.name not in frame.columns:
            index = (str(frame.index.name),)
            frame = frame.reset_index()
        self.columns = tuple(map(str, frame.columns))
        if len(set(self.columns)) < len(self.columns):
            raise ModelError(f"More than one column of {_SOURCE} has the same name. Give each its own name.")
        self.files: tuple[Path, ...] = ()
        self._parts = frame.to_delayed()
        if client is None:  # each is computed alone, and may be pickled, so it must not carry the others' data
            self._parts = [dask.optimize(part)[0] for part in self._parts]
        contents = dask.compute(*map(dask.delayed(_contents), self._parts), scheduler=client or "synchronous")
        counts = [count for count, _ in contents]
        self._digests = [digests for _, digests in contents]
        names = tuple(f"{_SOURCE}'s partition {number}" for number in range(len(counts)))
        self.layout = RowPlaces(_SOURCE, names, np.cumsum([0, *counts]), index)

    def partitions(self, columns: Sequence[str]) -> list[FramePartition]:
        spans = (range(*ends) for ends in pairwise(self.layout.starts.tolist()))
        found = zip(self.layout.names, spans, self._digests, self._parts, strict=True)
        return [
            FramePartition(name, rows, {column: digests.get(column) for column in columns}, part)
            for name, rows, digests, part in found
            if rows
        ]

    def require_everywhere(self, columns: Iterable[str]) -> None:
        for partition in self.partitions(sorted(columns)):
            if missing := [quoted(column) for column, digest in partition.digests.items() if digest is None]:
                raise ModelError(f"The partitions' columns disagree: {partition.name} lacks {listed(missing)}.")
