"""How much of each budget, quota or other constraint a design uses."""

import math
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import Label, LinearSystem
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ROUGH_DIGITS, TOTAL_DIGITS, figure, limit_text

# These hold or they don't: their totals mean nothing to a reader.
_UNSHOWN_KINDS = ("select", "include", "exclude", "rule")
MOST_SHOWN = 20  # besides the budgets, which are all shown


@dataclass(frozen=True)
class Total:
    label: Label
    used: float  # NaN where it can't be told
    low: float
    high: float
    shadow_price: float | None

    def fields(self) -> dict[str, float | None]:
        sides = {"equals": self.low} if self.low == self.high else {"at_least": self.low, "at_most": self.high}
        limits = {key: limit for key, limit in sides.items() if math.isfinite(limit)}
        return {"used": self.used, **limits, "shadow_price": self.shadow_price}


def shown_rows(system: LinearSystem) -> list[int]:
    """The rows of the system that have a total worth showing, budgets first."""
    rows = [row for row, label in enumerate(system.labels) if label.kind not in _UNSHOWN_KINDS]
    return sorted(rows, key=lambda row: system.labels[row].kind != "budget")


def totals_of(system: LinearSystem, used: Floats, shadow_prices: Floats | None) -> list[Total]:
    prices = np.full(len(used), np.nan) if shadow_prices is None else shadow_prices + 0.0
    return [
        Total(
            system.labels[row],
            float(used[row]),
            float(system.low[row]),
            float(system.high[row]),
            float(prices[row]) if np.isfinite(prices[row]) else None,
        )
        for row in shown_rows(system)
    ]


def budgets_of(totals: list[Total]) -> dict[str, dict[str, float | None]]:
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
    if any(total.shadow_price is not None for total in shown):
        columns.append(Column("shadow price", [figure(total.shadow_price, ROUGH_DIGITS) for total in shown]))
        footnotes.append("A shadow price is the change in the relaxed criterion for one more unit.")
    return Grid(columns, footnotes)
