"""How much of each budget, quota or other constraint a design uses."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import BLOCKS, SETUP, Label, LinearSystem
from ssio_constraints.wording import listed, plain
from ssio_model.problem.goals import OBJECTIVE
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ROUGH_DIGITS, TOTAL_DIGITS, figure, limit_text

# These hold or they don't: their totals mean nothing to a reader.
_UNSHOWN_KINDS = (OBJECTIVE, "select", "include", "exclude", "rule", SETUP, BLOCKS)
MOST_SHOWN = 20  # besides the budgets, which are all shown


@dataclass(frozen=True)
class Setups:
    paid: float
    opened: dict[str, list[str]]  # for each column, the levels that are used


@dataclass(frozen=True)
class Total:
    label: Label
    used: float  # NaN where it can't be told
    low: float
    high: float
    shadow_price: float | None
    setups: Setups | None

    def fields(self) -> dict[str, Any]:
        sides = {"equals": self.low} if self.low == self.high else {"at_least": self.low, "at_most": self.high}
        limits = {key: limit for key, limit in sides.items() if math.isfinite(limit)}
        fields = {"used": self.used, **limits, "shadow_price": self.shadow_price}
        if self.setups is None:
            return fields
        return {
            **fields,
            "runs": self.used - self.setups.paid,
            "setups": self.setups.paid,
            "opened": self.setups.opened,
        }


def shown_rows(system: LinearSystem) -> list[int]:
    """The rows of the system that have a total worth showing, budgets first."""
    rows = [row for row, label in enumerate(system.labels) if label.kind not in _UNSHOWN_KINDS]
    return sorted(rows, key=lambda row: system.labels[row].kind != "budget")


def totals_of(system: LinearSystem, used: Floats, extras: Floats | None, shadow_prices: Floats | None) -> list[Total]:
    prices = np.full(len(used), np.nan) if shadow_prices is None else shadow_prices + 0.0
    return [
        Total(
            system.labels[row],
            float(used[row]),
            float(system.low[row]),
            float(system.high[row]),
            float(prices[row]) if np.isfinite(prices[row]) else None,
            None if extras is None else _setups(system, row, extras),
        )
        for row in shown_rows(system)
    ]


def _setups(system: LinearSystem, row: int, extras: Floats) -> Setups | None:
    switches = [switch for switch in system.setups if system.labels[row] in switch.budgets]
    counters = [counter for counter in system.counters if system.labels[row] in counter.budgets]
    if not switches and not counters:
        return None
    opened: dict[str, list[str]] = {switch.by: [] for switch in switches}
    for switch in switches:
        if extras[switch.extra]:
            opened[switch.by].append(switch.level)
    for counter in counters:
        opened[counter.by] = [str(block + 1) for block in range(round(extras[counter.extra]))]
    return Setups(float(system.used_by_extras(extras)[row]), opened)


def setup_notes(totals: list[Total]) -> list[str]:
    """For each budget with set-up costs, a sentence that splits its total and names what is set up."""
    notes = []
    for total in totals:
        if setups := total.setups:
            runs = figure(total.used - setups.paid, TOTAL_DIGITS)
            opened = "; ".join(f"{plain(by)} {listed(levels)}" for by, levels in setups.opened.items())
            paid = figure(setups.paid, TOTAL_DIGITS)
            notes.append(f"{plain(total.label)}: {runs} for the runs, and {paid} to set up {opened}.")
    return notes


def budgets_of(totals: list[Total]) -> dict[str, dict[str, Any]]:
    return {str(total.label): total.fields() for total in totals if total.label.kind == "budget"}


def totals_grid(totals: list[Total]) -> Grid:
    budgets = len(budgets_of(totals))
    shown = totals[: budgets + MOST_SHOWN]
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
