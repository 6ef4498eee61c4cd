"""`spacing` as linear rows: of any stretch of values that are all too close together, at most one is run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Candidates, Constraint, Entries, Row
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.strata import Stratum
from ssio_constraints.system import SPACING
from ssio_constraints.wording import figure, listed
from ssio_model.expressions.conditions import compare
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.model.candidates.discrete_values import MOST_COMBINATIONS, each_value
from ssio_model.model.restrictions.candidates_view import CandidatesView, TableStrata, require_few_sums
from ssio_model.tables.text import quoted

_ROOM = 1e-9  # of the gap, for values that are written to fewer digits than they have, as steps of 1/3 are
_LAST_PLACES = 2  # of a value, for its own rounding
_MOST_ENTRIES = 20_000_000  # of the rows' matrix, each of which takes about 100 bytes in a solve


def spacing_name(spaced: str, gap: float, within: Sequence[str]) -> str:
    return f"{spaced} at least {figure(gap)} apart" + (f" within {listed(within)}" if within else "")


@dataclass(eq=False)
class Spacing(Constraint):
    spaced: str  # a column, or an expression
    gap: float
    within: Sequence[str]
    repeats: Floats  # the most runs of each row of the table

    kind = SPACING

    def __post_init__(self) -> None:
        self.name = spacing_name(self.spaced, self.gap, self.within)

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        assert isinstance(candidates, CandidatesView)
        strata = candidates.strata(self.within)
        spaced = candidates.expression(self.spaced)
        candidates.cells.starts(spaced.names)  # It has the right words for a blank, which here is not a cost.
        values = candidates.numbers(self.spaced)
        if strata.are_known and spaced.names.isdisjoint(candidates.cells.blanks):
            return self._on_rows(strata, values)
        return self._on_cells(strata, spaced, values)

    def _on_rows(self, strata: TableStrata, values: Floats) -> Iterator[Row]:
        entries = 0
        for stratum in strata.each:
            rows = stratum.positions[self.repeats[stratum.positions] > 0]
            rows = rows[np.argsort(values[rows], kind="stable")]
            starts, ends = _windows(values[rows], self.gap)
            if (entries := entries + int((ends - starts).sum())) > _MOST_ENTRIES:
                raise ModelError(
                    f"So many candidates are within {figure(self.gap)} of one another that keeping them apart would "
                    f"take gigabytes. Round {quoted(self.spaced)} to fewer values."
                )
            for start, end in zip(starts, ends, strict=True):
                if end - start > 1 or self.repeats[rows[start]] > 1:
                    part = _part(stratum, values[rows[start]], values[rows[end - 1]])
                    yield Row(Entries(rows[start:end], np.ones(end - start)), at_most=1, part=part)

    def _on_cells(self, strata: TableStrata, spaced: Expr, values: Floats) -> Iterator[Row]:
        count = 0
        for stratum in strata.each:
            possible = self._possible(strata.candidates, spaced, stratum.positions, values)
            starts, ends = _windows(possible, self.gap)
            require_few_sums(count := count + len(starts), [self.spaced, *self.within])
            for low, high in zip(possible[starts], possible[ends - 1], strict=True):
                inside = apply("*", compare(number(low), "<=", spaced), compare(spaced, "<=", number(high)))
                entries, text = strata.sum_within(stratum, inside, f"{figure(low)} <= {self.spaced} <= {figure(high)}")
                yield Row(entries, at_most=1, part=_part(stratum, low, high), cost=text)

    def _possible(self, view: CandidatesView, spaced: Expr, rows: Ints, values: Floats) -> Floats:
        """All the values that these rows have or may be given, in order."""
        free = sorted(spaced.names.intersection(view.cells.blanks))
        if not free:
            return np.unique(values[rows])
        if len(spaced.names) > 1:
            raise ModelError(f"The design sets {quoted(free[0])}, so what is spaced can't read another column too.")
        ranges = view.cells.blanks[free[0]]
        low, high = np.unique([ranges.low[rows], ranges.high[rows]], axis=1)
        if ranges.domain.is_continuous:
            raise ModelError(
                f"Runs are kept apart among values that can be listed, and {quoted(free[0])} is continuous. Give it a "
                "`step` as fine as you can set it, or a list of values."
            )
        if (count := ranges.domain.count(low, high).sum()) > MOST_COMBINATIONS:
            raise ModelError(
                f"{quoted(free[0])} has {count:,.0f} values, too many to keep apart. Take a larger `step`."
            )
        return np.unique(spaced.evaluate({free[0]: each_value(ranges.domain, low, high)[1]}))


def _windows(values: Floats, gap: float) -> tuple[Ints, Ints]:
    """The starts and ends of the longest stretches of these sorted values whose ends are less than `gap` apart."""
    # Two values that miss the gap only by rounding, as 0.1 and 0.3 miss 0.2, are far enough apart.
    reach = values + gap * (1 - _ROOM) - _LAST_PLACES * np.spacing(np.abs(values))
    ends = np.maximum(np.searchsorted(values, reach), np.searchsorted(values, values, side="right"))
    starts = np.flatnonzero(np.diff(ends, prepend=0) > 0)
    return starts, ends[starts]


def _part(stratum: Stratum, low: float, high: float) -> str:
    return ", ".join([*stratum.levels, figure(low) if low == high else f"{figure(low)} to {figure(high)}"])
