"""Costs that a budget pays once for each level of a column that is used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ssio_constraints.arrays import Ints
from ssio_constraints.base import Row, is_finite_number
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.strata import Strata

SetupKeys = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Charge:
    """What is paid if any of some rows is run."""

    by: str
    level: str
    stratum: frozenset[tuple[str, str]]  # the columns and levels that mark out the rows, the budget's own among them
    positions: Ints
    cost: float


@dataclass(frozen=True, eq=False, kw_only=True)
class RowWithSetups(Row):
    setups: Sequence[Charge]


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

    def charges(self, outer: Strata) -> dict[tuple[str, ...], list[Charge]]:
        """By the levels of the budget's own strata, each of which pays for the levels that it uses."""
        strata = outer.candidates.strata([*outer.by, self.by], fixed_for="`setup`")
        if isinstance(self.cost, str):
            costs = strata.values(self.cost, f"The set-up cost {self.cost!r}").tolist()
        else:
            costs = [float(self.cost)] * len(strata.each)
        charges = defaultdict(list)
        for one, cost in zip(strata.each, costs, strict=True):
            marks = frozenset(zip(strata.by, one.levels, strict=True))
            charges[one.levels[:-1]].append(Charge(strata.by[-1], one.levels[-1], marks, one.positions, cost))
        return charges
