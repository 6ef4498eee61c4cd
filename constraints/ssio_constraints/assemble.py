"""From constraints on the table's rows to one sparse system over the experiments."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Candidates, Constraint, Marked, Row, check_name, limits_of
from ssio_constraints.errors import ModelError
from ssio_constraints.system import Label, LinearSystem

# "Run at all" is linear only below some number of repeats. This one does not depend on the size or on a budget,
# which a sweep changes; `tightened` lowers it to what those allow.
MOST_REPEATS_IN_A_RULE = 100_000


@dataclass(frozen=True)
class _Line:
    label: Label
    variables: Ints
    values: Floats
    low: float
    high: float


def assemble(
    constraints: Iterable[Constraint], candidates: Candidates, size: tuple[float, float], repeats: Floats, members: Ints
) -> tuple[LinearSystem, dict[int, str]]:
    """The system, and the cost expression behind each of its rows that has one.

    `size` limits the number of experiments, `repeats` is (experiments,) and `members` is (experiments, k).
    """
    count = len(repeats)
    owners = _owners(members, candidates.count)
    switches = _Switches(repeats, size[1])
    lines = [_Line(Label("select", "select"), np.arange(count), np.ones(count), *size)]
    costs = {}
    for constraint in _checked(constraints):
        for row in constraint.rows(candidates):
            line = _line(constraint, row, candidates.count, owners)
            if row.cost is not None:
                costs[len(lines)] = row.cost
            lines.extend(switches.counted_once(line) if row.once else [line])
    system = _system(lines, np.concatenate([repeats, np.ones(switches.count)]), count)
    return replace(system, grouped=members.shape[1] > 1), costs


def _checked(constraints: Iterable[Constraint]) -> Iterator[Constraint]:
    seen = set()
    for constraint in constraints:
        check_name(type(constraint).__name__, getattr(constraint, "name", None))
        key = constraint.kind, constraint.name
        if key in seen and constraint.kind not in ("include", "exclude", "rule"):
            raise ModelError(f"More than one {constraint.kind} is named {constraint.name!r}. Give each its own name.")
        seen.add(key)
        yield constraint


def _owners(members: Ints, rows: int) -> Ints | None:
    """The experiment of each row of the table (-1 for none), or None where they are the same thing."""
    if members.shape == (rows, 1) and np.array_equal(members[:, 0], np.arange(rows)):
        return None
    owners = np.full(rows, -1)
    owners[members[members >= 0]] = np.nonzero(members >= 0)[0]
    return owners


def _line(constraint: Constraint, row: Row, rows: int, owners: Ints | None) -> _Line:
    if not isinstance(row, Row):
        raise ModelError(f"The {constraint.kind} {constraint.name!r} gave a {type(row).__name__} in place of a Row.")
    label = Label(constraint.kind, constraint.name, str(row.part))
    owner = f"The {label.kind} {str(label)!r}"
    if row.once and row.cost is not None:
        raise ModelError(f"{owner} can't have both `once` and `cost`, since each repeat has its own free cells.")
    positions, values = _entries(owner, row, rows)
    if len(faulty := positions[~np.isfinite(values)]):
        raise ModelError(f"{owner} has no finite value for the row at position {faulty[0]} (counting from 0).")
    if owners is not None:
        owned = owners[positions] >= 0
        positions, places = np.unique(owners[positions[owned]], return_inverse=True)
        values = np.bincount(places, values[owned], len(positions)).astype(float)
    if not values.all():
        positions = positions[values != 0]
        values = values[values != 0]
    return _Line(label, positions, values, *limits_of(owner, row.equals, row.at_most, row.at_least))


def _entries(owner: str, row: Row, rows: int) -> tuple[Ints, Floats]:
    given = row.coefficients
    if isinstance(given, Marked):
        return given.positions, np.ones(len(given.positions))
    try:
        values = np.asarray(list(given.values()) if isinstance(given, Mapping) else given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{owner} has coefficients that are not numbers.") from None
    if not isinstance(given, Mapping):
        if values.shape != (rows,):
            raise ModelError(f"{owner} needs one coefficient for each of the {rows} rows, not shape {values.shape}.")
        return np.arange(rows), values
    for position in given:
        if not isinstance(position, Integral) or not 0 <= int(position) < rows:
            raise ModelError(f"{owner} has a coefficient for {position!r}, which is no position from 0 to {rows - 1}.")
    return np.fromiter(given, dtype=int), values


class _Switches:
    """Binary extra variables that say whether a repeatable experiment is run at all."""

    def __init__(self, repeats: Floats, largest_size: float) -> None:
        self.count = 0
        self._repeats = repeats
        self._ceiling = max(MOST_REPEATS_IN_A_RULE, largest_size if math.isfinite(largest_size) else 0)

    def counted_once(self, line: _Line) -> Iterator[_Line]:
        repeats = self._repeats[line.variables]
        most = np.where(np.isfinite(repeats), np.maximum(repeats, 1), self._ceiling)
        if sorted(line.values) == [-1, 1] and (line.low, line.high) == (-math.inf, 0):
            # An implication needs no switch: s_if <= most_if * s_then.
            values = np.where(line.values > 0, 1, -most[np.argmax(line.values)])
            yield _Line(line.label, line.variables, values, line.low, line.high)
            return
        variables = line.variables.copy()
        repeatable = np.flatnonzero(most > 1)
        variables[repeatable] = len(self._repeats) + self.count + np.arange(len(repeatable))
        self.count += len(repeatable)
        yield _Line(line.label, variables, line.values, line.low, line.high)
        for entry in repeatable:
            pair = np.array([line.variables[entry], variables[entry]])
            yield _Line(line.label, pair, np.array([1, -most[entry]]), -math.inf, 0)
            if math.isfinite(line.low if line.values[entry] > 0 else line.high):  # a switch left on would help
                yield _Line(line.label, pair, np.array([1.0, -1.0]), 0, math.inf)


def _system(lines: list[_Line], most: Floats, experiments: int) -> LinearSystem:
    starts = np.cumsum([0, *(len(line.values) for line in lines)])
    index = np.int32 if max(starts[-1], len(most)) < 2**31 else np.int64
    variables = np.concatenate([line.variables for line in lines], dtype=index)
    values = np.concatenate([line.values for line in lines], dtype=float)
    matrix = sparse.csr_array((values, variables, starts.astype(index)), shape=(len(lines), len(most)))
    matrix.sort_indices()
    return LinearSystem(
        matrix=matrix,
        low=np.array([line.low for line in lines], dtype=float),
        high=np.array([line.high for line in lines], dtype=float),
        labels=tuple(line.label for line in lines),
        least=np.zeros(len(most)),
        most=most,
        integer=np.ones(len(most), dtype=bool),
        experiments=experiments,
    )
