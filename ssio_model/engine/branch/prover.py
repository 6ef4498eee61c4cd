"""Which tree a problem gets, and how much of it a solve gets unasked. Both depend on its shape, never on the clock."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.branch.compiled_tree import CompiledTree
from ssio_model.engine.branch.search import BranchAndBound
from ssio_model.engine.branch.tree import Tree
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.settings import Settings
from ssio_model.problem.needs import (
    BLOCKS,
    CELL_COSTS,
    EXTRAS,
    LINKS,
    PRIOR,
    REPLICATION,
    SEVERAL_REGRESSORS,
    UNKNOWN,
    Needs,
)
from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

# Past these sizes the general tree, with its working sets and its library's linear algebra, is the quicker.
_COMPILED_ATOMS = 2000
_MOST_CORNERS = 32  # of one row
_MOST_TERMS = 40
_MOST_ROWS = 40  # of the system
# The nodes that a solve gets unasked: more close more proofs, and delay the answers that they don't close.
_GENERAL_NODES = 30
_COMPILED_WORK = 5e7  # nodes x atoms^2
_FEWEST_COSTED_ATOMS = 35  # with fewer, a node is hardly cheaper
_FIRST_LOOK = 1 / 24  # of those nodes, after which the gap must be closing: fewer give up sooner, rightly or not
_PACE = 0.65  # of an even pace, since a gap closes fastest at the end
_FEWEST_LOOKED_AT = 3  # the root and its children
_UNASKED_REPEATS = 3  # of a row with free cells: more make every node dear, and the tree too large to close
TREE = Needs(without=(PRIOR, UNKNOWN, BLOCKS, REPLICATION), name="A proof by branching")
_COMPILED = Needs(without=(*SEVERAL_REGRESSORS, BLOCKS, EXTRAS, CELL_COSTS, LINKS))


class Prover:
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
        self._incumbent = incumbent
        self._clock = clock
        self._tree: BranchAndBound[Any]
        self._unasked_nodes = _GENERAL_NODES
        if suits_compiled(space):
            self._tree = CompiledTree(space, bound, incumbent, polish, settings.gap, clock, settings.threads)
            self._unasked_nodes = int(_COMPILED_WORK / max(_corners(space).sum(), _FEWEST_COSTED_ATOMS) ** 2)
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
        self._tree.grow(stop, nodes)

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


def has_cheap_nodes(space: Space) -> bool:
    """Whether a problem with few experiments can afford some nodes unasked."""
    repeats = space.candidates.most[space.have_cells(np.arange(space.candidates.count))]
    return bool(space.information.terms <= _MOST_TERMS and (repeats <= _UNASKED_REPEATS).all())


def suits_compiled(space: Space) -> bool:
    """A trace or a determinant of runs that each add one x x', under linear limits on their numbers alone."""
    problem = space.problem
    corners = _corners(space)
    is_cut = problem.where and space.cell_set.cut_rows.any()
    is_run_once = (space.candidates.most[corners > 1] <= 1).all()
    has_plain_cells = space.is_affine and problem.free.continuous.all() and space.cell_set.is_bounded
    has_plain_cells = has_plain_cells and is_run_once and not is_cut
    return bool(
        _COMPILED.are_met(problem)
        and space.objective.criterion.swap_form is not None
        and space.information.terms <= _MOST_TERMS
        and len(space.constraints.low) <= _MOST_ROWS
        and corners.sum() <= _COMPILED_ATOMS
        and corners.max() <= _MOST_CORNERS
        and (not space.has_cells or has_plain_cells)
    )


def _corners(space: Space) -> Floats:
    """(experiments,): of the box of each one's free cells."""
    return np.asarray(2.0 ** space.cell_set.open[space.problem.members[:, 0]].sum(axis=1))
