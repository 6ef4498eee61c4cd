"""Running a command, and turning whatever stops it into one message and an exit code."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import typer

from ssio_constraints.errors import InfeasibleError, NoDesignError, SsioError
from ssio_model.cli.commands import app
from ssio_model.cli.exit_codes import Exit
from ssio_model.cli.output import log, streams

# The libraries make a few hundred thousand objects that live to the end. Scanning them for garbage, while they are
# imported and again at exit, would take as long as a small solve. A higher number holds garbage for longer.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main() -> NoReturn:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    streams.prepare()
    try:
        with log.shown():
            code = _invoke(arguments)
    except KeyboardInterrupt:
        code = Exit.INTERRUPTED
    except Exception as error:
        code, message = _explain(error)
        if code == Exit.FAILED and os.environ.get("SSIO_TRACEBACK"):
            raise
        streams.complain(message)
    if code == Exit.INTERRUPTED:
        streams.tell("Interrupted.")
    return int(code)


def _invoke(arguments: Sequence[str]) -> int:
    command = typer.main.get_command(app)
    try:
        return command.main(list(arguments) or ["--help"], prog_name="ssio", standalone_mode=False) or Exit.DONE
    except typer.Abort as abort:
        # typer takes any EOFError for the end of a user's typing, but no command asks for any.
        raise abort.__cause__ or abort from None
    except (ImportError, SystemError) as error:
        # A compiled library that Ctrl-C stops, in an import or a callback, reports one of these in its place.
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _explain(error: Exception) -> tuple[Exit, str]:
    if isinstance(error, InfeasibleError):
        return Exit.INFEASIBLE, str(error)
    if isinstance(error, NoDesignError):
        return Exit.NOT_FOUND, str(error)
    if isinstance(error, SsioError):
        return Exit.BAD_INPUT, str(error)
    if hasattr(error, "format_message"):  # a usage error, whose class differs between typer's versions
        command = getattr(getattr(error, "ctx", None), "command_path", "ssio")
        return Exit.BAD_INPUT, f"{error.format_message()}\nSee `{command} --help`."
    if isinstance(error, MemoryError):
        return Exit.FAILED, "There is not enough memory for this model."
    if isinstance(error, OSError):
        return Exit.FAILED, str(error)
    return Exit.FAILED, (
        f"ssio itself has failed, with {type(error).__name__}: {error}\n"
        "Please report this. Set SSIO_TRACEBACK=1 to see where it happened."
    )
