"""Blocks that the design fills, where the mean has no formula and its inputs are free.

The compiled loop that fills blocks can't call out. So it gets a sample of the settings as plain rows, and the design
that it finds then has its cells set by the local solver, which can.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, NoDesignError
from ssio_model.engine import solve as engine
from ssio_model.engine.context import Context
from ssio_model.engine.first_design import Method, Start
from ssio_model.engine.outcome import Certificate, Outcome
from ssio_model.engine.settings import Settings
from ssio_model.expressions.tree import ZERO, Call, name
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem import Problem
from ssio_model.problem.blanks import Blanks
from ssio_model.problem.needs import NO_FORMULA, ORDERED, SCENARIOS, Needs
from ssio_model.reductions.row_splitting import SplitRows
from ssio_model.space.cells.cell_set import CellSet

_NAME = "The search that arranges the runs of a mean with no formula"
_NEEDS = Needs(without=(*SCENARIOS, ORDERED), name=_NAME)
_SETTINGS = 1000  # over all rows: a better start for the local solver against time
_LEVELS = 3, 101  # the fewest and the most values of a cell in a grid
_HELD_SETTINGS = 20  # of the held cells, where the settings are drawn at random
_SAMPLE_SHARE = 0.7  # of a time limit


def solve(solver: Callable[[Problem, Settings], Outcome], problem: Problem, settings: Settings) -> Outcome:
    """`solver` is for a problem that has a formula, or no blocks to fill."""
    if not (problem.call and problem.slots):
        return solver(problem, settings)
    _NEEDS.require(problem)
    start = settings.start
    rows, cells = _sample(problem, settings.seed)
    if start:
        rows, cells = np.append(rows, start.rows), np.vstack([cells, start.cells])
    pieces, places = np.unique(np.column_stack([rows, cells]), axis=0, return_inverse=True)
    origin, cells = pieces[:, 0].astype(int), pieces[:, 1:]
    own_start = start and replace(start, rows=places[len(places) - len(start.rows) :], cells=start.cells[:, :0])
    limit = settings.time_limit and settings.time_limit * _SAMPLE_SHARE
    try:
        first = solver(
            _as_rows(problem, origin, cells), replace(settings, start=own_start, time_limit=limit, prove=False)
        )
    except InfeasibleError as error:  # A sample proves nothing of the other settings.
        raise NoDesignError(f"No design was found among a sample of the settings. {error}") from None
    found = replace(first.selection, rows=origin[first.selection.rows], cells=cells[first.selection.rows])
    if problem.has_goals:  # The local solver knows nothing of those, so the settings stay as they were sampled.
        reason = Needs(without=(NO_FORMULA,)).obstacle(problem)
        return replace(
            first,
            selection=found,
            certificate=Certificate(None, reason, None),
            spending=first.spending and replace(first.spending, bound=None, reason=reason),
            optimal=False,
            stop="effort" if first.stop == "proven" else first.stop,
        )
    last = engine.solve(problem, replace(settings, start=found, spent=first.seconds), Method(_only_the_start))
    return replace(last, history=(), stop=first.stop if first.stop == "interrupted" else last.stop)


def _only_the_start(_: Context) -> Start:
    raise NoDesignError("The design from the sample of the settings could not be kept.")


def _sample(problem: Problem, seed: int) -> tuple[Ints, Floats]:
    """A grid for each row, or random settings where even a coarse one is too large; and the mean's own inputs."""
    assert problem.slots is not None and problem.call is not None
    cell_set = CellSet.of(problem)
    free = problem.free
    rng = np.random.default_rng(seed)
    every = np.arange(len(problem.matrix))
    each = max(_SETTINGS // max(cell_set.open_rows.sum(), 1), _LEVELS[0])
    levels = np.clip(each ** (1 / np.maximum(cell_set.open.sum(axis=1), 1)), *_LEVELS).astype(int)
    levels = np.minimum(free.counts(cell_set.low, cell_set.high), levels[:, None])
    is_gridded = levels.prod(axis=1) <= each
    owner, on_grid = cell_set.grid(every[is_gridded], levels[is_gridded].astype(int))
    drawn = every[~is_gridded].repeat(each)
    shares = rng.uniform(-0.5, 1.5, (len(drawn), len(free.names))).clip(0, 1)
    held = [column for level in problem.slots.levels for column in level.held_cells]
    shares[:, held] = shares[np.arange(len(drawn)) % _HELD_SETTINGS][:, held]
    wanted = [problem.call.own_inputs.get(name, np.nan) for name in free.names]
    own = free.nearest(cell_set.low, cell_set.high, np.where(np.isnan(wanted), free.start, wanted))
    rows = np.concatenate([every[is_gridded][owner], drawn, every])
    at_random = free.at_shares(cell_set.low[drawn], cell_set.high[drawn], shares)
    return rows, cell_set.project(rows, np.vstack([on_grid, at_random, own]))


def _as_rows(problem: Problem, origin: Ints, cells: Floats) -> Problem:
    """With no free cells. A setting that breaks `where`, or the mean's own limits, can't be run."""
    assert problem.call is not None
    allowed = CellSet.of(problem).allows(origin, cells)
    allowed[allowed] = problem.call.external.allows(problem.call.settings(problem.values_at(origin, cells), allowed))
    split = SplitRows.of(problem, origin, cells, cells, _NAME).problem
    assert split.slots is not None
    most = split.system.most.copy()
    most[: len(origin)][~allowed] = 0
    levels = []
    for level in split.slots.levels:
        held: list[Ints] = [np.unique(cells[:, column], return_inverse=True)[1] for column in level.held_cells]
        held += [] if level.held_codes is None else [level.held_codes]
        levels.append(replace(level, held_cells=(), held_codes=joint_codes(held) if held else None))
    data = {**split.data, **dict(zip(problem.free.names, cells.T, strict=True))}
    assert split.errors is not None
    loadings = [list(line) for line in split.errors.loadings]
    if any(Call.within(one) for line in loadings for one in line):
        found = split.loadings(np.arange(len(origin))).reshape(len(origin), len(loadings), -1)
        for response, effect in np.argwhere(found.any(axis=0)):
            data[label := f"\nloading {effect} of response {response}"] = found[:, response, effect]
            loadings[response][effect] = name(label)
        loadings = [[ZERO if Call.within(one) else one for one in line] for line in loadings]
    return replace(
        split,
        errors=replace(split.errors, loadings=tuple(map(tuple, loadings))),
        system=replace(split.system, most=most),
        free=Blanks.none(len(origin)),
        data=data,
        terms={},
        cell_costs={},
        where=(),
        slots=replace(split.slots, levels=tuple(levels)),
    )
