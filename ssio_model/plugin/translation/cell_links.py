"""Constraints between cells, made ready for a local solver: well scaled, in tight ranges, and from a good start."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import Label, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.expressions.tree import name as named
from ssio_model.numerics.tolerances import PROVEN_MISS
from ssio_model.problem import Blanks, Limit, Links

Ranges = dict[str, tuple[float, float]]
_SLICES = 256  # of a cell's range; none is narrowed to less than one, so no range shrinks to rounding noise
_MOST_SLICED = 20  # cells in one constraint: the work grows with their square
_PASSES = 10  # of narrowing: more trades time for tighter ranges, and so a better bound
_DRAWS = 256  # for a start that meets a curved constraint: more trades time for the chance of finding one
_MOST_BLAMED = 200  # trials in naming a conflict: more give a shorter list, after a longer wait
_WELL_SCALED = 10  # a constraint within this factor of size 1 is left as it was written


def prepared(free: Blanks, links: Links) -> tuple[Blanks, Links]:
    """Raises InfeasibleError where it is proven that no cells meet the constraints."""
    ranges = {name: (float(free.low[place]), float(free.high[place])) for name, place in links.cells.items()}
    limits = [_scaled(part, ranges) for limit in links.limits for part in (limit, *_domain(limit, limit.expression))]
    narrowed = _narrowed(limits, ranges)
    if narrowed is None:
        raise _conflict(limits, ranges)
    starts = _starts(limits, narrowed, {name: free.start[place] for name, place in links.cells.items()})
    low = free.low.copy()
    high = free.high.copy()
    start = free.start.copy()
    for name, place in links.cells.items():
        low[place], high[place] = narrowed[name]
        start[place] = starts[name]
    return replace(free, low=low, high=high, start=start), replace(links, limits=tuple(limits))


def outside(limit: Limit, ranges: dict[str, object] | Ranges) -> Flags:
    """Where it is proven that the limit can't hold."""
    lowest, highest = enclose(limit.expression, ranges)
    with np.errstate(invalid="ignore"):
        above = lowest - limit.high > PROVEN_MISS * np.maximum(np.abs(lowest), 1)
        below = limit.low - highest > PROVEN_MISS * np.maximum(np.abs(highest), 1)
    return np.asarray(above | below)


def _domain(limit: Limit, part: Expr) -> Iterator[Limit]:
    """A constraint also demands that its roots and logarithms exist, which intervals alone can't tell."""
    fractional = part.op == "^" and part.args[1].op == "number" and part.args[1].value % 1
    if (part.op in ("log", "sqrt") or fractional) and part.args[0].names:
        yield Limit(limit.label, part.args[0], 0.0, math.inf)
    for argument in part.args:
        yield from _domain(limit, argument)


def _scaled(limit: Limit, ranges: Ranges) -> Limit:
    """The engine's tolerance suits a constraint whose size is about that of its cells, and at least 1."""
    size = _size(limit.expression, ranges)
    if size < 1:  # or else its parts cancel, and what is left is their rounding
        parts = (apply("*", named(cell), limit.expression.derivative(cell)) for cell in limit.expression.names)
        size = min(max([size, *(_size(part, ranges) for part in parts)]), 1)
    else:
        ends = [abs(end) for end in (limit.low, limit.high, size if _is_linear(limit) else 0) if math.isfinite(end)]
        cells = [abs(end) for name in limit.expression.names for end in ranges[name] if math.isfinite(end)]
        size = max(max(ends, default=1) / max([1, *cells]), 1)
    if not size or 1 / _WELL_SCALED <= size <= _WELL_SCALED:
        return limit
    unit = 2.0 ** round(math.log2(size))
    return Limit(limit.label, apply("/", limit.expression, number(unit)), limit.low / unit, limit.high / unit)


def _size(expression: Expr, ranges: Ranges) -> float:
    return float(np.abs(enclose(expression, ranges)).max())


def _is_linear(limit: Limit) -> bool:
    return limit.expression.degree(limit.expression.names) <= 1


