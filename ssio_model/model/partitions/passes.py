"""A pure task over every chunk of a table: in this process, on an executor, or on a Dask cluster.

The chunks, and the order in which their results are merged, are the same everywhere. So the result is too.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.runtime.clock import Stop
from ssio_model.engine.runtime.parallel import Runner, all_ended
from ssio_model.engine.solve import numerics
from ssio_model.tables.partitions.base import Partition, PartitionedTable, stacked
from ssio_model.tables.partitions.dask_frame import FramePartition

_log = logging.getLogger(__name__)
_CHUNK_CELLS = 3_500_000  # of the table or the model matrix: larger chunks compile less often, and stop later
_CHUNK_ROWS = 4096, 200_000  # the fewest and the most


class Summary(Protocol):
    def merged(self, later: Self) -> Self:
        """That of both sets of rows."""


_Summary = TypeVar("_Summary", bound=Summary)


def _never() -> bool:
    return False


class Passes:
    """With a `client`, a Dask DataFrame stays on its cluster. Any other partition goes to the `runner`."""

    def __init__(self, table: PartitionedTable, runner: Runner, client: Any) -> None:
        self.table = table
        self.terms = 0  # the width of a chunk's model matrix, once that is known
        self._runner = runner
        self._client = client
        self._merging_seconds = 0.0  # in the last pass

    def summary(self, name: str, task: Callable[[Any], _Summary], columns: Sequence[str]) -> _Summary:
        """The task's results for all the chunks, merged in order. `name` is for the log."""
        summary = self.summary_unless(_never, name, task, columns)
        assert summary is not None
        return summary

    def summary_unless(
        self, stop: Stop, name: str, task: Callable[[Any], _Summary], columns: Sequence[str]
    ) -> _Summary | None:
        """None if `stop` came first."""
        began = time.perf_counter()
        partitions = self.table.partitions(columns)
        summary = self._over(partitions, partial(_summarise, task, self._chunk_rows(columns), None), stop)
        if summary is not None:
            times = {"seconds": time.perf_counter() - began, "merging": self._merging_seconds}
            message = "%(name)s pass over %(count)d partitions: %(seconds).2f s, %(merging).2f s of it merging"
            _log.info(message, {"name": name, "count": len(partitions), **times})
        return summary

    def fetch(self, rows: Ints, columns: Sequence[str]) -> Any:
        """A frame of these rows, which ascend. Each partition is read only as far as the last of them."""
        partitions = [each for each in self.table.partitions(columns) if len(_within(rows, each.rows))]
        found = self._over(
            partitions, partial(_summarise, partial(_take, rows), self._chunk_rows(columns), rows), _never
        )
        assert found is not None
        return stacked(found.frames)

    def _chunk_rows(self, columns: Sequence[str]) -> int:
        return int(np.clip(_CHUNK_CELLS // max(len(columns), self.terms), *_CHUNK_ROWS))

    def _over(
        self, partitions: Sequence[Partition], work: Callable[..., _Summary | None], stop: Stop
    ) -> _Summary | None:
        on_cluster = [each for each in partitions if isinstance(each, FramePartition)] if self._client else []
        if on_cluster:
            results = self._where_the_data_is(partial(work, stop=_never), on_cluster, stop)
        else:
            results = self._runner.run(work, partitions, stop=stop)
        summary = None
        missing = len(partitions)
        self._merging_seconds = 0.0
        with numerics():
            for result in results:
                if result is None:
                    break
                began = time.perf_counter()
                summary = result if summary is None else summary.merged(result)
                self._merging_seconds += time.perf_counter() - began
                missing -= 1
        return None if missing else summary

    def _where_the_data_is(
        self, work: Callable[[Partition], _Summary | None], partitions: Sequence[FramePartition], stop: Stop
    ) -> Iterator[_Summary | None]:
        futures = self._client.compute([partition.delayed(work) for partition in partitions])
        try:
            for future in futures:
                if not all_ended([future], stop):
                    return
                yield future.result()
        finally:
            self._client.cancel(futures)


def _summarise(
    task: Callable[[Any], _Summary], size: int, wanted: Ints | None, partition: Partition, stop: Stop
) -> _Summary | None:
    last = partition.rows[-1] if wanted is None else _within(wanted, partition.rows)[-1]
    summary = None
    with numerics():
        for chunk in partition.chunks(size):
            if stop():
                return None
            summary = task(chunk) if summary is None else summary.merged(task(chunk))
            if chunk.index[-1] >= last:
                break
    return summary


@dataclass(frozen=True)
class _Taken:
    frames: tuple[Any, ...]

    def merged(self, later: "_Taken") -> "_Taken":
        return _Taken((*self.frames, *later.frames))


def _take(rows: Ints, chunk: Any) -> _Taken:
    first = chunk.index[0]
    return _Taken((chunk.take(_within(rows, range(first, first + len(chunk))) - first),))


def _within(rows: Ints, span: range) -> Ints:
    return rows[slice(*np.searchsorted(rows, [span.start, span.stop]))]
