"""Which tree a problem gets, and how much of it a solve gets unasked. Both depend on its shape, never on the clock."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssio_model.engine.branch.batched_tree import BatchedTree, corner_counts
from ssio_model.engine.branch.search import Search
from ssio_model.engine.branch.tree import Tree
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.settings import Settings
from ssio_model.space.atoms import Plan
from ssio_model.space.cells.trials import curved_columns
from ssio_model.space.space import Space

# Past these sizes the general tree, with its working sets and its library's linear algebra, is the quicker.
_BATCHED_ATOMS = 130
_COMPILED_EXPERIMENTS = 2000
_MOST_TERMS = 40
_MOST_ROWS = 40  # of the system
# The nodes that a solve gets unasked: more close more proofs, and delay the answers that they don't close.
_GENERAL_NODES = 30
_BATCHED_WORK = 2e6  # nodes x atoms^2
_FEWEST_COSTED_ATOMS = 35  # with fewer, a node is hardly cheaper
_FIRST_LOOK = 1 / 24  # of those nodes, after which the gap must be closing: giving up early against giving up wrongly
_PACE = 0.65  # of an even pace, since a gap closes fastest at the end: the same
_FEWEST_LOOKED_AT = 3  # the root and its children
_UNASKED_REPEATS = 3  # of a row with free cells: more make every node dear, and the tree too large to close


class Prover:
    """A small problem starts in NumPy. If a proof that was asked for takes long, it may start again compiled."""

    def __init__(
        self,
        space: Space,
        bound: float,
        incumbent: Incumbent,
        polish: Callable[[Plan], Plan],
        settings: Settings,
        clock: Clock,
        ceiling: float = math.inf,
    ) -> None:
        """With a finite `ceiling`, the only question is whether any design is below it."""
        self._space = space
        self._incumbent = incumbent
        self._settings = settings
        self._clock = clock
        self._tree: Search[Any]
        self._unasked_nodes = _GENERAL_NODES
        self._compiles_at = 0.0 if settings.prove and suits_compiled(space) else math.inf  # nodes
        if suits_batches(space):
            self._tree = BatchedTree(space, bound, incumbent, polish, settings.gap, clock)
            self._unasked_nodes = int(_BATCHED_WORK / max(corner_counts(space).sum(), _FEWEST_COSTED_ATOMS) ** 2)
            self._compiles_at += self._unasked_nodes
        else:
            self._tree = Tree(space, bound, incumbent, polish, settings.gap, clock)
        self._tree.ceiling = ceiling

    @property
    def bound(self) -> float:
        return self._tree.bound

    @property
    def is_exhausted(self) -> bool:
        return self._tree.is_exhausted

    def grow(self, stop: Stop, nodes: float = math.inf) -> None:
        last = self._tree.nodes + nodes
        self._tree.grow(stop, min(last, self._compiles_at) - self._tree.nodes)
        if self._compiles_at <= self._tree.nodes < last and not self.is_exhausted and not stop():
            left = last - self._tree.nodes
            self._compile()
            self._tree.grow(stop, left)

    def grow_unasked(self) -> None:
        """A gap falls by about as much each time that the nodes double. Give up once it is well behind that pace."""
        tree = self._tree
        last = self._unasked_nodes
        first_look = max(round(_FIRST_LOOK * last), _FEWEST_LOOKED_AT)
        first_bound = tree.bound
        while tree.nodes < last and not tree.is_exhausted and not self._clock.over():
            tree.grow(self._clock.over, min(max(tree.nodes, first_look), last - tree.nodes))
            due = math.log2(max(2 * tree.nodes / first_look, 1)) / math.log2(2 * last / first_look)
            if tree.bound - first_bound < _PACE * due * (self._incumbent.value - first_bound):
                return

    def _compile(self) -> None:
        with self._clock.paused():
            self._clock.report("compiling", None, self._incumbent.reported, self.bound)
            from ssio_model.engine.branch.compiled_tree import CompiledTree

            settings = self._settings
            tree = CompiledTree(self._space, self.bound, self._incumbent, settings.gap, self._clock, settings.workers)
        tree.ceiling = self._tree.ceiling
        self._tree = tree
        self._compiles_at = math.inf


def has_cheap_nodes(space: Space) -> bool:
    """Whether a problem with few experiments can afford some nodes unasked."""
    repeats = space.candidates.most[space.have_cells(np.arange(space.candidates.count))]
    return bool(space.information.terms <= _MOST_TERMS and (repeats <= _UNASKED_REPEATS).all())


def suits_compiled(space: Space) -> bool:
    return _has_closed_form(space) and not space.has_cells and space.candidates.count <= _COMPILED_EXPERIMENTS


def suits_batches(space: Space) -> bool:
    if not _has_closed_form(space) or space.candidates.count > _BATCHED_ATOMS:
        return False
    corners = corner_counts(space)
    problem = space.problem
    cell_set = space.cell_set
    is_straight = problem.free.continuous.all() and not curved_columns(problem).any()
    is_run_once = (space.system.most[corners > 1] <= 1).all()
    return bool(is_straight and is_run_once and cell_set.is_bounded and corners.sum() <= _BATCHED_ATOMS)


def _has_closed_form(space: Space) -> bool:
    """A trace or a determinant of runs that each add one x x', under linear limits on their numbers alone."""
    problem = space.problem
    return (
        space.objective.criterion.swap_form is not None
        and space.candidates.group_size == 1
        and space.information.is_additive
        and space.information.terms <= _MOST_TERMS
        and len(space.constraints.low) <= _MOST_ROWS
        and not (space.scenarios.any or space.system.extras or problem.cell_costs or problem.links.cells)
        and not (problem.where and space.cell_set.cut_rows.any())
        and space.information.expected(space.candidates.at_start(np.zeros(1, dtype=int))).shape[1] == 1
    )
