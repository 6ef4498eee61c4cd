"""What the rounds of exchange ask of each search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Plan

TIE = 1e-9  # values whose relative difference is smaller agree
TASKS = 4  # in a round, however many workers there are, unless a time limit leaves the effort open


@dataclass(frozen=True)
class Turn:
    """One round's terms."""

    number: int
    runner: Runner
    breadth: int  # times the usual number of tasks
    good_enough: float  # a design of this value ends the search

    @property
    def tasks(self) -> int:
        return TASKS * self.breadth


class Search(Protocol):
    @property
    def has_agreed(self) -> bool:
        """Whether its restarts so often end at the same value that more are unlikely to beat it."""

    def round(self, turn: Turn) -> None:
        """One fixed amount of work, whose designs are offered to the incumbent."""


class Cooler(Protocol):
    """An exchange that accepts worse moves, less often as it cools."""

    @property
    def has_agreed(self) -> bool:
        """As for a `Search`."""

    def prepared(self, plan: Plan) -> Plan:
        """A plan that a chain can start from."""

    def settled(self, plan: Plan) -> Plan:
        """After changes that only gain. They also bring a singular design to full rank."""

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        """Designs that are worth settling before any chain."""

    def round(self, turn: Turn, plan: Plan) -> Iterator[Plan]:
        """The best design of each chain."""
