"""The constraints of a first-order relaxation, by the method of multipliers."""

import numpy as np

from ssio_constraints.arrays import Floats

_STIFFNESS = 10.0  # of the penalty on a relative miss: more is feasible sooner, and worse conditioned


class Penalties:
    """An augmented Lagrangian for `low <= totals <= high`. Its multipliers have the right signs at every step."""

    def __init__(self, low: Floats, high: Floats, sizes: Floats) -> None:
        """`sizes` says how large each row's total is, so that misses can be relative."""
        self._low = low
        self._high = high
        self._stiffness = _STIFFNESS / np.square(sizes)
        self.multipliers: Floats = np.zeros(len(low))

    def at(self, totals: Floats) -> tuple[float, Floats]:
        """The penalty, and its slope in each total."""
        shifted = totals + self.multipliers / self._stiffness
        excess = shifted - np.clip(shifted, self._low, self._high)
        return float(self._stiffness @ np.square(excess)) / 2, self._stiffness * excess

    def update(self, totals: Floats) -> None:
        self.multipliers = self.at(totals)[1]
