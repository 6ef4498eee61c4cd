"""The values that are open to the blank cells in a column."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import MAX_TERMS
from ssio_model.model.candidates.discrete_values import MOST_COMBINATIONS, each_value
from ssio_model.model.fault_list import counted
from ssio_model.model.schema.value_types import OBSERVED, Bounds
from ssio_model.problem import Blanks
from ssio_model.problem.domains import INTERVAL, Domain, Levels, Listed, Stepped
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

MAX_STEPS = 1_000_000_000  # in one range; finer steps would be lost in rounding
_MISFIT = 1e-14  # the most that a range may miss a whole number of steps by, as a share of the size of its ends


@dataclass(frozen=True)
class ColumnRanges:
    """One column, (n,) each. At a known cell `low`, `high` and `start` all hold its value."""

    blank: Flags
    low: Floats
    high: Floats
    start: Floats
    free: bool
    domain: Domain = INTERVAL
    levels: tuple[str, ...] = ()  # of a category, by code; those that a blank may take come first

    def few_values(self) -> Floats | None:
        """All that the blanks may take, if they are few enough to be the levels of a category."""
        if self.domain.is_continuous:
            return None
        low, high = np.unique([self.low[self.blank], self.high[self.blank]], axis=1)
        if self.domain.count(low, high).sum() > MOST_COMBINATIONS:
            return None
        values = np.unique(each_value(self.domain, low, high)[1])
        return values if len(values) <= MAX_TERMS else None

    def within(self, domain: Domain) -> "ColumnRanges":
        return replace(self, domain=domain, start=domain.nearest(self.low, self.high, self.start))


def misfits(low: Floats, high: Floats, step: float) -> Flags:
    """Which of these ranges are no whole number of steps."""
    steps = (high - low) / step
    return np.asarray(np.abs(steps - np.rint(steps)) * step > _MISFIT * (np.abs(low) + np.abs(high)))


def stepped_ranges(table: Table, column: str, ranges: ColumnRanges, step: float) -> ColumnRanges:
    steps = (ranges.high - ranges.low) / step
    if not np.isfinite(steps).all() or steps.max() > MAX_STEPS:
        raise ModelError(f"{quoted(column)} has a step, so its range must be finite and at most {MAX_STEPS:,} steps.")
    misfit = misfits(ranges.low, ranges.high, step)
    if misfit.any():
        row = int(misfit.argmax())
        low = ranges.low[row]
        below = low + np.floor(steps[row]) * step
        place = f" at {first_of(table, misfit)}" if (misfit != ranges.blank).any() else ""
        raise ModelError(
            f"The step {step:.12g} doesn't fit the range of {quoted(column)}, {low:.12g} to "
            f"{ranges.high[row]:.12g}{place}. Change the step, or end the range at {below:.12g} or {below + step:.12g}."
        )
    return ranges.within(Stepped(step))


def listed_ranges(table: Table, column: str, values: Floats, choices: Sequence[float], *, free: bool) -> ColumnRanges:
    ranges = column_ranges(table, column, values, (min(choices), max(choices)), free=free)
    return ranges.within(Listed(tuple(sorted(choices))))


def level_ranges(codes: Ints, levels: tuple[str, ...], choices: int, *, free: bool) -> ColumnRanges:
    """A blank, whose code is negative, may take any of the first `choices` levels."""
    blank = codes < 0
    low = np.where(blank, 0.0, codes)
    return ColumnRanges(blank, low, np.where(blank, choices - 1.0, codes), low, free, Levels(len(levels)), levels)


def column_ranges(table: Table, column: str, values: Floats, bounds: Bounds, *, free: bool) -> ColumnRanges:
    blank = np.isnan(values)
    low = _side(table, column, values, bounds[0], np.min)
    high = _side(table, column, values, bounds[1], np.max)
    if (reversed_ := low > high).any():
        row = int(reversed_.argmax())
        raise ModelError(
            f"The bounds of {quoted(column)} are reversed at {first_of(table, reversed_)}: the lower, "
            f"{low[row]:.12g}, is above the upper, {high[row]:.12g}."
        )
    bounded = np.isfinite(low) & np.isfinite(high)
    if not free and not bounded.all():
        raise ModelError(f"An unknown cell is uniform over its range, so {quoted(column)} needs finite bounds.")
    if free and not blank.all():
        centre = values[~blank].mean()
    else:
        centre = np.where(bounded, low, 0) / 2 + np.where(bounded, high, 0) / 2
    return ColumnRanges(blank, low, high, np.clip(centre, low, high), free)


def stacked(columns: Mapping[str, ColumnRanges], count: int) -> Blanks:
    if not columns:
        return Blanks.none(count)
    sides = zip(*((ranges.low, ranges.high, ranges.start) for ranges in columns.values()), strict=True)
    low, high, start = map(np.column_stack, sides)
    domains = {name: ranges.domain for name, ranges in columns.items() if not ranges.domain.is_continuous}
    return Blanks(tuple(columns), low, high, start, domains)


def first_of(table: Table, flagged: Flags) -> str:
    """Such as "plan.csv, line 7 (and 2 more rows)"."""
    others = int(flagged.sum()) - 1
    return table.place(int(flagged.argmax())) + (f" (and {counted(others, 'more row')})" if others else "")


def _side(table: Table, column: str, values: Floats, bound: str | float, extreme: Callable[[Floats], float]) -> Floats:
    blank = np.isnan(values)
    if not isinstance(bound, str):
        return np.where(blank, bound, values)
    if bound == OBSERVED:
        if blank.all():
            raise ModelError(f"No cell of {quoted(column)} is known, so it has no {OBSERVED} range. Give numbers.")
        return np.where(blank, extreme(values[~blank]), values)
    side = np.where(blank, table.numbers(bound), values)
    if (missing := np.isnan(side)).any():
        raise ModelError(
            f"{quoted(column)} and its bound {quoted(table.resolve(bound))} are both blank at "
            f"{first_of(table, missing)}. Every blank cell needs its bounds."
        )
    return side
