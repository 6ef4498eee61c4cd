"""Solving a model's equations at one setting of its inputs."""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp.bundled_ipopt import IPOPT_OPTIONS
from ssio_model.backends.process.equations import Equations

# More of each solve harder models by the quicker way, and take longer to give up.
_NEWTON_STEPS = 20
_STAGES = 4  # on the way from a solved setting to another
_IPOPT_STEPS = 500
# A Newton step is the last if it is within these shares of its own state and of the largest: digits against round-off.
_SETTLED = 1e-9
_NOISE = 1e-13
_ROOM = 1e-7  # by which a solution may pass a bound, as Ipopt's may; relative, for a value above 1
_INSIDE = 0.1  # how far within its bounds a state with no value starts, since logarithms and ratios fail at 0


class UnsolvedError(Exception):
    """Its text is the cause of a `Fault`."""


class OutOfLimitsError(UnsolvedError):
    """The equations have a solution, which breaks a bound or an inequality."""


class _InPlace:
    """A CasADi function on NumPy's arrays, without conversions, which would cost more than the arithmetic."""

    def __init__(self, function: Any) -> None:
        self._buffer, self._run = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(place)) for place in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(place)) for place in range(function.n_out())]
        for place, array in enumerate(self._arguments):
            self._buffer.set_arg(place, memoryview(array))  # type: ignore[arg-type, unused-ignore]
        for place, array in enumerate(self._results):
            self._buffer.set_res(place, memoryview(array))  # type: ignore[arg-type, unused-ignore]

    def __call__(self, *arguments: Any) -> list[Floats]:
        for array, given in zip(self._arguments, arguments, strict=True):
            array[:] = np.ravel(given)
        self._run()
        return [array.copy() for array in self._results]


class Solver:
    """For one thread at a time."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._count = len(equations.start)
        self._residuals = _InPlace(equations.residuals)
        self._at_solution = _InPlace(equations.at_solution)
        self._limits = _InPlace(equations.limits)
        self._outputs = _InPlace(equations.outputs)
        self._lagrangian = _InPlace(equations.lagrangian)
        starts, rows = (np.array(part, np.int32) for part in equations.pattern.get_ccs())
        self._jacobian = csc_array((np.zeros(len(rows)), rows, starts), equations.pattern.shape)
        self._factors: Any = None  # of the Jacobian where it was last evaluated

    def solve(self, setting: Floats, known: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """The states, and the outputs with their sensitivities. `known` is another setting, with its states."""
        start = known[1] if known else self._first_guess(setting)
        try:
            return self._checked(self._newton(start, setting), setting)
        except UnsolvedError as error:
            first_fault = error
        try:
            if known:
                states = start
                for stage in np.linspace(known[0], setting, _STAGES + 1)[1:]:
                    states = self._newton(states, stage)
                return self._checked(states, setting)
        except OutOfLimitsError:
            raise  # the model's own solution leaves its limits on the way here
        except UnsolvedError:
            pass  # Ipopt is next
        try:
            states = self._newton(self._by_ipopt(start, setting), setting)
            return self._checked(states, setting)
        except UnsolvedError:
            raise first_fault from None

    def slopes(self, states: Floats, setting: Floats, weights: Floats) -> Floats:
        """The gradient in the inputs of the weighted outputs and sensitivities, by two adjoint solves."""
        self._linearise(states, setting)
        moves = self._moves(self._at_solution(states, setting)[0])
        point = states, setting, moves, weights
        of_moves = -self._divide(self._lagrangian(*point, 0, 0)[0].reshape(moves.shape), "T")
        of_states = -self._divide(self._lagrangian(*point, of_moves, 0)[1], "T")
        return self._lagrangian(*point, of_moves, of_states)[2]

    def _bounds(self, setting: Floats) -> list[Floats]:
        """Those of the states, which may read the inputs but never a state."""
        return [ends[: self._count] for ends in self._limits(0, setting)]

    def _first_guess(self, setting: Floats) -> Floats:
        low, high = self._bounds(setting)
        margin = _INSIDE * np.minimum(high - low, 1)
        start = self._equations.start
        return np.where(np.isnan(start), np.clip(_INSIDE, low + margin, high - margin), start)

    def _newton(self, states: Floats, setting: Floats) -> Floats:
        for _ in range(_NEWTON_STEPS):
            step = self._divide(self._linearise(states, setting))
            states = states - step
            sizes = np.abs(states)
            if (np.abs(step) <= _SETTLED * sizes + _NOISE * sizes.max(initial=0)).all():
                return states
        raise UnsolvedError("neither Newton's method nor Ipopt found a solution")

    def _linearise(self, states: Floats, setting: Floats) -> Floats:
        residuals, self._jacobian.data = self._residuals(states, setting)
        if not (np.isfinite(residuals).all() and np.isfinite(self._jacobian.data).all()):
            raise UnsolvedError("an equation or its derivative is not finite, and Ipopt found no solution either")
        try:
            self._factors = splu(self._jacobian) if self._count else None
        except RuntimeError:
            raise UnsolvedError("its equations are singular, so they don't determine every variable") from None
        return residuals

    def _divide(self, right: Floats, transposed: str = "N") -> Floats:
        return np.asarray(self._factors.solve(right, transposed)) if self._count else right

    def _moves(self, by_parameter: Floats) -> Floats:
        """dz / dtheta, by the implicit function theorem."""
        return -self._divide(by_parameter.reshape(self._count, -1 if self._count else 0))

    def _checked(self, states: Floats, setting: Floats) -> tuple[Floats, Floats]:
        low, high = self._limits(states, setting)
        by_parameter, limited = self._at_solution(states, setting)
        excess = np.abs(limited - np.clip(limited, low, high))
        if (broken := np.flatnonzero(~(excess <= _ROOM * np.maximum(np.abs(limited), 1)))).size:
            at = broken[0]
            raise OutOfLimitsError(
                f"the solution found puts {self._equations.limited[at]} at {limited[at]:.6g}, outside its limits "
                f"[{low[at]:.6g}, {high[at]:.6g}]"
            )
        (vector,) = self._outputs(states, setting, self._moves(by_parameter))
        if not np.isfinite(vector).all():
            raise UnsolvedError("an output or its derivative is not finite")
        return states, vector

    def _by_ipopt(self, start: Floats, setting: Floats) -> Floats:
        """Its last iterate, however it ended. Newton's method then tells whether that is a solution."""
        if not self._count:
            return start
        low, high = self._bounds(setting)
        return np.asarray(self._ipopt(x0=start, p=setting, lbx=low, ubx=high, lbg=0, ubg=0)["x"].full().ravel())

    @cached_property
    def _ipopt(self) -> Any:
        states, inputs = self._equations.residuals.sx_in()
        problem = {"x": states, "p": inputs, "f": 0, "g": self._equations.residuals(states, inputs)[0]}
        quiet = dict.fromkeys(["print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"], False)
        return casadi.nlpsol("ipopt", "ipopt", problem, {"ipopt": IPOPT_OPTIONS | {"max_iter": _IPOPT_STEPS}, **quiet})
