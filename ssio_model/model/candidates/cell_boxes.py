"""The boxes that a row's blank cells may range over, and whether an expression is defined throughout them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.definedness import undefined_rows
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.discrete_values import MOST_COMBINATIONS, each_value
from ssio_model.model.candidates.factor_grid import listed_factors
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.tables.text import plain, quoted


def listed_box(cells: Cells, columns: Iterable[str]) -> tuple[Ints, dict[str, tuple[Floats, Floats]]]:
    """`cells.box`, with an entry for each combination of a row's discrete cells if they are few, and its row."""
    box = cells.box(columns)
    rows = np.arange(len(cells.table))
    domains = {column: cells.blanks[column].domain for column in box if cells.is_discrete(column)}
    counts = [np.log(domain.count(*box[column])) for column, domain in domains.items()]
    if not counts or np.exp(np.minimum(sum(counts), np.log(2 * MOST_COMBINATIONS))).sum() > MOST_COMBINATIONS:
        return rows, box
    for column, domain in domains.items():
        owners, values = each_value(domain, *box[column])
        rows = rows[owners]
        box = {other: (low[owners], high[owners]) for other, (low, high) in box.items()}
        box[column] = (values, values)
    return rows, box


def require_defined(cells: Cells, expression: Expr, subject: str) -> None:
    """Wherever its blank cells may go."""
    if expression.op == "name" or expression.names.isdisjoint(cells.blanks):
        return
    rows, box = listed_box(cells, expression.names)
    undefined: Any = np.zeros(len(rows), bool)
    undefined[undefined_rows(expression, box)] = True
    if _has_exponential(expression) and not undefined.any():
        bounded = np.isfinite(list(box.values())).all(axis=(0, 1))
        overflows = ~np.isfinite(enclose(expression, box)).all(axis=0)
        undefined = bounded & overflows
    if undefined.any():
        faulty = np.isin(np.arange(len(cells.table)), rows[undefined])
        place = "" if cells.levels.factors else f" at {first_of(cells.table, faulty)}"
        raise ModelError(
            f"{subject} is not finite over the whole range{place}, where {describe(box, int(undefined.argmax()))}. "
            f"The whole range counts, whatever `where` says. {_way_out(cells, expression)}"
        )


def _way_out(cells: Cells, expression: Expr) -> str:
    """Only in a row whose cells are known may an expression be undefined, if `where` rules that row out."""
    factors = cells.levels.factors
    if not factors:
        return "Narrow the bounds, or give each value of those cells a row of its own."
    if not listed_factors(factors).keys().isdisjoint(cells.blanks):
        return "Narrow `between`, or take that value out of the factor's list: this grid is too large to go by rows."
    ranged = listed(map(quoted, sorted(expression.names.intersection(cells.blanks))))
    return f"Narrow `between`, or list the levels of {ranged} in place of a range."


def describe(box: Mapping[str, tuple[Floats, Floats]], row: int) -> str:
    """Such as "dose is 0 and temp is in [20, 80]"."""
    ends = {plain(column): (low[row], high[row]) for column, (low, high) in sorted(box.items())}
    return " and ".join(
        f"{column} is {low:.12g}" if low == high else f"{column} is in [{low:.12g}, {high:.12g}]"
        for column, (low, high) in ends.items()
    )


def _has_exponential(expression: Expr) -> bool:
    return expression.op == "exp" or any(map(_has_exponential, expression.args))
