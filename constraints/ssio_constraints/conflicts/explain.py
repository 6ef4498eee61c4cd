"""Why no selection meets a system: a smallest set of its constraints that conflict."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.conflicts.nearest import nearest_totals
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import Label, LinearSystem
from ssio_constraints.wording import figure, listed

_SECONDS = 20.0
_NODES = 2000
_SMALLER_TRIALS = 100
_PART_TRIALS = 40


@dataclass(frozen=True)
class _Conflict:
    rows: Ints
    irreducible: bool  # every member is proven to be needed
    smallest: bool


def explain(system: LinearSystem, *, seconds: float | None = None) -> InfeasibleError:
    """The error for a system that is proven infeasible. Pass it as assembled: `tightened` hides the causes."""
    if (system.least > system.most).any():
        return InfeasibleError("No selection is possible: a variable's lower bound is above its upper bound.")
    start, seconds = time.monotonic(), _SECONDS if seconds is None else seconds
    limited = np.flatnonzero(np.isfinite(system.low) | np.isfinite(system.high))
    constraints = _grouped(system, limited, lambda label: (label.kind, label.name))
    conflict = _Search(system, constraints, start + 0.5 * seconds).smallest()
    # Within those constraints, name the levels or ids at fault where they are few enough to find.
    parts = _Search(system, _grouped(system, conflict.rows, lambda label: label), start + 0.7 * seconds)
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
        self._system, self._members, self._deadline = system, members, deadline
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
        kept, sure = list(range(len(self._members))), True
        pending = [kept]
        while pending and trials > 0 and time.monotonic() < self._deadline:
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
        point = find_point(self._system.with_rows(self._rows(members)), seconds=self._share(), nodes=_NODES)
        if point.values is None:
            return True if point.proven_infeasible else None
        broken = self._system.broken(point.values)
        self._broken.append(np.array([broken[member].any() for member in self._members]))
        return False

    def _smallest_cover(self) -> list[int] | None:
        count = len(self._members)
        needs = sparse.csr_array(np.array([np.ones(count), *self._broken], dtype=float))
        rows, ones = needs.shape[0], np.ones(count)
        covering = LinearSystem(needs, np.ones(rows), np.full(rows, np.inf), (), 0 * ones, ones, ones > 0, count)
        point = find_point(covering, -ones, seconds=self._share(), nodes=_NODES, gap=0)
        if point.values is None or point.values.sum() + point.limit > 0.5:
            return None
        return np.flatnonzero(point.values).tolist()

    def _share(self) -> float:
        """One hard question must leave time for the others."""
        return max(self._deadline - time.monotonic(), 0) / 3

    def _rows(self, members: Sequence[int]) -> Ints:
        return np.array(sorted(row for member in members for row in self._members[member]), dtype=int)


def _named_with_limits(system: LinearSystem, rows: Ints) -> list[str]:
    """One phrase for each constraint among these rows, such as "islands[Dream] (at least 6)"."""
    constraints = defaultdict(list)
    for row in rows:
        constraints[system.labels[row].kind, system.labels[row].name].append(row)
    phrases = []
    for (kind, name), own in constraints.items():
        parts = list(dict.fromkeys(system.labels[row].part for row in own if system.labels[row].part))
        phrase = f"{name}[{listed(parts)}]" if parts else name
        if kind in ("select", "budget", "quota"):
            phrase += f" ({_limits(system.low[own].max(), system.high[own].min())}{' each' if parts[1:] else ''})"
        phrases.append(f"the rule '{phrase}'" if kind == "rule" else phrase)
    return phrases


def _limits(low: float, high: float) -> str:
    if low == high:
        return f"exactly {figure(low)}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{figure(low)} to {figure(high)}"
    return f"at least {figure(low)}" if np.isfinite(low) else f"at most {figure(high)}"
