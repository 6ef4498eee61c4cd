"""Coordinate exchange: change one free cell, or one factor of a grid, of one run at a time.

It needs no shortlist, so it serves where the relaxation favours no row. Along one cell the cost can have several
stationary points, maxima among them (the paper's (18) finds those), so values across the whole range are compared.
"""

from collections.abc import Iterable

import numpy as np

from ssio_model.engine.exchange.swaps import swap_values
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.neighbours import Neighbours
from ssio_model.space.space import Space

_DESCENT_PASSES = 12  # more would creep toward an optimum that the continuous solver reaches faster
_GAIN = 1e-7  # the least relative gain that is worth a change, and so another pass
_MOVE_ROOM = 1e-12  # in a scaled total


class CoordinateExchange:
    def __init__(self, space: Space, neighbours: Neighbours, plan: Plan, rng: np.random.Generator) -> None:
        """`plan` must be regular. No change takes it further from meeting a constraint."""
        self._space = space
        self._neighbours = neighbours
        self._plan = plan
        self._rng = rng
        self._runs = plan.runs[np.arange(len(plan.runs))]
        self._regressors = space.information.by_scenario(self._runs)
        self._costs = space.constraints.costs(self._runs)
        self._counts = np.bincount(self._runs.experiments, minlength=space.candidates.count)

    def run(self, stop: Stop, temperatures: Iterable[float] = ()) -> Plan:
        """One noisy pass at each temperature, in units of relative change; then plain passes until none gains."""
        for temperature in temperatures:
            self._pass(temperature, stop)
        for _ in range(_DESCENT_PASSES):
            if not self._pass(0.0, stop):
                break
        return self._space.plan(self._runs, self._plan.extras, self._plan.idle)

    def _pass(self, temperature: float, stop: Stop) -> bool:
        space = self._space
        self._information = space.information.backgrounds + gram(self._regressors)
        self._totals = self._costs.sum(axis=1) + space.constraints.extra_columns @ self._plan.extras
        has_cells = space.have_cells(self._runs.experiments)
        changed = False
        for run in np.flatnonzero(has_cells | self._neighbours.on_grid):
            if stop():
                return False
            changed |= self._improve(int(run), temperature)
        return changed

    def _improve(self, run: int, temperature: float) -> bool:
        space = self._space
        own = slice(run, run + 1)
        options = self._options(run)
        if not len(options):
            return False
        regressors = space.information.by_scenario(options)
        costs = space.constraints.costs(options)
        totals = self._totals - self._costs[:, run] + costs.T
        highest = np.maximum(space.constraints.high, self._totals) + _MOVE_ROOM
        lowest = np.minimum(space.constraints.low, self._totals) - _MOVE_ROOM
        within = (totals <= highest) & (totals >= lowest)
        handicap = np.where(within.all(axis=1), 0, np.inf)[None]
        value, after = swap_values(
            space.objective.criterion,
            self._information,
            self._regressors[:, own],
            regressors,
            handicap,
            space.objective.risk,
        )
        changes = np.append(after[0] / value - 1 + handicap[0], -_GAIN)
        if temperature:  # with Gumbel noise, the least is a draw from the Boltzmann distribution
            changes = changes - temperature * self._rng.gumbel(size=len(changes))
        best = int(np.argmin(changes))
        if best == len(options):
            return False
        self._information += gram(regressors[:, best : best + 1]) - gram(self._regressors[:, own])
        self._counts[self._runs.experiments[run]] -= 1
        self._counts[options.experiments[best]] += 1
        self._runs.experiments[run] = options.experiments[best]
        self._runs.cells[run] = options.cells[best]
        self._regressors[:, run] = regressors[:, best]
        self._costs[:, run] = costs[:, best]
        self._totals = totals[best]
        return True

    def _options(self, run: int) -> Atoms:
        system = self._space.system
        here = self._runs[run : run + 1]
        options = self._neighbours.in_cells(here)[0]
        if self._space.problem.cell_costs and len(options):
            options += self._spending_the_rest(run, options)
        if self._neighbours.on_grid and self._counts[here.experiments[0]] > system.least[here.experiments[0]]:
            others = self._neighbours.in_factors(here)[0]
            options += others[self._counts[others.experiments] < system.most[others.experiments]]
        return options

    def _spending_the_rest(self, run: int, options: Atoms) -> Atoms:
        """Options that cost too much, brought back to where a linear cost would just meet the limit."""
        space = self._space
        rises = space.constraints.costs(options).T - self._costs[:, run]
        room = np.where(rises > 0, space.constraints.high, space.constraints.low) - self._totals
        shares = np.divide(room, rises, out=np.ones_like(rises), where=rises != 0).min(axis=1)
        steps = options.cells - self._runs.cells[run]
        is_continuous = ~steps[..., ~space.problem.free.continuous].any(axis=(1, 2))
        is_same = options.experiments == self._runs.experiments[run]
        kept = (shares > 0) & (shares < 1) & is_continuous & is_same
        cells = self._runs.cells[run] + shares[kept, None, None] * steps[kept]
        rows = space.candidates.rows_of(options.experiments[kept])
        is_allowed = space.cell_set.allows(rows.ravel(), cells.reshape(rows.size, cells.shape[-1])).reshape(rows.shape)
        return Atoms(options.experiments[kept], cells)[np.flatnonzero(is_allowed.all(axis=1))]
