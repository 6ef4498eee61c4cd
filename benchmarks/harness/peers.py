"""Other design programs, each in a process of its own, on one thread and under a hard timeout.

A driver takes PEER FOLDER ROWS TERMS SELECT CRITERION SECONDS REPEATS LEVELS and reads FOLDER/matrix (doubles, by
rows). Once loaded it prints "ready VERSION", or "absent". It appends each design to FOLDER/designs as a line of
seconds and 0-based rows; od_REX follows its rows with their weights.
"""

import os
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from harness.cases import Case
from harness.processes import ONE_THREAD, last_line
from harness.report import progress
from harness.scoring import WrongAnswer, score_rows, score_weights

SETTINGS = {
    "AlgDesign": "`optFederov`, one random start a call, restarted",
    "od_KL": "OptimalDesign, `bin=TRUE` unless rows may repeat, with `Phi.app` given so that it skips its relaxation; "
    "called with a tenth of the time and with all of it",
    "doekit": "`kl_exchange` over the best sqrt(rows) candidates for D, `fedorov_exchange` for A, restarted",
    "pyoptex": "`create_fixed_structure_design`, one try a call, restarted",
    "od_REX": "OptimalDesign, `eff=0.999999`",
}
EXCHANGERS = ("AlgDesign", "od_KL", "doekit", "pyoptex")
_IN_PYTHON = ("doekit", "pyoptex")
_LOADING_SECONDS = 60
_MOST_BYTES = 2e9


@dataclass
class Attempt:
    peer: str
    version: str = ""
    designs: list[tuple[float, float]] = field(default_factory=list)  # seconds and value
    note: str = ""  # why it gave no design, or stopped early

    @property
    def best(self) -> float:
        return min((value for _, value in self.designs), default=np.inf)

    @property
    def seconds(self) -> float:
        return max(seconds for seconds, _ in self.designs)


def attempt(peer: str, case: Case, seconds: float, timeout: float, python: str, levels: int = 0) -> Attempt:
    """Blanks get their columns' means. `levels` says that the case is a full factorial with that many of them."""
    program = python if peer in _IN_PYTHON else "Rscript"
    if reason := _obstacle(peer, case, levels, program):
        return Attempt(peer, note=reason)
    progress(f"  {peer}")
    case, driver = case.at_means(), Path(__file__).with_name("driver.py" if peer in _IN_PYTHON else "driver.R")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        case.matrix.tofile(folder / "matrix")
        (folder / "designs").touch()
        words = [peer, folder, *case.matrix.shape, case.select, case.criterion, seconds, int(case.repeats), levels]
        result = _run(peer, [program, str(driver), *map(str, words)], folder, timeout)
        lines = (folder / "designs").read_text().split("\n")[:-1]  # a line that the timeout cut has no end
    for line in lines:
        numbers = np.array(line.split(), dtype=float)
        try:
            result.designs.append((float(numbers[0]), _score(peer, case, numbers[1:])))
        except WrongAnswer as fault:
            result.note = f"a design was refused ({fault})"
    return result


def _obstacle(peer: str, case: Case, levels: int, program: str) -> str:
    rows, terms = case.matrix.shape
    if peer == "pyoptex" and not levels:
        return "can't take it: it sets factors one at a time, and doesn't select from a table"
    if case.prior:
        return "not run: its driver gives it no prior"
    if peer == "od_KL" and (size := 8 * rows * terms**2) > _MOST_BYTES:
        return f"not run: it would hold a rows x terms x terms array of {size / 1e9:.1f} GB"
    return "" if shutil.which(program) else f"not installed: there is no {Path(program).name}"


def _run(peer: str, command: list[str], folder: Path, timeout: float) -> Attempt:
    environment = os.environ | ONE_THREAD | {"RGL_USE_NULL": "TRUE", "TQDM_DISABLE": "1", "TMPDIR": str(folder)}
    with (
        (folder / "errors").open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, env=environment) as process,
    ):
        watchdog = threading.Timer(_LOADING_SECONDS, process.kill)
        watchdog.start()
        try:
            state, _, version = process.stdout.readline().strip().partition(" ")
            watchdog.cancel()
            process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            return Attempt(peer, version, note=f"stopped after {timeout:g} s")
        finally:
            watchdog.cancel()
            process.kill()
    if state == "absent":
        return Attempt(peer, note="not installed")
    complaint = (folder / "errors").read_text().replace("Execution halted", "")
    return Attempt(peer, version, note=f"failed: {last_line(complaint)}" if process.returncode else "")


def _score(peer: str, case: Case, numbers: np.ndarray) -> float:
    if peer != "od_REX":
        return score_rows(case, numbers)
    rows, weights = np.split(numbers, 2)
    return score_weights(case, rows.astype(int), weights)
