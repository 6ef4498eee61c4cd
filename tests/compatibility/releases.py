"""The folders of files that releases saved, and a way to run a command on them."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

from ssio_model.cli import main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/models"))


@dataclass
class Ran:
    code: int
    out: str
    err: str


def command(*arguments):
    """Runs the entry point here, without the settings that it makes for a process of its own."""
    out, err = io.StringIO(), io.StringIO()
    with patch("sys.argv", ["ssio", *map(str, arguments)]), patch("gc.freeze"), patch("gc.set_threshold"):
        try:
            with redirect_stdout(out), redirect_stderr(err):
                main()
        except SystemExit as stop:
            return Ran(stop.code, out.getvalue(), err.getvalue())
    raise AssertionError("The command did not exit.")
