"""From a list of atoms to the small convex problem over their weights, and back."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.relax.interior_point import Iterate, Restricted
from ssio_model.numerics.normal_equations import Rows, reach
from ssio_model.numerics.tolerances import TOTAL_ROOM
from ssio_model.space.atoms import Atoms
from ssio_model.space.objective import RIDGE, SINGULAR_RIDGE
from ssio_model.space.space import Space

_START_FILL = 1e-6, 0.95  # the least and most of its room that a weight starts at, so that it is off its bounds
_EXTRA_REACH = 10  # times what the rows suggest for an unbounded extra variable: more harms the conditioning


@dataclass(frozen=True)
class WorkingSet:
    problem: Restricted
    miss: float  # of the rows that only fixed variables enter
    _fixed: Floats  # (atoms + extras,): the value of each variable that can't move
    _moves: Flags
    _kept_rows: Flags  # (rows of the system,)
    _atoms: int

    def expand(self, iterate: Iterate) -> tuple[Floats, Floats, Floats]:
        """The weights of all the atoms, the extra variables, and the multipliers of the system's rows."""
        values = self._fixed.copy()
        multipliers = np.zeros(len(self._kept_rows))
        values[self._moves] = iterate.weights
        multipliers[self._kept_rows] = iterate.multipliers[: self._kept_rows.sum()]
        return values[: self._atoms], values[self._atoms :], multipliers


def restrict(space: Space, atoms: Atoms, least: Floats, most: Floats) -> WorkingSet:
    """Fold in the fixed variables, drop rows that can't bind, and add one for each experiment of several atoms."""
    experiments, owner, counts = np.unique(atoms.experiments, return_inverse=True, return_counts=True)
    fewest = least[experiments]
    plenty = most[experiments]
    extra_least, extra_most = finite_extras(space, least, most)
    lower = np.concatenate([np.where(counts == 1, fewest, 0)[owner], extra_least])
    upper = np.concatenate([plenty[owner], extra_most])
    moves = lower < upper
    fixed = np.where(moves, 0, lower)
    costs = space.constraints.with_extras(atoms)
    regressors = space.information.expected(atoms)
    used = costs @ fixed
    costs = costs[:, moves]
    low = space.constraints.low - used
    high = space.constraints.high - used
    lowest, highest = reach(costs, lower[moves], upper[moves])
    kept = (lowest < low - TOTAL_ROOM) | (highest > high + TOTAL_ROOM)
    miss = float(np.maximum(low, -high)[abs(costs).sum(axis=1) == 0].max(initial=0))
    shared = np.flatnonzero((counts > 1) & ((fewest > 0) | (plenty < space.constraints.largest)))
    room = plenty - fewest
    size = np.mean([space.constraints.smallest, space.constraints.largest])
    filled = np.clip((size - fewest.sum()) / max(room.sum(), 1), *_START_FILL)
    start = np.concatenate([((fewest + filled * room) / counts)[owner], (extra_least + extra_most) / 2])
    problem = Restricted(
        space.objective.relaxed,
        space.information.backgrounds + space.objective.relaxed.summed(regressors, fixed[: len(atoms)]),
        regressors[moves[: len(atoms)]],
        _with_shared(costs[kept], shared, np.append(owner, np.full(len(extra_least), -1))[moves]),
        np.concatenate([low[kept], np.where(fewest > 0, fewest, -np.inf)[shared]]),
        np.concatenate([high[kept], plenty[shared]]),
        lower[moves],
        upper[moves],
        start[moves],
        SINGULAR_RIDGE if space.objective.may_be_singular else RIDGE,
    )
    return WorkingSet(problem, miss, fixed, moves, kept, len(atoms))


def _with_shared(costs: Rows, shared: Ints, owners: Ints) -> Rows:
    """With a row for each of the `shared` experiments, which adds up the variables that it owns."""
    if isinstance(costs, np.ndarray):
        return np.vstack([costs, shared[:, None] == owners])
    variables = np.flatnonzero(np.isin(owners, shared))
    places = np.searchsorted(shared, owners[variables]), variables
    sums = sparse.csr_array((np.ones(len(variables)), places), (len(shared), len(owners)))
    return sparse.vstack([costs, sums], format="csr")


def finite_extras(space: Space, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """A box for the extra variables. Where it stands in for an infinite one it guides the search, never a bound."""
    least = least[space.candidates.count :]
    most = most[space.candidates.count :]
    if np.isfinite(least).all() and np.isfinite(most).all():
        return least, most
    limits = np.nan_to_num(np.array([space.constraints.low, space.constraints.high]), posinf=0, neginf=0)
    entries = np.abs(space.constraints.extra_columns)
    activity = np.abs(limits).max(axis=0) + space.constraints.largest
    width = _EXTRA_REACH * np.where(entries > 0, activity[:, None] / np.where(entries > 0, entries, 1), 1).max(axis=0)
    centre = np.clip(0, least, most)
    return np.where(np.isinf(least), centre - width, least), np.where(np.isinf(most), centre + width, most)
