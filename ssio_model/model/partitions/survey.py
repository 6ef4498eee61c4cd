"""The first pass over every row: its faults, its counts, the region of I, and a first shortlist."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.drivers.partitions.pricing import Quote, RowPricer
from ssio_model.drivers.partitions.ranking import Ranking, shuffled
from ssio_model.expressions.intervals import enclose
from ssio_model.model.partitions.picks import Picks, by_level, entries_of
from ssio_model.model.partitions.recipe import ChunkRecipe
from ssio_model.model.prediction.regions import PointRegion, SpreadRegion
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.factorisations import stacked_root
from ssio_model.problem import Problem
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.sizes import MOST_RUNS
from ssio_model.tables.partitions.base import stacked, taken

SAMPLE = "sample"
_RUNS_FOR_EACH_TERM = 5  # assumed where `select` leaves the size open
_NEGLIGIBLE = 1e-12  # of the largest eigenvalue: a direction with less has no leverage that can be told from round-off
_CLEARLY_INDEPENDENT = 1e-5  # if the best rows are less so, all are searched, to be sure of the rank
_TRIED_FOR_EACH_TERM = 10  # rows, before all are


@dataclass(frozen=True)
class Span:
    """At most one row for each term, which span whatever the rows seen do."""

    features: Floats
    frame: Any

    def merged(self, later: "Span") -> "Span":
        features = np.vstack([self.features, later.features])
        kept = _spanning(features)[0]
        return Span(features[kept], stacked([self.frame, later.frame]).take(kept))


@dataclass(frozen=True)
class Survey:
    usable: int  # rows that may be run
    runs: float  # their repeats, added up
    lowest_costs: Floats  # (rows of the system,): of one run, in each budget
    open_cells: Ints  # in each column that has free cells
    in_region: int
    region_root: Floats  # K, where K K' is the sum of x x' over the region. It has no columns unless I needs it
    region_warnings: tuple[str, ...]
    picks: Picks
    span: Span

    @classmethod
    def of(cls, recipe: ChunkRecipe, runs: int, room: int, pilot: Quote | None, chunk: Any) -> "Survey":
        """For a design of about this many `runs`, with `room` for that many rows in each long list.

        The best rows at the prices of a `pilot` are picked too.
        """
        study = recipe.part(chunk, reads_ids=True)
        problem = study.problem
        region = study.region
        assert isinstance(region, PointRegion | SpreadRegion)
        most = problem.system.most[: len(chunk)]
        usable = np.flatnonzero(most > 0)
        features = _features(problem)
        own = features[: len(chunk)] if len(usable) == len(chunk) else features[usable]
        leverage = CandidateTable(replace(problem, matrix=features), problem.system).squared_lengths(_inverse_root(own))
        leverage = np.where(most > 0, leverage[: len(chunk)], -np.inf)
        rankings = dict(_rankings(problem, chunk.index.to_numpy(), leverage, runs, room))
        if pilot:
            gains = np.where(most > 0, RowPricer(problem).gains(pilot)[0][: len(chunk)], -np.inf)
            rankings["pilot"] = Ranking.batch(chunk.index.to_numpy(), gains, most, room, runs, own.shape[1])
        likeliest = rankings["leverage"].rows[: _TRIED_FOR_EACH_TERM * own.shape[1]] - chunk.index[0]
        kept, is_full = _spanning(features[likeliest])
        spanning = likeliest[kept] if is_full else usable[_spanning(own)[0]]
        needs_root = str(recipe.spec.criterion) == "I" and recipe.spec.region is None and region.count > 0
        return cls(
            len(usable),
            float(most.sum()),
            _lowest_costs(problem, usable),
            problem.free.open[: len(chunk)].sum(axis=0),
            region.count,
            region.root * math.sqrt(region.count) if needs_root else np.zeros((own.shape[1], 0)),
            tuple(region.warnings),
            Picks.of(chunk, rankings),
            Span(features[spanning], taken(chunk, spanning)),
        )

    def merged(self, later: "Survey") -> "Survey":
        roots = np.hstack([self.region_root, later.region_root])
        return Survey(
            self.usable + later.usable,
            self.runs + later.runs,
            np.minimum(self.lowest_costs, later.lowest_costs),
            self.open_cells + later.open_cells,
            self.in_region + later.in_region,
            stacked_root([roots.T], len(roots)) if roots.size else roots,
            self.region_warnings or later.region_warnings,
            self.picks.merged(later.picks),
            self.span.merged(later.span),
        )

    def most_runs(self, system: LinearSystem) -> float:
        """No design of the whole table has more. `system` is that of any of its parts."""
        limits = [self.runs, system.high[SIZE_ROW]]
        limits += [system.high[line] / cost for line, cost in enumerate(self.lowest_costs) if 0 < cost < math.inf]
        quotas: dict[str, float] = {}
        for line in system.rows_of_kind("quota"):
            quotas[system.labels[line].name] = quotas.get(system.labels[line].name, 0) + system.high[line]
        return float(np.floor(min([*limits, *quotas.values()]) * (1 + _NEGLIGIBLE)))


def likely_runs(spec: Spec, terms: int) -> int:
    fewest, most = spec.select.limits if spec.select else (0, math.inf)
    return int(min(max(fewest, min(most, _RUNS_FOR_EACH_TERM * terms)), MOST_RUNS))


def _features(problem: Problem) -> Floats:
    """With the free cells at random, since at their start they may not vary at all."""
    rows = np.flatnonzero(problem.free.open_rows)
    if not len(rows):
        return problem.matrix
    features = problem.matrix.copy()
    drawn = problem.features(rows, CellSet.of(problem).random(rows, np.random.default_rng(0)))
    features[rows] = np.where(np.isfinite(drawn), drawn, features[rows])
    return features


def _inverse_root(features: Floats) -> Floats:
    """Of the rows' information, within the directions that they span."""
    total = features.T @ features
    lengths = np.sqrt(np.diag(total))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(np.nan_to_num(total / np.outer(lengths, lengths)))
    spanned = values > _NEGLIGIBLE * values[-1]
    return np.asarray(vectors[:, spanned] / np.sqrt(values[spanned]) / lengths[:, None])


