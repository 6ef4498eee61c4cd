"""Tables of labelled cells. The lettering keeps its size, and the picture grows with the number of runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from ssio_constraints.arrays import Floats, Ints
from ssio_model.results.plots.canvas import AS_TYPED, INK, LIGHT, WIDTH, Plot, tick_labels
from ssio_model.results.summaries.panels import EMPTY, Panel

MOST_COLOURS = 20
# Lengths are in inches.
_PAGE = 9.4  # which fills the report's width
_LETTER = 0.072
_LINE = 0.17
_GAP = 0.25
_FEW_CELLS = 100  # Up to here, cells are drawn larger.
_TALLEST = 25  # runs of one block, one under another
_PALE = 0.45  # the share of white in a cell's colour, so that dark lettering shows
_MUTED = "#5d6673"
_LETTERING: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "color": INK} | AS_TYPED


@dataclass(frozen=True)
class Marks:
    """What is written on each run."""

    lines: Sequence[Sequence[str]]  # for each line of a cell, every run's text
    key: str  # what those are
    colours: Ints  # each run's, or -1 for none
    levels: Sequence[str] = ()  # what the colours stand for

    @property
    def texts(self) -> list[str]:
        return ["\n".join(tick_labels(own)) for own in zip(*self.lines, strict=True)]

    def shades(self, pale: float = _PALE) -> Floats:
        pairs = colormaps["tab20"](np.r_[0:MOST_COLOURS:2, 1:MOST_COLOURS:2])[:, :3]
        return np.asarray(np.vstack([pale + (1 - pale) * pairs, to_rgb(LIGHT)])[self.colours])


def plot_panels(panels: Sequence[Panel], marks: Marks, *, may_turn: bool = False) -> Figure:
    """With `may_turn`, a panel's rows are separate blocks, which then stand side by side and may be wrapped."""
    texts = marks.texts
    is_few = len(texts) <= _FEW_CELLS
    letters = max(len(line) for text in texts for line in text.split("\n"))
    headings = (name for panel in panels for name in tick_labels(panel.rows if may_turn else panel.columns))
    width = max(_LETTER * max(letters, *map(len, headings)) + 0.1, 0.5 if is_few else 0.3)
    height = max(_LINE * len(marks.lines) + 0.04, 0.36 * is_few)
    fitting = max(int((_PAGE - 2 * _GAP - 2 * _LINE) / width), 1)
    parts = [part for panel in panels for part in (_side_by_side(panel, fitting) if may_turn else _cut(panel, fitting))]
    corners = []
    left, top, bottom = 0.0, 1.5 * _LINE, 0.0
    for part in parts:
        margin, heading = _margins(part)
        across = margin + width * len(part.columns)
        if left and left + across > _PAGE:
            left, top = 0.0, bottom + _GAP
        corners.append((left + margin, top + heading))
        left, bottom = left + across + _GAP, max(bottom, top + heading + height * len(part.rows))
    right = max(corner[0] + width * len(part.columns) for corner, part in zip(corners, parts, strict=True))
    size = max(right + 0.05, WIDTH, min(_LETTER * (len(marks.key) + 12), _PAGE)), bottom + 0.05
    figure = Plot(figsize=size)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, size[0]), ylim=(size[1], 0))
    axes.set_axis_off()
    _write(axes, 0.02, _LINE / 2, f"Each cell: {marks.key}"[: int(_PAGE / _LETTER)], ha="left", color=_MUTED)
    shades = marks.shades()
    for part, (x, y) in zip(parts, corners, strict=True):
        _draw_headings(axes, part, x, y, width, height)
        rows, columns = np.nonzero(part.runs != EMPTY)
        runs = part.runs[rows, columns]
        middles = np.column_stack([x + (columns + 0.5) * width, y + (rows + 0.5) * height])
        # A wider gap parts two blocks that stand side by side.
        half = np.array([width - (0.06 if may_turn and part.across else 0.02), height - 0.02]) / 2
        boxes = middles[:, None] + half * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        axes.add_collection(PolyCollection(list(boxes), facecolors=shades[runs], linewidths=0), autolim=False)
        for run, middle in zip(runs.tolist(), middles.tolist(), strict=True):
            _write(axes, middle[0], middle[1], texts[run], gid=f"run-{run}")
    return figure


def _side_by_side(panel: Panel, fitting: int) -> Iterator[Panel]:
    if len(panel.columns) <= _TALLEST:
        yield from _wrapped(panel.turned(), fitting)
        return
    for name, runs in zip(panel.rows, panel.runs, strict=True):  # A large block is a panel of its own.
        across = 10 * (fitting // 10) or fitting
        runs = runs[runs != EMPTY]
        cells = np.pad(runs, (0, -len(runs) % across), constant_values=EMPTY).reshape(-1, across)
        title = ", ".join(filter(None, [panel.title, f"{panel.down} {name}"]))
        yield Panel(title, "", "", [f"{first + 1}" for first in range(0, len(runs), across)], [""] * across, cells)


def _cut(panel: Panel, fitting: int) -> Iterator[Panel]:
    """A field stays whole however wide it is. Only a single line of units is wrapped."""
    return _wrapped(panel, fitting) if len(panel.rows) == 1 else iter([panel])


def _wrapped(panel: Panel, fitting: int) -> Iterator[Panel]:
    count = len(panel.columns)
    step = math.ceil(count / math.ceil(count / fitting))
    for first in range(0, count, step):
        own = slice(first, first + step)
        yield replace(panel, columns=panel.columns[own], runs=panel.runs[:, own])


def _margins(panel: Panel) -> tuple[float, float]:
    """To the left of its cells, and above them."""
    left = _LINE * bool(panel.down) + _LETTER * max(map(len, tick_labels(panel.rows))) + 0.1
    return left, _LINE * (bool(panel.title or panel.across) + any(panel.columns)) + 0.02


def _draw_headings(axes: Axes, panel: Panel, x: float, y: float, width: float, height: float) -> None:
    heading = ": ".join(tick_labels(filter(None, [panel.title, panel.across])))
    _write(axes, x, y - _margins(panel)[1] + _LINE / 2, heading, ha="left", weight="bold")
    first = 0
    for name, same in groupby(tick_labels(panel.columns)):
        count = len(list(same))
        _write(axes, x + (first + count / 2) * width, y - _LINE / 2, name, color=_MUTED)
        if first and len(set(panel.columns)) < len(panel.columns):
            axes.plot([x + first * width] * 2, [y, y + height * len(panel.rows)], color=INK, linewidth=0.8)
        first += count
    for row, name in enumerate(tick_labels(panel.rows)):
        _write(axes, x - 0.05, y + (row + 0.5) * height, name, ha="right", color=_MUTED)
    middle = x - _margins(panel)[0] + _LINE / 2, y + height * len(panel.rows) / 2
    _write(axes, *middle, tick_labels([panel.down])[0], rotation=90, weight="bold")


def _write(axes: Axes, x: float, y: float, text: str, **style: Any) -> None:
    if text:
        axes.text(x, y, text, **(_LETTERING | style))
