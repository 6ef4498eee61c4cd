"""The paper's updates of q and mu in a first-order form, with one pass over the rows at each temperature.

(15) sets q from price / T. Here the price is its mean over the passes so far, and 1 / T is the sum of their step
lengths, so each pass both cools and moves q toward the optimum of the relaxation. This is also known as mirror descent
with the entropy (13). The multipliers come from (16) and (24), as in the annealer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.outcome import Stage
from ssio_model.engine.relax.interior_point import support
from ssio_model.engine.relax.multipliers import Gibbs
from ssio_model.engine.relax.wide.slopes import Slope
from ssio_model.engine.runtime.clock import Stop
from ssio_model.space.constraints import ScaledConstraints

_Slope = TypeVar("_Slope", bound=Slope)
MET = 1e-4  # a scaled constraint that q misses by more is out of its reach
_FIRST_STEP = 3.0  # the most that the first step moves two logits apart, so that it doesn't overshoot
_LENGTHENING = 1.4  # of the step, after one that lowers the value
_SHORTENING = 3.0  # after one that doesn't


@dataclass(frozen=True)
class Descended(Generic[_Slope]):
    weights: Floats  # those with the lowest value
    value: float
    miss: float
    slope: _Slope  # the one with the highest bound
    multipliers: Floats  # that go with its prices
    history: tuple[Stage, ...]


def descend(
    gibbs: Gibbs, units: ScaledConstraints, slope_at: Callable[[Floats], _Slope], passes: int, gap: float, stop: Stop
) -> Descended[_Slope]:
    """From equal weights, until the bound is within `gap`. `units` take the history to the user's."""
    drive = np.zeros(len(gibbs.least))
    multipliers = gibbs.balance(drive, np.zeros(len(gibbs.low)))
    weights = gibbs.q(gibbs.logits(drive, multipliers))
    miss = float(np.abs(gibbs.residuals(weights)).max())
    slope = slope_at(weights)
    best = slope, np.zeros(len(multipliers))
    highest = -math.inf
    step = _FIRST_STEP / max(np.ptp(slope.prices), slope.prices.mean(), np.finfo(float).tiny)
    coldness = 0.0
    history = []
    for remaining in reversed(range(passes if miss < MET else 0)):
        next_drive = drive + step * slope.prices
        guess = multipliers * (1 + step / coldness) if coldness else multipliers
        next_multipliers = gibbs.balance(next_drive, guess)
        # What the step adds to a multiplier is the price of its constraint now, unless it has the wrong sign.
        rates = (next_multipliers - multipliers) / step
        rates[np.isinf(np.where(rates > 0, gibbs.high, gibbs.low))] = 0
        if (bound := slope.bound(_ceiling(gibbs, slope.prices, rates))) > highest:
            highest = bound
            best = slope, rates
        if not remaining or highest >= (1 - gap) * slope.value or stop():
            break
        logits = gibbs.logits(next_drive, next_multipliers)
        trial = gibbs.q(logits)
        residuals = gibbs.residuals(trial)
        next_slope = slope_at(trial)
        if not (next_slope.value <= slope.value and np.abs(residuals).max() < MET):
            step /= _SHORTENING
            continue
        drive = next_drive
        multipliers = next_multipliers
        weights = trial
        slope = next_slope
        coldness += float(step)
        step *= _LENGTHENING
        temperature = slope.value / coldness
        in_units = temperature * units.per_unit(multipliers)
        history.append(Stage(temperature, slope.value, gibbs.entropy(logits), residuals * units.scales, in_units, 0))
    return Descended(weights, slope.value, miss, *best, tuple(history))


def _ceiling(gibbs: Gibbs, prices: Floats, multipliers: Floats) -> float:
    reduced = prices - multipliers @ gibbs.costs
    return support(multipliers, gibbs.low, gibbs.high) + support(reduced, gibbs.least, gibbs.least + gibbs.room)
