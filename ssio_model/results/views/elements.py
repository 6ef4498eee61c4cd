"""What a result shows, apart from where. Every string here is plain text: the terminal and HTML each keep it so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Note:
    text: str
    tone: Literal["lead", "plain", "faint", "alert"] = "plain"


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Column:
    header: str
    cells: Sequence[str]
    numeric: bool = True
    marked: Sequence[bool] = ()  # the imputed cells; empty where there are none
    optional: bool = False  # a narrow terminal may leave it out
    widest: int = 36  # on a terminal, longer text folds


@dataclass(frozen=True)
class Grid:
    """A table. Its first column names the rows."""

    columns: Sequence[Column]
    footnotes: Sequence[str] = ()

    @property
    def length(self) -> int:
        return len(self.columns[0].cells)


Element = Note | Facts | Grid
