"""What a solve hands back, in arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from ssio_constraints.arrays import Floats, Ints
from ssio_model.space.scenarios.spread import Spread

StopReason = Literal["proven", "effort", "time_limit", "interrupted"]
_LOOSE_SHARE = 0.9  # A higher share calls more bounds loose, and so withholds more efficiencies.


@dataclass(frozen=True)
class Selection:
    """One entry for each run. The rows of a group stand together, and a repeated row appears again."""

    rows: Ints  # (runs,): positions in the table
    cells: Floats  # (runs, c): the columns of `Problem.free`, known cells included
    extras: Floats  # the extra variables of the linear system; NaN in a start that leaves one open
    linked: Mapping[str, float] = field(default_factory=dict)  # every cell of `Problem.links`, selected or not
    blocks: Ints | None = None  # (runs, levels): the labels of `Slots`. The runs then stand in the order of these


@dataclass(frozen=True)
class Stage:
    """The annealer's state once it has settled at one temperature."""

    temperature: float
    cost: float
    entropy: float
    residuals: Floats  # (rows of the system,): how far the expected total is outside its limits, in the user's units
    multipliers: Floats  # (rows of the system,): mu, then the nu
    ipopt_iterations: int  # spent on the m-subproblem; 0 without free cells


@dataclass(frozen=True)
class Progress:
    phase: str  # "relaxing", "annealing", "exchanging", "proving"
    done: float | None  # the share of the whole solve, where that is known
    value: float | None
    bound: float | None


@dataclass(frozen=True)
class Certificate:
    bound: float | None  # a value that no design can beat
    reason: str  # why there is no bound; empty where there is one
    shadow_prices: Floats | None  # (rows of the system,): the change in the relaxed criterion for one more unit
    reached: float = 0.0  # a value that the relaxation reaches, so that no bound from it could be higher

    def at_least(self, bound: float) -> "Certificate":
        """With this bound, from another argument, if it is the better."""
        if bound <= (self.bound or 0.0):
            return self
        return replace(self, bound=bound, reason="", reached=self.reached or math.inf)

    def is_loose_for(self, value: float) -> bool:
        """Whether the bound is well short of what it might be, so that it may understate a design of this value."""
        return self.bound is not None and self.bound < _LOOSE_SHARE * min(self.reached, value)


@dataclass(frozen=True)
class Spending:
    """The total of the minimised row."""

    total: float
    bound: float | None  # no design that meets the targets has a lower one
    reason: str  # why there is no bound; empty where there is one


@dataclass(frozen=True)
class Outcome:
    selection: Selection
    value: float  # rechecked from scratch; with unknown cells, `spread.mean` or `spread.worst`
    used: Floats  # (rows of the system,): each row's total, at the returned cell values
    certificate: Certificate
    optimal: bool
    stop: StopReason
    history: tuple[Stage, ...]
    spread: Spread | None
    warnings: tuple[str, ...]
    seconds: float
    spending: Spending | None = None  # where a row is minimised, which is then what `optimal` speaks of
    search_value: float | None = None  # under a prior: the value over the search's own draws
    reached: tuple[float, ...] = ()  # for each target, in the user's terms
    method: str = ""  # in words, where it is not the one that the settings name
