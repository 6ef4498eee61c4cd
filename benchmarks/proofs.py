"""How long `prove=True` takes, and the largest sizes that close. Run it on a quiet machine: about 6 minutes."""

from collections.abc import Iterable

from harness.cases import TABLE_I, Case, Shape, normal, uniform, with_budgets
from harness.proving import GAP, HEADER, prove
from harness.report import Report, Target, arguments, count

_BUDGETED = Shape(24, 4, 8, 0.1, (-1, 2))
# Rows, terms and runs.
_PLAIN_SIZES = ((50, 5, 10), (100, 5, 10), (100, 6, 12), (150, 7, 14), (200, 8, 16), (500, 10, 20), (1000, 15, 30))
_SIZES_WITH_CELLS = ((20, 4, 8), (30, 5, 10), (50, 5, 10), (60, 6, 12), (100, 7, 14), (200, 8, 16), (500, 10, 20))


def goals(seed: int) -> dict[str, tuple[Case, float]]:
    """Each with the seconds in which it should close."""
    return {
        **{name: (uniform(TABLE_I[name], seed), 60) for name in ("E1", "E2", "E3")},
        "24 x 4 with blanks, one limit": (with_budgets(uniform(_BUDGETED, seed), ["at_most"], seed), 60),
        "24 x 4 with blanks, one equality": (with_budgets(uniform(_BUDGETED, 1000 + seed), ["equals"], seed), 60),
        "50 x 5 normal, select 10": (normal(50, 5, 10, seed=seed), 10),
    }


def run_goals(report: Report, seeds: int, limit: float) -> list[Target]:
    targets, proofs = [], []
    for name, (_, seconds) in goals(0).items():
        runs = [prove(goals(seed)[name][0], min(seconds, limit), f"{name}, seed {seed}") for seed in range(seeds)]
        proofs += runs
        report.keep("goals", proofs)
        closed, slowest = sum(run.closed for run in runs), max(run.seconds for run in runs)
        held = slowest <= seconds if closed == seeds else None if limit < seconds else False
        targets.append(Target(name, f"{closed} of {seeds} proven, slowest {slowest:.2f} s", f"{seconds} s each", held))
    note = f"To a gap of {GAP:.2%}, on one thread. The criterion is A unless named."
    report.table("Proofs", note, HEADER, [run.cells() for run in proofs])
    return targets


def climb(report: Report, title: str, cases: Iterable[Case], limit: float) -> None:
    proofs = []
    for case in cases:
        proofs.append(prove(case, limit))
        report.keep(title, proofs)
        if not proofs[-1].closed:
            break
    end = "Every size closed" if proofs[-1].closed else "It ends at the first that stays open"
    report.table(title, f"One table of each size, {limit:g} s each. {end}.", HEADER, [run.cells() for run in proofs])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--limit", type=count, default=60, metavar="SECONDS", help="for each proof")
    parser.add_argument("--seeds", type=count, default=2, help="tables of each shape that has a target")
    parser.add_argument("--only", choices=["goals", "plain", "cells"], help="run one section")
    options = parser.parse_args()
    seeds, limit, rungs = (1, 2, 1) if options.quick else (options.seeds, options.limit, None)
    report = Report(f"proofs-{options.only}" if options.only else "proofs", options.quick)
    uniform(TABLE_I["E1"], seed=99).model().solve(prove=True, time_limit=0.5)  # imports and compiling are start-up
    if options.only in (None, "goals"):
        report.targets(run_goals(report, seeds, limit))
    if options.only in (None, "plain"):
        climb(report, "Growing sizes, without cells", (normal(*size) for size in _PLAIN_SIZES[:rungs]), limit)
    if options.only in (None, "cells"):
        cases = (uniform(Shape(*size, 0.1, (-1, 2))) for size in _SIZES_WITH_CELLS[:rungs])
        climb(report, "Growing sizes, with free cells", cases, limit)


if __name__ == "__main__":
    main()
