"""From weights to a real selection that meets every constraint.

As T falls, q tends to the optimum of the convex relaxation and not to zeros and ones, and taking the r largest can
break a budget. So the rounding is an integer program.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.conflicts.explain import explain
from ssio_constraints.errors import NoDesignError
from ssio_constraints.feasibility import Point, find_point
from ssio_constraints.system import LinearSystem
from ssio_model.engine.rounding.concentration import concentrated
from ssio_model.engine.runtime.clock import Clock
from ssio_model.numerics.indexing import top
from ssio_model.space.atoms import Atoms, Plan, Shortlist
from ssio_model.space.outer_system import outer_system
from ssio_model.space.space import Space

_NODES = 100  # of one integer program: the weight kept against time
_WHOLE_TABLE_NODES = 50_000  # when no time limit is set: finding any design against giving up
_GAP = 0.05  # the weight kept is only a guide, so a closer optimum is not worth its time
_IN_DOUBT = 300  # atoms left free at first in a large design: a quick program against a feasible one
EXTRAS_NODES = 1000  # to complete a selection with extra variables: an answer against time
_WHOLE_TABLE_GAP = 0.2  # looser, since that selection is only a start
_NEARLY_WHOLE = 1e-6  # a weight this far below a whole number counts as that number
_GAIN_OF_ANY_RUN = 1e-3  # fills the design where there is room, without outweighing the weights
_TIME_SHARE = 0.3  # of the time left, for one rounding: its quality against the later phases
_GUIDED_TIME_SHARE = 0.4  # for a good selection from the whole table, before any will do
_LEAST_SECONDS = 0.08  # finding some design against overrunning the time limit


class Rounder:
    def __init__(self, space: Space, clock: Clock) -> None:
        self._space = space
        self._clock = clock
        self.outer = outer_system(space.problem, space.system)

    def round(self, shortlist: Shortlist, weights: Floats, extra_gains: Floats | None = None) -> Plan | None:
        """The selection from the shortlist that keeps the most weight. Its cells may still break a limit on cells."""
        choices: list[Floats | None] = [weights]
        if self._space.constraints.are_many and not self._clock.over():
            choices.append(concentrated(self._space, shortlist.atoms, weights, self._clock.over))
        plans = [self._settled_first(shortlist, own, extra_gains) for own in choices if own is not None]
        return min(filter(None, plans), key=lambda plan: plan.value, default=None)

    def _settled_first(self, shortlist: Shortlist, weights: Floats, extra_gains: Floats | None) -> Plan | None:
        if len(weights) > 2 * _IN_DOUBT and len(self.outer.low) > 1:
            # In a large design most rows are settled, and the few in doubt can usually meet the constraints.
            nearest = np.clip(weights.round(), shortlist.least, shortlist.most)
            settled = np.ones(len(weights), dtype=bool)
            settled[top(np.abs(weights - nearest), _IN_DOUBT)] = False
            least, most = np.where(settled, nearest, [shortlist.least, shortlist.most])
            if plan := self._keeping_most(Shortlist(shortlist.atoms, least, most), weights, extra_gains):
                return plan
        return self._keeping_most(shortlist, weights, extra_gains)

    def _keeping_most(self, shortlist: Shortlist, weights: Floats, extra_gains: Floats | None) -> Plan | None:
        space = self._space
        atoms = shortlist.atoms
        # Each atom is three variables: the whole part of its weight, the run that rounds it up, and any further runs.
        whole = np.clip(np.floor(weights + _NEARLY_WHOLE), shortlist.least, shortlist.most)
        next_run = np.minimum(shortlist.most - whole, 1)
        least = np.concatenate([shortlist.least, np.zeros(2 * len(atoms))])
        most = np.concatenate([whole, next_run, shortlist.most - whole - next_run])
        gains = np.concatenate([np.ones(len(atoms)), np.maximum(weights - whole, 0), np.zeros(len(atoms))])
        gains += _GAIN_OF_ANY_RUN
        parts = np.flatnonzero(most > 0)
        owner = parts % len(atoms)
        if len(self.outer.low) == 1 and not space.system.extras:
            counts = _largest_first(gains[parts], least[parts], most[parts], space.constraints.largest)
            extras = np.zeros(0)
            enough = counts.sum() >= space.constraints.smallest
            return space.plan(atoms[np.repeat(owner, counts)], extras) if enough else None
        system = system_over(self.outer, atoms.experiments[owner], least[parts], most[parts])
        gains = np.append(gains[parts], np.zeros(space.system.extras) if extra_gains is None else extra_gains)
        systems = [system]
        if space.problem.cell_costs and (self._clock.over() or not space.problem.free.continuous.all()):
            systems.insert(0, self._at_own_costs(atoms[owner], least[parts], most[parts]))
        for system in systems:
            values = find_point(system, gains, seconds=self._clock.seconds(_TIME_SHARE), nodes=_NODES, gap=_GAP).values
            if values is not None:
                return space.plan(atoms[np.repeat(owner, values[: len(owner)].astype(int))], values[len(owner) :])
        return None

    def _at_own_costs(self, atoms: Atoms, least: Floats, most: Floats) -> LinearSystem:
        """For atoms that should meet a budget as they are: Ipopt can't move a discrete cell, or has no time left."""
        system = system_over(self._space.system, atoms.experiments, least, most)
        return replace(system, matrix=sparse.csr_array(self._space.constraints.unscaled(atoms)))

    def from_whole_table(self, gains: Floats, rng: np.random.Generator) -> Plan:
        """Any selection that meets the constraints, leaning toward `gains`. Raises if none exists or is found."""
        gains = np.append(gains, np.zeros(self._space.system.extras))
        # With little time left, any selection is worth more than the hope of a good one.
        attempts = [(gains, _NODES)] if self._clock.left > 1 else []
        for aim, nodes in [*attempts, (None, None if self._clock.limit else _WHOLE_TABLE_NODES)]:
            seconds = self._clock.seconds(1 if aim is None else _GUIDED_TIME_SHARE, at_least=_LEAST_SECONDS)
            point = find_point(self.outer, aim, seconds=seconds, nodes=nodes, gap=_WHOLE_TABLE_GAP)
            if point.proven_infeasible:
                raise explain(outer_system(self._space.problem), seconds=self._clock.seconds(at_least=1.0))
            if point.values is not None:
                return self.plan_of(point.values, rng)
        raise none_found(self._clock)

    def plan_of(self, values: Floats, rng: np.random.Generator) -> Plan:
        """The plan with these values of the system's variables, and random cells."""
        space = self._space
        experiments = np.repeat(np.arange(space.candidates.count), values[: space.candidates.count].astype(int))
        rows = space.candidates.rows_of(experiments)
        cells = space.cell_set.random(rows.ravel(), rng).reshape(*rows.shape, space.cell_set.low.shape[1])
        return space.plan(Atoms(experiments, cells), values[space.candidates.count :])

    def extras_for(self, experiments: Ints) -> Floats | None:
        """Values of the extra variables that allow this selection, if any are found."""
        return self.extras_point(experiments).values

    def extras_point(self, experiments: Ints) -> Point:
        distinct, counts = np.unique(experiments, return_counts=True)
        point = find_point(system_over(self.outer, distinct, counts * 1.0, counts * 1.0), nodes=EXTRAS_NODES)
        return point if point.values is None else replace(point, values=point.values[len(distinct) :])


