"""Where each run lies in a field or on a plate: tables of cells, from the blocks or from the units' coordinates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import earlier_copies, first_change, joint_codes
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.views.wording import figure

EMPTY = -1
_MOST_CELLS = 4  # for each unit: with more, coordinates are scattered points and no grid


@dataclass(frozen=True)
class Panel:
    title: str  # such as "rep 2"; empty for the only one
    down: str  # what the rows are
    across: str
    rows: Sequence[str]
    columns: Sequence[str]  # One that holds several runs comes up that many times.
    runs: Ints  # (rows, columns), or EMPTY

    def turned(self) -> "Panel":
        return Panel(self.title, self.across, self.down, self.columns, self.rows, self.runs.T)


def crossed_levels(labels: Ints) -> tuple[int, int] | None:
    """Of the pairs of levels of which neither lies within the other, the one that parts the runs most finely."""
    pairs = [
        (first, second)
        for first, second in combinations(range(labels.shape[1]), 2)
        if not _is_within(labels, first, second) and not _is_within(labels, second, first)
    ]
    return max(pairs, key=lambda pair: int(joint_codes([*labels.T[list(pair)]]).max()), default=None)


def by_blocks(runs: FilledRuns, order: Ints | None) -> list[Panel]:
    """Rows and columns where two levels cross. Otherwise a row for each innermost block, with its runs in `order`."""
    labels, names = runs.labels, runs.level_names
    order = np.arange(len(labels)) if order is None else order
    pair = crossed_levels(labels)
    drawn = pair or (max(reversed(range(len(names))), key=lambda depth: len(np.unique(labels[:, depth]))),)
    outer = [
        depth
        for depth in range(len(names))
        if depth not in drawn and any(_is_within(labels, inner, depth) for inner in drawn)
    ]
    # A level that holds only the rows, as a replicate does with long columns, still makes panels.
    outer = [depth for depth in outer if not pair or _is_within(labels, pair[0], depth)]
    texts = [_block_names(runs, depth) for depth in range(len(names))]
    panels = []
    for own in _split(order, [*labels.T[outer]]):
        title = ", ".join(f"{names[depth]} {texts[depth][own[0]]}" for depth in outer)
        down = names[drawn[0]], labels[own, drawn[0]], texts[drawn[0]][own]
        places = earlier_copies(down[1])
        across = (names[pair[1]], labels[own, pair[1]], texts[pair[1]][own]) if pair else ("", places, places + 1)
        panels.append(_panel(title, own, down, across))
    return panels


def by_coordinates(runs: FilledRuns, down: str, across: str, groups: Sequence[str], *, upwards: bool) -> list[Panel]:
    """One for each combination of the `groups`. There is none if the units lie on no grid."""
    keys = {name: _keys(runs, name) for name in (down, across, *groups)}
    texts = {name: np.array(runs.texts(name)) for name in keys}
    panels = []
    for own in _split(np.arange(len(runs.rows)), [np.unique(keys[one], return_inverse=True)[1] for one in groups]):
        sides = [_with_gaps(name, keys[name][own], texts[name][own]) for name in (down, across)]
        if len(sides[0][2]) * len(sides[1][2]) > _MOST_CELLS * len(own):
            return []
        panel = _filled(", ".join(f"{name} {texts[name][own[0]]}" for name in groups), own, *sides)
        if upwards:
            panel = Panel(panel.title, down, across, panel.rows[::-1], panel.columns, panel.runs[::-1])
        panels.append(panel)
    return panels


def along_one(runs: FilledRuns, column: str, groups: Sequence[str]) -> list[Panel]:
    """A row of cells for each combination of the `groups`."""
    keys = [np.unique(_keys(runs, one), return_inverse=True)[1] for one in groups]
    texts = {name: np.array(runs.texts(name)) for name in (column, *groups)}
    places = _keys(runs, column)
    return [
        _panel(
            ", ".join(f"{name} {texts[name][own[0]]}" for name in groups),
            own,
            ("", 0 * own, np.full(len(own), "")),
            (column, places[own], texts[column][own]),
        )
        for own in _split(np.arange(len(places)), keys)
    ]


_Side = tuple[str, Ints | Floats, np.ndarray]  # its name, and each run's key and text
_Lines = tuple[str, Ints, list[str]]  # its name, each run's line, and each line's text


def _panel(title: str, runs: Ints, down: _Side, across: _Side) -> Panel:
    return _filled(title, runs, _lines(*down), _lines(*across))


def _lines(name: str, keys: Ints | Floats, texts: np.ndarray) -> _Lines:
    _, firsts, lines = np.unique(keys, return_index=True, return_inverse=True)
    return name, lines, [str(text) for text in texts[firsts]]


def _with_gaps(name: str, keys: Floats, texts: np.ndarray) -> _Lines:
    """Evenly spaced coordinates keep a line for each value that no unit has, such as a path between plots."""
    _, lines, names = _lines(name, keys, texts)
    values = np.unique(keys)
    step = np.diff(values).min(initial=np.inf)
    steps = (values - values[0]) / step
    if len(values) < 2 or steps[-1] >= 2 * len(values) or not np.allclose(steps, steps.round()):
        return name, lines, names
    known = dict(zip(steps.round().astype(int).tolist(), names, strict=True))
    every = [known.get(line, figure(values[0] + line * step)) for line in range(max(known) + 1)]
    return name, steps.round().astype(int)[lines], every


def _filled(title: str, runs: Ints, down: _Lines, across: _Lines) -> Panel:
    copies = earlier_copies(joint_codes([down[1], across[1]]))
    widths = np.ones(len(across[2]), dtype=int)
    np.maximum.at(widths, across[1], copies + 1)
    cells = np.full((len(down[2]), widths.sum()), EMPTY)
    cells[down[1], (widths.cumsum() - widths)[across[1]] + copies] = runs
    return Panel(title, down[0], across[0], down[2], np.repeat(across[2], widths).tolist(), cells)


def _split(order: Ints, keys: Sequence[Ints]) -> Iterator[Ints]:
    codes = joint_codes([np.zeros(len(order), dtype=np.int64), *keys])[order]
    yield from np.split(order[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])


def _is_within(labels: Ints, inner: int, outer: int) -> bool:
    return first_change(labels[:, outer], labels[:, inner]) is None


def _block_names(runs: FilledRuns, depth: int) -> np.ndarray:
    """A given block goes by its own name."""
    name = runs.level_names[depth]
    return np.array(runs.texts(runs.study.given_blocks.get(name, name)))


def _keys(runs: FilledRuns, column: str) -> Floats:
    table = runs.study.table
    values = table.numbers(column) if table.is_numeric(column) else table.levels(column)[0]
    return np.asarray(values[runs.positions], dtype=float)
