"""The paper's Algorithm 1, with budgets. The package's docstring maps its symbols and equations to the code."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.anneal.cell_jumps import jump_cells
from ssio_model.engine.anneal.cell_step import WeightedCells
from ssio_model.engine.context import Context
from ssio_model.engine.outcome import Stage
from ssio_model.engine.relax.multipliers import Gibbs
from ssio_model.engine.relax.working_set import finite_extras
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.normal_equations import normal_solver
from ssio_model.space.atoms import Shortlist

# Temperatures are multiples of f / r, the mean price of a selected row, so the data's units don't matter.
_HOTTEST = 2.0  # hotter would spend stages on a q that is nearly uniform
_COLDEST = 0.004  # colder would spend stages on a q that has nearly stopped moving
_COOLING = 0.5  # from one temperature to the next: nearer 1 tracks the minimum more closely, in more stages
# Each of these buys a closer equilibrium at one temperature with time.
_ALTERNATIONS = 3  # between q and the cells
_NEWTON_STEPS = 12
_HALVINGS = 10  # of a step, in the line search
_SETTLED = 1e-3  # the largest change in any q, or in L / f
_ALLOWED_RISE = 1e-8  # a rise in L / f that the line search lets pass
_RIDGE = 1e-10  # keeps redundant budgets from making a system singular
_SHARPNESS = 30.0  # of the smooth stand-in for E and G: sharper is truer, and harder for Newton's method


@dataclass(frozen=True)
class Annealed:
    shortlist: Shortlist  # with the cells that the m-subproblem chose
    q: Floats
    history: tuple[Stage, ...]


@dataclass(frozen=True)
class _State:
    drive: Floats  # settles at x' R^-2 x / T
    multipliers: Floats
    logits: Floats  # minus the paper's xi
    q: Floats
    expansion: Expansion
    entropy: float

    def free_energy(self, temperature: float) -> float:
        """(14) and (22). The multipliers' terms vanish, since q meets the constraints."""
        return self.expansion.value - temperature * self.entropy


