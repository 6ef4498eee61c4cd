"""Running independent tasks here, in worker processes, or on the caller's executor, with the same results."""

import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from ssio_model.engine.runtime.clock import Clock
from ssio_model.numerics.blas import one_blas_thread

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_POLL = 0.002


class Runner:
    def __init__(self, executor: Executor | None, clock: Clock) -> None:
        self._executor, self._clock = executor, clock
        self.warnings: list[str] = []

    def run(
        self, remote: Callable[[_Task], _Result], local: Callable[[_Task], _Result], tasks: Sequence[_Task]
    ) -> Iterator[_Result]:
        """Results in the tasks' order, up to the first that time ran out on. A lost task is run again here."""
        futures = [self._submit(remote, task) for task in tasks]
        try:
            for task, future in zip(tasks, futures, strict=True):
                while future is not None and not future.done() and not self._clock.over():
                    time.sleep(_POLL)
                if future is not None and future.done() and self._succeeded(future):
                    yield future.result()
                elif self._clock.over():
                    return
                else:
                    yield local(task)
        finally:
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


@contextmanager
def workers(count: int, given: Executor | None, clock: Clock, prepare: Callable[[], None]) -> Iterator[Runner]:
    """The caller's executor is used as it is and left running. `prepare` runs in each new worker, off the clock."""
    if given is not None or count == 1:
        yield Runner(given, clock)
        return
    with clock.paused():
        # Unlike multiprocessing's, these workers don't run the user's script again.
        from loky import ProcessPoolExecutor

        single = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
        executor = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(prepare,), env=single)
        for future in [executor.submit(time.sleep, 0.05) for _ in range(count)]:
            future.exception()
    try:
        yield Runner(executor, clock)
    finally:
        with clock.paused():
            # A task of the search ends in a moment, but after Ctrl-C a sweep's solves might not.
            executor.shutdown(kill_workers=clock.interrupted)


def _start_worker(prepare: Callable[[], None]) -> None:
    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # Ctrl-C reaches the whole process group, and is the parent's to handle
    prepare()


def _on_one_thread(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    with one_blas_thread():
        return function(task)
