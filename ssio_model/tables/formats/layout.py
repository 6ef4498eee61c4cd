"""Finding the table in a grid of cells: its header, and the padding around it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.errors import ModelError
from ssio_model.tables.columns.cell_text import flags, texts_of
from ssio_model.tables.columns.number_grammar import looks_numeric
from ssio_model.tables.names import told_apart
from ssio_model.tables.origin import Origin
from ssio_model.tables.text import tidy

SAMPLE_ROWS = 100  # the header is looked for among this many rows that aren't empty

_TITLE_ROWS = 3  # above a gap, a row this near the top may be a title, though it is as wide as the table

Record = tuple[int, Sequence[str]]  # a line number, and the text of its cells


@dataclass(frozen=True)
class TableBody:
    """The rows below the header."""

    header: Record
    columns: Sequence[Any]  # one Series for each
    lines: Ints
    unreadable: Mapping[int, Mapping[int, str]] = field(default_factory=dict)  # column -> line -> why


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


def framed(grid: TableBody, origin: Origin) -> tuple[Any, Origin]:
    """The grid without its empty rows, its unnamed empty columns, and the headers that joining files repeats."""
    names = [tidy(cell) for cell in grid.header[1]]
    names += [""] * (len(grid.columns) - len(names))
    labels = told_apart([name or f"column {place + 1}" for place, name in enumerate(names)])
    kept = {place: label for place, label in enumerate(labels) if names[place] or not _empty(grid.columns[place]).all()}
    frame = pd.DataFrame({label: grid.columns[place] for place, label in kept.items()}, copy=False)
    lines = grid.lines
    faulty_lines = [line for causes in grid.unreadable.values() for line in causes]
    padding = (sparse_rows(frame) | _repeats([names[place] for place in kept], frame)) & ~np.isin(lines, faulty_lines)
    if padding.any():
        frame = frame[~padding].reset_index(drop=True)
        lines = lines[~padding]
    unreadable = {
        kept[place]: dict(zip(np.searchsorted(lines, list(causes)).tolist(), causes.values(), strict=True))
        for place, causes in grid.unreadable.items()
        if place in kept
    }
    return frame, replace(origin, header=grid.header[0], lines=lines, unreadable=unreadable)


def sparse_rows(frame: Any, most_filled: int = 0) -> Flags:
    filled = np.zeros(len(frame), dtype=int)
    for _, column in frame.items():
        if not len(rows := np.flatnonzero(filled <= most_filled)):
            break
        filled[rows] += ~_empty(column if len(rows) == len(frame) else column.iloc[rows])
    return filled <= most_filled


def _repeats(names: Sequence[str], frame: Any) -> Flags:
    """Where the header comes again. A single name might be a level too."""
    same = np.full(len(frame), sum(map(bool, names)) > 1 and not all(map(looks_numeric, filter(None, names))))
    for name, (_, column) in zip(names, frame.items(), strict=True):
        if same.any():
            same[same] = flags(pc.equal(texts_of(column[same]), name))
    return same


def _empty(column: Any) -> Flags:
    may_hold_text = column.dtype.kind in "OU"
    return flags(pc.equal(texts_of(column), "")) if may_hold_text else np.asarray(column.isna())
