"""Constraints and totals, as they read in a message."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.system import LinearSystem

_ITEMS_SHOWN = 12


def figure(total: float) -> str:
    return f"{total + 0.0:.12g}"


def listed(items: Sequence[str]) -> str:
    if len(items) > _ITEMS_SHOWN:
        items = [*items[: _ITEMS_SHOWN - 1], f"{len(items) - _ITEMS_SHOWN + 1} more"]
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def named_with_limits(system: LinearSystem, rows: Ints) -> list[str]:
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
