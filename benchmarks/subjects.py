"""Sampling times for subjects who differ, beside PopED: does ssio reach its value in a tenth of its time?"""

import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

import numpy as np

import ssio_model as ssio
from harness.processes import ONE_THREAD, last_line
from harness.report import Report, Target, arguments, progress

SEEDS = 3
TIE = 1e-5  # The times are rounded to the digits that matter, which may cost this much.
HEADER = [
    "model",
    "subjects",
    "samples",
    "schedules",
    "PopED",
    "ssio in a tenth of its time",
    "by default",
    "efficiency",
]


@dataclass(frozen=True)
class Curve:
    name: str
    text: str  # of t, and of the parameters p1, p2 and so on. It reads the same in R
    mean: Callable[..., np.ndarray]
    guesses: tuple[float, ...]
    variances: tuple[float, ...]  # of their logarithms
    last: float  # the latest time


ORAL = Curve(
    "one compartment, oral",
    "70 * p3 / (p2 * p3 - p1) * (exp(-p1 / p2 * t) - exp(-p3 * t))",
    lambda t, cl, v, ka: 70 * ka / (v * ka - cl) * (np.exp(-cl / v * t) - np.exp(-ka * t)),
    (0.15, 8, 1),
    (0.07, 0.02, 0.6),
    120,
)
BOLUS = Curve(
    "two compartments, bolus",
    "p1 * exp(-p2 * t) + p3 * exp(-p4 * t)",
    lambda t, a, fast, b, slow: a * np.exp(-fast * t) + b * np.exp(-slow * t),
    (30, 1.2, 10, 0.08),
    (0.1, 0.1, 0.1, 0.05),
    48,
)
# The curve, and the numbers of subjects, samples and schedules.
STUDIES = [(ORAL, 32, 8, 1), (ORAL, 30, 2, 3), (BOLUS, 24, 6, 1), (BOLUS, 40, 3, 2)]


@dataclass(frozen=True, order=True)
class Found:
    value: float
    seconds: float
    efficiency: float | None = None


def score(curve: Curve, schedules: list[np.ndarray]) -> float:
    """D from each subject's covariance, written out."""
    guesses = np.array(curve.guesses, dtype=float)
    information = np.zeros((len(guesses),) * 2)
    for times in schedules:
        steps = guesses + 1e-30j * np.eye(len(guesses))
        slopes = np.column_stack([curve.mean(times, *step).imag * 1e30 for step in steps])
        own = np.diag(0.25 + 0.01 * curve.mean(times, *guesses) ** 2)
        information += slopes.T @ np.linalg.solve(slopes * (guesses**2 * curve.variances) @ slopes.T + own, slopes)
    return float(np.linalg.det(information) ** (-1 / len(guesses)))


def by_poped(curve: Curve, subjects: int, samples: int, schedules: int) -> tuple[str, Found]:
    """Its version too. Its groups are of equal sizes."""
    lists = (",".join(map(str, numbers)) for numbers in (curve.guesses, curve.variances))
    words = map(str, (curve.text, *lists, subjects, schedules, samples, curve.last))
    command = ["Rscript", str(Path(__file__).parent / "harness" / "poped.R"), *words]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        sys.exit(f"PopED failed: {last_line(done.stderr.replace('Execution halted', ''))}")
    version, seconds, *groups = done.stdout.splitlines()[-schedules - 2 :]
    times = [np.array(line.split(), dtype=float) for line in groups]
    return version, Found(score(curve, times * (subjects // schedules)), float(seconds))


def by_ssio(curve: Curve, subjects: int, samples: int, schedules: int, **options: float) -> Found:
    names = [f"p{place + 1}" for place in range(len(curve.guesses))]
    random = {f"log({name})": variance for name, variance in zip(names, curve.variances, strict=True)}
    design = ssio.Model(
        factors={"t": {"between": [0, curve.last]}},
        mean=curve.text,
        parameters=dict(zip(names, curve.guesses, strict=True)),
        noise="sqrt(0.25 + 0.01 * mean^2)",
        blocks={"subject": {"count": subjects, "size": samples, "schedules": schedules, "random": random}},
    ).solve(workers=1, **options)
    times = [np.sort(own.to_numpy(float)) for _, own in design.runs.groupby("subject")["t"]]
    value = score(curve, times)
    if abs(value / design.value - 1) > TIE or len(set(map(tuple, times))) > schedules:
        sys.exit(f"ssio reported {design.value} on {curve.name}, and the runs give {value} or have too many schedules")
    return Found(value, design.seconds, design.efficiency)


def main() -> None:
    options = arguments(__doc__).parse_args()
    report = Report("subjects", options.quick)
    rows, targets, kept = [], [], []
    for study in [(ORAL, 8, 3, 1)] if options.quick else STUDIES:
        curve, *sizes = study
        work = f"{curve.name}, {sizes[1]} samples"
        progress(work)
        version, theirs = by_poped(*study)
        default = by_ssio(*study)  # This comes first, so that no limit has to cover an import.
        hurried = median_high(by_ssio(*study, time_limit=theirs.seconds / 10, seed=seed) for seed in range(SEEDS))
        report.keep("races", kept := [*kept, {"work": work, "PopED": theirs, "hurried": hurried, "default": default}])
        ours = [f"{one.value / theirs.value:.6f} in {one.seconds:.2f} s" for one in (hurried, default)]
        rows.append(
            [curve.name, *sizes, f"{theirs.value:.6g} in {theirs.seconds:.1f} s", *ours, f"{default.efficiency:.3f}"]
        )
        held = hurried.value <= theirs.value * (1 + TIE)
        targets.append(
            Target(
                work,
                f"{ours[0]}, against {theirs.seconds:.1f} s",
                "at most 1, with a tenth of the time as its limit",
                held,
            )
        )
    note = f"PopED {version}, by `poped_optim` with its default methods. ssio's figures are its value over PopED's."
    report.table("Subjects", note, HEADER, rows)
    report.targets(targets)


if __name__ == "__main__":
    main()
