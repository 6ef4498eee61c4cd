"""Results go to standard output; progress, warnings and errors go to standard error."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO, cast

from ssio_model.tables.text import plain

if TYPE_CHECKING:
    from rich.console import Console, RenderableType


def prepare() -> None:
    """A character that the terminal lacks is spelled out, and doesn't cost the user the result."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller, or absent under pythonw
            setattr(sys, name, io.StringIO())
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def console(stream: TextIO) -> "Console":
    from rich.console import Console

    return Console(file=cast(TextIO, _Outlet(stream)), markup=False, emoji=False, highlight=False)


def show(renderable: "RenderableType") -> None:
    console(sys.stdout).print(renderable)


def emit(text: str) -> None:
    """Text for a file or a program: never wrapped, and in UTF-8 unless it goes to a terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(text, file=_Outlet(sys.stdout), flush=True)


def tell(message: str, heading: str = "", style: str = "") -> None:
    from rich.text import Text

    lines = "\n".join(map(plain, message.split("\n")))
    # In a log each message stays on its line, where it can be searched for.
    console(sys.stderr).print(Text.assemble((heading, style), lines), soft_wrap=not sys.stderr.isatty())


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        tell(warning, "Warning: ", "yellow")


def complain(message: str) -> None:
    tell(message, "Error: ", "bold red")


class _Outlet:
    """A stream whose reader may leave, as `head` does. Files are still to be written, so the command goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_if_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._discarding_if_closed():
            self._stream.flush()

    @contextmanager
    def _discarding_if_closed(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if not _is_closed_pipe(error, self._stream):
                raise
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, self._stream.fileno())
            os.close(nowhere)


def _is_closed_pipe(error: OSError, stream: TextIO) -> bool:
    if error.errno == errno.EINVAL:  # how Windows says it
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    return isinstance(error, BrokenPipeError | ConnectionResetError)
