"""The time limit, Ctrl-C and progress reports."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ssio_constraints.solving.effort import stopping_when
from ssio_model.engine.outcome import Progress

Stop = Callable[[], bool]
# Seconds after Ctrl-C, in all, for reaching a first design: a prompt stop against the chance of having one to give.
_AFTER_INTERRUPT = 0.5
_LAST_TRY = 0.05  # seconds for a step that a first design needs, when there are none left


class Clock:
    """Counts solving time. Phases ask it when to stop, so that a limit or Ctrl-C never leaves a half-made answer."""

    def __init__(
        self, limit: float | None = None, spent: float = 0.0, progress: Callable[[Progress], None] | None = None
    ) -> None:
        self.limit = limit
        self.interrupted = False
        self._interrupted_at = -math.inf
        self._start = time.perf_counter() - spent
        self._reserve = 0.0
        self._progress = progress
        self._shown: tuple[float | None, float | None] | None = None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def left(self) -> float:
        if self.interrupted:
            return 0.0
        return math.inf if self.limit is None else max(self.limit - self._reserve - self.elapsed, 0.0)

    def over(self) -> bool:
        return self.left == 0

    def interrupt(self) -> None:
        if not self.interrupted:
            self._interrupted_at = time.perf_counter()
            self.interrupted = True

    @property
    def _grace_left(self) -> float:
        """What remains of the moment after Ctrl-C."""
        if not self.interrupted:
            return math.inf
        return max(self._interrupted_at + _AFTER_INTERRUPT - time.perf_counter(), 0.0)

    def reserve(self, seconds: float) -> None:
        """Keep this much back for the work that follows the search."""
        self._reserve = seconds

    def end_search(self) -> None:
        """Give up what is left of a time limit, where that is too little for another step."""
        self._reserve = math.inf

    def share(self, fraction: float) -> Stop:
        """A check that turns true once this fraction of the time now left is used."""
        return self.after(fraction * self.left)

    def after(self, seconds: float) -> Stop:
        end = self.elapsed + seconds
        return lambda: self.over() or self.elapsed >= end

    def grace(self) -> Stop:
        """For the step that yields a first design: it may run a little past the limit, or a moment past Ctrl-C."""
        earliest = self.elapsed + _LAST_TRY
        end = self.elapsed + (self.seconds(at_least=_LAST_TRY) or math.inf)
        return lambda: self.elapsed >= (end if self._grace_left else earliest)

    def seconds(self, fraction: float = 1.0, at_least: float = 0.02) -> float | None:
        """A limit for another solver. None keeps it deterministic."""
        if self.interrupted:
            return max(fraction * self._grace_left, _LAST_TRY)
        return None if self.left == math.inf else max(fraction * self.left, at_least)

    def report(self, phase: str, done: float | None, value: float | None = None, bound: float | None = None) -> None:
        if self._progress:
            timed = done if self.limit is None else min(self.elapsed / self.limit, 1.0)
            if self._shown:
                value, bound = self._shown
                timed = None if self.limit is None else timed
            self._progress(Progress(phase, timed, value, bound))

    def report_instead(self, phase: str, value: float | None, bound: float | None) -> None:
        """For a driver: from now on these are shown, in place of the figures of the solves that it makes."""
        self._shown = value, bound
        self.report(phase, None)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C ends the search at its next check; a second one raises as usual."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) not in (signal.default_int_handler, _note_interrupt):
            yield  # signals are another thread's, or the caller has a handler of their own
            return
        if _listening and _listening[0].interrupted:
            self.interrupt()
        _listening.append(self)
        before = signal.signal(signal.SIGINT, _note_interrupt)
        try:
            with stopping_when(lambda: self.interrupted):
                yield
        finally:
            signal.signal(signal.SIGINT, before)
            _listening.remove(self)


_listening: list[Clock] = []  # a solve within a sweep makes two


def _note_interrupt(*_: Any) -> None:
    if _listening[0].interrupted:
        raise KeyboardInterrupt
    for clock in _listening:
        clock.interrupt()
