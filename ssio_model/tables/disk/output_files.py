"""Output files: checked before the work, and either written whole or left as they were."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.refusals import access_reported
from ssio_model.tables.text import plain

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json", ".parquet")

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = (), suffixes: Sequence[str] = ()) -> Path:
    """Raise now whatever would go wrong in writing there later."""
    target = Path(path)
    refusal = f"Can't write {plain(target)}"
    if "\0" in str(target):
        raise ModelError(f"{refusal}: that is not a file's name.")
    with access_reported(target, "write"):
        if target.exists() and not target.is_file():
            raise ModelError(f"{refusal}: it is {'a folder' if target.is_dir() else 'not an ordinary file'}.")
        if any(same_file(target, Path(other)) for other in inputs):
            raise ModelError(f"{refusal}: it is one of the inputs. Choose another name.")
        if suffixes and target.suffix.lower() not in suffixes:
            raise ModelError(f"{refusal}: the name must end in {listed(suffixes, last=' or ')}.")
        if not _real(target).parent.is_dir():
            raise ModelError(f"{refusal}: there is no folder {plain(target.parent)}.")
        if target.exists():
            target.open("r+b").close()  # read-only, or held open by a spreadsheet on Windows
        _new_sibling(_real(target)).unlink()
    return target


def same_file(first: Path, second: Path) -> bool:
    return first.samefile(second) if first.exists() and second.exists() else _real(first) == _real(second)


@contextmanager
def atomic_output(path: PathLike) -> Iterator[Path]:
    """Yields a file to write, with the same suffix, which takes the place of `path` once it is complete."""
    target = _real(check_output(path))
    with access_reported(Path(path), "write"):
        temporary = _new_sibling(target, Path(path).suffix)
        try:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike `resolve`, it never raises on a loop of links


def _new_sibling(target: Path, suffix: str = "") -> Path:
    # Not `tempfile`, whose files only their owner may read.
    sibling = target.with_name(f".ssio-{secrets.token_hex(6)}{suffix}")
    sibling.touch(exist_ok=False)
    return sibling
