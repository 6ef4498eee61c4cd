"""Branch and bound over the rows, the extra variables and the ranges of the cells. The lowest bound goes first."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.anneal.shortlist import experiment_weights
from ssio_model.engine.branch.branching import Node, branches, narrowed
from ssio_model.engine.branch.repeats import in_order, with_copies
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.relax.column_generation import Aim, Relaxation, Relaxed
from ssio_model.engine.relax.interior_point import Iterate
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

FINEST_GAP = 1e-8  # the bounds have too few digits to prove less
_MEMORY = 5e8  # bytes of open nodes, past which the search goes depth first
_ROUNDABLE_MISS = 1e-3  # weights that miss the constraints by more are not rounded
_NEARLY_WHOLE = 0.1  # weights this near to whole numbers are rounded: early designs against time at each node
_MANY_EXPERIMENTS = 300  # above this, a node starts from the working set of its parent
_NODE_TRIALS = 27  # trial cells for a curved row: good prices against time at each node
_NODE_BOXES = 300  # for a node's proof: a tight bound against time at each node
_BYTES_OF_A_NODE = 2000  # besides its arrays
_BYTES_OF_A_VARIABLE = 16  # its two limits
_BYTES_OF_A_CELL = 200  # for each term: the trials of a node's own pricer
_REPORT_EVERY = 50  # nodes
_GAP_USED = 0.99  # of the gap asked for; the rest is room for round-off
_NODE_GAP_DIVISOR = 10  # a node's gap is this many times finer than the tree's: fewer nodes against quicker ones
_SUPPORT_WEIGHT = 1e-5  # lighter atoms are not handed to the children: a small start against a full one
_SETTLED_MISS = 1e-4  # weights that miss the constraints by more can't show that a node must be split
_SETTLED_SHARE = 0.15  # of the distance to the cutoff, left as a node's gap: quick nodes against good splits
_SETTLED_GAP = 1e-3  # the same, as a share of the value


class Tree:
    def __init__(
        self, space: Space, bound: float, incumbent: Incumbent, polish: Callable[[Plan], Plan], gap: float, clock: Clock
    ) -> None:
        self._own_space = space
        self._incumbent = incumbent
        self._polish = polish
        self._clock = clock
        self._gap = max(gap, FINEST_GAP)
        self._rounder = Rounder(space, clock)
        self._space, self._origin = with_copies(space)
        system = self._space.system
        pricer = Pricer(self._space, self._space.cell_set, _NODE_TRIALS)
        self._order = itertools.count()
        self._heap = [(bound, 0, Node(system.least, system.most, pricer, bound, None))]
        self._deep: list[Node] = []
        cell_bytes = _BYTES_OF_A_CELL * self._space.cell_set.open.sum() * space.information.terms
        self._most_open = _MEMORY / (_BYTES_OF_A_VARIABLE * len(system.least) + _BYTES_OF_A_NODE + cell_bytes)
        self._closed_bound = math.inf  # the lowest bound of a node that was closed or could not be split
        self._tried: set[bytes] = set()
        self.nodes = 0
        self.ceiling = math.inf  # if set before growing, the only question is whether any design is below it

    @property
    def is_exhausted(self) -> bool:
        return not self._deep and (not self._heap or self._heap[0][0] >= self._cutoff)

    @property
    def bound(self) -> float:
        """No design beats this. It is infinite only if there is no design at all."""
        lowest = [entry[0] for entry in self._heap[:1]] + [node.bound for node in self._deep]
        return min(self._incumbent.value, self.ceiling, self._closed_bound, *lowest)

    def grow(self, stop: Stop, nodes: float = math.inf) -> None:
        last = self.nodes + nodes
        while not self.is_exhausted and self.nodes < last and not stop():
            node = self._deep.pop() if self._deep else heapq.heappop(self._heap)[2]
            for child in self._expand(node):
                if len(self._heap) < self._most_open:
                    heapq.heappush(self._heap, (child.bound, -next(self._order), child))
                else:
                    self._deep.append(child)
            self.nodes += 1
            if self.nodes % _REPORT_EVERY == 1:
                self._clock.report("proving", None, self._incumbent.reported, self.bound)

    @property
    def _cutoff(self) -> float:
        if self.ceiling < self._incumbent.value:
            return self.ceiling
        # A hair above the gap, so that round-off in the final recheck can't undo the proof.
        return self._incumbent.value * (1 - _GAP_USED * self._gap)

    def _expand(self, node: Node) -> list[Node]:
        space = self._space
        count = self._space.candidates.count
        if (
            node.least[:count].sum() > space.constraints.largest
            or node.most[:count].sum() < space.constraints.smallest
            or node.breaks_a_link()
        ):
            return []
        if (node.least[:count] == node.most[:count]).all():
            if (node.least != node.most).any():
                return self._with_extras(node)
            if not node.pricer.cell_set.open[space.candidates.rows_of(np.flatnonzero(node.most[:count]))].any():
                self._score(node)
                return []
        aim = Aim(self._gap / _NODE_GAP_DIVISOR, self._clock.over, self._clock.over, _NODE_BOXES, self._settled)
        relaxed = Relaxation(node.pricer, node.least, node.most, aim).solve(node.atoms)
        start = relaxed.atoms[relaxed.weights > _SUPPORT_WEIGHT] if count > _MANY_EXPERIMENTS else None
        node = replace(node, bound=max(relaxed.bound, node.bound), atoms=start)
        if node.bound < self._cutoff:
            self._try_rounding(relaxed)
        if node.bound >= self._cutoff:
            return self._close(node)
        children = branches(space, narrowed(space, node, relaxed, min(self._incumbent.value, self.ceiling)), relaxed)
        if children is None:
            return self._close(node)
        return [child for child in (in_order(child, self._origin) for child in children) if child is not None]

    def _close(self, node: Node) -> list[Node]:
        self._closed_bound = min(self._closed_bound, node.bound)
        return []

    def _with_extras(self, node: Node) -> list[Node]:
        """Once the selection is decided, any values of the extra variables that allow it will do."""
        count = self._space.candidates.count
        point = self._rounder.extras_point(np.repeat(self._origin, node.most[:count].astype(int)))
        if point.values is None:
            return [] if point.proven_infeasible else self._close(node)
        values = np.append(node.most[:count], point.values)
        return [replace(node, least=values, most=values)]

    def _score(self, node: Node) -> None:
        """A node that is one design."""
        space = self._space
        experiments = np.arange(self._space.candidates.count)
        cells = node.pricer.cell_set.low[space.candidates.rows_of(experiments)]
        value = self._try(Atoms(experiments, cells), node.most[experiments])
        if value == math.inf and self._extras_are_in_doubt(node):
            self._close(node)
        if value == self._incumbent.value == math.inf and len(space.linked_rows):
            self._close(node)  # the cells of unselected rows are only solved locally, so their failure proves nothing

    def _extras_are_in_doubt(self, node: Node) -> bool:
        """Whether the node meets the rows, though the search for its extra variables found none."""
        system = self._space.system
        if not system.extras or system.broken(node.most).any():
            return False
        experiments = np.repeat(self._origin, node.most[: system.experiments].astype(int))
        return self._rounder.extras_for(experiments) is None

    def _settled(self, iterate: Iterate) -> bool:
        """The node's fate is clear: it can be closed, or it is far enough below the cutoff that it must be split."""
        value = iterate.expansion.value
        cutoff = self._cutoff
        allowed_gap = min(_SETTLED_SHARE * (cutoff - value), _SETTLED_GAP * value)
        must_be_split = iterate.miss < _SETTLED_MISS and value - iterate.bound < allowed_gap
        return iterate.bound >= cutoff or must_be_split

    def _try_rounding(self, relaxed: Relaxed) -> None:
        space = self._space
        atoms = relaxed.atoms
        weights = experiment_weights(space, relaxed)
        if np.abs(weights - weights.round()).max() > _NEARLY_WHOLE or relaxed.miss > _ROUNDABLE_MISS:
            return
        if not space.system.low[SIZE_ROW] <= weights.round().sum() <= space.system.high[SIZE_ROW]:
            return
        heaviest = np.argsort(-relaxed.weights)
        atoms = atoms[heaviest[np.unique(atoms.experiments[heaviest], return_index=True)[1]]]
        self._try(atoms, weights.round()[atoms.experiments])

    def _try(self, atoms: Atoms, counts: Floats) -> float:
        space = self._own_space
        runs = atoms[np.repeat(np.arange(len(atoms)), counts.astype(int))]
        runs = Atoms(self._origin[runs.experiments], runs.cells)
        extras = self._rounder.extras_for(runs.experiments) if space.system.extras else np.zeros(0)
        if extras is None or not len(runs):
            return math.inf
        plan = space.plan(runs, extras, self._incumbent.best.idle)
        key = runs.experiments.tobytes()
        if space.has_cells and (key not in self._tried or plan.value < self._incumbent.value):
            self._tried.add(key)
            plan = self._polish(plan)
        self._incumbent.offer(plan)
        return plan.value
