"""The best plan so far, and the runners-up."""

import math

from ssio_model.space.atoms import Plan

_KEPT = 12  # more give the final check more to fall back on, and fresh draws more to choose among
_TIE = 1e-11  # values whose relative difference is smaller count as the same


class Incumbent:
    def __init__(self, plan: Plan) -> None:
        """The first plan may be singular or break a limit on cells: the search needs somewhere to start."""
        self.plans = [plan]
        self.enough = 0.0  # a design of this value ends the search

    @property
    def best(self) -> Plan:
        return self.plans[0]

    @property
    def value(self) -> float:
        return self.plans[0].value

    @property
    def reported(self) -> float | None:
        return self.value if self.value < math.inf else None

    def offer(self, plan: Plan) -> None:
        # Among designs that differ only by round-off the first stays, so that the data's units can't sway the choice.
        if plan.value < math.inf and all(abs(plan.value / kept.value - 1) > _TIE for kept in self.plans):
            self.plans = sorted([*self.plans, plan], key=lambda kept: kept.value)[:_KEPT]