class Annealer:
    def __init__(self, context: Context, shortlist: Shortlist, stop: Stop, work: float = math.inf) -> None:
        """It ends early on `stop`, or once the cubes of the sizes of its Newton systems add up to `work`."""
        space = context.space
        solvers = context.solvers
        self._space = space
        self._neighbours = context.neighbours
        self._shortlist = shortlist
        self._work_left = work
        self._stop: Stop = lambda: self._work_left <= 0 or stop()
        self._count = len(shortlist.atoms)
        self._solvers = solvers if shortlist.sets_cells else None
        self._cells = WeightedCells.of(space, shortlist.atoms, self._solvers) if self._solvers else None
        self._load()

    def run(self, report: Callable[[float], None]) -> Annealed:
        no_drive = np.zeros(len(self._gibbs.least))
        no_multipliers = np.zeros(len(self._space.constraints.low))
        state = self._state(no_drive, no_multipliers)  # T infinite: q = r / n
        temperature = _HOTTEST * self._mean_price(state)
        history = []
        while True:
            state, iterations = self._equilibrium(state, temperature)
            history.append(self._stage(state, temperature, iterations))
            warmth = temperature / self._mean_price(state)
            done = np.log(warmth / _HOTTEST) / np.log(_COLDEST / _HOTTEST)
            report(float(np.clip(done, 0, 1)))
            if warmth <= _COLDEST or self._stop():
                return Annealed(self._shortlist, state.q[: self._count], tuple(history))
            cooling = _COOLING * min(_HOTTEST / warmth, 1)
            temperature *= cooling
            state = self._state(state.drive / _COOLING, state.multipliers / _COOLING)

    def _equilibrium(self, state: _State, temperature: float) -> tuple[_State, int]:
        """Alternate between q and the cells at one temperature. Also returns the cell solver's iterations."""
        state = self._settle(state, temperature)
        iterations = 0
        sets_cells = self._shortlist.sets_cells and self._space.have_cells(self._shortlist.atoms.experiments).any()
        for _ in range(_ALTERNATIONS if sets_cells else 0):
            before = state.free_energy(temperature)
            prices = temperature * state.multipliers / state.expansion.value
            atoms = self._shortlist.atoms
            if not self._space.problem.cell_costs:
                atoms = jump_cells(self._space, self._neighbours, atoms, state.q[: self._count], _SHARPNESS)
            if self._cells and self._solvers and not self._cells.holds(atoms):
                self._cells = WeightedCells.of(self._space, atoms, self._solvers)
            if self._cells:
                atoms, spent = self._cells.solve(atoms, state.q, prices, _SHARPNESS, self._stop)
                iterations += spent
            self._shortlist = replace(self._shortlist, atoms=atoms)
            self._load()
            state = self._settle(self._state(state.drive, state.multipliers), temperature)
            change = abs(before - state.free_energy(temperature))
            if change < _SETTLED * state.expansion.value or self._stop():
                break
        return state, iterations

    def _settle(self, state: _State, temperature: float) -> _State:
        """Iterating (15) as printed stops settling as T falls, so take Newton steps with a line search on L."""
        for _ in range(_NEWTON_STEPS):
            move = self._newton_move(state, temperature)
            before = state
            acceptable = before.free_energy(temperature) + _ALLOWED_RISE * before.expansion.value
            for length in 0.5 ** np.arange(_HALVINGS):
                state = self._state(before.drive + length * move, before.multipliers)
                if state.free_energy(temperature) <= acceptable:
                    break
            else:
                return before
            if self._stop() or (length == 1 and np.abs(state.q - before.q).max() < _SETTLED):
                break
        return state

    def _newton_move(self, state: _State, temperature: float) -> Floats:
        """Solve (I + C P / T) move = price / T - drive, where C is f's Hessian and P is dq / d drive.

        Without C this is the paper's own step, (15) or (19). P allows for the multipliers keeping the constraints.
        """
        gibbs = self._gibbs
        expansion = state.expansion
        heat = state.expansion.value / temperature
        shortfall = heat * self._padded(expansion.prices(self._regressors)) - state.drive
        variances = gibbs.variances(state.logits)
        binding = gibbs.costs[gibbs.binding(state.multipliers)]
        solve = normal_solver(binding, variances, _RIDGE)

        def response(drives: Floats) -> Floats:
            moved = variances[:, None] * drives
            return np.asarray(moved - variances[:, None] * (binding.T @ solve(binding @ moved)))

        if expansion.has_low_rank(self._regressors):
            factor = self._padded(expansion.curvature_factor(self._regressors))
            moved = response(factor)
            core = np.eye(factor.shape[1]) / heat + factor.T @ moved
            return shortfall - factor @ np.linalg.solve(core, moved.T @ shortfall)
        self._work_left -= self._count**3
        hessian = self._padded(self._padded(expansion.curvature(self._regressors)).T)
        jacobian = np.eye(len(hessian)) + heat * response(hessian).T
        try:
            return np.linalg.solve(jacobian, shortfall)
        except np.linalg.LinAlgError:  # Near a singular design, the curvature can drown the identity.
            return np.linalg.lstsq(jacobian, shortfall)[0]

    def _state(self, drive: Floats, multipliers: Floats) -> _State:
        space = self._space
        gibbs = self._gibbs
        multipliers = gibbs.balance(drive, multipliers)
        logits = gibbs.logits(drive, multipliers)
        q = gibbs.q(logits)
        expansion = space.objective.expansion(self._regressors, q[: self._count], _SHARPNESS)
        return _State(drive, multipliers, logits, q, expansion, gibbs.entropy(logits))

    def _load(self) -> None:
        """Read the costs and the regressors of the shortlist, at its present cells."""
        space = self._space
        shortlist = self._shortlist
        extra_least, extra_most = finite_extras(space, space.system.least, space.system.most)
        least = np.append(shortlist.least, extra_least)
        most = np.append(shortlist.most, extra_most)
        constraints = space.constraints
        costs = constraints.with_extras(shortlist.atoms)
        self._gibbs = Gibbs(costs, constraints.low, constraints.high, least, most - least)
        self._regressors = space.information.expected(shortlist.atoms)

    def _padded(self, of_atoms: Floats) -> Floats:
        """The extra variables carry no information."""
        extras = self._space.system.extras
        return np.concatenate([of_atoms, np.zeros((extras, *of_atoms.shape[1:]))]) if extras else of_atoms

    def _mean_price(self, state: _State) -> float:
        return state.expansion.value / max(float(state.q[: self._count].sum()), 1)

    def _stage(self, state: _State, temperature: float, iterations: int) -> Stage:
        scales = self._space.constraints.scales
        cost = float(self._space.objective.relaxed.of_root(state.expansion.root))
        residuals = self._gibbs.residuals(state.q) * scales
        multipliers = temperature * self._space.constraints.per_unit(state.multipliers)
        return Stage(temperature, cost, state.entropy, residuals, multipliers, iterations)
