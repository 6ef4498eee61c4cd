"""A table as a folder of Parquet files, each drawn from its own seed."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from harness.processes import run_ssio
from harness.report import progress

TERMS = 20
RUNS = 40
FILES = 20  # that hold 10,000,000 rows
FEATURES = [f"x{term}" for term in range(TERMS)]
KEYS = {"features": FEATURES, "select": RUNS, "criterion": "D"}
_TIMEOUT = 900


@dataclass(frozen=True)
class Whole:
    """One `ssio solve`, as a process."""

    rows: int
    file_bytes: int
    seconds: float
    gigabytes: float
    value: float
    efficiency: float


def file_rows(number: int, rows: int) -> np.ndarray:
    return np.random.default_rng(number).normal(size=(rows, TERMS))


def write_files(folder: Path, files: int, rows: int) -> Path:
    folder.mkdir()
    for number in range(files):
        pd.DataFrame(file_rows(number, rows), columns=FEATURES).to_parquet(folder / f"part-{number:04}.parquet")
    os.sync()  # or the writing goes on while a solve is timed
    return folder


def solve_whole(folder: Path, rows_in_a_file: int) -> Whole:
    """The value is worked out again from the generator, at the rows that the result names."""
    files = list(folder.iterdir())
    progress(f"{len(files) * rows_in_a_file:,} rows")
    model = folder.with_suffix(".json")
    model.write_text(json.dumps({"experiments": folder.name, **KEYS}))
    process = run_ssio("solve", str(model), "--json", "--workers", "1", timeout=_TIMEOUT)
    answer = json.loads(process.output)
    numbers, places = np.divmod([run["row"] for run in answer["runs"]], rows_in_a_file)
    chosen = np.vstack([file_rows(number, rows_in_a_file)[places[numbers == number]] for number in np.unique(numbers)])
    value = np.exp(-np.linalg.slogdet(chosen.T @ chosen)[1] / TERMS)
    if len(chosen) != RUNS or not np.isclose(value, answer["value"], rtol=1e-8) or answer["bound"] > value * (1 + 1e-8):
        raise SystemExit(f"The rows give {value}, but the result says {answer['value']} over {answer['bound']}.")
    file_bytes = sum(file.stat().st_size for file in files)
    rows = len(files) * rows_in_a_file
    return Whole(rows, file_bytes, process.seconds, process.gigabytes, value, answer["bound"] / value)
