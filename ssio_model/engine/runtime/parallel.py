"""Running independent tasks here, on threads, or on the caller's executor, with the same results."""

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any, TypeVar

from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.numerics.blas import one_blas_thread

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_POLL = 0.002  # seconds between looks at a task, and so the most that its end goes unnoticed
_AHEAD = 4  # tasks that each thread may begin early: more keep it busy, and hold more results in memory


class Runner:
    """The kernels release the GIL, so threads share them well. The caller's executor is used as it is."""

    def __init__(self, clock: Clock, threads: int = 1, executor: Executor | None = None) -> None:
        self._clock = clock
        self._threads = threads
        self._executor = executor
        self.warnings: list[str] = []

    def run(
        self,
        work: Callable[[_Task, Stop], _Result],
        tasks: Sequence[_Task],
        *,
        stop: Stop | None = None,
        holds_gil: bool = False,
        is_bulky: bool = False,
    ) -> Generator[_Result, None, None]:
        """Results in the tasks' order, up to the first that time ran out before. Closing this ends the others.

        Work that `holds_gil` gains nothing from threads, and a task that `is_bulky` costs too much to send away.
        """
        stop = stop or self._clock.over
        # Python starts no pool of threads once the main script has ended.
        has_threads = self._threads > 1 and threading.main_thread().is_alive()
        if self._executor is not None and not is_bulky:
            yield from self._on_executor(self._executor, work, tasks, stop)
        elif has_threads and len(tasks) > 1 and not holds_gil:
            yield from self._on_threads(work, tasks, stop)
        else:
            for task in tasks:
                if stop():
                    return
                yield work(task, stop)

    def _on_threads(
        self, work: Callable[[_Task, Stop], _Result], tasks: Sequence[_Task], stop: Stop
    ) -> Iterator[_Result]:
        unwanted = threading.Event()

        def attempt(task: _Task) -> list[_Result]:
            return [] if stop() else [work(task, lambda: unwanted.is_set() or stop())]

        threads = ThreadPoolExecutor(self._threads)
        # The context carries NumPy's settings for floating-point errors.
        futures = (threads.submit(contextvars.copy_context().run, attempt, task) for task in tasks)
        try:
            waiting = deque(islice(futures, _AHEAD * self._threads))
            while waiting:
                all_ended([waiting[0]], lambda: False)
                if not (result := waiting.popleft().result()):
                    return
                waiting.extend(islice(futures, 1))
                yield result[0]
        finally:
            unwanted.set()
            threads.shutdown(cancel_futures=True)

    def _on_executor(
        self, executor: Executor, work: Callable[[_Task, Stop], _Result], tasks: Sequence[_Task], stop: Stop
    ) -> Iterator[_Result]:
        """A lost task is run again here."""
        futures = [self._submit(executor, work, task) for task in tasks]
        try:
            for place, task in enumerate(tasks):
                future = futures[place]
                if future is not None and all_ended([future], stop) and self._succeeded(future):
                    futures[place] = None  # or thousands of results would be held until the last
                    yield future.result()
                elif stop():
                    return
                else:
                    yield work(task, stop)
        finally:
            for future in filter(None, futures):
                future.cancel()

    def _submit(
        self, executor: Executor, work: Callable[[_Task, Stop], _Result], task: _Task
    ) -> "Future[_Result] | None":
        try:
            return executor.submit(_to_the_end, work, task)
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


def all_ended(futures: Sequence["Future[Any]"], stop: Callable[[], bool]) -> bool:
    """Whether all ended before `stop`. An endless wait would miss the clock and, on Windows, Ctrl-C."""
    for future in futures:
        while not future.done():
            if stop():
                return False
            if isinstance(future, Future):
                wait([future], _POLL)
            else:  # Dask's own
                time.sleep(_POLL)
    return True


def _to_the_end(work: Callable[[_Task, Stop], _Result], task: _Task) -> _Result:
    with one_blas_thread():
        return work(task, lambda: False)
