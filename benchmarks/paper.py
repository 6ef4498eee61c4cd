"""The paper's experiment: every method on the six shapes of its Table I, and the counterpart of its Figure 3."""

from collections.abc import Iterable
from statistics import geometric_mean
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ssio_model as ssio
from harness.cases import TABLE_I, uniform
from harness.processes import over_table_i
from harness.report import Report, Target, arguments, count
from harness.scoring import TOLERANCE, require, score_design
from ssio_model.engine.settings import METHODS

BASELINES = ("means-uniform", "means-fedorov", "means-anneal", "direct", "relaxation")
# What the text of arXiv 2103.15628 states; its other ratios are only drawn. "all" inverts its 4.7 and 3.2 times.
PUBLISHED = {
    "E1": {"means-uniform": 0.35, "means-fedorov": 0.52, "means-anneal": 0.6, "direct": 0.57},
    "E4": {"means-uniform": 0.2, "means-fedorov": 0.42, "means-anneal": 0.47},
    "all": {"means-uniform": 1 / 4.7, "means-fedorov": 1 / 3.2},
}
STEPS = {
    "annealing: anneal / direct": ("anneal", "direct"),
    "annealing: anneal / relaxation": ("anneal", "relaxation"),
    "exchange: default / anneal": ("default", "anneal"),
}
_GROUPS = (*TABLE_I, "all")


def solve_all(shape: str, seed: int) -> list[dict[str, Any]]:
    case, records = uniform(TABLE_I[shape], seed), []
    for method in METHODS:
        record: dict[str, Any] = {"shape": shape, "seed": seed, "method": method}
        try:
            design = case.model().solve(seed=seed, method=method, workers=1)
        except ssio.SsioError as error:
            records.append(record | {"value": None, "note": f"no design: {error}"})
            continue
        figures = {"value": score_design(case, design), "bound": design.bound, "seconds": design.seconds}
        records.append(record | figures | {"note": " ".join(design.warnings)})
    best = min((record["value"] for record in records if record["value"]), default=np.inf)
    highest = max(record.get("bound") or 0 for record in records)
    require(highest <= best * (1 + TOLERANCE), case, f"seed {seed}: a bound of {highest} is above a design's {best}")
    return records


def within(results: pd.DataFrame, group: str) -> pd.DataFrame:
    return results if group == "all" else results[results["shape"] == group]


def ratios(results: pd.DataFrame, group: str, ours: str, theirs: str) -> pd.Series:
    """One for each table on which both methods gave a design."""
    values = within(results, group).pivot(index=["shape", "seed"], columns="method", values="value")
    return (values[ours] / values[theirs]).dropna()


def average(values: Iterable[float]) -> float:
    values = list(values)
    return geometric_mean(values) if values else np.nan


def ratio_table(report: Report, results: pd.DataFrame, ours: str) -> None:
    def cell(group: str, baseline: str) -> str:
        published = PUBLISHED.get(group, {}).get(baseline)
        ratio = average(ratios(results, group, ours, baseline))
        return f"{ratio:.3f}" + (f" (paper: {published:.2f})" if published else "")

    report.table(
        f"The cost of `{ours}` over each baseline's",
        f"`{ours}` is {METHODS[ours]}. Geometric means over the tables; below 1, it is the better.",
        ["shape", *(METHODS[baseline] for baseline in BASELINES)],
        [[group, *(cell(group, baseline) for baseline in BASELINES)] for group in _GROUPS],
    )


def steps_table(report: Report, results: pd.DataFrame) -> None:
    def cell(ratio: pd.Series) -> str:
        better, worse = (ratio < 1 - 1e-4).sum(), (ratio > 1 + 1e-4).sum()
        return f"{average(ratio):.3f} ({better} / {len(ratio) - better - worse} / {worse})"

    report.table(
        "What annealing adds, and what exchange adds",
        "The geometric mean of the ratio of costs, then the tables won / tied to 0.01% / lost.",
        ["shape", *STEPS],
        [[group, *(cell(ratios(results, group, *pair)) for pair in STEPS.values())] for group in _GROUPS],
    )


