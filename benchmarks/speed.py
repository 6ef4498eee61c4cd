"""The speed targets, and quality against time beside the peers. Run it on a quiet machine."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import ssio_model as ssio
from harness.cases import TABLE_I, factorial, normal, uniform, with_budgets
from harness.peers import EXCHANGERS, Attempt, attempt
from harness.processes import Failed, Solved, run_ssio, solve_from_parquet
from harness.race import run_races
from harness.report import Report, Target, arguments, progress
from harness.scoring import confirm, relaxed_optimum, require, score_design, score_rows, value_of
from harness.shapes import many_runs, shapes
from harness.spaces import FactorSpace
from ssio_model.drivers.methods import certify

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "plan" / "model.yaml"


def relaxation(report: Report, quick: bool, python: str) -> list[Target]:
    targets, raw = [], []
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
        others = _others([peer], lambda value, optimum=optimum: f"{optimum / value:.7f}")
        raw.append({"case": case.name, "seconds": seconds, "bound": bound, "optimum": optimum, "peer": peer})
        figure, held = f"{seconds:.2f} s, efficiency {efficiency:.7f}", seconds <= 1 and efficiency >= 0.999999
        work = f"Relaxation of {case.name}, with repeats"
        targets.append(Target(work, figure, "1 s, efficiency 0.999999", held, others))
    report.keep("relaxation", raw)
    return targets


def _others(peers: list[Attempt], efficiency: Callable[[float], str]) -> str:
    return " ".join(
        f"{peer.peer}: {efficiency(peer.best)} in {peer.seconds:.1f} s."
        if peer.designs
        else f"{peer.peer}: {peer.note}."
        for peer in peers
    )


def million(report: Report, quick: bool, python: str) -> list[Target]:
    sizes, terms, select = ((500, 5000), 5, 10) if quick else ((100_000, 1_000_000), 20, 40)
    small, large = (solve_from_parquet(with_budgets(normal(size, terms, select), ["at_most"] * 2)) for size in sizes)
    report.keep("million", dict(zip(sizes, (small, large), strict=True)))
    growth = (large.seconds / small.seconds, large.solving / small.solving, large.gigabytes / small.gigabytes)
    return [
        Target(
            f"{sizes[1]:,} x {terms}, {select} runs, two budgets, from Parquet, whole process",
            f"{large.seconds:.1f} s, {large.gigabytes:.2f} GB, efficiency {_efficiency(large)}",
            "20 s and 1.5 GB in all, with a bound",
            large.seconds <= 20 and large.gigabytes <= 1.5 and bool(large.bound),
        ),
        Target(
            "The same, against a tenth of the rows",
            "{:.1f} times the time ({:.1f} for solving alone), {:.1f} times the memory".format(*growth),
            "at most 12 times each",
            max(growth) <= 12,
        ),
    ]


def _efficiency(run: Solved) -> str:
    return f"{run.bound / run.value:.4f}" if run.bound else "unknown"


def categorical(report: Report, quick: bool, python: str) -> list[Target]:
    factors, levels, select = (4, 3, 18) if quick else (8, 5, 400)
    case, names = factorial(factors, levels, select), [f"f{factor}" for factor in range(factors)]
    labels = [f"level{level}" for level in range(levels)]
    start = time.perf_counter()
    model = ssio.Model(factors=dict.fromkeys(names, labels), formula=" + ".join(names), select=select, criterion="D")
    design = model.solve(workers=1)
    seconds = time.perf_counter() - start
    codes = [[labels.index(label) for label in design.runs[name]] for name in names]
    value = score_rows(case, np.ravel_multi_index(codes, (levels,) * factors))
    confirm(case, value, design.value, design.bound)
    ideal = value_of(case.matrix, "D") * len(case.matrix) / select  # equal weights are D-optimal for main effects
    peers = [attempt(peer, case, 0.2 if quick else 10, 20, python, levels) for peer in EXCHANGERS]
    report.keep("categorical", {"seconds": seconds, "value": value, "ideal": ideal, "peers": peers})
    others = _others(peers, lambda value: f"{ideal / value:.4f}")
    figure, held = f"{seconds:.1f} s, efficiency {ideal / value:.5f}", seconds <= 10 and ideal / value >= 0.999
    return [Target(case.name, figure, "10 s, efficiency 0.999", held, others)]


def cheapest(report: Report, quick: bool, python: str) -> list[Target]:
    space = FactorSpace("", 1 if quick else 3, (), "quadratic", 1000, "A")
    keys = {key: value for key, value in space.keys().items() if key != "select"}
    budgets = {"money": {"cost": "5 + x1" if quick else "5 + x1 + 2*x2^2 + x3"}}
    aims = {
        "a value": {"value": 1.2},
        "standard errors": {"standard_error": 0.4},
        "power": {"power": {"at_least": 0.8, "effect": 1}},
    }
    times = {}
    for name, aim in aims.items():
        design = ssio.Model(**keys, budgets=budgets, minimise="money", targets=aim).solve(workers=1)
        if not np.isclose(space.score(design.runs[space.names].to_numpy(float)), design.value):
            raise Failed(f"the runs for {name} don't give the value that was reported")
        times[name] = design.seconds
    report.keep("cheapest", times)
    work = f"The cheapest quadratic design over {space.factors} continuous factors that set its cost"
    figure = ", ".join(f"{seconds:.1f} s for {name}" for name, seconds in times.items())
    return [Target(work, figure, "24 s each", max(times.values()) <= 24)]


def threads(report: Report, quick: bool, python: str) -> list[Target]:
    case = normal(*((200, 4, 8) if quick else (10_000, 20, 40)))
    one, two = (solve_from_parquet(case, workers=workers) for workers in (1, 2))
    report.keep("threads", [one, two])
    is_same = one.rows == two.rows
    figure = f"{one.solving:.1f} s and {two.solving:.1f} s, for {'the same' if is_same else 'another'} design"
    return [Target(f"{case.name}, on one thread and on two", figure, "the same design", is_same)]


def paper(report: Report, quick: bool, python: str) -> list[Target]:
    times = {}
    for name, shape in TABLE_I.items():
        for seed in range(1 if quick else 2):
            case = uniform(shape, seed)
            start = time.perf_counter()
            design = case.model().solve(workers=1)
            times[f"{name}, seed {seed}"] = time.perf_counter() - start
            score_design(case, design)
    report.keep("paper", times)
    slowest = max(times.values())
    figure = f"median {median(times.values()):.2f} s, slowest {slowest:.2f} s"
    return [Target(f"The paper's shapes: {len(times)} tables with free cells", figure, "0.5 s each", slowest <= 0.5)]


def startup(report: Report, quick: bool, python: str) -> list[Target]:
    commands = {"`ssio --help`": (["--help"], 0.5), "The README's example, whole process": (["solve", str(EXAMPLE)], 3)}
    targets = []
    for work, (words, limit) in commands.items():
        times = [run_ssio(*words).seconds for _ in range(1 if quick else 3)]
        report.keep(work, times)
        figure = f"{median(times):.2f} s (median of {len(times)})"
        targets.append(Target(work, figure, f"{limit:g} s", median(times) <= limit))
    return targets


TABLES = {"race": run_races, "shapes": shapes}  # Each prints a table of its own.
SIZES = {
    section.__name__: section
    for section in (relaxation, million, categorical, many_runs, cheapest, threads, paper, startup)
}
SECTIONS = TABLES | SIZES


def warm_up() -> None:
    """Imports are start-up, which only the whole-process figures count."""
    normal(200, 4, 8).model().solve()
    uniform(TABLE_I["E1"], seed=99).model().solve()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--only", choices=[*SECTIONS, "sizes"], help="run one section, or all that make the table of sizes"
    )
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="a Python with doekit, pyoptex")
    options = parser.parse_args()
    report, targets = Report(f"speed-{options.only}" if options.only else "speed", options.quick), {}
    warm_up()
    for name in {None: SECTIONS, "sizes": SIZES}.get(options.only, [options.only]):
        progress(f"Running {name}")
        try:
            with threadpool_limits(1):
                targets[name] = SECTIONS[name](report, options.quick, options.peer_python)
        except (Failed, ssio.SsioError) as error:
            targets[name] = [Target(name, f"failed: {error}", "an answer", False)]
    if rows := [(one.work, one.figure, one.others) for name in SIZES for one in targets.get(name, [])]:
        report.table("Size and start-up", "", ["work", "ssio", "others"], rows)
    report.targets(one for section in targets.values() for one in section)


if __name__ == "__main__":
    main()
