"""The tree for a table whose terms are affine in any free cells, searched in compiled stretches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import ROUNDING, SIZE_ROW
from ssio_model.engine.branch.search import NODE_GAP_DIVISOR, BranchAndBound
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.kernels.loading import native, viewed
from ssio_model.kernels.tree.arrays import (
    BOUND,
    CELL_HIGH,
    CELL_LOW,
    CELL_SHARES,
    FAR,
    LANES,
    LEAST,
    MOST,
    PARTS,
    SCORED,
    WEIGHTS,
    Table,
    Work,
)
from ssio_model.kernels.tree.depth_first import search_subtree
from ssio_model.numerics.factorisations import thin
from ssio_model.numerics.tolerances import LONG_PROOF_MARGIN
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_STRETCHES = 16  # in a round, for any number of workers: more share evenly, and hear of better designs later
_NODES_DEALT = 8  # to a stretch: more even out their lengths, and stray from taking the lowest bounds first
_STRETCH_WORK = 4e6  # variables x terms^2, over a stretch: longer ones cost less, and raise the bound later
_FEWEST_COSTED_TERMS = 10  # with fewer, a step is hardly cheaper
_DEPTH = 200  # of a stretch's stack; a stretch that fills it ends early
_STIFFNESS = 3.0  # of the penalty, over a run's curvature: more settles multipliers sooner, and weights later
_LEAST_SPREAD = 0.05  # of a scaled row: one of nearly equal costs is not blown up further
_ROOM = 10 * ROUNDING  # of the most that a design can use of a row
_BYTES_OF_A_NODE = 300  # besides its array


@dataclass(frozen=True)
class _Stretch:
    """What became of some nodes."""

    open_nodes: Floats
    nodes: int
    closed_bound: float
    design: Floats | None  # a node that is one selection, which may be the best so far


class CompiledTree(BranchAndBound[Floats]):
    """Each round deals open nodes to stretches that know nothing of each other, so `workers` changes no result."""

    def __init__(
        self,
        space: Space,
        bound: float,
        incumbent: Incumbent,
        polish: Callable[[Plan], Plan],
        gap: float,
        clock: Clock,
        workers: int = 1,
    ) -> None:
        self._space = space
        self._polish = polish
        self._runner = Runner(clock, workers)
        self._table = _table_of(space)
        vacancies = space.constraints.largest - space.constraints.smallest
        count = space.candidates.count
        root = np.zeros((PARTS, max(count + 1, len(self._table.directions), len(self._table.low))))
        root[LEAST, :count] = space.system.least
        root[[MOST, WEIGHTS], : count + 1] = np.append(space.system.most, vacancies)
        root[CELL_HIGH] = 1
        root[CELL_SHARES] = 0.5
        root[BOUND, 0] = min(bound, FAR)
        super().__init__(incumbent, gap, clock, root.nbytes + _BYTES_OF_A_NODE)
        self._open(bound, root)

    def _advance(self, stop: Stop, nodes: float) -> None:
        taken = self._take(min(_STRETCHES * _NODES_DEALT, nodes))
        count = min(_STRETCHES, len(taken))
        hands = [np.array(taken[first::count][::-1]) for first in range(count)]
        limits = min(self._cutoff, FAR), min(self._to_beat, FAR)
        work = partial(_search, self._table, *limits, self._gap / NODE_GAP_DIVISOR)
        for stretch in self._runner.run(work, hands, stop=lambda: False):
            hands = hands[1:]
            self._absorb(stretch)
            if stop():
                break
        for hand in hands:
            self._reopen(hand)

    def _absorb(self, stretch: _Stretch) -> None:
        self.nodes += stretch.nodes
        self._note_closed(stretch.closed_bound if stretch.closed_bound < FAR else math.inf)
        self._reopen(stretch.open_nodes)
        if stretch.design is not None:
            self._score(stretch.design)

    def _score(self, node: Floats) -> None:
        """Its cells are set to the means of their mixtures. Other values may be better, so then it stays open."""
        space = self._space
        counts = node[LEAST, : space.candidates.count]
        if not counts.any():
            return
        experiments = np.repeat(np.arange(len(counts)), counts.astype(int))
        rows = space.problem.members[:, 0]
        low, high = space.cell_set.low[rows], space.cell_set.high[rows]
        shares = np.zeros(low.shape)
        means = node[CELL_LOW] + node[CELL_SHARES] * (node[CELL_HIGH] - node[CELL_LOW])
        shares[low < high] = means[: len(self._table.directions)]
        cells = np.clip(low + shares * (high - low), low, high)
        plan = space.plan(Atoms(experiments, cells[experiments, None]), np.zeros(0))
        has_cells = (low < high)[experiments].any()
        self._incumbent.offer(self._polish(plan) if has_cells and plan.value < self._incumbent.value else plan)
        if has_cells and not space.system.broken(counts).any():
            node[SCORED, 0] = 1
            self._reopen(node[None])

    def _reopen(self, nodes: Floats) -> None:
        for node in nodes:
            self._open(float(node[BOUND, 0]), node.copy())


def _search(table: Table, cutoff: float, to_beat: float, gap: float, hand: Floats, _: Stop) -> _Stretch:
    stack = np.empty((len(hand) + _DEPTH, *hand.shape[1:]))
    stack[: len(hand)] = hand
    effort = int(_STRETCH_WORK / max(len(table.prior), _FEWEST_COSTED_TERMS) ** 2)
    depth, nodes, closed, found = native(search_subtree)(
        viewed(table), viewed(_work_for(table)), stack, len(hand), cutoff, to_beat, gap, effort
    )
    return _Stretch(stack[:depth], nodes, closed, stack[depth] if found else None)


def _table_of(space: Space) -> Table:
    """One more variable, with no information and no cost, counts the runs by which a design is below the largest."""
    criterion = space.objective.criterion
    terms = space.information.terms
    size = space.constraints.largest
    rows = space.problem.members[:, 0]
    lowest = space.cell_set.low[rows]
    regressors = space.information.of_rows(rows, lowest)[:, 0]
    owners, columns = np.nonzero(lowest < space.cell_set.high[rows])
    moved = lowest[owners]
    moved[np.arange(len(owners)), columns] = space.cell_set.high[rows[owners], columns]
    costs, low, high = _binding_rows(space)
    # An exchange feels only the differences between costs.
    spreads = np.maximum(costs.std(axis=1), _LEAST_SPREAD)
    return Table(
        is_trace=criterion.swap_form == "trace",
        combinations=np.array(thin(criterion.combinations), dtype=float, order="C"),
        volume=float(criterion.of_root(np.eye(terms))),
        prior=np.array(space.information.prior, order="C"),
        regressors=np.ascontiguousarray(np.vstack([regressors, np.zeros(terms)])),
        cell_starts=np.searchsorted(owners, np.arange(len(rows) + 2)),
        directions=space.information.of_rows(rows[owners], moved)[:, 0] - regressors[owners],
        size=float(size),
        costs=np.ascontiguousarray(np.column_stack([costs / spreads[:, None], np.zeros(len(costs))])),
        low=np.maximum(low / spreads, -FAR),
        high=np.minimum(high / spreads, FAR),
        stiffness=_STIFFNESS * terms / max(size, 1) ** 2,
        round_off=LONG_PROOF_MARGIN,
    )


def _binding_rows(space: Space) -> tuple[Floats, Floats, Floats]:
    """The scaled rows of the system besides the size, and their ends, widened by what the final check forgives."""
    constraints = space.constraints
    rows = np.flatnonzero(np.isfinite(constraints.low) | np.isfinite(constraints.high))
    rows = rows[rows != SIZE_ROW]
    costs = constraints.columns(np.arange(space.candidates.count))[rows]
    room = _ROOM * np.abs(costs).max(axis=1) * constraints.largest
    return costs, constraints.low[rows] - room, constraints.high[rows] + room


def _work_for(table: Table) -> Work:
    count = int((2 ** np.diff(table.cell_starts)).sum())
    terms = len(table.prior)
    count += -count % LANES
    rows = len(table.costs)
    shapes = {
        **dict.fromkeys(Work._fields, (count,)),
        **dict.fromkeys(("columns", "whitened", "sloped"), (terms, count)),
        **dict.fromkeys(("used", "totals", "centres", "multipliers"), (rows,)),
        **dict.fromkeys(("background", "factor", "root", "half", "slope_root"), (terms, terms)),
        "costs": (rows, count),
        "curvature": (count, count),
    }
    return Work._make(
        np.zeros(shapes[name], int if name in ("live", "firsts", "has_curvature") else float) for name in Work._fields
    )
