"""The reader's options, for a table that is named on the command line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ssio_constraints.errors import ModelError
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.table import Table
from ssio_model.tables.text import hint

_HINT = re.compile(re.escape(hint("OPTION")).replace("OPTION", r"(\w+): (.+?)"))


@dataclass(frozen=True)
class TableFlags:
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    text: list[str] | None

    def given(self) -> dict[str, Any]:
        """As a model file spells them."""
        return {name: value for name, value in asdict(self).items() if value not in (None, [])}

    def read(self, path: Path) -> Table:
        options = self.given()
        return read_table(path, text_columns=options.pop("text", ()), **options)


def as_flags(message: str) -> str:
    """The reader advises in a model file's terms, which such a table has no use for."""
    return _HINT.sub(lambda match: f"`--{match[1]} {match[2].replace('[this column]', 'COLUMN')}`", message)


@contextmanager
def advice_as_flags() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(as_flags(str(error))) from error
