"""Running independent tasks here, in worker processes, or on the caller's executor, with the same results."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.runtime.worker_processes import WorkerProcesses
from ssio_model.numerics.blas import one_blas_thread

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_POLL = 0.002  # seconds between looks at a task: idle time after it ends, against the cost of looking


class Runner:
    def __init__(self, executor: Executor | None, clock: Clock, cancels: bool = True) -> None:
        """Unwanted tasks are cancelled, if `cancels`."""
        self._executor = executor
        self._cancels = cancels
        self._clock = clock
        self.warnings: list[str] = []

    @property
    def is_parallel(self) -> bool:
        return self._executor is not None

    def run(
        self,
        remote: Callable[[_Task], _Result],
        local: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        stop: Stop | None = None,
    ) -> Iterator[_Result]:
        """Results in the tasks' order, up to the first that time ran out on. A lost task is run again here."""
        stop = stop or self._clock.over
        futures = [self._submit(remote, task) for task in tasks]
        try:
            for place, task in enumerate(tasks):
                future = futures[place]
                if future is not None and all_ended([future], stop) and self._succeeded(future):
                    futures[place] = None  # or thousands of results would be held until the last
                    yield future.result()
                elif stop():
                    return
                else:
                    yield local(task)
        finally:
            if self._cancels:
                for future in filter(None, futures):
                    future.cancel()

    def _submit(self, function: Callable[[_Task], _Result], task: _Task) -> "Future[_Result] | None":
        if self._executor is None:
            return None
        try:
            return self._executor.submit(_on_one_thread, function, task)
        except Exception as error:  # each kind of executor has its own errors for being broken or shut down
            self._note(error)
            return None

    def _succeeded(self, future: "Future[Any]") -> bool:
        error = RuntimeError("cancelled") if future.cancelled() else future.exception()
        if error is not None:
            self._note(error)
        return error is None

    def _note(self, error: BaseException) -> None:
        if not self.warnings:
            self.warnings.append(f"A worker failed ({type(error).__name__}), so its work was done in this process.")


def _nothing() -> None:
    """Workers load what they need as they go."""


@contextmanager
def workers(
    count: int, given: Executor | None, clock: Clock, prepare: Callable[[], None] = _nothing
) -> Iterator[Runner]:
    """The caller's executor is used as it is and left running. `prepare` runs in each new worker, off the clock."""
    if given is not None or count == 1 or clock.interrupted:
        yield Runner(given, clock)
        return
    processes = WorkerProcesses()
    try:
        with clock.paused():
            try:
                all_ended(processes.start(count, prepare), lambda: clock.interrupted)
                # They are killed instead, which loky fails to do once a queued task has been cancelled.
                runner = Runner(processes.executor, clock, cancels=False)
            except (AssertionError, RuntimeError, OSError) as error:
                # In a daemon such as a Pool's worker, after the main script has ended, or at the system's limits.
                runner = Runner(None, clock)
                runner.warnings.append(f"Workers could not be started ({error}), so this process did their work.")
        yield runner
    finally:
        with clock.paused():
            processes.end()


def all_ended(futures: Sequence["Future[Any]"], stop: Callable[[], bool]) -> bool:
    """Whether all ended before `stop`. A blocking wait would miss the clock and, on Windows, Ctrl-C."""
    while not all(future.done() for future in futures):
        if stop():
            return False
        time.sleep(_POLL)
    return True


def _on_one_thread(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    with one_blas_thread():
        return function(task)