def system_over(system: LinearSystem, experiments: Ints, least: Floats, most: Floats) -> LinearSystem:
    """The system with one variable for each entry of `experiments`, within these limits, and its extra variables."""
    extras = system.experiments + np.arange(system.extras)
    columns = np.concatenate([experiments, extras])
    return replace(
        system,
        matrix=sparse.csr_array(system.matrix[:, columns]),
        least=np.append(least, system.least[extras]),
        most=np.append(most, system.most[extras]),
        integer=system.integer[columns],
        experiments=len(experiments),
    )


def none_found(clock: Clock) -> NoDesignError:
    if clock.interrupted:
        return NoDesignError("The search was interrupted before it had found a design.")
    if clock.over():
        return NoDesignError(f"The time limit of {clock.limit:g} s ran out before any design was found. Allow longer.")
    remedy = "a longer time limit" if clock.limit else "a time limit, which searches for longer"
    return NoDesignError(
        f"No design that meets every constraint and can estimate what is asked was found, but it is not proven that "
        f"there is none. Try {remedy}, or give the equalities some room."
    )


def _largest_first(gains: Floats, least: Floats, most: Floats, size: int) -> Ints:
    order = np.argsort(-gains, kind="stable")
    room = (most - least)[order]
    counts = least.copy()
    counts[order] += np.clip(size - least.sum() - (np.cumsum(room) - room), 0, room)
    return counts.astype(int)
