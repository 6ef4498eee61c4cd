"""The studies of a sweep: one limit or target, at each of its values."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.results.study import Study
from ssio_model.results.views.wording import LIMIT_DIGITS, figure
from ssio_model.tables.text import nearest

MOST_POINTS = 1000


def varied(study: Study, name: str, values: Iterable[float]) -> tuple[str, dict[float, Study]]:
    """Which side of the limit moves, and the study at each value, in rising order."""
    problem = study.problem
    system = problem.system
    rows = {name: [row] for name, row in system.named_rows().items()}
    for row in system.rows_of_kind("budget").tolist():
        if system.labels[row].part:
            rows.setdefault(system.labels[row].name, []).append(row)
    if name in rows:
        row = rows[name][0]
        if len({(system.low[other], system.high[other]) for other in rows[name]}) > 1:
            raise ModelError(f"The limits of {name} differ by level. Sweep one of them, such as {system.labels[row]}.")
        side = _moving_side(system, row)
        if problem.minimised and problem.minimised.row in rows[name]:
            raise ModelError(
                f"{name} is minimised, so it has no limit to sweep. Sweep a target, or leave out `minimise`."
            )
        limits = _checked_limits(values, name, is_size=row == SIZE_ROW)
        return side, {limit: _with_limit(study, rows[name], side, limit) for limit in limits}
    kinds = {target.kind: target for target in problem.targets}
    kind = name.removeprefix("targets.") if isinstance(name, str) else name
    if kind not in kinds:
        close = nearest(name, [*rows, *kinds])
        hint = f"Did you mean {close!r}?" if close else f"Choose one of: {listed([*rows, *kinds])}."
        raise ModelError(f"There is no {'budget or target' if kinds else 'budget'} {name!r} to sweep. {hint}")
    limits = _checked_limits(values, name, is_size=False)
    low, high = kinds[kind].range_asked
    if outside := [limit for limit in limits if not low < limit < high]:
        allowed = f"above {figure(low)} and below {figure(high)}"
        raise ModelError(f"The values of {name} must be {allowed}, not {figure(outside[0], LIMIT_DIGITS)}.")
    side = "at_most" if kinds[kind].is_upper_limit else "at_least"
    return side, {limit: _with_target(study, kind, limit) for limit in limits}


def _with_target(study: Study, kind: str, asked: float) -> Study:
    targets = tuple(replace(target, asked=asked) if target.kind == kind else target for target in study.problem.targets)
    return replace(study, problem=replace(study.problem, targets=targets))


def _moving_side(system: LinearSystem, row: int) -> str:
    """The limit that the model gives; of two, the upper one. A size with no upper limit is swept exactly."""
    low = system.low[row]
    high = system.high[row]
    if low == high or (row == SIZE_ROW and math.isinf(high)):
        return "equals"
    return "at_least" if math.isinf(high) else "at_most"


def _checked_limits(values: Iterable[float], name: str, *, is_size: bool) -> list[float]:
    limits: set[float] = set()
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ModelError(f"A sweep needs a list of values for {name}, not {values!r}.")
    for count, value in enumerate(values):
        if count == MOST_POINTS:
            raise ModelError(f"A sweep takes at most {MOST_POINTS:,} values.")
        try:
            limit = float(value)
        except (TypeError, ValueError):
            limit = math.nan
        if not math.isfinite(limit):
            raise ModelError(f"The values of {name} must be finite numbers, not {value!r}.")
        if is_size and (limit < 1 or not limit.is_integer()):
            shown = figure(limit, LIMIT_DIGITS)
            raise ModelError(f"The values of select must be whole numbers, 1 or more, not {shown}.")
        limits.add(limit)
    if not limits:
        raise ModelError(f"A sweep needs at least one value for {name}.")
    return sorted(limits)


def _with_limit(study: Study, rows: list[int], side: str, limit: float) -> Study:
    system = study.problem.system
    if (order := study.problem.order) and order.cell is not None and (limit > system.high[rows]).any():
        raise ModelError("The range of `order` comes from the model's own limits. Give it the largest of the sweep.")
    if (slots := study.problem.slots) and any(one.row in rows for one in slots.limits):
        raise ModelError(
            f"{system.labels[rows[0]].name} holds in each block that the design fills, so it can't be swept."
        )
    low = system.low.copy()
    high = system.high.copy()
    if side != "at_most":
        low[rows] = limit
    if side != "at_least":
        high[rows] = limit
    row = rows[0]
    if low[row] > high[row]:
        least = figure(low[row], LIMIT_DIGITS)
        most = figure(limit, LIMIT_DIGITS)
        raise ModelError(f"{system.labels[row]} must be at least {least}, so it can't be at most {most}.")
    return replace(study, problem=replace(study.problem, system=replace(system, low=low, high=high)))
