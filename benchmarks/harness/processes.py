"""Whole processes: their time and peak memory, and a pool for work that is not a race."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

from harness.cases import TABLE_I, Case
from harness.report import progress
from harness.scoring import confirm, score_runs

# pyoptex compiles with numba.
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
_TIMEOUT = 120


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float
    output: str


@dataclass(frozen=True)
class Solved:
    seconds: float  # the whole process
    solving: float  # as the command reports it
    gigabytes: float
    value: float
    bound: float | None
    rows: list[int]


class Failed(Exception):
    """The command gave no answer."""


def run_ssio(*words: str, timeout: float = _TIMEOUT) -> Process:
    command = Path(sysconfig.get_path("scripts")) / "ssio"
    meter = [sys.executable, "-I", Path(__file__).with_name("meter.py"), str(timeout)]
    finished = subprocess.run([*meter, command, *words], capture_output=True, text=True, check=False)
    if finished.returncode:
        raise Failed(last_line(finished.stderr))
    return Process(**json.loads(finished.stdout))


def last_line(text: str) -> str:
    return (text.strip().splitlines() or ["no message"])[-1][:200]


def solve_from_parquet(case: Case, *options: str, workers: int = 1) -> Solved:
    with tempfile.TemporaryDirectory() as folder:
        case.table().to_parquet(Path(folder, "table.parquet"))
        model = Path(folder, "model.json")
        model.write_text(json.dumps({"experiments": "table.parquet", **case.keys()}))
        process = run_ssio("solve", str(model), "--json", "--workers", str(workers), *options)
    answer = json.loads(process.output)
    rows = [run["row"] for run in answer["runs"]]
    value = score_runs(case, pd.DataFrame([run["values"] for run in answer["runs"]], index=rows))
    confirm(case, value, answer["value"], answer["bound"])
    return Solved(process.seconds, answer["seconds"], process.gigabytes, value, answer["bound"], rows)


def over_table_i(work: Callable[[str, int], Any], seeds: int, processes: int) -> list[Any]:
    """work(shape, seed) for every shape of Table I and every seed."""
    os.environ.update(ONE_THREAD)
    jobs: Sequence[tuple[str, int]] = [(shape, seed) for shape in TABLE_I for seed in range(seeds)]
    results = []
    with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
        for (shape, seed), result in zip(jobs, pool.map(work, *zip(*jobs, strict=True)), strict=True):
            results.append(result)
            if seed == seeds - 1:
                progress(f"{shape} done")
    return results
