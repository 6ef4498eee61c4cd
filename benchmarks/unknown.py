"""Blanks that nobody controls, on the paper's shapes: what our design really costs, against means + Fedorov."""

import math
from statistics import geometric_mean
from typing import Any

import pandas as pd

from harness.cases import TABLE_I, uniform
from harness.processes import over_table_i
from harness.report import Report, Target, arguments, count
from harness.scoring import costs_over_draws

DRAWS = 100_000
_DRAW_SEED = 1_000_000  # apart from every seed that a solve is given
_WORST_SHOWN = 3


def measure(shape: str, seed: int) -> dict[str, Any]:
    case = uniform(TABLE_I[shape], seed)
    design = case.model("unknown").solve(workers=1, seed=seed)
    baseline = case.at_means().model().solve(workers=1, seed=seed, method="means-fedorov")
    ours, theirs = (costs_over_draws(case, each.runs.index, DRAWS, _DRAW_SEED + seed) for each in (design, baseline))
    return {
        "shape": shape,
        "seed": seed,
        "reported": design.value,
        "ours": ours.mean(),
        "fedorov": theirs.mean(),
        "ratio": ours.mean() / theirs.mean(),
        "ratio_error": (ours / ours.mean() - theirs / theirs.mean()).std() * ours.mean() / theirs.mean() / DRAWS**0.5,
        "miss": design.value / ours.mean() - 1,
        "mean_error": ours.std() / ours.mean() / math.sqrt(DRAWS),
        "seconds": design.seconds,
    }


def is_worse(results: pd.DataFrame) -> pd.Series:
    """By more than the draws can explain."""
    return results["ratio"] > 1 + 3 * results["ratio_error"] + 1e-9


def summary(name: str, results: pd.DataFrame) -> list[str]:
    ratio, miss = results["ratio"], results["miss"].abs()
    return [
        name,
        *(f"{figure:.4f}" for figure in (geometric_mean(ratio), ratio.min(), ratio.max())),
        f"{is_worse(results).sum()} of {len(results)}",
        f"{miss.median():.2%}",
        f"{miss.max():.2%}",
        f"{results['seconds'].median():.2f} s",
    ]


def worst_cases(report: Report, results: pd.DataFrame) -> None:
    worst = results["ratio"].nlargest(_WORST_SHOWN).index.union(results["miss"].abs().nlargest(_WORST_SHOWN).index)
    report.table(
        "The worst cases",
        "The highest ratios, and the reported expectations that are furthest off. ± is one standard error.",
        ["table", "our mean cost", "means + Fedorov", "ratio", "reported", "off by"],
        [
            [
                f"{row.shape}, seed {row.seed}",
                f"{row.ours:.5g}",
                f"{row.fedorov:.5g}",
                f"{row.ratio:.4f} ± {row.ratio_error:.4f}",
                f"{row.reported:.5g}",
                f"{row.miss:+.2%} ± {row.mean_error:.2%}",
            ]
            for row in results.loc[worst].itertuples()
        ],
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=count, default=20, help="tables of each shape")
    parser.add_argument("--processes", type=count, default=2)
    options = parser.parse_args()
    report = Report("unknown", options.quick)
    records = over_table_i(measure, 1 if options.quick else options.seeds, options.processes)
    report.keep("results", records)
    results = pd.DataFrame(records)
    report.table(
        "By shape",
        f"The ratio is our design's mean A over that of means + Fedorov, on the same {DRAWS:,} fresh draws of the "
        "blanks. A table counts as worse where the ratio is over 1 by three standard errors. The error is that of our "
        f"reported expectation, against the mean over those draws. Solves ran {options.processes} at a time.",
        ["shape", "mean ratio", "best", "worst", "tables worse", "median error", "largest error", "median time"],
        [*(summary(shape, part) for shape, part in results.groupby("shape")), summary("all", results)],
    )
    worst_cases(report, results)
    worse, miss = int(is_worse(results).sum()), float(results["miss"].abs().max())
    ratio = results["ratio"]
    rows = [
        (
            "ssio's mean cost over that of means + Fedorov",
            f"{geometric_mean(ratio):.3f} on average, from {ratio.min():.3f} to {ratio.max():.4f}",
        ),
        ("Tables where it is worse by three standard errors", f"{worse} of {len(results)}"),
        (
            "Error of the expectation that ssio reports",
            f"median {results['miss'].abs().median():.2%}, at most {miss:.2%}",
        ),
    ]
    report.table("Unknown cells", "", ["measure", "result"], rows)
    figure = f"worse on {worse} of {len(results)} tables; the highest ratio is {results['ratio'].max():.4f}"
    report.targets(
        [
            Target("mean cost over fresh draws", figure, "no worse than means + Fedorov", worse == 0),
            Target("the reported expectation", f"at most {miss:.2%} off", "within 3%", miss <= 0.03),
        ]
    )


if __name__ == "__main__":
    main()
