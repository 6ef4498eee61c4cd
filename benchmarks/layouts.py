"""Variety trials beside blocksdesign, and strip plots beside pyoptex: does ssio match them in a tenth of their time?"""

import io
import itertools
import json
import os
import resource
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median_high

import numpy as np
import pandas as pd

import ssio_model as ssio
from harness.factor_race import Found
from harness.processes import ONE_THREAD, last_line
from harness.report import Report, Target, arguments, progress

HARNESS = Path(__file__).with_name("harness")
STARTS = 100  # of pyoptex
SEEDS = 3
TIE = 1e-6
WORTH_RACING = 1.0  # seconds: a tenth of less than this is mostly set-up


def marks(values: np.ndarray) -> np.ndarray:
    return 1.0 * (values[:, None] == np.unique(values))


@dataclass(frozen=True)
class Trial:
    """Complete replicates, each in fixed blocks, or in fixed rows and columns."""

    varieties: int
    replicates: int
    parts: tuple[int, ...]  # the blocks of a replicate, or its rows and its columns
    peer = "blocksdesign"

    @property
    def name(self) -> str:
        inner = (
            f"blocks of {self.varieties // self.parts[0]}" if len(self.parts) == 1 else "{} x {}".format(*self.parts)
        )
        return f"{self.varieties:,} varieties, {self.replicates} replicates, {inner}"

    def command(self, python: str) -> list[str]:
        return ["Rscript", str(HARNESS / "layout_driver.R"), *map(str, (self.varieties, self.replicates, *self.parts))]

    def model(self) -> ssio.Model:
        blocks = {"rep": {"count": self.replicates, "size": self.varieties}}
        for name, count in zip(("row", "column"), self.parts, strict=False):
            blocks[name] = {"count": self.replicates * count} | ({"crosses": "row"} if name == "column" else {})
            blocks[name]["size"] = self.varieties // count
        return ssio.Model(
            factors={"variety": [f"v{number}" for number in range(self.varieties)]},
            formula="variety",
            criterion={"pairwise": "variety"},
            blocks={name: keys | {"variance": "fixed"} for name, keys in blocks.items()},
            quotas={"complete": {"by": ["rep", "variety"], "equals": 1}},
        )

    def columns(self, runs: pd.DataFrame) -> np.ndarray:
        return runs[["variety", "row", "column"][: 1 + len(self.parts)]].to_numpy()

    def score(self, plots: np.ndarray) -> float:
        varieties, blocks = marks(plots[:, 0]), np.hstack([marks(own) for own in plots.T[1:]])
        left = varieties - blocks @ np.linalg.lstsq(blocks, varieties, rcond=1e-10)[0]
        return float(2 * np.mean(1 / np.linalg.eigvalsh(left.T @ left)[1:]))


@dataclass(frozen=True)
class Strips:
    """Given units in two levels of random blocks that cross. Factors of three levels get squares."""

    name: str
    factors: int
    levels: tuple[int, ...]
    members: tuple[list[int], list[int]]
    holds: tuple[list[str], list[str]]
    peer = "pyoptex"

    @property
    def _names(self) -> list[str]:
        return [f"x{factor + 1}" for factor in range(self.factors)]

    def command(self, python: str) -> list[str]:
        return [python, "-P", str(HARNESS / "strip_driver.py"), json.dumps(asdict(self)), str(STARTS)]

    def model(self) -> ssio.Model:
        formula = f"({' + '.join(self._names)})^2" if len(self.levels) == 2 else f"quad({', '.join(self._names)})"
        units = pd.DataFrame(dict(zip(("lot", "oven"), self.members, strict=True)))
        blocks = {by: {"by": by, "hold": held} for by, held in zip(units, self.holds, strict=True)}
        return ssio.Model(units, factors=dict.fromkeys(self._names, self.levels), formula=formula, blocks=blocks)

    def columns(self, runs: pd.DataFrame) -> np.ndarray:
        return runs.sort_index()[self._names].to_numpy(float)

    def score(self, runs: np.ndarray) -> float:
        pairs = itertools.combinations if len(self.levels) == 2 else itertools.combinations_with_replacement
        lines = np.column_stack([np.ones(len(runs)), runs, *(one * other for one, other in pairs(runs.T, 2))])
        covariance = np.eye(len(runs)) + sum(marks(np.array(own)) @ marks(np.array(own)).T for own in self.members)
        return float(np.exp(-np.linalg.slogdet(lines.T @ np.linalg.solve(covariance, lines))[1] / lines.shape[1]))


