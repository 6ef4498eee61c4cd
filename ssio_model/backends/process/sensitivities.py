"""The exact derivatives of a labelled model's outputs in its parameters, at any setting of its inputs."""

import copy
import threading
from typing import Any, NamedTuple, Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.backends.nlp.casadi_bridge import limits_of
from ssio_model.backends.process.equations import translate
from ssio_model.backends.process.input_domains import InputDomain
from ssio_model.backends.process.labels import Labels, number_in
from ssio_model.backends.process.solving import OutOfLimitsError, Solver, UnsolvedError
from ssio_model.expressions.external import External, Fault

_KEPT_NUMBERS = 5_000_000  # of solved settings: more save solving again, and cost memory
# The trials of one step of a search: better starts for the local solver against time.
_TRIAL_STATES = 40_000  # summed over the trials
_TRIALS = 40, 400


class _Solved(NamedTuple):
    states: Floats
    vector: Floats
    fault: Fault | None = None


class Sensitivities(External):
    """A snapshot: the user's model is only read, and only once."""

    subject = "the Pyomo model"
    failure = "fails to solve"
    advice = (
        "Keep away from such settings with bounds or `where`, or give the model's variables better starting values."
    )

    def __init__(self, labels: Labels, relative: bool) -> None:
        self.inputs = tuple(part.name for part in labels.inputs)
        self.outputs = tuple(part.name for part in labels.outputs)
        self.parameters = tuple(part.name for part in labels.parameters)
        self.errors = np.array(labels.errors)
        self.guesses = np.array(labels.guesses)  # NaN where the model has no value, as for the next
        self.start = np.array([number_in(part) for part in labels.inputs])
        self.relative = relative
        self.low, self.high = limits_of([_bounds(part) for part in labels.inputs])
        self.domains = tuple(map(InputDomain.of, labels.inputs))
        self._equations = translate(labels)
        states = len(self._equations.start)
        self.most_trials = int(np.clip(_TRIAL_STATES // max(states, 1), *_TRIALS))
        self._most_kept = max(_KEPT_NUMBERS // (states + self.size + len(self.inputs) + _TRIALS[0]), 1)
        self._reference: tuple[Floats, Floats] | None = None
        self._start_afresh()

    def around(self, guesses: Floats) -> Self:
        """A copy whose solves all start from one at these guesses, so that no value depends on what came before."""
        near = copy.copy(self)
        with np.errstate(invalid="ignore"):
            middle = (self.low + self.high) / 2
        for inputs in (np.where(np.isnan(self.start), middle, self.start), middle):
            setting = np.append(inputs, guesses)
            if near._reference is None and not (solved := near._solve(setting)).fault:
                near._reference = setting, solved.states
        return near

    def solved(self, settings: Floats) -> tuple[Floats, dict[int, Fault]]:
        found = [self._solved(setting) for setting in settings]
        vectors = np.reshape([one.vector for one in found], (len(settings), self.size))
        return vectors, {place: one.fault for place, one in enumerate(found) if one.fault}

    def slopes(self, settings: Floats, weights: Floats) -> Floats:
        slopes = np.zeros((len(settings), len(self.inputs)))
        for place, setting in enumerate(settings):
            if not (solved := self._solved(setting)).fault:
                with self._lock:
                    slopes[place] = self._solver.slopes(solved.states, setting, weights[place])
        return slopes

    def require(self, settings: Floats, place: str = "") -> None:
        for name, domain, values in zip(self.inputs, self.domains, settings.T, strict=False):
            if len(stray := values[~domain.holds(values)]):
                raise ModelError(
                    f"The input {name} takes only {domain} in the Pyomo model, but is {stray[0]:.10g}{place}."
                )
        super().require(settings, place)

    def _solved(self, setting: Floats) -> _Solved:
        key = setting.tobytes()
        with self._lock:
            if key not in self._kept:
                if len(self._kept) >= self._most_kept:
                    self._kept.clear()
                self._kept[key] = self._solve(setting)
            return self._kept[key]

    def _solve(self, setting: Floats) -> _Solved:
        try:
            if not np.isfinite(setting).all():
                raise UnsolvedError("an input has no value")
            with np.errstate(all="ignore"):
                return _Solved(*self._solver.solve(setting, self._reference))
        except UnsolvedError as fault:
            return _Solved(np.zeros(0), np.zeros(self.size), Fault(str(fault), not isinstance(fault, OutOfLimitsError)))

    def _start_afresh(self) -> None:
        self._solver = Solver(self._equations)
        self._kept: dict[bytes, _Solved] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if name not in ("_solver", "_kept", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()


def _bounds(part: Any) -> tuple[float | None, float | None]:
    """A Param has only those of its domain."""
    low, high = part.bounds if part.is_variable_type() else part.parent_component().domain.bounds()
    return low, high
