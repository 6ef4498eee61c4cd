"""One BLAS thread for the length of a solve.

The matrices are small, so more threads only cost time, above all beside other workers. One thread also makes the
rounding the same wherever a task runs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_held: list[Any] = []  # one entry for each solve under way; the first remembers the caller's own setting


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so with several threads the last one to leave restores it."""
    with _lock:
        _held.append(None if _held else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _held.pop():
                limit.restore_original_limits()


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
