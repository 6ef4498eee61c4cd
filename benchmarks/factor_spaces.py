"""Factor spaces and blocks, beside pyoptex: does ssio reach its final value in a tenth of its time?"""

import sys

from harness.factor_race import race
from harness.report import Report, arguments
from harness.spaces import BLOCKED, PLAIN

STARTS = 100
SECONDS = 10
WORTH_RACING = 1.0  # seconds: a tenth of less than this is mostly set-up


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="a Python with pyoptex")
    options = parser.parse_args()
    report = Report("factor-spaces", options.quick)
    spaces, starts = ((PLAIN[0], BLOCKED[3], BLOCKED[-1]), 1) if options.quick else (PLAIN + BLOCKED, STARTS)
    races = []
    for space in spaces:
        races.append(race(space, options.peer_python, starts, SECONDS))
        report.keep("races", races)
    report.table(
        "Factor spaces and blocks",
        "ssio's value over pyoptex's best, so below 1 is better.",
        [
            "factors and model",
            "runs",
            "criterion",
            "pyoptex",
            "ssio in a tenth of it",
            "ssio by default",
            "its efficiency",
        ],
        [
            [
                one.space.name,
                one.space.runs,
                one.space.criterion,
                f"{one.theirs.seconds:.2f} s",
                f"{one.ratio(one.hurried):.3f}",
                f"{one.ratio(one.default):.3f} in {one.default.seconds:.2f} s",
                f"{one.default.efficiency:.3f}",
            ]
            for one in races
        ],
    )
    report.targets(one.target() for one in races if one.theirs.seconds > WORTH_RACING)


if __name__ == "__main__":
    main()
