"""What the rounds of exchange ask of each search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Plan

TIE = 1e-9  # values whose relative difference is smaller agree
_TASKS = 4  # in a round of fixed effort, however many workers there are
_TASKS_PER_WORKER = 2  # in a round under a time limit: more keep the workers busier, and share the best design later


@dataclass(frozen=True)
class Turn:
    """One round's terms."""

    number: int
    runner: Runner
    workers: int  # to make work for
    good_enough: float  # a design of this value ends the search
    is_compiled: bool  # for the tabu walks

    @property
    def tasks(self) -> int:
        return max(_TASKS, _TASKS_PER_WORKER * self.workers)


class Search(Protocol):
    @property
    def has_agreed(self) -> bool:
        """Whether its restarts so often end at the same value that more are unlikely to beat it."""

    def round(self, turn: Turn) -> None:
        """One fixed amount of work, whose designs are offered to the incumbent."""


class Cooler(Protocol):
    """A compiled exchange that accepts worse moves, less often as it cools."""

    @property
    def has_agreed(self) -> bool:
        """As for a `Search`."""

    def prepared(self, plan: Plan) -> Plan:
        """A plan that a chain can start from."""

    def load(self, plan: Plan) -> None:
        """Read the kernels from the disk cache, or compile them."""

    def settled(self, plan: Plan) -> Plan:
        """After changes that only gain. They also bring a singular design to full rank."""

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        """Designs that are worth settling before any chain. They need no kernel."""

    def round(self, number: int, plan: Plan, runner: Runner, workers: int) -> Iterator[Plan]:
        """The best design of each chain."""
