"""Problems that are large in each direction: many terms, and many runs."""

import itertools
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from harness.cases import Case, generator, normal
from harness.peers import SETTINGS, attempt
from harness.processes import run_ssio, solve_from_parquet
from harness.report import Report, Target, progress
from harness.scoring import confirm, require, score_rows, value_of

_RIDGE = 1e-4  # of the mean diagonal of a typical M: the greedy pass starts from this where there is no prior
_MOST_GIGABYTES = 0.5


def sensors(places: int, side: int, select: int) -> Case:
    """Readings of a smooth field on the square: cosine waves whose prior amplitude falls with their frequency."""
    name = f"{select} sensors among {places:,} places, {side**2} terms"
    spots = generator(name, 0).random((places, 2))
    waves = np.array(list(itertools.product(range(side), repeat=2)))
    amplitudes = 10 / (1 + np.square(waves).sum(axis=1) / 25)
    return Case(name, np.cos(np.pi * spots[:, None] * waves).prod(axis=2) * amplitudes, select, "D", prior=1)


def network(nodes: int, links: int, select: int) -> Case:
    """A ring with chords. A link measures the difference between its ends, and the first node is the reference."""
    name = f"{select:,} of a network's {links:,} links"
    random = generator(name, 0)
    starts = np.append(np.arange(nodes), random.integers(nodes, size=links - nodes))
    ends = (starts + np.append(np.ones(nodes, int), random.integers(2, 40, links - nodes))) % nodes
    matrix = (np.eye(nodes)[starts] - np.eye(nodes)[ends]) * random.uniform(0.5, 2, (links, 1))
    return Case(name, matrix[:, 1:], select, "D")


def greedy(case: Case) -> list[int]:
    """Add the row that gains most, one at a time, keeping every row's gain by rank-one updates."""
    matrix = case.matrix
    variances = np.einsum("ij,ij->i", matrix, matrix)
    start = case.prior or _RIDGE * variances.mean() * case.select / matrix.shape[1]
    inverse = np.eye(matrix.shape[1]) / start
    variances /= start
    slopes = variances / start  # x' M^-2 x, for A
    chosen = []
    for _ in range(case.select):
        gains = variances.copy() if case.criterion == "D" else slopes / (1 + variances)
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        lost = inverse @ matrix[chosen[-1]] / np.sqrt(1 + variances[chosen[-1]])
        along = matrix @ lost
        if case.criterion == "A":
            slopes -= along * (2 * (matrix @ (inverse @ lost)) - along * (lost @ lost))
        variances -= along**2
        inverse -= np.outer(lost, lost)
    return chosen


def shapes(report: Report, quick: bool, python: str) -> list[Target]:
    if quick:
        limited = [(sensors(400, 15, 10), 1), (normal(400, 100, 210, "D"), 1), (network(120, 600, 210), 1)]
        long = normal(12_000, 30, 500)
    else:
        limited = [
            (sensors(5000, 30, 50), 3),
            (normal(2000, 200, 300), 5),
            (normal(5000, 500, 600, "D"), 10),
            (network(1000, 5000, 1500), 10),
        ]
        long = normal(1_000_000, 50, 1000)
    lines = [_beside_others(report, case, seconds, True, python) for case, seconds in limited]
    lines.append(_beside_others(report, long, 1 if quick else 10, False, python))
    note = (
        "`ssio solve` from Parquet, on one thread, without start-up or reading the file. The others' values are over "
        f"ssio's, so above 1 is worse. od_KL gets the same time: {SETTINGS['od_KL']}."
    )
    header = ["problem", "time limit", "time", "efficiency", "greedy pass", "od_KL"]
    report.table("Many terms and many runs", note, header, [row for row, _ in lines])
    return [target for _, target in lines]


def _beside_others(report: Report, case: Case, seconds: float, is_limit: bool, python: str) -> tuple[list[str], Target]:
    progress(f"  {case.name}")
    run = solve_from_parquet(case, *(["--time-limit", str(seconds)] if is_limit else []))
    began = time.perf_counter()
    rows = greedy(case)
    taken = time.perf_counter() - began
    value = score_rows(case, rows)
    peer = attempt("od_KL", case, seconds, 3 * seconds + 20, python)
    require(run.bound <= min(value, peer.best), case, "the bound is above another's design")
    report.keep(case.name, {"ssio": replace(run, rows=[]), "greedy": [taken, value], "peer": peer})
    row = [
        case.name,
        f"{seconds:g} s" if is_limit else "none",
        f"{run.solving:.1f} s",
        f"{run.bound / run.value:.3f}",
        f"{value / run.value:.3f} in {taken:.1f} s",
        f"{peer.best / run.value:.3f} in {peer.seconds:.1f} s" if peer.designs else peer.note.partition(":")[0],
    ]
    allowed = 1.1 * seconds + 0.2 if is_limit else seconds
    lead = min(value, peer.best) / run.value
    figure = f"{run.solving:.1f} s; the best other value is {lead:.4f} times ours"
    aim = f"{allowed:.3g} s, and no worse than the others"
    return row, Target(case.name, figure, aim, run.solving <= allowed and lead >= 1 - 1e-9)


def many_runs(report: Report, quick: bool, python: str) -> list[Target]:
    select = 2000 if quick else 100_000
    name = f"{select:,} runs over two continuous factors, quadratic, D, whole process"
    factors = {factor: {"between": [-1, 1]} for factor in "ab"}
    keys = {"factors": factors, "formula": "a * b + I(a^2) + I(b^2)", "select": select, "criterion": "D"}
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.json")
        model.write_text(json.dumps(keys))
        process = run_ssio("solve", str(model), "--json", "--workers", "1")
    answer = json.loads(process.output)
    a, b = np.array([[run["values"][factor] for factor in "ab"] for run in answer["runs"]]).T
    case = Case(name, np.column_stack([a**0, a, b, a * b, a**2, b**2]), select, "D")
    require(len(a) == select and np.abs([a, b]).max() <= 1, case, "the runs are too few, or outside the square")
    value = confirm(case, value_of(case.matrix, "D"), answer["value"], answer["bound"])
    report.keep(name, {"seconds": process.seconds, "gigabytes": process.gigabytes, "value": value})
    figure = f"{process.seconds:.1f} s, {process.gigabytes:.2f} GB, efficiency {answer['bound'] / value:.5f}"
    held = process.seconds <= 5 and process.gigabytes <= _MOST_GIGABYTES
    return [Target(name, figure, f"5 s and {_MOST_GIGABYTES} GB in all", held)]
