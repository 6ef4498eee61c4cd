"""Costs that a budget pays once for each level of a column that is used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.base import Candidates, Row, is_finite_number
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import figure, plain

SetupKeys = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class LevelCosts:
    by: str
    codes: Ints  # (rows of the table,)
    levels: Sequence[str]
    costs: Floats  # (levels,)


@dataclass(frozen=True, eq=False, kw_only=True)
class RowWithSetups(Row):
    setups: tuple[LevelCosts, ...]


@dataclass(frozen=True)
class Setup:
    by: str
    cost: str | float

    @classmethod
    def each_of(cls, budget: str, given: SetupKeys | Sequence[SetupKeys] | None) -> tuple["Setup", ...]:
        if given is None:
            return ()
        items = given if isinstance(given, list | tuple) else [given]
        setups = []
        for item in items:
            if not isinstance(item, Mapping) or set(item) != {"by", "cost"}:
                raise ModelError(
                    f"A set-up of the budget {budget!r} has the two keys 'by' and 'cost', as in "
                    "{'by': 'site', 'cost': 20}."
                )
            if not isinstance(item["cost"], str) and not is_finite_number(item["cost"]):
                raise ModelError(f"A set-up cost of the budget {budget!r} must be a column's name or a finite number.")
            setups.append(cls(str(item["by"]), item["cost"]))
        return tuple(setups)

    def level_costs(self, candidates: Candidates) -> LevelCosts:
        codes, levels = candidates.levels(self.by)
        if len(blanks := np.flatnonzero(codes < 0)):
            raise ModelError(
                f"A set-up cost is paid by {self.by!r}, which is blank in {len(blanks)} of the rows, first at "
                f"position {blanks[0]} (counting from 0). Give every row a level."
            )
        if not isinstance(self.cost, str):
            return LevelCosts(self.by, codes, levels, np.full(len(levels), float(self.cost)))
        of_rows = candidates.numbers(self.cost)
        present, first_rows = np.unique(codes, return_index=True)
        costs = np.zeros(len(levels))
        costs[present] = of_rows[first_rows]
        if len(differing := np.flatnonzero(of_rows != costs[codes])):
            row = differing[0]
            raise ModelError(
                f"The set-up cost {self.cost!r} is both {figure(costs[codes[row]])} and {figure(of_rows[row])} where "
                f"{self.by!r} is '{plain(levels[codes[row]])}'. It is paid once for a level, so give all the rows of "
                "a level the same cost."
            )
        return LevelCosts(self.by, codes, levels, costs)