def _spanning(features: Floats) -> tuple[Ints, bool]:
    """The rows that a pivoted QR takes first, and whether they clearly span every term."""
    terms = features.shape[1]
    if not len(features):
        return np.zeros(0, dtype=int), False
    sizes = np.abs(features).max(axis=0)
    triangle, order = linalg.qr((features / np.where(sizes > 0, sizes, 1)).T, mode="r", pivoting=True, overwrite_a=True)
    return order[:terms], len(features) >= terms and abs(triangle[terms - 1, terms - 1]) > _CLEARLY_INDEPENDENT


def _rankings(
    problem: Problem, rows: Ints, leverage: Floats, runs: int, room: int
) -> Iterator[tuple[Hashable, Ranking]]:
    """Rows at random, those that stand out, each budget's cheapest or dearest, and some at each level of a limit."""
    system = problem.system
    terms = len(problem.term_names)
    most = system.most[: len(rows)]
    barred = np.where(most > 0, 0, -np.inf)
    yield SAMPLE, Ranking.of(rows, shuffled(rows) + barred, most, room)
    yield "leverage", Ranking.batch(rows, leverage, most, room, runs, terms)
    yield from by_level(system, rows, leverage, runs)
    budgets = system.rows_of_kind("budget").tolist()
    levels = Counter(system.labels[line].name for line in budgets)
    for line in budgets:
        label = system.labels[line]
        if label.part:
            members, costs = entries_of(system, line, len(rows))
        else:
            members, costs = np.arange(len(rows)), system.matrix[[line]].toarray()[0, : len(rows)]
        share = math.ceil(runs / levels[label.name]) + terms
        for sign, limit in ((-1, system.high[line]), (1, system.low[line])):
            if math.isfinite(limit):
                yield (line, sign), Ranking.of(rows[members], sign * costs + barred[members], most[members], share)


def _lowest_costs(problem: Problem, usable: Ints) -> Floats:
    free = problem.free
    ranges = {name: (free.low[:, column], free.high[:, column]) for column, name in enumerate(free.names)}
    lowest = np.zeros(len(problem.system.low))
    for line in problem.system.rows_of_kind("budget").tolist():
        if problem.system.labels[line].part:  # a run at another level costs nothing here
            continue
        costs = problem.system.matrix[[line]].toarray()[0]
        if line in problem.cell_costs:
            costs = enclose(problem.cell_costs[line], {**problem.data, **ranges})[0] + np.zeros(len(costs))
        lowest[line] = costs[usable].min(initial=math.inf)
    return lowest
