"""The mean power over a prior, as a risk."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.power import noncentrality_for, power_of
from ssio_model.criteria.risk import Mean

_KNOTS = 2049  # of the spline, whose error is then about 1e-12
_SOLVED = 1e-7  # A Newton step this short, in the logarithm of the risk, leaves an error of about its square.
_MOST_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class MeanPower(Mean):
    """Each scenario's value is the reciprocal of a test's noncentrality, in any unit.

    The risk is the factor by which the information must be scaled for the mean power to be `asked`, times the value
    that has this power. So it is homogeneous, is the value itself where all agree, and meets the same limit.

    Power is convex in the noncentrality where it is low, and concave from there on. The stand-in takes the least
    concave curve above it, which makes it a lower bound with a concave reciprocal.
    """

    asked: float
    rank: int
    freedom: float
    alpha: float

    def combine(self, values: Floats) -> Floats:
        is_finite = (np.isfinite(values) & (values > 0)).all(axis=0)
        return np.where(is_finite, self._solved(np.where(is_finite, values, 1), concave=False)[0], np.inf)

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        value, slopes = self._solved(values, concave=True)
        shares = self.weights_for(len(values)) * slopes
        return float(value), shares / shares.sum() * value / values

    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        """A concave curve lies below its tangents."""
        return float(self._solved(values, concave=True)[0] * (floors / values).min())

    def _solved(self, values: Floats, *, concave: bool) -> tuple[Floats, Floats]:
        """The risk, and the slope of each power in its logarithm. By Newton's method within a bracket."""
        curve = _curve(self.asked, self.rank, self.freedom, self.alpha)
        mean = Mean(self.weights).combine
        logs = np.log(values)
        low, high = logs.min(axis=0) + curve.lowest, logs.max(axis=0) + 1
        risk = mean(logs)
        for _ in range(_MOST_STEPS):
            powers, slopes = curve(np.exp(risk - logs), concave=concave)
            excess = mean(powers) - self.asked
            low, high = np.where(excess < 0, risk, low), np.where(excess < 0, high, risk)
            with np.errstate(all="ignore"):
                guess = risk - excess / mean(slopes)
            before, risk = risk, np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
            if (np.abs(risk - before) < _SOLVED).all():
                break
        return np.exp(risk), slopes


class _PowerCurve:
    """Power against u, the noncentrality over that which has the power asked. A spline in u / (1 + u) is quick."""

    def __init__(self, asked: float, rank: int, freedom: float, alpha: float) -> None:
        from scipy.interpolate import CubicSpline  # slow to import

        knots = np.linspace(0, 1, _KNOTS)
        ratios = knots[:-1] / (1 - knots[:-1])
        powers = power_of(ratios * noncentrality_for(asked, rank, freedom, alpha), rank, freedom, alpha)
        self._alpha = alpha
        spline = CubicSpline(knots, np.append(powers, 1))
        self._cubics = spline.c  # The knots are evenly spaced, so a piece is found without SciPy's search.
        # The concave curve follows the steepest chord from the origin, as far as the knee where that touches.
        steepest = int(np.argmax((powers[1:] - alpha) / ratios[1:]))
        near = np.linspace(ratios[steepest], ratios[min(steepest + 2, len(ratios) - 1)], _KNOTS)[1:]
        chords = (spline(near / (1 + near)) - alpha) / near
        self._knee, self._chord = near[chords.argmax()], chords.max()
        self.lowest = float(np.log((asked - alpha) / self._chord)) - 1  # of log u: neither curve has that power below

    def __call__(self, ratios: Floats, *, concave: bool) -> tuple[Floats, Floats]:
        """The power, and its slope in log u."""
        places = ratios / (1 + ratios)
        pieces = np.minimum((places * (_KNOTS - 1)).astype(int), _KNOTS - 2)
        past = places - pieces / (_KNOTS - 1)
        cubic, square, linear, constant = self._cubics.take(pieces, axis=1)
        powers = ((cubic * past + square) * past + linear) * past + constant
        slopes = np.maximum((3 * cubic * past + 2 * square) * past + linear, 0) * places / (1 + ratios)
        if concave:
            is_low = ratios < self._knee
            powers = np.where(is_low, self._alpha + self._chord * ratios, powers)
            slopes = np.where(is_low, self._chord * ratios, slopes)
        return powers, slopes


_curve = lru_cache(maxsize=256)(_PowerCurve)
