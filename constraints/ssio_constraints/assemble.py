"""From constraints on the table's rows to one sparse system over the experiments."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Candidates, Constraint, Entries, Row, check_name, limits_of
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.setups import Charge, RowWithSetups
from ssio_constraints.system import SETUP, Label, LevelSwitch, LinearSystem

# "Run at all" is linear only below some number of repeats. This one does not depend on the size or on a budget,
# which a sweep changes; `tightened` lowers it to what those allow.
MOST_REPEATS_IN_A_RULE = 100_000
# A row `s <= repeats * switch` for each experiment gives the tightest relaxation, but the engine's rows are dense. Past
# this many, a level keeps only the row for the sum of its runs.
_MOST_SINGLE_GATES = 100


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
    setups = _Setups(switches, owners)
    costs = {}
    for constraint in _checked(constraints):
        for row in constraint.rows(candidates):
            line = _line(constraint, row, candidates.count, owners)
            if row.cost is not None:
                costs[len(lines)] = row.cost
            if isinstance(row, RowWithSetups):
                line = setups.charged(line, row.setups)
            lines.extend(switches.counted_once(line) if row.once else [line])
    level_switches = setups.tie_to_runs(lines)
    system = _system(lines, np.concatenate([repeats, np.ones(switches.count)]), count)
    return replace(system, grouped=members.shape[1] > 1, setups=level_switches), costs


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
    limits = limits_of(owner, row.equals, row.at_most, row.at_least, optional=isinstance(constraint, Budget | Quota))
    return _Line(label, positions, values, *limits)


def _entries(owner: str, row: Row, rows: int) -> tuple[Ints, Floats]:
    given = row.coefficients
    if isinstance(given, Entries):
        return given.positions, given.values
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
    """Binary extra variables that say whether a repeatable experiment is run at all, or a level is used."""

    def __init__(self, repeats: Floats, largest_size: float) -> None:
        self.count = 0
        self.repeats = repeats
        self.ceiling = max(MOST_REPEATS_IN_A_RULE, largest_size if math.isfinite(largest_size) else 0)

    def new(self, count: int) -> Ints:
        self.count += count
        return len(self.repeats) + np.arange(self.count - count, self.count)

    def counted_once(self, line: _Line) -> Iterator[_Line]:
        repeats = self.repeats[line.variables]
        most = np.where(np.isfinite(repeats), np.maximum(repeats, 1), self.ceiling)
        if sorted(line.values) == [-1, 1] and (line.low, line.high) == (-math.inf, 0):
            # An implication needs no switch: s_if <= most_if * s_then.
            values = np.where(line.values > 0, 1, -most[np.argmax(line.values)])
            yield _Line(line.label, line.variables, values, line.low, line.high)
            return
        variables = line.variables.copy()
        repeatable = np.flatnonzero(most > 1)
        variables[repeatable] = self.new(len(repeatable))
        yield _Line(line.label, variables, line.values, line.low, line.high)
        for entry in repeatable:
            pair = np.array([line.variables[entry], variables[entry]])
            yield _Line(line.label, pair, np.array([1, -most[entry]]), -math.inf, 0)
            if math.isfinite(line.low if line.values[entry] > 0 else line.high):  # a switch left on would help
                yield _Line(line.label, pair, np.array([1.0, -1.0]), 0, math.inf)


@dataclass
class _Level:
    by: str
    name: str
    variable: int
    experiments: Ints
    budgets: list[Label]


class _Setups:
    """One switch for each level that has a set-up cost. Budgets that pay by the same column share them."""

    def __init__(self, switches: _Switches, owners: Ints | None) -> None:
        self._switches = switches
        self._owners = owners
        self._levels: dict[frozenset[tuple[str, str]], _Level | None] = {}  # None where no row can be run

    def charged(self, line: _Line, charges: Iterable[Charge]) -> _Line:
        costs: dict[int, float] = defaultdict(float)
        for charge in charges:
            if charge.stratum not in self._levels:
                self._levels[charge.stratum] = self._if_usable(charge)
            if level := self._levels[charge.stratum]:
                level.budgets.append(line.label)
                costs[level.variable] += charge.cost
        paid = [variable for variable, cost in costs.items() if cost]
        if not paid:
            return line
        values = np.append(line.values, [costs[variable] for variable in paid])
        return replace(line, variables=np.append(line.variables, paid), values=values)

    def _if_usable(self, charge: Charge) -> _Level | None:
        experiments = charge.positions if self._owners is None else np.setdiff1d(self._owners[charge.positions], -1)
        experiments = experiments[self._switches.repeats[experiments] > 0]
        if not len(experiments):
            return None
        return _Level(charge.by, charge.level, int(self._switches.new(1)[0]), experiments, [])

    def tie_to_runs(self, lines: list[_Line]) -> tuple[LevelSwitch, ...]:
        """Add the rows by which each switch is 1 exactly when its level has a run."""
        repeats = self._switches.repeats
        levels = list(filter(None, self._levels.values()))
        singles = sum(np.isfinite(repeats[level.experiments]).sum() for level in levels)
        switches = []
        for level in levels:
            label = Label(SETUP, level.by, level.name)
            budgets = tuple(dict.fromkeys(level.budgets))
            switches.append(LevelSwitch(level.by, level.name, level.variable - len(repeats), len(lines), budgets))
            variables = np.append(level.experiments, level.variable)
            most = repeats[level.experiments]
            ones = np.ones(len(most))
            ceiling = most.sum() if np.isfinite(most).all() else self._switches.ceiling
            lines.append(_Line(label, variables, np.append(ones, -1), 0, math.inf))
            lines.append(_Line(label, variables, np.append(ones, -ceiling), -math.inf, 0))
            if singles <= _MOST_SINGLE_GATES and len(most) > 1:
                for experiment in level.experiments[np.isfinite(most)]:
                    pair = np.array([experiment, level.variable])
                    lines.append(_Line(label, pair, np.array([1, -repeats[experiment]]), -math.inf, 0))
        return tuple(switches)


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
