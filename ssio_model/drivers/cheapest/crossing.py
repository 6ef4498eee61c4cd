"""Guessing the budget at which the shortfall falls to 1."""

import math

_MOST_GROWTH = 8  # of a guess beyond every budget tried, so that the problem is not needlessly large
_BLIND_GROWTH = 3  # of such a guess where the shortfalls so far give no slope
_SECANTS = 3  # between two bisections: secants are quick where the curve is nearly straight, but may stall


class Crossing:
    """The secant method on the reciprocal of the shortfall, which grows about in proportion to the budget."""

    def __init__(self, origin: float, short: float) -> None:
        self.origin = origin  # a budget that buys nothing
        self.short = max(short, origin)  # the highest budget that fell short
        self.enough = math.inf  # the lowest that did not
        self._points = [(origin, 0.0)]

    def add(self, budget: float, shortfall: float, *, is_enough: bool) -> None:
        if is_enough:
            self.enough = min(self.enough, budget)
        else:
            self.short = max(self.short, budget)
        self._points.append((budget, 1 / shortfall if shortfall > 0 else math.inf))

    def guess(self) -> float:
        secant = self._secant()
        if self.enough == math.inf:
            span = self.short - self.origin
            if secant >= self.short:
                return min(secant, self.origin + _MOST_GROWTH * span)
            return self.origin + _BLIND_GROWTH * span
        if self.short <= secant <= self.enough and len(self._points) % (_SECANTS + 2):
            return secant
        return (self.short + self.enough) / 2

    def _secant(self) -> float:
        (before, gain_before), (last, gain) = [self._points[0], *self._points][-2:]
        slope = (gain - gain_before) / (last - before) if last != before else 0.0
        return last + (1 - gain) / slope if 0 < slope < math.inf else math.nan
