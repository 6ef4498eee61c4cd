"""The selected runs among the candidates."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.outcome import Selection
from ssio_model.results.plots.canvas import AS_TYPED, BLUE, GREY, INK, ORANGE, add_legend, label, new_plot, tick_labels
from ssio_model.results.study import Study

MOST_CANDIDATES = 2000  # more are sampled
_MOST_RANGES = 60
_MOST_LEVELS_NAMED = 15
_MOST_VECTOR_POINTS = 200
_MOST_UPRIGHT_CHARACTERS = 50  # along an axis; more would overlap unless slanted
_SAME_PLACE = 1e-4  # as a share of the axis


@dataclass(frozen=True)
class _Values:
    """One column at some rows. A blank cell spans its range; any other has low == high."""

    low: Floats
    high: Floats
    chosen: Flags
    levels: tuple[str, ...] = ()


def plotted_columns(study: Study) -> list[str]:
    """The columns that the terms read, numbers first; or with no terms, those of a run's place."""
    return sorted(study.columns, key=lambda name: name in study.categories) or study.coordinates


def plot_runs(study: Study, selection: Selection, x: str | None = None, y: str | None = None) -> Figure:
    asked = [None if name is None else study.table.resolve(name) for name in (x, y)]
    others = (name for name in plotted_columns(study) if name not in asked)
    x, y = (next(others, None) if name is None else name for name in asked)
    figure, (axes,) = new_plot()
    sample = _sample(len(study.table))
    candidates = [_values(study, name, sample, None) for name in (x, y)]
    runs = [_values(study, name, selection.rows, selection.cells) for name in (x, y)]
    if y is None:
        runs[1] = _stacked(runs[0])
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    range_name = "range of the factors" if study.factors else "range of a blank"
    _draw_candidates(axes, candidates[0], candidates[1], len(sample) < len(study.table), range_name)
    _draw_runs(axes, *runs)
    _name_levels(axes.xaxis, candidates[0].levels)
    _name_levels(axes.yaxis, candidates[1].levels)
    axes.margins(0.08)
    axes.autoscale_view()
    label(axes, x or "row", y or "runs")
    add_legend(figure)
    return figure


def _sample(count: int) -> Ints:
    if count <= MOST_CANDIDATES:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_CANDIDATES, replace=False))


def _values(study: Study, name: str | None, rows: Ints, cells: Floats | None) -> _Values:
    free = study.problem.free
    unknown = study.problem.unknown
    never = np.zeros(len(rows), dtype=bool)
    if name is None:
        return _Values(np.zeros(len(rows)), np.zeros(len(rows)), never)
    for blanks in (free, unknown):
        if name in blanks.names:
            j = blanks.names.index(name)
            low = blanks.low[rows, j]
            high = blanks.high[rows, j]
            named = study.cell_levels.get(name, ())
            if blanks is free and cells is not None:
                return _Values(cells[:, j], cells[:, j], never if name in study.factors else low < high, named)
            return _Values(low, high, never, named)
    if name in study.categories or not study.table.is_numeric(name):
        codes, levels = study.table.levels(name)
        positions = np.where(codes[rows] >= 0, codes[rows], np.nan)
        return _Values(positions, positions, never, tuple(levels))
    numbers = study.table.numbers(name)[rows]
    return _Values(numbers, numbers, never)


def _stacked(x: _Values) -> _Values:
    """With one column, the height of a run is the number of runs that share its value."""
    _, same_as, counts = np.unique(_rounded(x.low), return_inverse=True, return_counts=True)
    heights = counts[same_as].astype(float)
    return _Values(heights, heights, np.zeros_like(x.chosen))


def _draw_candidates(axes: Axes, x: _Values, y: _Values, sampled: bool, range_name: str) -> None:
    fixed = (x.low == x.high) & (y.low == y.high)
    points = np.unique(np.column_stack([x.low, y.low])[fixed], axis=0)
    if len(points):
        many = len(points) > _MOST_VECTOR_POINTS
        name = f"{MOST_CANDIDATES:,} of the candidates" if sampled else "candidate"
        axes.scatter(points[:, 0], points[:, 1], 6 if many else 22, GREY, alpha=0.6, lw=0, rasterized=many, label=name)
    _draw_ranges(axes, x, y, GREY, 1.0, range_name)


def _draw_runs(axes: Axes, x: _Values, y: _Values) -> None:
    _draw_ranges(axes, x, y, BLUE, 2.0, "run, cell unknown")
    fixed = (x.low == x.high) & (y.low == y.high)
    chosen = x.chosen | y.chosen
    kinds = ((fixed & ~chosen, "o", BLUE, 62, "run"), (fixed & chosen, "D", ORANGE, 44, "run, blank set"))
    for which, marker, colour, size, name in kinds:
        if which.any():
            axes.scatter(x.low[which], y.low[which], size, colour, marker=marker, ec="white", zorder=3, label=name)
    places = Counter(zip(_rounded(x.low[fixed]), _rounded(y.low[fixed]), strict=True))
    if len(places) <= _MOST_VECTOR_POINTS:
        for place, count in places.items():
            if count > 1:
                axes.annotate(f"{count}", place, (6, 4), textcoords="offset points", fontsize=8, color=INK)


def _draw_ranges(axes: Axes, x: _Values, y: _Values, colour: str, width: float, name: str) -> None:
    """A line for a row with one blank here, and a box for a row with two. An endless range isn't drawn."""
    spans = np.column_stack([x.low, y.low, x.high, y.high])[(x.low < x.high) | (y.low < y.high)]
    spans = np.unique(spans[np.isfinite(spans).all(axis=1)], axis=0)
    spans = spans[:: len(spans) // _MOST_RANGES + 1]
    flat = (spans[:, 0] == spans[:, 2]) | (spans[:, 1] == spans[:, 3])
    if not flat.all():
        boxes = spans[~flat][:, [0, 1, 2, 1, 2, 3, 0, 3]].reshape(-1, 4, 2)
        fill = (colour, 0.08 / len(boxes) ** 0.5)
        axes.add_collection(PolyCollection(list(boxes), facecolors=[fill], linewidths=0, zorder=0, label=name))
    if flat.any():
        # Dotted and capped, so as not to pass for a grid.
        lines = spans[flat].reshape(-1, 2, 2)
        axes.add_collection(LineCollection(list(lines), colors=colour, lw=width, ls=":", zorder=1, label=name))
        upright = lines[:, 0, 0] == lines[:, 1, 0]
        for ends, cap in ((lines[upright], "_"), (lines[~upright], "|")):
            axes.plot(ends[..., 0].ravel(), ends[..., 1].ravel(), cap, color=colour, markersize=7, zorder=1)


def _name_levels(axis: Axis, levels: tuple[str, ...]) -> None:
    if levels:
        named = range(0, len(levels), (len(levels) - 1) // _MOST_LEVELS_NAMED + 1)
        slanted = isinstance(axis, XAxis) and sum(len(levels[k]) + 2 for k in named) > _MOST_UPRIGHT_CHARACTERS
        style: dict[str, Any] = {"rotation": 40, "ha": "right"} if slanted else {}
        axis.set_ticks(named, tick_labels(levels[k] for k in named), **style, **AS_TYPED)


def _rounded(values: Floats) -> Floats:
    """So that runs which differ only by a solver's tolerance count as one place."""
    step = _SAME_PLACE * (np.ptp(values) if len(values) else 0)
    return np.round(values / step) * step if step > 0 else values
