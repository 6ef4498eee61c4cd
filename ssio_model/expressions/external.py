"""A function that expressions call, and that has no formula: each of its values takes a numerical solve."""

from abc import ABC, abstractmethod

from ssio_constraints.arrays import Flags, Floats


class External(ABC):
    """From a setting of its inputs to a vector. Nothing is known of it between the settings that were tried.

    A setting has no values if the solve fails there, or if the solution breaks the function's own limits.
    """

    size: int  # of the vector
    most_trials: int  # settings that one step of a search can afford to try
    warnings: tuple[str, ...] = ()  # about the settings that were tried

    @abstractmethod
    def values(self, settings: Floats) -> Floats:
        """(m, size) for settings (m, inputs), with zeros for a setting that has none."""

    @abstractmethod
    def slopes(self, settings: Floats, weights: Floats) -> Floats:
        """(m, inputs): the gradient of the values' sum, with these weights (m, size)."""

    @abstractmethod
    def allows(self, settings: Floats) -> Flags:
        """Which settings are within its limits. It raises, naming the setting, if a solve fails."""

    @abstractmethod
    def require(self, settings: Floats, place: str = "") -> None:
        """Raise, naming the setting, unless each has values."""