def strip_plot(rows: int, columns: int, days: int) -> tuple[list[int], list[int]]:
    day, row, column = np.indices((days, rows, columns)).reshape(3, -1)
    return (day * rows + row).tolist(), (day * columns + column).tolist()


def staggered(runs: int, size: int) -> tuple[list[int], list[int]]:
    return [run // size for run in range(runs)], [(run + size // 2) // size for run in range(runs)]


LAYOUTS = (
    Trial(24, 3, (6,)),
    Trial(60, 3, (10,)),
    Trial(150, 3, (15,)),
    Trial(300, 2, (30,)),
    Trial(100, 4, (20,)),
    Trial(24, 2, (4, 6)),
    Trial(80, 3, (8, 10)),
    Strips("strip plot, 5 factors, 32 runs", 5, (-1, 1), strip_plot(4, 4, 2), (["x1", "x2", "x3"], ["x4", "x5"])),
    Strips("staggered, 4 factors, 28 runs", 4, (-1, 0, 1), staggered(28, 4), (["x1"], ["x2"])),
    Strips("staggered, 6 factors, 48 runs", 6, (-1, 0, 1), staggered(48, 6), (["x1"], ["x2"])),
)
LARGE = Trial(1000, 2, (100,))


def by_peer(layout: Trial | Strips, python: str) -> Found:
    done = subprocess.run(layout.command(python), capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        sys.exit(f"{layout.peer} failed on {layout.name}: {last_line(done.stderr)}")
    seconds, table = done.stdout.split("\n", 1)
    runs = np.loadtxt(io.StringIO(table), delimiter=",")
    return Found(layout.score(runs), float(seconds), len(runs))


def by_ssio(layout: Trial | Strips, **options: float) -> Found:
    design = layout.model().solve(workers=1, **options)
    value = layout.score(layout.columns(design.runs))
    if abs(value / design.value - 1) > TIE:
        sys.exit(f"ssio reported {design.value} on {layout.name}, and the runs give {value}")
    return Found(value, design.seconds, len(design.runs), design.efficiency)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="a Python with pyoptex")
    options = parser.parse_args()
    report = Report("layouts", options.quick)
    rows, targets = [], []
    for layout in (LAYOUTS[0], LAYOUTS[7]) if options.quick else LAYOUTS:
        progress(layout.name)
        theirs = by_peer(layout, options.peer_python)
        default = by_ssio(layout)  # This comes first, so that no limit has to cover an import.
        hurried = median_high(by_ssio(layout, time_limit=theirs.seconds / 10, seed=seed) for seed in range(SEEDS))
        ours = [f"{one.value / theirs.value:.4f} in {one.seconds:.2f} s" for one in (hurried, default)]
        rows.append([layout.name, f"{layout.peer}, {theirs.seconds:.2f} s", *ours, f"{default.efficiency:.3f}"])
        if theirs.seconds > WORTH_RACING:
            held = hurried.value <= theirs.value * (1 + TIE)
            targets.append(Target(layout.name, ours[0], "at most 1, with a tenth of the time as its limit", held))
    header = ["layout", "peer", "ssio in a tenth of its time", "ssio by default", "its efficiency"]
    report.table("Layouts", "ssio's value over the peer's, so below 1 is better.", header, rows)
    if not options.quick:
        began = time.perf_counter()
        design = LARGE.model().solve(workers=1)
        seconds, gigabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        figure = f"{seconds:.0f} s, {gigabytes:.2f} GB, efficiency {design.efficiency:.4f}"
        targets.append(Target(LARGE.name, figure, "at most 60 s and 1 GB", seconds <= 60 and gigabytes <= 1))
    report.targets(targets)


if __name__ == "__main__":
    main()
