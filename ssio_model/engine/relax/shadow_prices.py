"""The change in the relaxed criterion for one more unit of each constraint, in the user's terms."""

import math

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import maximise
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.engine.relax.working_set import finite_extras
from ssio_model.space.space import Space

_SLACK = 1e-3  # a scaled constraint that is further from its limits may have its shadow price set to zero
_NOISE = 1e-6  # of the highest price of a run, which is as closely as the relaxation is solved
_AT_A_BOUND = 1e-2  # runs


def shadow_prices(space: Space, relaxed: Relaxed) -> Floats | None:
    """NaN for a row whose price can't be told."""
    if not relaxed.is_settled:
        return None
    constraints = space.constraints
    multipliers = _of_the_given_rows(space, relaxed) if _rests_on_implied_bounds(space, relaxed) else None
    if multipliers is None:
        multipliers = relaxed.dual.multipliers
        used = constraints.with_extras(relaxed.atoms) @ np.append(relaxed.weights, relaxed.extras)
        slack = np.minimum(constraints.high - used, used - constraints.low)
        # An interior-point method leaves a trace of a price on a slack constraint.
        is_slack = (slack > _SLACK) & (np.abs(multipliers) * constraints.largest < slack)
        multipliers = np.where(is_slack, 0.0, multipliers)
    prices = -relaxed.value * constraints.per_unit(multipliers)
    # A limit that bars all its runs, as a stock of 0 does, keeps them out of the relaxation, which so can't price it.
    system = space.system
    entries = abs(system.matrix)
    is_barring = (entries @ (system.most > 0) == 0) & (entries @ (space.problem.system.most > 0) > 0)
    is_barring[list(space.problem.cell_costs)] = False
    return np.where(is_barring & (system.high == 0), math.nan, prices)


def _rests_on_implied_bounds(space: Space, relaxed: Relaxed) -> bool:
    """The engine bounds the size and the repeats by what the rows imply, and such a bound takes those rows' price."""
    given = space.problem.system
    system = space.system
    if len(system.low) == 1:
        return False
    count = space.candidates.count
    runs = np.bincount(relaxed.atoms.experiments, relaxed.weights, count)
    at_most = (runs > system.most[:count] - _AT_A_BOUND) & (system.most[:count] < given.most[:count]) & (runs > 0)
    at_least = (runs < system.least[:count] + _AT_A_BOUND) & (system.least[:count] > given.least[:count])
    is_full = given.high[SIZE_ROW] > system.high[SIZE_ROW] < runs.sum() + _AT_A_BOUND
    return bool(at_most.any() or at_least.any() or is_full)


def _of_the_given_rows(space: Space, relaxed: Relaxed) -> Floats | None:
    """The multipliers of the linear program that has the relaxation's slope, and only the limits that were given."""
    given = space.problem.system
    system = space.system
    constraints = space.constraints
    atoms = relaxed.atoms
    experiments, owners = np.unique(atoms.experiments, return_inverse=True)
    variables = len(atoms) + system.extras
    repeats = sparse.csr_array((np.ones(len(atoms)), (owners, np.arange(len(atoms)))), (len(experiments), variables))
    high = constraints.high.copy()
    high[SIZE_ROW] = given.high[SIZE_ROW] if constraints.smallest < given.high[SIZE_ROW] else high[SIZE_ROW]
    extra_least, extra_most = finite_extras(space, system.least, system.most)
    program = LinearSystem(
        matrix=sparse.vstack([sparse.csr_array(constraints.with_extras(atoms)), repeats], format="csr"),
        low=np.append(constraints.low, given.least[experiments]),
        high=np.append(high, np.maximum(given.most, system.most)[experiments]),  # Merged rows pool their repeats.
        labels=(),
        least=np.append(np.zeros(len(atoms)), extra_least),
        most=np.append(np.full(len(atoms), math.inf), extra_most),
        integer=np.zeros(variables, dtype=bool),
        experiments=len(atoms),
    )
    gains = np.append(relaxed.dual.prices.expansion.prices(space.information.expected(atoms)), np.zeros(system.extras))
    duals = maximise(program, gains, Effort.from_now(None, None, 0), integer=False, strict=False).duals
    return None if duals is None else np.where(np.abs(duals) < _NOISE * gains.max(), 0.0, duals)[: len(high)]
