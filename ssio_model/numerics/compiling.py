"""The decorator for every numba kernel. Its cache on disk only saves time: no fault of the cache stops a solve.

A kernel's cache is renewed when any file in its folder changes, so whatever a kernel calls belongs in that folder.
"""

import hashlib
import logging
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event, serialize

_Function = TypeVar("_Function", bound=Callable[..., Any])
_log = logging.getLogger(__name__)
_OPTIONS = {"fastmath": True, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
_INTERNAL = {"_nrt": False, "no_cpython_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile `function` at its first call, to run without the GIL.

    Its sums may be reordered, division by zero doesn't raise, and it must not rely on infinity or NaN.
    """
    return _cached(function)


def in_place(function: _Function) -> _Function:
    """`compiled`, for a function that makes no array. It skips counting references, which can be most of the time."""
    return _cached(function, _nrt=False)


def subroutine(function: _Function) -> _Function:
    """`in_place`, for a function that only other kernels call. That spares compiling its way in from Python."""
    return cast(_Function, numba.njit(**_OPTIONS, **_INTERNAL)(function))


def inlined(function: _Function) -> _Function:
    """`subroutine`, for a step of an inner loop. It is copied into its callers."""
    return cast(_Function, numba.njit(**_OPTIONS, **_INTERNAL, forceinline=True)(function))


def _cached(function: _Function, **options: bool) -> _Function:
    kernel = numba.njit(**_OPTIONS, **options)(function)
    try:
        kernel._cache = _OptionalCache(function)  # where `cache=True` puts numba's own
    except (RuntimeError, OSError) as error:
        _log.debug("There is nowhere to cache %s: %r", function.__name__, error)
    return cast(_Function, kernel)


@contextmanager
def abandoned_when(stop: Callable[[], bool]) -> Iterator[None]:
    """Skip the rest of the `with` body if `stop()` turns true while this thread compiles. A later call starts over."""
    with suppress(_Abandoned), event.install_listener("numba:run_pass", _BetweenPasses(stop)):
        yield


class _Abandoned(BaseException):
    """Not an Exception, which numba would take for a fault in the kernel."""


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    def __init__(self, stop: Callable[[], bool]) -> None:
        self._stop = stop
        self._thread = threading.current_thread()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self._thread and self._stop():
            raise _Abandoned

    def on_end(self, _: Any) -> None:
        """The next pass's start is soon enough."""


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
        stamp = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # a damaged pickle can raise anything
            _log.debug("The cache of %s is damaged, so it is compiled again: %r", self._name, error)
            with suppress(OSError):
                self.flush()  # or else saving would fail on the same index
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            _log.debug("%s could not be cached: %r", self._name, error)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Damaged machine code would crash the process. And numba writes the index before the code, so after a full disk
    the index can name the code of an older source."""

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((self._version, self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None:
            return None
        digest, content = stored
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("its checksum is wrong")
        *origin, data = pickle.loads(content)
        return data if origin == [self._version, self._source_stamp, key] else None
