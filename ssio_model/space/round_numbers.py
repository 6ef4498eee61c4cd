"""Continuous settings with no more digits than matter: 0.0574, where the search found 0.05740412873."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

_LOSS = 1e-6  # The value may lose this share of itself,
_LOSS_IN_GAPS = 0.009  # and this share of the gap. The search keeps a hundredth of the gap in hand, so a proof stands.
_MOST_DIGITS = 9  # With more digits of a column's range, rounding could hide within a constraint's tolerance.
_MOST_TRIALS = 100  # Each trial of a single setting scores the whole design,
_MOST_WORK = 2e7  # so a large design gets fewer. This is in trials x runs x terms^2 x scenarios.

Rule = Callable[[Floats], Floats]


def with_round_numbers(space: Space, plan: Plan, gap: float, *, may_gain: bool = True) -> Plan:
    """All continuous cells get the fewest digits that the constraints and the value allow, and then each gets fewer.

    Without `may_gain` they stay where they are, as they must if a target holds them away from the best value.
    """
    if plan.value == math.inf or not space.problem.free.continuous.any() or len(space.linked_rows):
        return plan
    rounding = _Rounding(space, plan, min(_LOSS, _LOSS_IN_GAPS * gap), may_gain)
    if not rounding.movable.any():
        return plan
    # The nearest numbers may overspend a budget that reads the cells, where those to one side of them don't.
    rules: tuple[Rule, ...] = (np.rint, np.floor, np.ceil) if space.problem.cell_costs else (np.rint,)
    for count in range(1, _MOST_DIGITS + 1):
        if any(rounding.accepts(np.full(rounding.digits.shape, count), rule) for rule in rules):
            break
    work = len(plan.runs) * space.information.terms**2 * space.scenarios.count
    # To score a Pyomo process model is to solve it.
    rounding.shorten_each(0 if space.problem.call else int(min(_MOST_TRIALS, _MOST_WORK / work)))
    return rounding.plan


class _Rounding:
    """The roundest plan so far. Its arrays have a line for each run, and digits are those of a column's range."""

    def __init__(self, space: Space, plan: Plan, loss: float, may_gain: bool) -> None:
        self._space = space
        self.plan = plan
        # Cells that were set on many draws of a prior must not drift toward the accidents of the search's few.
        self._lowest = plan.value * (1 - loss) if space.scenarios.is_sample or not may_gain else 0.0
        self._highest = plan.value * (1 + loss)
        self._rows = space.candidates.rows_of(plan.runs.experiments).ravel()
        self._low = space.cell_set.low[self._rows]
        self._high = space.cell_set.high[self._rows]
        self._magnitudes = _magnitudes(self._high.max(axis=0) - self._low.min(axis=0))
        transforms = space.problem.free.transforms
        self._own_values = {column: transform.back(self._cells[:, column]) for column, transform in transforms.items()}
        self.movable = space.problem.free.continuous & (self._low < self._cells) & (self._cells < self._high)
        self.digits = np.full(self._cells.shape, _MOST_DIGITS + 1)

    @property
    def _cells(self) -> Floats:
        return self.plan.runs.cells.reshape(len(self._rows), -1)

    def accepts(self, digits: Ints, rule: Rule = np.rint) -> bool:
        """Round to these digits, unless that breaks a constraint or costs too much."""
        cells = self._rounded(self.movable & (digits < self.digits), digits, rule)
        plan = self.plan
        if (cells != self._cells).any():
            runs = replace(plan.runs, cells=cells.reshape(plan.runs.cells.shape))
            plan = self._space.plan(runs, plan.extras, plan.idle)
        if not self._lowest <= plan.value <= self._highest:
            return False
        self.plan = plan
        self.digits = digits
        return True

    def shorten_each(self, trials: int) -> None:
        """Cells equally far from the middle of their ranges go together, so that repeats, holds and symmetry last."""
        with np.errstate(invalid="ignore"):
            offsets = np.abs((self._cells - self._low) / (self._high - self._low) - 0.5).round(_MOST_DIGITS)
        for offset in np.unique(offsets[self.movable]):
            chosen = self.movable & (offsets == offset)
            while self.digits[chosen].min() > 1:
                trials -= 1
                if trials < 0:
                    return
                if not self.accepts(self.digits - chosen):
                    break

    def _rounded(self, chosen: Flags, digits: Ints, rule: Rule) -> Floats:
        """A column at a time. Where that breaks `where`, as in a mixture, the later columns make up for it."""
        cell_set = self._space.cell_set
        cells = self._cells.copy()
        for column in range(cells.shape[1]):
            moves = chosen[:, column] | (cells[:, column] != self._cells[:, column])
            if not moves.any():
                continue
            trial = cells.copy()
            shorter = self._shortened(column, cells[:, column], digits[:, column], rule)
            trial[moves, column] = np.clip(shorter, self._low[:, column], self._high[:, column])[moves]
            if len(astray := np.flatnonzero(~cell_set.allows(self._rows, trial))):
                rows = self._rows[astray]
                later = self.movable[astray] & (np.arange(cells.shape[1]) > column)
                mended = cell_set.slid(rows, trial[astray], later)
                trial[astray] = np.where(cell_set.allows(rows, mended)[:, None], mended, cells[astray])
            cells = trial
        return cells

    def _shortened(self, column: int, values: Floats, digits: Ints, rule: Rule) -> Floats:
        """A cell that is searched as its logarithm, say, is to be short in the user's units, and at any magnitude."""
        if column not in self._own_values:
            return _to_decimals(values, digits - self._magnitudes[column], rule)
        own = self._own_values[column]
        return self._space.problem.free.transforms[column].forward(_to_decimals(own, digits - _magnitudes(own), rule))


def _magnitudes(values: Floats) -> Floats:
    return np.asarray(np.ceil(np.log10(np.where(values == 0, 1, np.abs(values)))))


def _to_decimals(values: Floats, decimals: Floats, rule: Rule) -> Floats:
    """Only whole powers of ten are exact, so only they give the number that prints shortest."""
    up = 10.0 ** np.maximum(decimals, 0)
    down = 10.0 ** np.maximum(-decimals, 0)
    return np.asarray(rule(values * up / down) * down / up + 0.0)
