"""The exact derivatives of a labelled model's outputs in its parameters, at any setting of its inputs."""

import threading
from typing import Any, NamedTuple

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.nlp.casadi_bridge import limits_of
from ssio_model.backends.process.equations import translate
from ssio_model.backends.process.input_domains import InputDomain
from ssio_model.backends.process.labels import number_in, read_labels
from ssio_model.backends.process.solving import OutOfLimitsError, Solver, UnsolvedError
from ssio_model.expressions.external import External

_KEPT_NUMBERS = 5_000_000  # of solved settings: solving again against memory
# The trials of one step of a search: better starts for the local solver against time.
_TRIAL_STATES = 40_000  # summed over the trials
_TRIALS = 40, 400


class _Solved(NamedTuple):
    states: Floats
    sensitivities: Floats
    fault: str = ""
    has_failed: bool = False  # and not only broken the limits


class Sensitivities(External):
    """Its values are those of each output in turn. It is a snapshot: the user's model is only read, and only once."""

    def __init__(self, labelled: Any, relative: bool) -> None:
        labels = read_labels(labelled)
        self.inputs = tuple(part.name for part in labels.inputs)
        self.outputs = tuple(part.name for part in labels.outputs)
        self.parameters = tuple(part.name for part in labels.parameters)
        self.errors = np.array(labels.errors)
        self.guesses = np.array(labels.guesses)
        self.relative = relative
        if relative and (zeros := [self.parameters[place] for place in np.flatnonzero(self.guesses == 0)]):
            raise ModelError(f"`relative` multiplies by each parameter's value, and that is 0 for {listed(zeros)}.")
        self.setting = np.array([number_in(part) for part in labels.inputs])  # NaN where the model has no value
        self.low, self.high = limits_of([_bounds(part) for part in labels.inputs])
        self.domains = tuple(map(InputDomain.of, labels.inputs))
        self.units = self.guesses if relative else np.ones(len(self.guesses))  # A term is its parameter over this.
        self.size = len(self.outputs) * len(self.parameters)
        self._scales = np.tile(self.units, len(self.outputs))
        self._equations = translate(labels)
        states = len(self._equations.start)
        self.most_trials = int(np.clip(_TRIAL_STATES // max(states, 1), *_TRIALS))
        self._most_kept = max(_KEPT_NUMBERS // (states + self.size + len(self.inputs) + _TRIALS[0]), 1)
        self._start_afresh()
        # Every solve starts from this one, and not from the last, so that no value depends on what came before.
        self._reference: tuple[Floats, Floats] | None = None
        with np.errstate(invalid="ignore"):
            middle = (self.low + self.high) / 2
        for setting in (np.where(np.isnan(self.setting), middle, self.setting), middle):
            if self._reference is None and not (solved := self._solved(setting)).fault:
                self._reference = setting, solved.states

    def values(self, settings: Floats) -> Floats:
        found = [self._solved(setting).sensitivities for setting in settings]
        return np.asarray(np.reshape(found, (len(settings), self.size)) * self._scales)

    def slopes(self, settings: Floats, weights: Floats) -> Floats:
        slopes = np.zeros(settings.shape)
        for place, setting in enumerate(settings):
            if not (solved := self._solved(setting)).fault:
                with self._lock:
                    slopes[place] = self._solver.slopes(solved.states, setting, weights[place] * self._scales)
        return slopes

    def allows(self, settings: Floats) -> Flags:
        found = [self._solved(setting) for setting in settings]
        for setting, solved in zip(settings, found, strict=True):
            if solved.has_failed:
                self.require(setting[None])
            elif solved.fault and not self.warnings:
                self.warnings = (
                    "Settings at which the Pyomo model breaks its own bounds or inequalities were ruled out. One is "
                    f"where {self._in_words(setting)}: {solved.fault}.",
                )
        return np.array([not solved.fault for solved in found], dtype=bool)

    def require(self, settings: Floats, place: str = "") -> None:
        for name, domain, values in zip(self.inputs, self.domains, settings.T, strict=True):
            if len(stray := values[~domain.holds(values)]):
                raise ModelError(
                    f"The input {name} takes only {domain} in the Pyomo model, but is {stray[0]:.10g}{place}."
                )
        for setting in settings:
            if fault := self._solved(setting).fault:
                where = f", where {self._in_words(setting)}" if self.inputs else ""
                raise ModelError(
                    f"The Pyomo model fails to solve{place}{where}: {fault}. Keep away from such settings with bounds "
                    "or `where`, or give the model's variables better starting values."
                )

    def _in_words(self, setting: Floats) -> str:
        parts = [f"{name} is {level:.6g}" for name, level in zip(self.inputs, setting, strict=True)]
        return listed(parts, most=len(parts))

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
            return _Solved(np.zeros(0), np.zeros(self.size), str(fault), not isinstance(fault, OutOfLimitsError))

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
