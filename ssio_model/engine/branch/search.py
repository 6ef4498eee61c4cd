"""What every tree shares: the open nodes, the value that closes one, and the bound that follows from them."""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop

_Node = TypeVar("_Node")
FINEST_GAP = 1e-8  # the bounds have too few digits to prove less
NODE_GAP_DIVISOR = 10  # a node's gap is this many times finer than the tree's: finer nodes are fewer and slower
_MEMORY = 5e8  # bytes of open nodes, past which the search goes depth first
_GAP_USED = 0.99  # of the gap asked for; the rest is room for round-off
_REPORT_EVERY = 50  # nodes


class BranchAndBound(ABC, Generic[_Node]):
    """Branch and bound. The lowest bound goes first."""

    def __init__(self, incumbent: Incumbent, gap: float, clock: Clock, bytes_of_a_node: float) -> None:
        self._incumbent = incumbent
        self._clock = clock
        self._gap = max(gap, FINEST_GAP)
        self._order = itertools.count()
        self._heap: list[tuple[float, int, _Node]] = []
        self._deep: list[tuple[float, int, _Node]] = []
        self._most_open = _MEMORY / bytes_of_a_node
        self._closed_bound = math.inf  # the lowest bound of a node that was closed or could not be split
        self._next_report = 0
        self.nodes = 0
        self.ceiling = math.inf  # if set before growing, the only question is whether any design is below it

    @property
    def is_exhausted(self) -> bool:
        return not self._deep and (not self._heap or self._heap[0][0] >= self._cutoff)

    @property
    def bound(self) -> float:
        """No design beats this. It is infinite only if there is no design at all."""
        return min(self._to_beat, self._closed_bound, *(entry[0] for entry in self._heap[:1] + self._deep))

    def grow(self, stop: Stop, nodes: float = math.inf) -> None:
        """Until there are about this many more nodes: a tree that takes several at a time finishes those."""
        last = self.nodes + nodes
        while not self.is_exhausted and self.nodes < last and not stop():
            self._advance(stop, last - self.nodes)
            if self.nodes >= self._next_report:
                self._next_report = self.nodes + _REPORT_EVERY
                self._clock.report("proving", None, self._incumbent.reported, self.bound)

    @abstractmethod
    def _advance(self, stop: Stop, nodes: float) -> None:
        """Take some open nodes, and close each, or open others that hold all its designs that could still win."""

    @property
    def _to_beat(self) -> float:
        return min(self._incumbent.value, self.ceiling)

    @property
    def _cutoff(self) -> float:
        if self.ceiling < self._incumbent.value:
            return self.ceiling
        # A hair above the gap, so that round-off in the final recheck can't undo the proof.
        return self._incumbent.value * (1 - _GAP_USED * self._gap)

    def _open(self, bound: float, node: _Node) -> None:
        entry = (bound, -next(self._order), node)
        if len(self._heap) < self._most_open:
            heapq.heappush(self._heap, entry)
        else:
            self._deep.append(entry)

    def _take(self, count: float) -> list[_Node]:
        taken: list[_Node] = []
        while len(taken) < count and not self.is_exhausted:
            taken.append((self._deep.pop() if self._deep else heapq.heappop(self._heap))[2])
        return taken

    def _note_closed(self, bound: float) -> None:
        self._closed_bound = min(self._closed_bound, bound)
