"""Costs of changing factors, beside pyoptex's CODEX: does ssio beat its value in a tenth of its time?"""

import sys

from harness.factor_race import FactorRace, Found, race
from harness.report import Report, arguments, count
from harness.spaces import ORDERED

STARTS = 10  # CODEX's default
HEADER = [
    "factors and model",
    "costs of changing",
    "budget",
    "criterion",
    "CODEX",
    "its warm-up",
    "ssio in a tenth of its time",
    "ratio",
    "ssio by default",
]


def cells(one: FactorRace) -> list[object]:
    def found(design: Found) -> str:
        return f"{design.value:#.4g}, {design.runs} runs, {design.seconds:.1f} s"

    return [
        one.space.name,
        ", ".join(f"{change.cost:g}" for change in one.space.changes),
        one.space.runs,
        one.space.criterion,
        f"{found(one.theirs)} for {one.starts} start{'s' * (one.starts > 1)}",
        f"{one.warm_up:.1f} s",
        found(one.hurried),
        f"{one.ratio(one.hurried):.3f}",
        f"{one.ratio(one.default):.3f} in {one.default.seconds:.1f} s",
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="a Python with pyoptex")
    parser.add_argument("--iterations", type=count, default=500, help="of a start of CODEX, whose default is 7500")
    parser.add_argument("--seconds", type=count, default=25, help="CODEX starts again while another start fits in this")
    options = parser.parse_args()
    report = Report("changes", options.quick)
    spaces, starts, iterations = (ORDERED[2:3], 1, 80) if options.quick else (ORDERED, STARTS, options.iterations)
    races = []
    for space in spaces:
        races.append(race(space, options.peer_python, starts, options.seconds, iterations))
        report.keep("races", races)
    note = (
        f"A start of CODEX has {iterations:,} iterations. The ratio is ssio's value over CODEX's, so below 1 is better."
    )
    report.table("Costs of changing", note, HEADER, map(cells, races))
    report.targets(one.target() for one in races)


if __name__ == "__main__":
    main()
