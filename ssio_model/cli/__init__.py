"""The `ssio` command. Each command imports what it needs when it runs, so that `ssio --help` is quick."""

from ssio_model.cli.entry_point import main

__all__ = ["main"]
