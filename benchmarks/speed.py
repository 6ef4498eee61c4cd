"""The speed targets, and quality against time beside the peers. Run it on a quiet machine: about 12 minutes."""

import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import ssio_model as ssio
from harness.cases import TABLE_I, factorial, normal, uniform, with_budgets
from harness.peers import EXCHANGERS, SETTINGS, Attempt, attempt
from harness.processes import Failed, Solved, run_ssio, solve_from_parquet
from harness.race import run_races
from harness.report import Report, Target, arguments, progress
from harness.scoring import confirm, relaxed_optimum, require, score_design, score_rows, value_of
from harness.shapes import shapes
from ssio_model.drivers.methods import certify

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "plan" / "model.yaml"


def relaxation(report: Report, quick: bool, python: str) -> list[Target]:
    rows, targets, raw = [], [], []
    for criterion in "AD":
        case = normal(*((2000, 5, 10) if quick else (100_000, 20, 40)), criterion)
        model = ssio.Model(case.table(), repeats="unlimited", **case.keys())
        start = time.perf_counter()
        bound = certify(model._compile().problem, 1e-6).bound
        seconds = time.perf_counter() - start
        peer = attempt("od_REX", case, 30, 40, python)
        optimum = min(relaxed_optimum(case), peer.best)
        require(bound <= optimum * (1 + 1e-9), case, f"the bound {bound} is above a relaxed value of {optimum}")
        efficiency = bound / optimum
        theirs = [f"{peer.seconds:.2f} s", f"{optimum / peer.best:.8f}"] if peer.designs else [peer.note, ""]
        rows.append([case.name, f"{seconds:.2f} s", f"{efficiency:.8f}", *theirs])
        raw.append({"case": case.name, "seconds": seconds, "bound": bound, "optimum": optimum, "peer": peer})
        figure, held = f"{seconds:.2f} s, efficiency {efficiency:.7f}", seconds <= 1 and efficiency >= 0.999999
        targets.append(Target(f"relaxation, {case.name}, repeats allowed", figure, "1 s, efficiency 0.999999", held))
    report.keep("relaxation", raw)
    note = (
        "Repeats allowed, one thread. The optimum is the better of the benchmark's own L-BFGS-B weights and the "
        f"peer's. {_described(peer)}"
    )
    report.table("The relaxation", note, ["case", "ssio", "bound / optimum", "od_REX", "optimum / value"], rows)
    return targets


def _described(peer: Attempt) -> str:
    return f"{peer.peer} ({peer.version}): {SETTINGS[peer.peer]}." if peer.version else ""


def million(report: Report, quick: bool, python: str) -> list[Target]:
    sizes, terms, select = ((500, 5000), 5, 10) if quick else ((100_000, 1_000_000), 20, 40)
    small, large = (solve_from_parquet(with_budgets(normal(size, terms, select), ["at_most"] * 2)) for size in sizes)
    report.keep("million", dict(zip(sizes, (small, large), strict=True)))
    report.table(
        "Large tables",
        f"`ssio solve` from Parquet, with no time limit: {terms} normal columns, select {select}, two budgets, A.",
        ["rows", "whole process", "solving", "peak memory", "value", "efficiency"],
        [[f"{size:,}", *_figures(run)] for size, run in zip(sizes, (small, large), strict=True)],
    )
    growth = (large.seconds / small.seconds, large.solving / small.solving, large.gigabytes / small.gigabytes)
    return [
        Target(
            f"{sizes[1]:,} x {terms}, select {select}, two budgets, from Parquet",
            f"{large.seconds:.1f} s, {large.gigabytes:.2f} GB, efficiency {_efficiency(large)}",
            "20 s and 1.5 GB in all, with a bound",
            large.seconds <= 20 and large.gigabytes <= 1.5 and bool(large.bound),
        ),
        Target(
            "ten times the rows",
            "{:.1f} times the time ({:.1f} for solving alone), {:.1f} times the memory".format(*growth),
            "at most 12 times each",
            max(growth) <= 12,
        ),
    ]


def _efficiency(run: Solved) -> str:
    return f"{run.bound / run.value:.4f}" if run.bound else "unknown"


def _figures(run: Solved) -> list[str]:
    times = [f"{seconds:.1f} s" for seconds in (run.seconds, run.solving)]
    return [*times, f"{run.gigabytes:.2f} GB", f"{run.value:.6g}", _efficiency(run)]


