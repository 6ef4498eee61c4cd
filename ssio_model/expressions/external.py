"""A mean that expressions call and that has no formula, such as a Pyomo model or a Python function."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed

_SHOWN = 12  # of the values in a setting that a message names


class Fault(NamedTuple):
    """Why a setting has no values."""

    cause: str  # ends a sentence
    has_failed: bool = True  # Otherwise it only breaks the mean's own limits, which rules it out.
    raised: Exception | None = None  # by the user's code


class External(ABC):
    """From a setting to a vector. Nothing is known of it between the settings that were tried.

    A setting is the inputs and then the parameters. The vector is each output's mean, and then each one's gradient in
    the parameters.
    """

    subject: str  # such as "the Pyomo model"
    failure: str  # what it does at a setting that has no values, such as "fails to solve"
    advice: str  # on such a setting
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    errors: Floats  # the standard deviation of each output, over the model's `noise`
    start: Floats  # the inputs' own values, with NaN where there is none
    most_trials: int  # settings that one step of a search can afford to try
    relative = False  # whether each parameter's error is judged as a share of its value
    levels: Mapping[str, tuple[str, ...]] = {}  # of the inputs that are categories, whose codes count from 1
    warnings: tuple[str, ...] = ()  # about the settings that were tried

    @abstractmethod
    def solved(self, settings: Floats) -> tuple[Floats, dict[int, Fault]]:
        """The vectors (m, size), with zeros for a setting that has none, and the faults of those by position."""

    @abstractmethod
    def slopes(self, settings: Floats, weights: Floats) -> Floats:
        """(m, inputs): the gradient in the inputs of each vector's sum, with these weights (m, size)."""

    def __repr__(self) -> str:
        return f"<{self.subject}>"

    @property
    def size(self) -> int:
        return len(self.outputs) * (1 + len(self.parameters))

    def allows(self, settings: Floats) -> Flags:
        """Which settings are within its limits. It raises, naming the setting, if one fails."""
        allowed = np.ones(len(settings), dtype=bool)
        for place, fault in self.solved(settings)[1].items():
            if fault.has_failed:
                raise self.error(settings[place], fault) from fault.raised
            allowed[place] = False
            self.warnings = self.warnings or (
                f"Settings at which {self.subject} breaks its own bounds or inequalities were ruled out. At one, "
                f"{fault.cause}. That is {self._in_words(settings[place])}.",
            )
        return allowed

    def require(self, settings: Floats, place: str = "") -> None:
        """Raise, naming the setting, unless each has values."""
        for position, fault in self.solved(settings)[1].items():
            raise self.error(settings[position], fault, place) from fault.raised

    def error(self, setting: Floats, fault: Fault, place: str = "") -> ModelError:
        """The cause comes first, since there may be hundreds of inputs."""
        opening = f"{self.subject[0].upper()}{self.subject[1:]} {self.failure}{place}: {fault.cause.rstrip('.')}."
        return ModelError(f"{opening} That is {self._in_words(setting)}. {self.advice}")

    def _in_words(self, setting: Floats) -> str:
        parts = [
            f"{name} is {('another level', *self.levels[name])[int(value)] if name in self.levels else f'{value:.6g}'}"
            for name, value in zip((*self.inputs, *self.parameters), setting, strict=True)
        ]
        inputs, parameters = (listed(some, _SHOWN) for some in (parts[: len(self.inputs)], parts[len(self.inputs) :]))
        return f"where {inputs}, and {parameters}" if inputs else f"where {parameters}"