def _narrowed(limits: list[Limit], ranges: Ranges) -> Ranges | None:
    """The ranges without the slices at their ends in which some limit can't hold. None if nothing is left."""
    if any(outside(limit, ranges) for limit in limits) or _linear_parts_clash(limits, ranges):
        return None
    edges = {name: np.linspace(*ends, _SLICES + 1) for name, ends in ranges.items() if np.isfinite(ends).all()}
    ranges = dict(ranges)
    changed = set(ranges)
    for _ in range(_PASSES):
        due = [limit for limit in limits if not changed.isdisjoint(limit.expression.names)]
        changed = set()
        for limit in (limit for limit in due if len(limit.expression.names) <= _MOST_SLICED):
            for name in sorted(name for name in limit.expression.names if name in edges):
                box: dict[str, object] = {other: ranges[other] for other in limit.expression.names}
                kept = np.flatnonzero(~outside(limit, box | {name: (edges[name][:-1], edges[name][1:])}))
                if not len(kept):
                    return None
                edges[name] = edges[name][kept[0] : kept[-1] + 2]
                if (ends := (float(edges[name][0]), float(edges[name][-1]))) != ranges[name]:
                    ranges[name] = ends
                    changed.add(name)
    return ranges


def _linear_parts_clash(limits: list[Limit], ranges: Ranges) -> bool:
    linear = [limit for limit in limits if _is_linear(limit)]
    if len(linear) < 2:
        return False
    columns = {name: column for column, name in enumerate(ranges)}
    zeros = dict.fromkeys(ranges, 0.0)
    ends = np.array(list(ranges.values()))
    units = np.abs(np.nan_to_num(ends, posinf=0, neginf=0)).max(axis=1)
    units[units == 0] = 1
    matrix = sparse.lil_array((len(linear), len(ranges)))
    for row, limit in enumerate(linear):
        for name in limit.expression.names:
            matrix[row, columns[name]] = limit.expression.derivative(name).evaluate(zeros) * units[columns[name]]
    low, high = np.array([np.subtract((one.low, one.high), one.expression.evaluate(zeros)) for one in linear]).T
    labels = tuple(Label("pyomo", limit.label) for limit in linear)
    continuous = np.zeros(len(ranges), dtype=bool)
    system = LinearSystem(matrix.tocsr(), low, high, labels, ends[:, 0] / units, ends[:, 1] / units, continuous, 0)
    return find_point(system, integer=False).proven_infeasible


def _conflict(limits: list[Limit], ranges: Ranges) -> InfeasibleError:
    """Drops the constraints without which the proof still stands, many at a time and then singly."""
    pending = [list(dict.fromkeys(limit.label for limit in limits))]
    trials = _MOST_BLAMED
    while pending and trials:
        group = pending.pop()
        trials = trials - 1
        dropped = set(group)
        if _narrowed(rest := [limit for limit in limits if limit.label not in dropped], ranges) is None:
            limits = rest
        elif len(group) > 1:
            pending += [group[: len(group) // 2], group[len(group) // 2 :]]
    names = list(dict.fromkeys(limit.label for limit in limits))
    cells = listed(sorted({name for limit in limits for name in limit.expression.names}))
    together = " together" if len(names) > 1 else ""
    return InfeasibleError(f"{listed(names)} can't hold{together} anywhere in the ranges of {cells}.", names)


def _starts(limits: list[Limit], ranges: Ranges, given: dict[str, float]) -> dict[str, float]:
    """A local solver can't leave the middle of (x - 2)^2 >= 1, so a curved limit that is broken draws a new start."""
    starts = {name: float(np.clip(given[name], *ranges[name])) for name in ranges}
    rng = np.random.default_rng(0)
    readers = defaultdict(list)
    for place, limit in enumerate(limits):
        for name in limit.expression.names:
            readers[name].append(place)
    for limit in limits:
        if _is_linear(limit) or not _miss(limit, starts):
            continue
        draws = {name: _draws(starts[name], *ranges[name], rng) for name in sorted(limit.expression.names)}
        touched = sorted({place for name in draws for place in readers[name]})
        values = starts | draws
        best = np.argmin(sum(_miss(limits[place], values) for place in touched))
        starts.update((name, float(drawn[best])) for name, drawn in draws.items())
    return starts


def _draws(start: float, low: float, high: float, rng: np.random.Generator) -> Floats:
    if math.isfinite(high - low):
        return np.append(start, rng.uniform(low, high, _DRAWS))
    return np.append(start, np.clip(start + max(abs(start), 1) * rng.standard_cauchy(_DRAWS), low, high))


def _miss(limit: Limit, values: dict[str, float] | dict[str, float | Floats]) -> Floats:
    with np.errstate(all="ignore"):
        level = limit.expression.evaluate(values)
        return np.where(np.isfinite(level), np.abs(level - np.clip(level, limit.low, limit.high)), np.inf)
