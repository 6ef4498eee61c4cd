"""How much of each budget, quota or other constraint a design uses."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.system import BLOCKS, SETUP, SPACING, Label, LinearSystem
from ssio_constraints.wording import listed, plain
from ssio_model.engine.outcome import Outcome
from ssio_model.problem import Problem
from ssio_model.problem.goals import OBJECTIVE
from ssio_model.problem.slots import BlockLimit
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ROUGH_DIGITS, TOTAL_DIGITS, counted, figure, limit_text

# These hold or they don't: their totals mean nothing to a reader.
_UNSHOWN_KINDS = (OBJECTIVE, "select", "include", "exclude", "rule", SETUP, BLOCKS)
MOST_SHOWN = 20  # besides the budgets on the whole design, which are all shown


@dataclass(frozen=True)
class Setups:
    paid: float
    opened: dict[str, list[str]]  # for each column, the levels that are used


@dataclass(frozen=True)
class Changes:
    paid: float
    made: dict[str, int]  # for each column


@dataclass(frozen=True)
class Total:
    label: Label
    used: float  # NaN where it can't be told
    low: float
    high: float
    shadow_price: float | None
    setups: Setups | None
    changes: Changes | None

    @property
    def interest(self) -> tuple[bool, float, bool]:
        """For choosing which of many to show: whether it is broken, its price, and whether it is at a limit."""
        is_at_limit = math.isclose(self.used, self.low) or math.isclose(self.used, self.high)
        is_outside = self.used < self.low or self.used > self.high
        return is_outside and not is_at_limit, abs(self.shadow_price or 0), is_at_limit

    def fields(self) -> dict[str, Any]:
        sides = {"equals": self.low} if self.low == self.high else {"at_least": self.low, "at_most": self.high}
        limits = {key: limit for key, limit in sides.items() if math.isfinite(limit)}
        fields: dict[str, Any] = {"used": self.used, **limits, "shadow_price": self.shadow_price}
        if self.setups or self.changes:
            fields["runs"] = self.for_runs
        if self.setups:
            fields |= {"setups": self.setups.paid, "opened": self.setups.opened}
        if self.changes:
            fields |= {"changes": self.changes.paid, "changed": self.changes.made}
        return fields

    @property
    def for_runs(self) -> float:
        return self.used - sum(part.paid for part in (self.setups, self.changes) if part)


def shown_rows(system: LinearSystem) -> list[int]:
    """The rows of the system that have a total worth showing, budgets first."""
    rows = [row for row, label in enumerate(system.labels) if label.kind not in _UNSHOWN_KINDS]
    return sorted(rows, key=lambda row: (system.labels[row].kind != "budget", not is_always_shown(system.labels[row])))


def is_always_shown(label: Label) -> bool:
    return label.kind == "budget" and not label.part


def totals_of(
    system: LinearSystem,
    used: Floats,
    extras: Floats | None,
    shadow_prices: Floats | None,
    in_blocks: Mapping[BlockLimit, tuple[Floats, Flags]],
) -> list[Total]:
    """Of the stretches that `spacing` limits, only those that hold a run."""
    prices = np.full(len(used), np.nan) if shadow_prices is None else shadow_prices + 0.0
    setups = {} if extras is None else _setups(system, extras)
    changes = {} if extras is None else _changes(system, extras)
    whole = {
        row: Total(
            system.labels[row],
            float(used[row]),
            float(system.low[row]),
            float(system.high[row]),
            float(prices[row]) if np.isfinite(prices[row]) else None,
            setups.get(row),
            changes.get(row),
        )
        for row in shown_rows(system)
    }
    parts = {limit.row: [*_by_block(whole[limit.row], limit, own)] for limit, (own, _) in in_blocks.items()}
    totals = (one for row, total in whole.items() for one in parts.get(row, [total]))
    return [total for total in totals if total.label.kind != SPACING or total.used > 0]


def design_totals(problem: Problem, outcome: Outcome) -> list[Total]:
    selection = outcome.selection
    in_blocks = problem.block_totals(selection.rows, selection.cells, selection.blocks)
    return totals_of(problem.system, outcome.used, selection.extras, outcome.certificate.shadow_prices, in_blocks)


def _by_block(whole: Total, limit: BlockLimit, totals: Floats) -> Iterator[Total]:
    if whole.label.kind == SPACING:  # Every block has the same stretches, so the fullest speaks for them all.
        label = replace(whole.label, part=f"any block, {whole.label.part}")
        yield replace(whole, label=label, used=float(totals.max(initial=0)), low=limit.low, high=limit.high)
        return
    for block, used in enumerate(totals.tolist()):
        yield replace(whole, label=whole.label.in_block(block), used=used, low=limit.low, high=limit.high)


def _setups(system: LinearSystem, extras: Floats) -> dict[int, Setups]:
    """For each row that pays for some."""
    opened: dict[Label, dict[str, list[str]]] = defaultdict(dict)
    for switch in system.setups:
        for budget in switch.budgets:
            opened[budget].setdefault(switch.by, []).extend([switch.level] if extras[switch.extra] else [])
    for counter in system.counters:
        for budget in () if counter.of_changes else counter.budgets:
            opened[budget][counter.by] = [str(block + 1) for block in range(round(extras[counter.extra]))]
    paid = system.used_by_extras(np.where(_counts_changes(system), 0, extras))
    return {row: Setups(float(paid[row]), opened[label]) for row, label in enumerate(system.labels) if label in opened}


def _changes(system: LinearSystem, extras: Floats) -> dict[int, Changes]:
    made: dict[Label, dict[str, int]] = defaultdict(dict)
    for counter in system.counters:
        for budget in counter.budgets if counter.of_changes else ():
            made[budget][counter.by] = round(extras[counter.extra])
    paid = system.used_by_extras(extras * _counts_changes(system))
    return {row: Changes(float(paid[row]), made[label]) for row, label in enumerate(system.labels) if label in made}


def _counts_changes(system: LinearSystem) -> Flags:
    return np.isin(np.arange(system.extras), [one.extra for one in system.counters if one.of_changes])


def setup_notes(totals: list[Total]) -> list[str]:
    """For each budget that pays for set-ups or changes, a sentence that splits its total and names them."""
    notes = []
    for total in totals:
        parts = []
        if (setups := total.setups) and any(setups.opened.values()):
            opened = "; ".join(f"{plain(by)} {_span(levels)}" for by, levels in setups.opened.items())
            parts.append(f"{figure(setups.paid, TOTAL_DIGITS)} to set up {opened}")
        if changes := total.changes:
            made = listed(f"{counted(times, 'change')} of {plain(column)}" for column, times in changes.made.items())
            parts.append(f"{figure(changes.paid, TOTAL_DIGITS)} for {made}")
        if parts:
            runs = figure(total.for_runs, TOTAL_DIGITS)
            notes.append(f"{plain(total.label)}: {runs} for the runs, and {', and '.join(parts)}.")
    return notes


def _span(levels: list[str]) -> str:
    is_counted = len(levels) > 2 and all(level == str(place) for place, level in enumerate(levels, 1))
    return f"1 to {len(levels):,}" if is_counted else listed(levels)


def budgets_of(totals: list[Total]) -> dict[str, dict[str, Any]]:
    return {str(total.label): total.fields() for total in totals if total.label.kind == "budget"}


def quotas_of(totals: list[Total]) -> dict[str, dict[str, Any]]:
    return {str(total.label): total.fields() for total in totals if total.label.kind in ("quota", SPACING)}


def condensed(totals: list[Total]) -> list[Total]:
    """One stands for the many levels of a quota that all meet the same limit with the same total, and have no price.

    A stretch under `spacing` that has no price tells nothing that the runs don't.
    """
    totals = [one for one in totals if one.label.kind != SPACING or one.shadow_price]
    quotas = defaultdict(list)
    for total in totals:
        quotas[total.label.kind, total.label.name].append(total)
    hidden: set[int] = set()
    joined = {}
    for (kind, _), parts in quotas.items():
        matters = any(one.interest[0] or (one.shadow_price and one.low < one.high) for one in parts)
        alike = defaultdict(list)
        for one in parts if kind == "quota" and not matters else ():
            alike[one.used, one.low, one.high].append(one)
        for first, *rest in (own for own in alike.values() if len(own) > MOST_SHOWN):
            label = replace(first.label, part=f"each of {len(rest) + 1:,}")
            joined[id(first)] = replace(first, label=label, shadow_price=None)
            hidden.update(map(id, rest))
    return [joined.get(id(one), one) for one in totals if id(one) not in hidden]


def _most_telling(totals: list[Total]) -> list[Total]:
    ranked = sorted(
        (one for one in totals if not is_always_shown(one.label)), key=lambda one: one.interest, reverse=True
    )
    hidden = {id(one) for one in ranked[MOST_SHOWN:]}
    return [one for one in totals if id(one) not in hidden]


def totals_grid(totals: list[Total]) -> Grid:
    """Of totals that are `condensed` already."""
    budgets = len(budgets_of(totals))
    shown = _most_telling(totals)
    columns = [
        Column("budget" if budgets == len(totals) else "constraint", [str(total.label) for total in shown], False),
        Column("used", [figure(total.used, TOTAL_DIGITS) for total in shown]),
        Column("limit", [limit_text(total.low, total.high) for total in shown], False),
    ]
    footnotes = [f"{len(totals) - len(shown):,} more are not shown."] if len(shown) < len(totals) else []
    footnotes += setup_notes(shown)
    if any(total.shadow_price is not None for total in shown):
        columns.append(Column("shadow price", [figure(total.shadow_price, ROUGH_DIGITS) for total in shown]))
        footnotes.append("A shadow price is the change in the relaxed criterion for one more unit.")
    return Grid(columns, footnotes)
