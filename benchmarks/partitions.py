"""A folder of Parquet files: time, memory, and passes on a local Dask cluster. It needs 11 GB of disk."""

import logging
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import ssio_model as ssio
from harness.folders import FILES, KEYS, RUNS, TERMS, Whole, solve_whole, write_files
from harness.processes import ONE_THREAD
from harness.report import Report, Target, arguments, count, progress
from ssio_model.model.partitions import passes

GROWTH = 5  # the larger table has this many times the files
# What the estimate assumes of the cluster that it is for.
_LARGE_ROWS = 10**9
_LARGE_WORKERS = 100
_STORE_BYTES_PER_SECOND = 200e6  # that each worker can read
_NETWORK_BYTES_PER_SECOND = 125e6  # into the process that solves


@dataclass(frozen=True)
class Passed:
    """One solve in this process, with the passes here or on a cluster."""

    workers: int
    passes: int
    pass_seconds: float
    merging_seconds: float  # of those, spent here on the partitions' results
    result_bytes: int  # of those results
    other_seconds: float
    rows: list[int]


@contextmanager
def logged_passes() -> Iterator[list[logging.LogRecord]]:
    records: list[logging.LogRecord] = []
    handler = logging.Handler()
    handler.emit = records.append
    log = logging.getLogger(passes.__name__)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield records
    finally:
        log.removeHandler(handler)


class Weighing:
    """An executor that keeps its futures, so that what they brought back can be weighed afterwards."""

    def __init__(self, executor) -> None:
        self._executor = executor
        self.futures = []

    def submit(self, *task):
        self.futures.append(self._executor.submit(*task))
        return self.futures[-1]


def solve_on_cluster(folder: Path, workers: int, warm_up: Path) -> Passed:
    from distributed import Client, LocalCluster

    progress(f"Dask with {workers} worker(s)")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        ssio.Model(warm_up, **KEYS).solve(workers=1, executor=client.get_executor(pure=False))  # imports are start-up
        executor = Weighing(client.get_executor(pure=False))
        with logged_passes() as records:
            design = ssio.Model(folder, **KEYS).solve(workers=1, executor=executor)
    if design.warnings:
        raise SystemExit(design.warnings[0])
    seconds = sum(record.args["seconds"] for record in records)
    merging = sum(record.args["merging"] for record in records)
    weight = sum(len(pickle.dumps(future.result())) for future in executor.futures)
    return Passed(workers, len(records), seconds, merging, weight, design.seconds - seconds, list(design.runs.index))


def estimate(table: Whole, one: Passed) -> float:
    """Workers share the reading and pricing. One process receives and merges their results, and searches."""
    scale = _LARGE_ROWS / table.rows
    read = scale * table.file_bytes * one.passes
    computing = scale * one.pass_seconds / _LARGE_WORKERS
    reading = read / _LARGE_WORKERS / _STORE_BYTES_PER_SECOND
    receiving = scale * one.result_bytes / _NETWORK_BYTES_PER_SECOND
    merging = scale * one.merging_seconds
    return computing + reading + receiving + merging + one.other_seconds


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=count, default=10_000_000, help="of the smaller table")
    parser.add_argument("--turns", type=count, default=3, help="solves of each table, whose median is reported")
    options = parser.parse_args()
    files = 2 if options.quick else FILES
    rows_in_a_file = 10_000 if options.quick else options.rows // files
    os.environ.update(ONE_THREAD)
    report = Report("partitions", options.quick)
    with tempfile.TemporaryDirectory() as scratch:
        warm_up = write_files(Path(scratch, "warm-up"), 4, 1000)
        folder = write_files(Path(scratch, "small"), files, rows_in_a_file)
        larger = write_files(Path(scratch, "large"), GROWTH * files, rows_in_a_file)
        alone = list(ssio.Model(folder, **KEYS).solve(workers=1).runs.index)
        turns = [
            [solve_whole(each, rows_in_a_file) for each in (folder, larger)]
            for _ in range(1 if options.quick else options.turns)
        ]
        one, two = (solve_on_cluster(folder, workers, warm_up) for workers in (1, 2))
    small, large = (
        sorted(solves, key=lambda solve: solve.seconds)[len(solves) // 2] for solves in zip(*turns, strict=True)
    )
    report.keep("solves", [*turns, one, two])
    report.table(
        "Tables in a folder",
        f"{TERMS} columns, {RUNS} runs, D. The whole process, with the files in the system's cache if they fit. "
        f"The median of {len(turns)}.",
        ["rows", "files", "time", "memory", "efficiency"],
        [
            [
                f"{e.rows:,}",
                f"{e.file_bytes / 1e9:.1f} GB",
                f"{e.seconds:.1f} s",
                f"{e.gigabytes:.2f} GB",
                f"{e.efficiency:.3f}",
            ]
            for e in (small, large)
        ],
    )
    report.text(
        f"On a local Dask cluster, the {one.passes} passes over {small.rows:,} rows take {one.pass_seconds:.0f} s with "
        f"one worker and {two.pass_seconds:.0f} s with two. They send back {one.result_bytes / 1e6:.0f} MB, and the "
        f"rest of the solve takes {one.other_seconds:.0f} s. Scaled up, with {_STORE_BYTES_PER_SECOND / 1e6:.0f} MB/s "
        f"from storage to each worker and {_NETWORK_BYTES_PER_SECOND / 1e6:.0f} MB/s back, a billion such rows would "
        f"take about {estimate(small, one):.0f} s on {_LARGE_WORKERS} workers, which is an estimate and was not run."
    )
    growth = large.seconds / small.seconds
    share = two.pass_seconds / one.pass_seconds
    is_same = one.rows == two.rows == alone
    report.targets(
        [
            Target(f"{small.rows:,} rows: time", f"{small.seconds:.1f} s", "30 s", small.seconds <= 30),
            Target(f"{small.rows:,} rows: memory", f"{small.gigabytes:.2f} GB", "1 GB", small.gigabytes <= 1),
            Target(f"{large.rows:,} rows: time", f"{growth:.1f} times as long", "6", growth <= 6),
            Target(f"{large.rows:,} rows: memory", f"{large.gigabytes:.2f} GB", "1 GB", large.gigabytes < 1),
            Target("Passes on two workers", f"{share:.2f} of one's time", "0.65", share <= 0.65),
            Target("The design on 0, 1 and 2 workers", "the same" if is_same else "differs", "the same", is_same),
        ]
    )


if __name__ == "__main__":
    main()
