"""The processes behind `workers=N`. They leave Ctrl-C to their parent, and never outlive it."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

_ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_ROLL_CALL = 0.05  # seconds of each first task: long enough that one worker seldom answers for all
_FEEDER_WAIT = 0.1  # seconds; a feeder that is writing a large task to a killed worker never ends


class WorkerProcesses:
    def __init__(self) -> None:
        self.executor: Any = None
        self._held = ExitStack()

    def start(self, count: int, prepare: Callable[[], None]) -> list["Future[None]"]:
        """The futures end when the workers are ready. Call `end` even if this raises."""
        from multiprocessing import Pipe

        # Unlike multiprocessing's, these workers don't run the user's script again.
        from loky import ProcessPoolExecutor

        # Nothing is sent down this pipe. The system closes our end however we die, even by SIGKILL.
        lifeline, our_end = Pipe(duplex=False)
        self._held.enter_context(lifeline)
        self._held.enter_context(our_end)
        self.executor = ProcessPoolExecutor(count, initializer=_set_up, initargs=(lifeline, prepare), env=_ONE_THREAD)
        # Any task still under way at the end is unwanted, and may be a whole solve.
        self._held.callback(self.executor.shutdown, kill_workers=True)
        with _interrupts_held_back():
            return [self.executor.submit(time.sleep, _ROLL_CALL) for _ in range(count)]

    def end(self) -> None:
        # loky doesn't wait for the thread that feeds its queue. That thread frees the queue's locks as it ends, and a
        # process that exits meanwhile gets a warning of leaked semaphores.
        feeder = getattr(getattr(self.executor, "_call_queue", None), "_thread", None)
        self._held.close()
        if feeder is not None:
            feeder.join(_FEEDER_WAIT)


@contextmanager
def _interrupts_held_back() -> Iterator[None]:
    """New processes inherit this, so that Ctrl-C during their imports prints no tracebacks. Ours is only delayed."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _set_up(lifeline: Any, prepare: Callable[[], None]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group
    # Pyomo makes a lock as it is imported. Under any other start method it has a name, which a killed worker leaks.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    prepare()


def _end_with_parent(lifeline: Any) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
