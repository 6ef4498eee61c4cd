"""Finding the table in a grid of cells: its header, the padding around it, and a row of totals below it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.errors import ModelError
from ssio_model.tables.columns.cell_text import flags, text_of, texts_of
from ssio_model.tables.columns.number_grammar import looks_numeric
from ssio_model.tables.names import told_apart
from ssio_model.tables.origin import Origin
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted, tidy

SAMPLE_ROWS = 100  # the header is looked for among this many rows that aren't empty

_TITLE_ROWS = 3  # above a gap, a row this near the top may be a title, though it is as wide as the table
_FEWEST_ROWS_WITH_TOTAL = 3
_ROUNDED_TOTAL = 1e-3  # relative; a looser match would refuse more real experiments that happen to be named "Sum"
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|totalt|i alt|sum|summe|summa|suma|soma|somme|gesamt|gesamtergebnis|ergebnis"
    r"|razem|celkem|yhteensä|összesen|toplam|итого?|всего|合計|合计|总计|합계|mean|average|mittelwert|moyenne):?",
    re.IGNORECASE,
)

Record = tuple[int, Sequence[str]]  # a line number, and the text of its cells


@dataclass(frozen=True)
class Grid:
    """The rows below the header."""

    header: Record
    columns: Sequence[Any]  # one Series for each
    lines: Ints
    unreadable: Mapping[int, Mapping[int, str]] = field(default_factory=dict)  # column -> line -> why
    doubts: Mapping[int, str] = field(default_factory=dict)  # column -> a warning for whoever uses it


def find_header(records: Sequence[Record], source: str, stated: int | None) -> Record:
    """The fullest row of words above the data. `records` are the first rows that aren't empty."""
    if not records:
        raise ModelError(f"{source} is empty.")
    if stated == 0:
        return 0, [""] * len(records[0][1])
    if stated is not None:
        for record in records:
            if record[0] == stated:
                return record
        raise ModelError(f"{source} has no header on line {stated}: that line is empty, or past the end.")
    records = [record for record in records if not _is_comment(record, records)] or records
    filled = [{place for place, cell in enumerate(cells) if cell.strip()} for _, cells in records]
    width = max(map(len, filled))
    best = None
    for index, (_, cells) in enumerate(records):
        if 2 * len(filled[index]) > width and any(map(looks_numeric, cells)):
            break
        if best is None or _outranks(index, best, records, filled):
            best = index
    else:
        return records[best or 0]
    if best is None or _is_title(filled[best], filled[index], records[index][1]):
        return records[index]  # names that are numbers, such as wavelengths
    return records[best]


def _is_comment(record: Record, records: Sequence[Record]) -> bool:
    """A line that starts with # and isn't as wide as the table. A header may well start with "#"."""
    return record[1][0].startswith("#") and len(record[1]) != len(records[-1][1])


def _is_title(filled: set[int], below: set[int], cells_below: Sequence[str]) -> bool:
    if len(filled) == 1 and len(below) > 1:
        return below - filled != {0}  # a header may leave the index unnamed
    return len(below - filled - {0}) > 0 and 2 * sum(map(looks_numeric, cells_below)) < len(below) > len(filled) + 1


def _outranks(index: int, best: int, records: Sequence[Record], filled: Sequence[set[int]]) -> bool:
    lines = [line for line, _ in records[index - 1 : index + 2]]
    starts_table = len(lines) == 3 and lines[1] > lines[0] + 1 and lines[2] == lines[1] + 1
    if starts_table and index == best + 1 and best < _TITLE_ROWS and len(filled[index]) >= len(filled[best]):
        return len(filled[best]) == 1 or any(map(looks_numeric, records[index + 1][1]))
    lacks_only_index = filled[index] - filled[best] == {0} and len(filled[best]) > 1
    return len(filled[index]) > len(filled[best]) and not lacks_only_index


def framed(grid: Grid, origin: Origin) -> tuple[Any, Origin]:
    """The grid without its empty rows and unnamed empty columns."""
    names = [tidy(cell) for cell in grid.header[1]]
    names += [""] * (len(grid.columns) - len(names))
    labels = told_apart([name or f"column {place + 1}" for place, name in enumerate(names)])
    kept = {place: label for place, label in enumerate(labels) if names[place] or not _empty(grid.columns[place]).all()}
    frame = pd.DataFrame({label: grid.columns[place] for place, label in kept.items()}, copy=False)
    lines = grid.lines
    faulty_lines = [line for causes in grid.unreadable.values() for line in causes]
    padding = empty_rows(frame) & ~np.isin(lines, faulty_lines)
    if padding.any():
        frame = frame[~padding].reset_index(drop=True)
        lines = lines[~padding]
    unreadable = {
        kept[place]: dict(zip(np.searchsorted(lines, list(causes)).tolist(), causes.values(), strict=True))
        for place, causes in grid.unreadable.items()
        if place in kept
    }
    doubts = {kept[place]: doubt for place, doubt in grid.doubts.items() if place in kept}
    return frame, replace(origin, header=grid.header[0], lines=lines, unreadable=unreadable, doubts=doubts)


def empty_rows(frame: Any) -> Flags:
    rows = np.arange(len(frame))
    for _, column in frame.items():
        rows = rows[_empty(column if len(rows) == len(frame) else column.iloc[rows])]
        if not len(rows):
            break
    empty = np.zeros(len(frame), dtype=bool)
    empty[rows] = True
    return empty


def _empty(column: Any) -> Flags:
    may_hold_text = column.dtype.kind in "OU"
    return flags(pc.equal(texts_of(column), "")) if may_hold_text else np.asarray(column.isna())


def check_last_row(table: Table) -> None:
    """A row of totals would pass for the most informative experiment of all."""
    if len(table) < _FEWEST_ROWS_WITH_TOTAL:
        return
    labels = [text_of(cell).strip() for cell in table.frame.iloc[-1]]
    label = next((text for text in labels if text), "")
    if not _TOTAL.fullmatch(label) or label in texts_of(table.frame.iloc[:-1, labels.index(label)]).to_pylist():
        return
    message = f"{table.place(len(table) - 1)}: the row {quoted(label)} seems to sum up the others"
    known_warnings = list(table.warnings)
    sums_up = any(_ends_in_summary(table, name) for name in table.columns)
    table.warnings[:] = [*known_warnings, f"{message}, but was read as an experiment."]
    if sums_up:
        raise ModelError(f"{message}. Delete it, or rename it if it is an experiment.")


def _ends_in_summary(table: Table, name: str) -> bool:
    try:
        values = table.numbers(name)
    except ModelError:
        return False
    above = values[:-1][~np.isnan(values[:-1])]
    if len(np.unique(above)) <= 1:
        return False
    return bool(np.isclose([above.sum(), above.mean()], values[-1], rtol=_ROUNDED_TOTAL).any())
