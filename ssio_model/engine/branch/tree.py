"""The tree for any problem: it splits the rows, the extra variables and the ranges of the cells, a node at a time."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.anneal.shortlist import experiment_weights
from ssio_model.engine.branch.branching import Subproblem, branches, narrowed
from ssio_model.engine.branch.repeats import in_order, with_copies
from ssio_model.engine.branch.search import NODE_GAP_DIVISOR, BranchAndBound
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.relax.column_generation import Aim, Relaxation, Relaxed
from ssio_model.engine.relax.interior_point import Iterate
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

_ROUNDABLE_MISS = 1e-3  # weights that miss the constraints by more are not rounded
_NEARLY_WHOLE = 0.1  # weights this near to whole numbers are rounded: more trades time for early designs
_MANY_EXPERIMENTS = 300  # above this, a node starts from the working set of its parent
_NODE_TRIALS = 27  # trial cells for a curved row: more trades time for good prices
_NODE_BOXES = 300  # for a node's proof: more trades time for a tight bound
_BYTES_OF_A_NODE = 2000  # besides its arrays
_BYTES_OF_A_VARIABLE = 16  # its two limits
_BYTES_OF_A_CELL = 200  # for each term: the trials of a node's own pricer
_SUPPORT_WEIGHT = 1e-5  # lighter atoms are not handed to the children, so that they start small
_SETTLED_MISS = 1e-4  # weights that miss the constraints by more can't show that a node must be split
_SETTLED_SHARE = 0.15  # of the distance to the cutoff, left as a node's gap: more is quicker, and splits worse
_SETTLED_GAP = 1e-3  # of the value, which that gap may not exceed


class Tree(BranchAndBound[Subproblem]):
    def __init__(
        self, space: Space, bound: float, incumbent: Incumbent, polish: Callable[[Plan], Plan], gap: float, clock: Clock
    ) -> None:
        self._own_space = space
        self._polish = polish
        self._rounder = Rounder(space, clock)
        self._space, self._origin = with_copies(space)
        self._tried: set[bytes] = set()
        system = self._space.system
        cell_bytes = _BYTES_OF_A_CELL * self._space.cell_set.open.sum() * space.information.terms
        node_bytes = _BYTES_OF_A_VARIABLE * len(system.least) + _BYTES_OF_A_NODE + cell_bytes
        super().__init__(incumbent, gap, clock, node_bytes)
        pricer = Pricer(self._space, self._space.cell_set, _NODE_TRIALS)
        self._open(bound, Subproblem(system.least, system.most, pricer, bound, None))

    def _advance(self, stop: Stop, nodes: float) -> None:
        for child in self._expand(self._take(1)[0]):
            self._open(child.bound, child)
        self.nodes += 1

    def _expand(self, node: Subproblem) -> list[Subproblem]:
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
        aim = Aim(self._gap / NODE_GAP_DIVISOR, self._clock.over, self._clock.over, _NODE_BOXES, self._settled)
        relaxed = Relaxation(node.pricer, node.least, node.most, aim).solve(node.atoms)
        start = relaxed.atoms[relaxed.weights > _SUPPORT_WEIGHT] if count > _MANY_EXPERIMENTS else None
        node = replace(node, bound=max(relaxed.bound, node.bound), atoms=start)
        if node.bound < self._cutoff:
            self._try_rounding(relaxed)
        if node.bound >= self._cutoff:
            return self._close(node)
        children = branches(space, narrowed(space, node, relaxed, self._to_beat), relaxed)
        if children is None:
            return self._close(node)
        return [child for child in (in_order(child, self._origin) for child in children) if child is not None]

    def _close(self, node: Subproblem) -> list[Subproblem]:
        self._note_closed(node.bound)
        return []

    def _with_extras(self, node: Subproblem) -> list[Subproblem]:
        """Once the selection is decided, any values of the extra variables that allow it will do."""
        count = self._space.candidates.count
        point = self._rounder.extras_point(np.repeat(self._origin, node.most[:count].astype(int)))
        if point.values is None:
            return [] if point.proven_infeasible else self._close(node)
        values = np.append(node.most[:count], point.values)
        return [replace(node, least=values, most=values)]

    def _score(self, node: Subproblem) -> None:
        """A node that is one design."""
        space = self._space
        experiments = np.arange(self._space.candidates.count)
        cells = node.pricer.cell_set.low[space.candidates.rows_of(experiments)]
        value = self._try(Atoms(experiments, cells), node.most[experiments])
        if value == math.inf and self._extras_are_in_doubt(node):
            self._close(node)
        if value == self._incumbent.value == math.inf and len(space.linked_rows):
            self._close(node)  # the cells of unselected rows are only solved locally, so their failure proves nothing

    def _extras_are_in_doubt(self, node: Subproblem) -> bool:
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
