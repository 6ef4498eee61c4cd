"""One factor space, solved by pyoptex and then by ssio, each on one thread and under the same scorer."""

import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median_high

import numpy as np

import ssio_model as ssio
from harness.processes import ONE_THREAD, last_line
from harness.report import Target, progress
from harness.spaces import FactorSpace

_SEEDS = 3
_TIE = 1e-6


@dataclass(frozen=True, order=True)
class Found:
    value: float
    seconds: float
    runs: int
    efficiency: float | None = None


@dataclass(frozen=True)
class FactorRace:
    space: FactorSpace
    warm_up: float  # seconds, in which pyoptex compiles
    starts: int
    theirs: Found
    hurried: Found  # the median seed, in a tenth of pyoptex's time
    default: Found

    def ratio(self, ours: Found) -> float:
        return ours.value / self.theirs.value

    def target(self) -> Target:
        ratio = self.ratio(self.hurried)
        figure = f"{ratio:.4f} in {self.hurried.seconds:.2f} s, against {self.theirs.seconds:.2f} s"
        return Target(self.space.name, figure, "at most 1, with a tenth of the time as its limit", ratio <= 1 + _TIE)


def race(space: FactorSpace, python: str, starts: int, seconds: int, iterations: int = 0) -> FactorRace:
    """pyoptex makes one start, and up to `starts` while another fits in `seconds`."""
    progress(space.name)
    driver = Path(__file__).with_name("factor_driver.py")
    command = [python, "-P", str(driver), json.dumps(asdict(space)), *map(str, (starts, seconds, iterations))]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        sys.exit(f"pyoptex failed on {space.name}: {last_line(done.stderr)}")
    warm_up, *designs = map(json.loads, done.stdout.splitlines())
    theirs = min(Found(space.score(np.array(runs)), designs[-1][0], len(runs)) for _, runs in designs)
    default = solve(space)  # This comes first, so that no limit has to cover an import.
    hurried = median_high(solve(space, time_limit=theirs.seconds / 10, seed=seed) for seed in range(_SEEDS))
    return FactorRace(space, warm_up, len(designs), theirs, hurried, default)


def solve(space: FactorSpace, **options: float) -> Found:
    try:
        design = ssio.Model(**space.keys()).solve(workers=1, **options)
    except ssio.NoDesignError:
        return Found(np.inf, options["time_limit"], 0)
    value = space.score(design.runs[space.names].to_numpy(float))
    if abs(value / design.value - 1) > _TIE:
        sys.exit(f"ssio reported {design.value} on {space.name}, and the runs give {value}")
    return Found(value, design.seconds, len(design.runs), design.efficiency)
