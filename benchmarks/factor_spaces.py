"""Factor spaces and blocks, beside pyoptex: does ssio reach its final value in a tenth of its time?"""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

import ssio_model as ssio
from harness.processes import ONE_THREAD, last_line
from harness.report import Report, Target, arguments, progress
from harness.spaces import BLOCKED, PLAIN, FactorSpace

STARTS = 100
SECONDS = 10  # pyoptex makes no further start after this long
SEEDS = 3
TIE = 1e-6
WORTH_RACING = 1.0  # seconds: a tenth of less than this is mostly set-up


def peer(space: FactorSpace, python: str, starts: int) -> tuple[float, float, int]:
    """pyoptex's best value, its seconds and its starts."""
    driver = Path(__file__).with_name("harness") / "factor_driver.py"
    command = [python, "-P", str(driver), json.dumps(asdict(space)), str(starts), str(SECONDS)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD, timeout=600)
    if done.returncode:
        sys.exit(f"pyoptex failed on {space.name}: {last_line(done.stderr)}")
    designs = [json.loads(line) for line in done.stdout.splitlines()]
    return min(space.score(np.array(runs)) for _, runs in designs), designs[-1][0], len(designs)


def own(space: FactorSpace, **options: object) -> tuple[float, float, float]:
    """ssio's value, its seconds and its reported efficiency."""
    design = ssio.Model(**space.keys()).solve(**options)
    value = space.score(design.runs[space.names].to_numpy(float))
    if abs(value / design.value - 1) > TIE:
        sys.exit(f"ssio reported {design.value} on {space.name}, and the runs give {value}")
    return value, design.to_dict()["seconds"], design.efficiency


def race(report: Report, title: str, spaces: tuple[FactorSpace, ...], python: str, starts: int) -> list[Target]:
    rows, targets = [], []
    for space in spaces:
        progress(space.name)
        theirs, seconds, made = peer(space, python, starts)
        default, default_seconds, efficiency = own(space)
        hurried = [own(space, time_limit=seconds / 10, seed=seed) for seed in range(SEEDS)]
        ratio = statistics.median(value for value, _, _ in hurried) / theirs
        taken = statistics.median(used for _, used, _ in hurried)
        rows.append(
            [
                space.name,
                space.runs,
                space.criterion,
                f"{seconds:.1f} s, {made} starts",
                f"{ratio:.4f} in {taken:.2f} s",
                f"{default / theirs:.4f} in {default_seconds:.1f} s",
                f"{efficiency:.3f}",
            ]
        )
        if seconds > WORTH_RACING:
            targets.append(Target(space.name, f"{ratio:.4f}", "at most 1", ratio <= 1 + TIE))
    header = ["space", "runs", "criterion", "pyoptex", "ssio in a tenth", "ssio by default", "its proven efficiency"]
    report.table(title, "ssio's value over pyoptex's best, so lower is better.", header, rows)
    return targets


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--peer-python", default=sys.executable, help="an interpreter that has pyoptex")
    options = parser.parse_args()
    report = Report("factor-spaces", options.quick)
    groups = {"Factor spaces": PLAIN, "Blocks": BLOCKED}
    if options.quick:
        groups = {"Factor spaces": PLAIN[:1], "Blocks": (BLOCKED[3], BLOCKED[-1])}
    starts = 1 if options.quick else STARTS
    report.targets(
        [one for title, spaces in groups.items() for one in race(report, title, spaces, options.peer_python, starts)]
    )


if __name__ == "__main__":
    main()
