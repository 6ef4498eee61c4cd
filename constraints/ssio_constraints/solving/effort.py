"""How long a search may go on: its own limits, and the user's Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# Seconds that all searches share after an interrupt. More would save a first design more often, and stop later.
_GRACE = 0.5
_QUICK = 0.05  # seconds for a search that starts later still, such as the check of a design that is already found


class _Interrupt:
    def __init__(self, has_come: Callable[[], bool]) -> None:
        self._has_come = has_come
        self._deadline = math.inf

    def deadline(self) -> float:
        if self._deadline == math.inf and self._has_come():
            self._deadline = time.monotonic() + _GRACE
        return self._deadline


_interrupt: ContextVar[_Interrupt | None] = ContextVar("interrupt", default=None)


@contextmanager
def stopping_when(interrupted: Callable[[], bool]) -> Iterator[None]:
    """Once `interrupted()` is true, this thread's searches soon return the best point that they have."""
    token = _interrupt.set(_Interrupt(interrupted))
    try:
        yield
    finally:
        _interrupt.reset(token)


def seconds_until(deadline: float) -> float:
    """The time left until this moment of `time.monotonic`, or until an interrupt ends the work."""
    if interrupt := _interrupt.get():
        deadline = min(deadline, interrupt.deadline())
    return max(deadline - time.monotonic(), 0.0)


@dataclass(frozen=True)
class Effort:
    """The limits on one search, which all of its programs share."""

    start: float  # on the clock `time.monotonic`
    deadline: float
    nodes: int | None  # of each branch and bound
    gap: float  # relative

    @classmethod
    def from_now(cls, seconds: float | None = None, nodes: int | None = None, gap: float = 0.0) -> "Effort":
        now = time.monotonic()
        return cls(now, math.inf if seconds is None else now + seconds, nodes, gap)

    @property
    def seconds(self) -> float:
        assured = min(self.start + _QUICK, self.deadline) - time.monotonic()
        return max(seconds_until(self.deadline), assured)

    @property
    def is_abandoned(self) -> bool:
        """Whether an interrupt has ended the search."""
        return not seconds_until(math.inf) and not self.seconds
