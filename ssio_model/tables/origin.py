"""What a reader knows about a table besides its cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ssio_constraints.arrays import Ints


@dataclass(frozen=True)
class Origin:
    source: str  # for messages: "plan.csv", or "plan.xlsx, sheet 'Runs'"
    path: Path | None = None
    lines: Ints | None = None  # where each row stands in the file; None to count rows from 0
    unit: str = "row"  # what `lines` counts
    header: int = 0  # where the names stand in the file; 0 for nowhere
    delimiter: str | None = None
    unreadable: Mapping[str, Mapping[int, str]] = field(default_factory=dict)  # column -> row -> why
