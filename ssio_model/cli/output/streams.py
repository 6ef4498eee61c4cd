"""Results go to standard output; progress, warnings and errors go to standard error."""

import io
import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, TextIO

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

    class Tolerant(Console):
        def on_broken_pipe(self) -> None:
            _discard(stream)

    return Tolerant(file=stream, markup=False, emoji=False, highlight=False)


def show(renderable: "RenderableType") -> None:
    console(sys.stdout).print(renderable)


def emit(text: str) -> None:
    """Text for a file or a program: never wrapped, and in UTF-8 unless it goes to a terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:
        _discard(sys.stdout)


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


def _discard(stream: TextIO) -> None:
    """The reader has gone, as `head` does. Files are still to be written, so the command goes on."""
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, stream.fileno())
    os.close(nowhere)
