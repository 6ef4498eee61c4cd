"""The tree for a table with no free cells, searched in compiled stretches. Importing this loads numba."""

import math
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.branch.closed_form import BOUND_ROUND_OFF, binding_rows, combinations_of, volume_of
from ssio_model.engine.branch.kernels.arrays import BOUND, FAR, LEAST, MOST, PARTS, WEIGHTS, Table, work_for
from ssio_model.engine.branch.kernels.depth_first import search
from ssio_model.engine.branch.search import NODE_GAP_DIVISOR, Search
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.numerics.compiling import abandoned_when
from ssio_model.space.space import Space

_STRETCHES = 16  # in a round, however many workers there are: work to share against news of better designs
_NODES_DEALT = 8  # to a stretch: stretches of like length against taking the lowest bounds first
_STRETCH_WORK = 4e6  # variables x terms^2, over the steps of a stretch: less overhead against a bound that rises early
_FEWEST_COSTED_TERMS = 10  # with fewer, a step is hardly cheaper
_DEPTH = 200  # of a stretch's stack; a stretch that fills it ends early
_STIFFNESS = 3.0  # of the penalty, over a run's curvature: quick multipliers against quick exchanges
_LEAST_SPREAD = 0.05  # of a scaled row: one of nearly equal costs is not blown up further
_BYTES_OF_A_NODE = 300  # besides its array


@dataclass(frozen=True)
class _Stretch:
    """What became of some nodes."""

    open_nodes: Floats
    nodes: int
    closed_bound: float
    design: Floats | None  # a node that is one design, and may be the best so far


class CompiledTree(Search[Floats]):
    """Each round deals open nodes to stretches that know nothing of each other, so `workers` changes no result."""

    def __init__(
        self, space: Space, bound: float, incumbent: Incumbent, gap: float, clock: Clock, workers: int = 1
    ) -> None:
        self._space = space
        self._workers = workers
        self._table = _table_of(space)
        vacancies = space.constraints.largest - space.constraints.smallest
        count = space.candidates.count
        root = np.zeros((PARTS, max(count + 1, len(self._table.low))))
        root[LEAST, :count] = space.system.least
        root[[MOST, WEIGHTS], : count + 1] = np.append(space.system.most, vacancies)
        root[BOUND, 0] = min(bound, FAR)
        super().__init__(incumbent, gap, clock, root.nbytes + _BYTES_OF_A_NODE)
        self._open(bound, root)
        with abandoned_when(lambda: clock.interrupted):
            _search(self._table, FAR, FAR, gap, np.zeros((0, *root.shape)))

    def _advance(self, stop: Stop, nodes: float) -> None:
        taken = self._take(min(_STRETCHES * _NODES_DEALT, nodes))
        count = min(_STRETCHES, len(taken))
        hands = [np.array(taken[first::count][::-1]) for first in range(count)]
        with closing(self._stretches(hands)) as stretches:
            for stretch in stretches:
                hands = hands[1:]
                self._absorb(stretch)
                if stop():
                    break
        for hand in hands:
            self._reopen(hand)

    def _stretches(self, hands: list[Floats]) -> Generator[_Stretch, None, None]:
        """In the order of the hands. The kernel releases the GIL, so threads can share it."""
        limits = min(self._cutoff, FAR), min(self._to_beat, FAR)
        work = partial(_search, self._table, *limits, self._gap / NODE_GAP_DIVISOR)
        if self._workers == 1:
            yield from map(work, hands)
            return
        with ThreadPoolExecutor(self._workers) as threads:
            yield from threads.map(work, hands)  # closing this cancels those that have not begun

    def _absorb(self, stretch: _Stretch) -> None:
        self.nodes += stretch.nodes
        self._note_closed(stretch.closed_bound if stretch.closed_bound < FAR else math.inf)
        self._reopen(stretch.open_nodes)
        if stretch.design is not None:
            count = self._space.candidates.count
            experiments = np.repeat(np.arange(count), stretch.design[LEAST, :count].astype(int))
            if len(experiments):
                self._incumbent.offer(self._space.plan(self._space.candidates.at_start(experiments), np.zeros(0)))

    def _reopen(self, nodes: Floats) -> None:
        for node in nodes:
            self._open(float(node[BOUND, 0]), node.copy())


def _search(table: Table, cutoff: float, to_beat: float, gap: float, hand: Floats) -> _Stretch:
    stack = np.empty((len(hand) + _DEPTH, *hand.shape[1:]))
    stack[: len(hand)] = hand
    effort = int(_STRETCH_WORK / max(len(table.prior), _FEWEST_COSTED_TERMS) ** 2)
    depth, nodes, closed, found = search(table, work_for(table), stack, len(hand), cutoff, to_beat, float(gap), effort)
    return _Stretch(stack[:depth], nodes, closed, stack[depth] if found else None)


def _table_of(space: Space) -> Table:
    """One more variable, with no information and no cost, counts the runs by which a design is below the largest."""
    criterion = space.objective.criterion
    terms = space.information.terms
    size = space.constraints.largest
    regressors = space.information.expected(space.candidates.at_start(np.arange(space.candidates.count)))[:, 0]
    costs, low, high = binding_rows(space)
    # An exchange feels only the differences between costs.
    spreads = np.maximum(costs.std(axis=1), _LEAST_SPREAD)
    return Table(
        is_trace=criterion.swap_form == "trace",
        combinations=combinations_of(criterion),
        volume=volume_of(criterion),
        prior=np.array(space.information.prior, order="C"),
        regressors=np.ascontiguousarray(np.vstack([regressors, np.zeros(terms)])),
        size=float(size),
        costs=np.ascontiguousarray(np.column_stack([costs / spreads[:, None], np.zeros(len(costs))])),
        low=np.maximum(low / spreads, -FAR),
        high=np.minimum(high / spreads, FAR),
        stiffness=_STIFFNESS * terms / max(size, 1) ** 2,
        round_off=BOUND_ROUND_OFF,
    )
