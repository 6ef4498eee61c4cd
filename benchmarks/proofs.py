"""How long `prove=True` takes, and the largest sizes that close."""

from collections.abc import Iterable
from dataclasses import replace

from harness.cases import TABLE_I, Case, Shape, normal, uniform, with_budgets
from harness.proving import GAP, Proof, prove
from harness.report import Report, Target, arguments, count

_HARD = Shape(120, 12, 18, 0, (0, 1))
_BUDGETED = Shape(24, 4, 8, 0.1, (-1, 2))
_SECTIONS = ("goals", "hard", "plain", "cells")
# Rows, terms and runs.
_PLAIN_SIZES = ((50, 5, 10), (100, 5, 10), (100, 6, 12), (150, 7, 14), (200, 8, 16), (500, 10, 20), (1000, 15, 30))
_SIZES_WITH_CELLS = ((20, 4, 8), (30, 5, 10), (50, 5, 10), (60, 6, 12), (100, 7, 14), (200, 8, 16), (500, 10, 20))


def goals(seed: int) -> dict[str, tuple[Case, float]]:
    """Each with the seconds in which it should close."""
    return {
        **{
            f"The paper's {name}: 20 x 4 with free cells": (uniform(TABLE_I[name], seed), 60)
            for name in ("E1", "E2", "E3")
        },
        "24 x 4 with free cells and one limit": (with_budgets(uniform(_BUDGETED, seed), ["at_most"], seed), 60),
        "24 x 4 with free cells and one equality": (
            with_budgets(uniform(_BUDGETED, 1000 + seed), ["equals"], seed),
            60,
        ),
        "50 x 5, 10 runs": (normal(50, 5, 10, seed=seed), 10),
    }


def hard_goals(seed: int) -> dict[str, tuple[Case, float]]:
    case = replace(uniform(_HARD, seed), repeats=True)
    return {f"120 x 12, 18 runs with repeats, {name}": (replace(case, criterion=name), 60) for name in "AD"}


def climb(cases: Iterable[Case], limit: float) -> list[Proof]:
    """The largest that closes, and the first that stays open."""
    proofs = []
    for case in cases:
        proofs.append(prove(case, limit))
        if not proofs[-1].closed:
            break
    return proofs[-2:]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--limit", type=count, default=60, metavar="SECONDS", help="for each proof")
    parser.add_argument("--seeds", type=count, default=2, help="tables of each shape that has a target")
    parser.add_argument("--only", choices=_SECTIONS, nargs="+", default=_SECTIONS, help="the sections to run")
    options = parser.parse_args()
    seeds, limit, rungs = (1, 1, 1) if options.quick else (options.seeds, options.limit, None)
    report, rows, targets = Report("proofs", options.quick), [], []
    prove(uniform(TABLE_I["E1"], seed=99), 10)  # Imports are start-up.
    ladders = {
        "plain": (normal(*size) for size in _PLAIN_SIZES[:rungs]),
        "cells": (uniform(Shape(*size, 0.1, (-1, 2))) for size in _SIZES_WITH_CELLS[:rungs]),
    }
    for section in options.only:
        if section in ladders:
            rows += [(proof.name, proof) for proof in climb(ladders[section], limit)]
        else:
            tables = [{"goals": goals, "hard": hard_goals}[section](seed) for seed in range(seeds)]
            for name, (_, seconds) in tables[0].items():
                proofs = [prove(table[name][0], min(seconds, limit), name) for table in tables]
                rows.append((name, "; ".join(map(str, proofs))))
                is_closed = all(proof.closed for proof in proofs)
                targets.append(
                    Target(*rows[-1], f"{seconds} s each", is_closed or (None if limit < seconds else False))
                )
        report.keep("proofs", rows)
    report.table("Proofs", f"To a gap of {GAP:.2%}, on one thread, for A unless D is named.", ["problem", "time"], rows)
    report.targets(targets)


if __name__ == "__main__":
    main()
