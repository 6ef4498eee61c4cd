"""Quality against time, beside the peers."""

import time
from dataclasses import dataclass
from statistics import median

import numpy as np
from matplotlib.figure import Figure

from harness.cases import Case, Shape, normal, uniform
from harness.peers import SETTINGS, Attempt, attempt
from harness.report import Report, Target, progress
from harness.scoring import TOLERANCE, score_design
from ssio_model import NoDesignError

SHARES = (0.03, 0.1, 0.3, 1.0)  # of a case's time
_SEEDS = 3
_PEERS = ("AlgDesign", "od_KL", "doekit")
_TICKS = (0, 0.5, 1, 3, 10, 30, 100, 1000)
_COLOURS = {"ssio": "black", "AlgDesign": "#0072B2", "od_KL": "#D55E00", "doekit": "#009E73"}


@dataclass(frozen=True)
class Run:
    share: float
    seconds: float
    value: float


@dataclass(frozen=True)
class Race:
    name: str
    is_large: bool
    limit: float
    runs: list[Run]
    peers: list[Attempt]

    def ours(self, share: float) -> Run:
        runs = [run for run in self.runs if run.share == share]
        return Run(share, median(run.seconds for run in runs), median(run.value for run in runs))

    @property
    def best_peer(self) -> float:
        return min(peer.best for peer in self.peers)

    @property
    def best(self) -> float:
        return min(self.best_peer, *(run.value for run in self.runs))

    def excess(self, value: float) -> float:
        return 100 * (value / self.best - 1)

    def matches_peers(self, share: float) -> bool:
        return self.ours(share).value <= self.best_peer * (1 + TOLERANCE)


def race_cases(quick: bool) -> list[tuple[Case, float]]:
    sizes = [(1000, 10, 20, 0.5), (10_000, 20, 40, 2), (100_000, 20, 40, 3)]
    sizes, blanks = ([(100, 4, 8, 0.2)], (2000, 3, 6, 0.3)) if quick else (sizes, (2000, 15, 40, 3))
    cases = [(normal(*size, criterion), seconds) for *size, seconds in sizes for criterion in "AD"]
    return [*cases, (uniform(Shape(*blanks[:3], 0.05, (-1, 2))), blanks[3])]


def run_races(report: Report, quick: bool, python: str) -> list[Target]:
    cases, races = [], []
    for case, limit in race_cases(quick):
        cases.append(case)
        progress(case.name)
        _run(case, limit, 0.1, 0)  # untimed: a process's first solve loads libraries, which the peers aren't timed on
        runs = [_run(case, limit, share, seed) for share in SHARES for seed in range(1 if quick else _SEEDS)]
        peers = [attempt(peer, case, limit, 2 if quick else max(8 * limit, 12), python) for peer in _PEERS]
        races.append(Race(case.name, len(case.matrix) >= 2000, limit, runs, peers))
        report.keep("race", races)
    _tabulate(report, cases, races)
    report.picture(_draw(races))
    return race_targets(races)


def _run(case: Case, limit: float, share: float, seed: int) -> Run:
    model = case.model()
    start = time.perf_counter()
    try:
        design = model.solve(seed=seed, time_limit=share * limit, workers=1)
    except NoDesignError:
        return Run(share, time.perf_counter() - start, np.inf)
    return Run(share, time.perf_counter() - start, score_design(case, design))


def race_targets(races: list[Race]) -> list[Target]:
    close = [race.matches_peers(1) and race.excess(race.ours(1).value) <= 0.5 for race in races]
    large = [race for race in races if race.is_large]
    overrun = max(
        (run.seconds - run.share * race.limit) / max(0.1 * run.share * race.limit, 0.1)
        for race in races
        for run in race.runs
    )
    return [
        _tally("the timed cases", "no worse than any peer, and within 0.5% of the best design seen", races, close),
        _tally(
            "the timed cases of 2,000 rows and more",
            "the best peer's value in a tenth of the time",
            large,
            [race.matches_peers(0.1) for race in large],
        ),
        Target(
            "time limits",
            f"the worst overrun is {max(overrun, 0):.0%} of that allowance",
            "kept to within 10% or 0.1 s",
            overrun <= 1,
        ),
    ]