def categorical(report: Report, quick: bool, python: str) -> list[Target]:
    factors, levels, select = (4, 3, 18) if quick else (8, 5, 400)
    case, names = factorial(factors, levels, select), [f"f{factor}" for factor in range(factors)]
    labels = [f"level{level}" for level in range(levels)]
    start = time.perf_counter()
    model = ssio.Model(factors=dict.fromkeys(names, labels), formula=" + ".join(names), select=select, criterion="D")
    design = model.solve()
    seconds = time.perf_counter() - start
    codes = [[labels.index(label) for label in design.runs[name]] for name in names]
    value = score_rows(case, np.ravel_multi_index(codes, (levels,) * factors))
    confirm(case, value, design.value, design.bound)
    ideal = value_of(case.matrix, "D") * len(case.matrix) / select  # equal weights are D-optimal for main effects
    peers = [attempt(peer, case, 0.2 if quick else 10, 20, python, levels) for peer in EXCHANGERS]
    report.keep("categorical", {"seconds": seconds, "value": value, "ideal": ideal, "peers": peers})
    rows = [["ssio", f"{seconds:.1f} s", f"{ideal / value:.5f}", "no time limit"]]
    for peer in peers:
        figures = [f"{peer.seconds:.1f} s", f"{ideal / peer.best:.5f}"] if peer.designs else ["", "no design"]
        rows.append([f"{peer.peer} {peer.version}".strip(), *figures, peer.note or SETTINGS[peer.peer]])
    note = f"{case.name}, main effects, one thread. Efficiency is against an orthogonal array."
    report.table("A factor grid", note, ["program", "time", "efficiency", "note"], rows)
    figure, held = f"{seconds:.1f} s, efficiency {ideal / value:.5f}", seconds <= 10 and ideal / value >= 0.999
    return [Target(case.name, figure, "10 s, efficiency 0.999", held)]


def workers(report: Report, quick: bool, python: str) -> list[Target]:
    case = normal(*((200, 4, 8) if quick else (10_000, 20, 40)))
    runs = {count: solve_from_parquet(case, "--workers", str(count)) for count in (1, 2)}
    report.keep("workers", runs)
    report.table(
        "Workers",
        f"`ssio solve --workers N` on {case.name}, with no time limit. Starting the workers is not solving.",
        ["workers", "whole process", "solving", "value"],
        [[count, f"{run.seconds:.2f} s", f"{run.solving:.2f} s", f"{run.value:.6g}"] for count, run in runs.items()],
    )
    same = runs[1].rows == runs[2].rows
    figure = (
        f"{'the same' if same else 'another'} design; solving takes {runs[2].solving / runs[1].solving:.2f} times as "
        f"long, the whole process {runs[2].seconds / runs[1].seconds:.2f}"
    )
    return [Target("two workers against one", figure, "the same design", same)]


def paper(report: Report, quick: bool, python: str) -> list[Target]:
    times = {}
    for name, shape in TABLE_I.items():
        for seed in range(1 if quick else 2):
            case = uniform(shape, seed)
            start = time.perf_counter()
            design = case.model().solve()
            times[f"{name}, seed {seed}"] = time.perf_counter() - start
            score_design(case, design)
    report.keep("paper", times)
    slowest = max(times.values())
    figure = f"median {median(times.values()):.2f} s, slowest {slowest:.2f} s"
    return [Target(f"{len(times)} tables of the paper's shapes", figure, "0.5 s each", slowest <= 0.5)]


def startup(report: Report, quick: bool, python: str) -> list[Target]:
    commands = {"`ssio --help`": (["--help"], 0.5), "the README's example, whole process": (["solve", str(EXAMPLE)], 3)}
    targets = []
    for work, (words, limit) in commands.items():
        times = [run_ssio(*words).seconds for _ in range(1 if quick else 3)]
        report.keep(work, times)
        figure = f"{median(times):.2f} s (median of {len(times)})"
        targets.append(Target(work, figure, f"{limit:g} s", median(times) <= limit))
    return targets


SECTIONS = {"race": run_races} | {
    section.__name__: section for section in (relaxation, million, shapes, categorical, workers, paper, startup)
}


def warm_up() -> None:
    """Imports and numba's compiling are start-up, which only the whole-process figures count."""
    normal(200, 4, 8).model().solve(time_limit=0.1)
    uniform(TABLE_I["E1"], seed=99).model().solve(time_limit=0.2)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=SECTIONS, help="run one section")
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="a Python with doekit, pyoptex")
    options = parser.parse_args()
    report, targets = Report(f"speed-{options.only}" if options.only else "speed", options.quick), []
    warm_up()
    for name in [options.only] if options.only else SECTIONS:
        progress(f"Running {name}")
        try:
            with threadpool_limits(1):
                targets += SECTIONS[name](report, options.quick, options.peer_python)
        except (Failed, ssio.SsioError) as error:
            targets.append(Target(name, f"failed: {error}", "an answer", False))
    report.targets(targets)


if __name__ == "__main__":
    main()
