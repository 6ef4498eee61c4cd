"""CSV and its relatives. Arrow reads a regular file; the csv module reads the rest, and knows each line's number."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ssio_constraints.errors import ModelError
from ssio_model.tables.columns.cell_text import as_series
from ssio_model.tables.columns.number_grammar import looks_numeric
from ssio_model.tables.disk.input_files import read_utf8
from ssio_model.tables.formats.formula_guard import unguarded, unguarded_column
from ssio_model.tables.formats.layout import SAMPLE_ROWS, Record, TableBody, find_header, framed
from ssio_model.tables.frames import check_shape
from ssio_model.tables.origin import Origin
from ssio_model.tables.refusals import together
from ssio_model.tables.text import hint, plain, quoted

_DELIMITERS = "\t;|,"  # on a tie the earlier wins, because commas also stand inside numbers
_NO_DELIMITER = "\x1f"  # for a file of one column
_LONGEST_CELL = 10_000_000  # characters: room for a gene, yet a quotation mark left open is soon found
_END = "\0"  # can't be in the text, so it shows whether a quotation mark ran on to the end


def read_delimited(path: Path, encoding: str | None, delimiter: str | None, header: int | None) -> tuple[Any, Origin]:
    source = plain(path.name)
    data = read_utf8(path, encoding)
    if declared := re.match(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', data):  # Excel's way to name the delimiter
        data = data[declared.end() :]
        delimiter = delimiter or declared[1].decode()
    delimiter = _checked(delimiter) if delimiter is not None else _detect_delimiter(data, header)
    names = find_header(_sample(data, delimiter, source, header), source, header)
    check_shape(source, data.count(b"\n"), len(names[1]))
    names = (names[0], [unguarded(name) for name in names[1]])
    grid = _regular_grid(data, delimiter, names) or _irregular_grid(data, delimiter, names, source)
    shown = None if delimiter == _NO_DELIMITER else delimiter
    return framed(grid, Origin(source, path, unit="line", delimiter=shown))


def _checked(delimiter: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\n\r\0':
        raise ModelError(f'The delimiter is one character, such as "," or ";", or tab, not {quoted(delimiter)}.')
    return delimiter


def _records(data: bytes, delimiter: str, source: str) -> Iterator[Record]:
    """The rows that aren't empty, each with the line on which it starts."""

    def lines() -> Iterator[str]:
        yield from io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
        yield _END

    # The csv module has one limit for the whole process, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(data), _LONGEST_CELL)))
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            if any(map(str.strip, cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"{source}, line {line}: a cell is too long. Is a quotation mark left open?") from error
    raise ModelError(f'{source}, line {line}: a quotation mark (") is opened and never closed.')


def _sample(data: bytes, delimiter: str, source: str, header: int | None) -> list[Record]:
    return list(islice((row for row in _records(data, delimiter, source) if row[0] >= (header or 0)), SAMPLE_ROWS))


def _detect_delimiter(data: bytes, header: int | None) -> str:
    agreement = {delimiter: _agreement(data, delimiter, header) for delimiter in _DELIMITERS}
    best = max(agreement, key=agreement.__getitem__)
    return best if agreement[best] else _NO_DELIMITER


def _agreement(data: bytes, delimiter: str, header: int | None) -> float:
    """A score for how many of the first rows this delimiter splits, and splits alike. Zero rules it out."""
    rows: list[Sequence[str]] = []
    try:
        for line, cells in _records(data, delimiter, ""):
            if line >= (header or 0):
                rows.append(cells)
            if len(rows) == SAMPLE_ROWS:
                break
    except ModelError:
        pass  # reported if this delimiter is chosen
    split = [cells for cells in rows if len(cells) > 1]
    if not split:
        return 0
    if len(rows[0]) == 1 and (
        2 * len(split) < len(rows) or all(looks_numeric(delimiter.join(cells)) for cells in split)
    ):
        return 0  # one column, with a stray delimiter or with decimal commas
    width, count = Counter(map(len, split)).most_common(1)[0]
    if width <= len(split[0]):  # rows may leave out their last blanks
        count = sum(len(cells) <= len(split[0]) for cells in split)
    return (len(split) + count) / len(rows)


def _regular_grid(data: bytes, delimiter: str, header: Record) -> TableBody | None:
    """None unless every row is one line with the header's number of cells."""
    line, names = header
    if delimiter == " " or (b'"' in data and b' "' in data and re.search(rb'(?:^|\n|[,;|\t]) +"', data)):
        return None
    start = 0
    for _ in range(line + sum(name.count("\n") for name in names)):
        start = data.find(b"\n", start) + 1 or len(data)
    labels = [str(place) for place in range(len(names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            pyarrow.csv.ReadOptions(column_names=labels, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=b'"' in data),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(labels, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    last_line = data[data.rfind(b"\n", 0, len(data) - 1) + 1 :]
    if len(table) != data.count(b"\n", start) + (not data.endswith(b"\n")) or last_line.count(b'"') % 2:
        return None
    columns = [unguarded_column(column) for column in table.columns] if b"'" in data else table.columns
    first_line = data.count(b"\n", 0, start) + 1
    return TableBody(header, [as_series(column) for column in columns], np.arange(len(table)) + first_line)


def _irregular_grid(data: bytes, delimiter: str, header: Record, source: str) -> TableBody:
    width = len(header[1])
    records = [record for record in _records(data, delimiter, source) if record[0] > header[0]]
    widths = _widths_without_slip(records, width)
    faults = [
        f"{source}, line {line}: {fault}"
        for line, cells in records
        if (fault := _fault(cells, width, widths, delimiter))
    ]
    if faults:
        raise together(faults, len(faults))
    unreadable: dict[int, dict[int, str]] = {}
    for line, cells in records:
        for place in range(len(cells), width):
            unreadable.setdefault(place, {})[line] = (
                f"the line ends before this column, after {len(cells)} of {width} cells. "
                "If the rest are blank, add their delimiters."
            )
    columns = [
        pa.array([cells[place] if place < len(cells) else "" for _, cells in records], pa.large_string())
        for place in range(width)
    ]
    lines = np.array([line for line, _ in records], dtype=np.int64)
    return TableBody(header, [as_series(unguarded_column(column)) for column in columns], lines, unreadable)


def _fault(cells: Sequence[str], width: int, widths: range, delimiter: str) -> str | None:
    if any(map(str.strip, cells[width:])) or len(cells) >= widths.stop:
        return (
            f"there are {len(cells)} cells, but the header has {width}. Put quotation marks around a cell that holds "
            f"{quoted(delimiter)}. If the header is further down, write {hint('header: LINE')}."
        )
    for cell in cells:
        swallows_rows = "\n" in cell and cell.count(delimiter) >= (width - 1) * cell.count("\n") > 0
        if swallows_rows and any(map(looks_numeric, re.split(f"[\n{re.escape(delimiter)}]", cell))):
            return 'a quotation mark (") opens a cell that swallows the rows below it.'
    if 1 < len(cells) < widths.start:
        return (
            f"there are {len(cells)} cells, but the header has {width}, so some may be in the wrong columns. Add a "
            f"{quoted(delimiter)} for each blank. If the line is a note, delete it."
        )
    return None


def _widths_without_slip(records: Sequence[Record], width: int) -> range:
    """A line may leave out its last blanks only in columns of words, since words that slipped would stand out."""
    numeric = (place for place in reversed(range(width)) if any(_has_number(cells, place) for _, cells in records))
    usual = max(Counter(len(cells) for _, cells in records).most_common(1), default=(0,))[0]
    return range(next(numeric, 0) + 1, max(width, usual) + 1)


def _has_number(cells: Sequence[str], place: int) -> bool:
    return place < len(cells) and looks_numeric(cells[place])