def effort_tables(report: Report, results: pd.DataFrame, processes: int) -> None:
    def figures(part: pd.DataFrame) -> list[str]:
        efficiency, seconds = part["efficiency"], part["seconds"]
        return [f"{efficiency.median():.3f}", f"{efficiency.min():.3f}", f"{seconds.median():.2f} s"]

    header, default = ["median efficiency", "lowest", "median time"], results[results["method"] == "default"]
    note = f"Efficiency is the default solve's bound over the value. Solves ran {processes} at a time."
    rows = [[group, *figures(within(default, group))] for group in _GROUPS]
    report.table("The default solve, by shape", note, ["shape", *header], rows)
    rows = [[f"`{method}`", *figures(results[results["method"] == method])] for method in METHODS]
    report.table("Every method, over all shapes", "", ["method", *header], rows)
    noted = results[results["note"] != ""].groupby(["method", "note"]).size()
    if len(noted):
        report.text("\n".join(f"- `{method}`, on {tables} tables: {note}" for (method, note), tables in noted.items()))


def draw(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    colours = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#555555")
    for panel, ours in zip(figure.subplots(1, 2, sharey=True), ("anneal", "default"), strict=True):
        for number, (baseline, colour, marker) in enumerate(zip(BASELINES, colours, "os^Dv", strict=True)):
            places = np.arange(len(TABLE_I)) + 0.14 * (number - 2)
            samples = [ratios(results, shape, ours, baseline) for shape in TABLE_I]
            panel.vlines(places, [part.min() for part in samples], [part.max() for part in samples], colour, alpha=0.4)
            panel.plot(places, [average(part) for part in samples], marker, color=colour, label=METHODS[baseline])
            published = [PUBLISHED.get(shape, {}).get(baseline, np.nan) for shape in TABLE_I]
            panel.plot(places, published, marker, color=colour, fillstyle="none", markersize=10)
        panel.axhline(1, color="grey", linewidth=0.8)
        panel.set_xticks(range(len(TABLE_I)), list(TABLE_I))
        panel.set_title(f"{ours}: {METHODS[ours]}", fontsize=10)
    first = figure.axes[0]
    first.set(ylabel="our cost / the baseline's (below 1 is better)", ylim=(0, None))
    first.plot([], [], "o", color="black", fillstyle="none", markersize=10, label="hollow: as the paper states it")
    title = "Geometric mean and range over the tables"
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, title=title)
    return figure


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=count, default=20, help="tables of each shape")
    parser.add_argument("--processes", type=count, default=2)
    options = parser.parse_args()
    report, seeds = Report("paper", options.quick), 1 if options.quick else options.seeds
    report.text(f"Random tables of each shape: {seeds}. The criterion is A, and the blanks are free.")
    records = [record for table in over_table_i(solve_all, seeds, options.processes) for record in table]
    report.keep("results", records)
    results = pd.DataFrame(records).astype({"value": float, "bound": float})
    bounds = results["bound"].where(results["method"] == "default").groupby([results["shape"], results["seed"]])
    results["efficiency"] = bounds.transform("max") / results["value"]
    for ours in ("anneal", "default"):
        ratio_table(report, results, ours)
    steps_table(report, results)
    effort_tables(report, results, options.processes)
    efficiency = results["efficiency"][results["method"] == "default"].fillna(0)
    middle, bounded = float(efficiency.median()), int((efficiency > 0).sum())
    report.targets(
        [
            Target("median efficiency of the default solve", f"{middle:.3f}", "at least 0.95", middle >= 0.95),
            Target("tables with a bound", f"{bounded} of {len(efficiency)}", "all", bounded == len(efficiency)),
        ]
    )
    report.picture(draw(results))


if __name__ == "__main__":
    main()
