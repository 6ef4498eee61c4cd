"""Views for the terminal. Text reaches rich only as `Text`, so none of it is read as markup."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.box import Box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.table import Table
from rich.text import Text

from ssio_constraints.wording import listed
from ssio_model.results.views.elements import Column, Element, Facts, Grid, Note
from ssio_model.tables.text import plain

_STYLES = {"lead": "bold", "plain": "", "faint": "dim", "alert": "bold red"}
# ASCII, so that printing a result works under any code page.
_RULE_UNDER_HEADER = Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_GAP = 2
_PLAIN_WIDTH = 80  # characters, where there is no terminal to ask


@dataclass(frozen=True)
class TerminalView:
    elements: Sequence[Element]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[RenderableType]:
        # Rich pads cells and wrapped lines with spaces, which spoil what is copied or kept in a file.
        for segments in console.render_lines(Group(*self._parts(options.max_width)), options, pad=False):
            line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
            line.rstrip()
            yield line

    def _parts(self, width: int) -> Iterator[RenderableType]:
        for position, element in enumerate(self.elements):
            if position:
                yield Text()
            if isinstance(element, Note):
                yield Text(plain(element.text), style=_STYLES[element.tone])
            elif isinstance(element, Facts):
                yield _facts(element)
            else:
                yield from _grid(element, width)

    def __str__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=_PLAIN_WIDTH, color_system=None, force_jupyter=False, legacy_windows=False).print(self)
        return text.getvalue().removesuffix("\n")


def _facts(facts: Facts) -> Table:
    table = Table.grid(padding=(0, _GAP))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, text in facts.pairs:
        table.add_row(Text(plain(name)), Text(plain(text)))
    return table


def _grid(grid: Grid, width: int) -> Iterator[RenderableType]:
    shown, left_out = _fitting(grid.columns, width)
    for position, band in enumerate(_bands(shown, width)):
        if position:
            yield Text()
        yield _table(band)
    hidden = [f"Not shown for lack of room: {listed(left_out)}."] if left_out else []
    for footnote in (*grid.footnotes, *hidden):
        yield Text(plain(footnote), style="dim")


def _fitting(columns: Sequence[Column], width: int) -> tuple[list[Column], list[str]]:
    """The columns to show, and the headers of the optional ones that have no room."""
    room = width + _GAP - sum(_width(column) + _GAP for column in columns if not column.optional)
    shown = []
    left_out = []
    for column in columns:
        needed = _width(column) + _GAP if column.optional else 0
        if needed and needed > room:
            left_out.append(column.header)
        else:
            shown.append(column)
            room -= needed
    return shown, left_out


def _bands(columns: Sequence[Column], width: int) -> list[list[Column]]:
    """A wide table continues below, under the same first column: squeezing it would cut numbers short."""
    bands = [[columns[0]]]
    for column in columns[1:]:
        if len(bands[-1]) > 1 and sum(_width(other) + _GAP for other in bands[-1]) + _width(column) > width:
            bands.append([columns[0]])
        bands[-1].append(column)
    return bands


def _table(columns: Sequence[Column]) -> Table:
    table = Table(box=_RULE_UNDER_HEADER, show_edge=False, pad_edge=False, padding=(0, _GAP - 1, 0, 0))
    texts = [_texts(column) for column in columns]
    for column, (header, *_) in zip(columns, texts, strict=True):
        table.add_column(header, overflow="fold", max_width=column.widest)
    for row in zip(*(cells for _, *cells in texts), strict=True):
        table.add_row(*row)
    return table


def _texts(column: Column) -> list[Text]:
    """The header, then the cells. Numbers are padded here, so that digits line up whether or not a star follows."""
    digits = _width(column) - bool(column.marked) if column.numeric else 0
    marks = (False, *(column.marked or [False] * len(column.cells)))
    texts = []
    for cell, marked in zip((column.header, *column.cells), marks, strict=True):
        text = " " * (digits - cell_len(plain(cell))) + plain(cell)
        texts.append(Text(f"{text}*", style="bold cyan") if marked else Text(text))
    return texts


def _width(column: Column) -> int:
    longest = max(cell_len(plain(text)) for text in (column.header, *column.cells))
    return min(longest + bool(column.marked), column.widest)
