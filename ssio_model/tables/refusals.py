"""Many faults in one message."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from ssio_constraints.errors import ModelError
from ssio_model.tables.text import plain

MOST_FAULTS_SHOWN = 10


def together(faults: Iterable[str], count: int) -> ModelError:
    """`faults` may be lazy, so that a million bad cells cost no more than ten."""
    lines = list(islice(faults, MOST_FAULTS_SHOWN))
    if count > len(lines):
        lines.append(f"... and {count - len(lines):,} more like these.")
    return ModelError("\n".join(lines))


def check_size(source: str, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise ModelError(f"{source} has more than the limit of {limit:,} {things}.")


@contextmanager
def damage_reported(source: str, kind: str) -> Iterator[None]:
    """Readers of binary formats raise errors of almost any class on a damaged file."""
    try:
        yield
    except (ModelError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"{source} is damaged, or is not {kind}: {plain(error)}") from error


@contextmanager
def access_reported(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"Can't {verb} {plain(path)}: {plain(error.strerror or error)}.") from error
