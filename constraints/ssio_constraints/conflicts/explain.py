"""Why no selection meets a system: a smallest set of its constraints that conflict."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.conflicts.nearest import nearest_totals
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.feasibility import find_point
from ssio_constraints.solving.effort import seconds_until
from ssio_constraints.system import SETUP, SPACING, Label, LinearSystem
from ssio_constraints.wording import figure, listed

# Each of these trades a sharper message against a longer wait for it.
_SECONDS = 20.0
_NODES = 2000  # for each question
_SMALLER_TRIALS = 100  # sets of constraints tried in the hope of a smaller conflict
_PART_TRIALS = 40  # sets of levels or ids tried within the conflict

# Shares of the time by which the constraints, and then their parts, must be found. The rest is for the nearest totals.
_CONSTRAINTS_SHARE = 0.5
_PARTS_SHARE = 0.7
_HARD_QUESTIONS = 3  # one question gets the time left over this, so that a hard one leaves time for the others


@dataclass(frozen=True)
class _Conflict:
    rows: Ints
    irreducible: bool  # every member is proven to be needed
    smallest: bool


def explain(system: LinearSystem, *, seconds: float | None = None) -> InfeasibleError:
    """The error for a system that is proven infeasible. Pass it as assembled: `tightened` hides the causes."""
    if (system.least > system.most).any():
        return InfeasibleError("No selection is possible: a variable's lower bound is above its upper bound.")
    start = time.monotonic()
    seconds = _SECONDS if seconds is None else seconds
    limited = np.flatnonzero(np.isfinite(system.low) | np.isfinite(system.high))
    limited = np.setdiff1d(limited, system.rows_of_kind(SETUP))
    constraints = _grouped(system, limited, lambda label: (label.kind, label.name))
    conflict = _Search(system, constraints, start + _CONSTRAINTS_SHARE * seconds).smallest()
    # Within those constraints, name the levels or ids at fault where they are few enough to find.
    parts = _Search(system, _grouped(system, conflict.rows, lambda label: label), start + _PARTS_SHARE * seconds)
    narrowed = parts.irreducible(_PART_TRIALS)
    rows = narrowed.rows if narrowed.irreducible else conflict.rows
    named = _named_with_limits(system, rows)
    opening = "No selection meets" if len(named) == 1 else "These constraints conflict:"
    sentences = [f"{opening} {listed(named)}.", *nearest_totals(system, rows, start + seconds)]
    if not conflict.irreducible:
        sentences.append("The search for the cause was cut short, so some of these may play no part.")
    elif not conflict.smallest:
        sentences.append("Each of these is needed for the conflict, but a smaller one may exist among the others.")
    return InfeasibleError("\n".join(sentences), list(dict.fromkeys(system.labels[row].name for row in rows)))


def _grouped(system: LinearSystem, rows: Iterable[int], key: Callable[[Label], Hashable]) -> list[list[int]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(system.labels[row])].append(row)
    return list(groups.values())


class _Search:
    """Searches among members, each a list of rows, that are known to conflict when taken all together."""

    def __init__(self, system: LinearSystem, members: list[list[int]], deadline: float) -> None:
        self._system = system
        self._members = members
        self._definitions = system.rows_of_kind(SETUP)  # these hold in every trial, and are never to blame
        self._deadline = deadline
        self._broken: list[Flags] = []  # for each point seen, the members that it breaks

    def smallest(self) -> _Conflict:
        """Every conflict holds a member that each point breaks, so try the smallest such sets until one conflicts."""
        known = self.irreducible(np.inf)
        size = int(np.isin([member[0] for member in self._members], known.rows).sum())
        for _ in range(_SMALLER_TRIALS):
            trial = self._smallest_cover()
            if trial is None:
                break
            if len(trial) >= size:
                return _Conflict(known.rows, irreducible=True, smallest=True)
            verdict = self._conflicts(trial)
            if verdict:
                return _Conflict(self._rows(trial), irreducible=True, smallest=True)
            if verdict is None:
                break
        return known

    def irreducible(self, trials: float) -> _Conflict:
        """Drop members, many at a time and then singly, for as long as the rest still conflict."""
        kept = list(range(len(self._members)))
        sure = True
        pending = [kept]
        while pending and trials > 0 and seconds_until(self._deadline):
            chunk = pending.pop()
            rest = sorted(set(kept) - set(chunk))
            verdict = self._conflicts(rest) if rest else False
            trials -= 1
            if verdict:
                kept = rest
            elif len(chunk) > 1:
                pending += [chunk[: len(chunk) // 2], chunk[len(chunk) // 2 :]]
            elif verdict is None:
                sure = False
        return _Conflict(
            self._rows(kept), irreducible=(sure and not pending) or len(kept) == 1, smallest=len(kept) == 1
        )

    def _conflicts(self, members: Sequence[int]) -> bool | None:
        """None where neither a point nor a proof was found."""
        rows = np.append(self._rows(members), self._definitions)
        point = find_point(self._system.with_rows(rows), seconds=self._share(), nodes=_NODES)
        if point.values is None:
            return True if point.proven_infeasible else None
        broken = self._system.broken(point.values)
        self._broken.append(np.array([broken[member].any() for member in self._members]))
        return False

    def _smallest_cover(self) -> list[int] | None:
        """The fewest members among which each point seen breaks one. None unless they are proven the fewest."""
        count = len(self._members)
        needs = sparse.csr_array(np.array([np.ones(count), *self._broken], dtype=float))
        rows = needs.shape[0]
        ones = np.ones(count)
        covering = LinearSystem(needs, np.ones(rows), np.full(rows, np.inf), (), 0 * ones, ones, ones > 0, count)
        point = find_point(covering, -ones, seconds=self._share(), nodes=_NODES, gap=0)
        if point.values is None:
            return None
        high = np.append(point.values.sum() - 1, covering.high[1:])  # the first row counts the members
        fewer = find_point(replace(covering, high=high), seconds=self._share(), nodes=_NODES)
        return np.flatnonzero(point.values).tolist() if fewer.proven_infeasible else None

    def _share(self) -> float:
        return seconds_until(self._deadline) / _HARD_QUESTIONS

    def _rows(self, members: Sequence[int]) -> Ints:
        return np.array(sorted(row for member in members for row in self._members[member]), dtype=int)


def _named_with_limits(system: LinearSystem, rows: Ints) -> list[str]:
    """One phrase for each constraint among these rows, such as "islands[Dream] (at least 6)"."""
    constraints: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(dict)
    for row in rows:
        label = system.labels[row]
        constraints[label.kind, label.name].setdefault(label.part, []).append(row)
    phrases = []
    for (kind, name), by_part in constraints.items():
        parts = list(filter(None, by_part))
        phrase = f"{name}[{listed(parts)}]" if parts else name
        if kind in ("select", "budget", "quota"):
            limits = [_limits(system.low[rows].max(), system.high[rows].min()) for rows in by_part.values()]
            if len(set(limits)) == 1:
                phrase += f" ({limits[0]}{' each' if parts[1:] else ''})"
            else:
                phrase = f"{name}[{listed(f'{part} ({limit})' for part, limit in zip(parts, limits, strict=True))}]"
        if kind == SPACING:
            phrase = f"the spacing '{name}'"
        phrases.append(f"the rule '{phrase}'" if kind == "rule" else phrase)
    return phrases


def _limits(low: float, high: float) -> str:
    if low == high:
        return f"exactly {figure(low)}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{figure(low)} to {figure(high)}"
    return f"at least {figure(low)}" if np.isfinite(low) else f"at most {figure(high)}"