def _tally(work: str, target: str, races: list[Race], held: list[bool]) -> Target:
    lost = [race.name for race, holds in zip(races, held, strict=True) if not holds]
    alone = sum(race.best_peer == np.inf for race in races)
    figure = f"{sum(held)} of {len(held)}" + (f"; not {'; '.join(lost)}" if lost else "")
    figure += f"; no peer gave a design in {alone}" if alone else ""
    return Target(work, figure, target, False if lost else None if alone else True)


def _tabulate(report: Report, cases: list[Case], races: list[Race]) -> None:
    def cell(race: Race, peer: Attempt) -> str:
        if not peer.designs:
            return peer.note.replace("stopped after", "none in").partition(":")[0] or "none"
        return f"{race.excess(peer.best):.2f}%" + (
            f" ({peer.seconds:.1f} s)" if peer.seconds > 1.5 * race.limit else ""
        )

    rows, notes = [], {}
    for case, race in zip(cases, races, strict=True):
        blank = np.isnan(case.matrix).mean()
        table = "{:,} x {}".format(*case.matrix.shape) + (f", {blank:.0%} blank" if blank else "")
        ours = [f"{race.excess(run.value):.2f}%" for run in map(race.ours, (0.1, 1))]
        theirs = [cell(race, peer) for peer in race.peers]
        rows.append([table, case.select, case.criterion, f"{race.limit:g} s", *ours, *theirs])
        for peer in race.peers:
            if peer.note:
                notes.setdefault((peer.peer, peer.note), []).append(race.name)
    report.table(
        "Selecting from a table",
        "How far each design is above the best seen in the run. A time in brackets is one that a peer overran to.",
        ["table", "runs", "criterion", "time", "ssio in a tenth of it", "ssio", *_PEERS],
        rows,
    )
    versions = {peer.peer: peer.version for race in races for peer in race.peers if peer.version}
    lines = [f"- {peer} ({version}): {SETTINGS[peer]}." for peer, version in versions.items()]
    for (peer, note), names in notes.items():
        lines.append(f"- {peer}, on {'every case' if len(names) == len(races) else '; '.join(names)}: {note}.")
    report.text("\n".join(lines))


def _draw(races: list[Race]) -> Figure:
    lines = len(races) // 4 + 1  # always leaves a panel for the legend
    figure = Figure(figsize=(13, 3.2 * lines), layout="constrained")
    panels = figure.subplots(lines, 4, squeeze=False).ravel()
    for race, panel in zip(races, panels, strict=False):
        curves = {"ssio": [(run.seconds, run.value) for run in map(race.ours, SHARES)]}
        curves |= {peer.peer: _improvements(peer) for peer in race.peers if peer.designs}
        for name, points in curves.items():
            seconds, values = np.transpose(points)
            panel.plot(seconds, race.excess(values), "o-", color=_COLOURS[name], markersize=4, drawstyle="steps-post")
        panel.axvline(race.limit, color="grey", linestyle=":")
        panel.set_yscale("symlog", linthresh=1)
        panel.set(xscale="log", xlabel="seconds", ylim=(-0.05, max(1.5 * panel.get_ylim()[1], 1.2)))
        panel.set_title(race.name, fontsize=10)
        panel.set_yticks([tick for tick in _TICKS if tick <= panel.get_ylim()[1]])
        panel.yaxis.set_major_formatter("{x:g}%")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.tick_params(which="minor", labelbottom=False)
    for panel in panels[len(races) :]:
        panel.axis("off")
    for name, colour in _COLOURS.items():
        panels[-1].plot([], [], "o-", color=colour, label=name)
    panels[-1].plot([], [], ":", color="grey", label="the case's time")
    panels[-1].legend(loc="center", frameon=False)
    figure.supylabel("above the best design seen (lower is better)", fontsize=10)
    return figure


def _improvements(peer: Attempt) -> list[tuple[float, float]]:
    points: list[tuple[float, float]] = []
    for seconds, value in sorted(peer.designs):
        if not points or value < points[-1][1]:
            points.append((seconds, value))
    return [*points, (peer.seconds, peer.best)]
