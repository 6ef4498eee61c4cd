"""The packages' log, on standard error, for `-v`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ssio_model.cli.output import streams

_PACKAGES = ("ssio_model", "ssio_constraints")


class _ToStandardError(logging.Handler):
    """Like any message, a record has its control characters spelled out, and appears above the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            streams.tell(self.format(record), f"{record.levelname.capitalize()}: ", "dim")
        except Exception:  # a log never stops the work
            self.handleError(record)


@contextmanager
def shown() -> Iterator[None]:
    """Only warnings, until `add_detail`. The loggers are left as they were found."""
    handler = _ToStandardError()
    loggers = [logging.getLogger(name) for name in _PACKAGES]
    before = [(logger, logger.level, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.WARNING)
        logger.propagate = False  # a library may have pointed the root logger at standard output
    try:
        yield
    finally:
        for logger, level, propagate in before:
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = propagate


def add_detail(times: int) -> None:
    """Once shows INFO, and twice DEBUG."""
    for logger in map(logging.getLogger, _PACKAGES * times):
        logger.setLevel(logging.INFO if logger.level > logging.INFO else logging.DEBUG)
