"""Maps: the chosen sites among the candidates, or scattered units with their treatments."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_model.numerics.indexing import joint_codes
from ssio_model.results.plots.canvas import AS_TYPED, BLUE, GREY, INK, ORANGE, add_legend, label, new_plot, tick_labels
from ssio_model.results.plots.field_plan import Marks
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.tables.text import quoted

_WIDTHS = 6.0, 16.0  # inches
_INCHES_FOR_A_LABEL = 0.8  # times the root of their number, across the map
_MOST_LABELS = 700  # More would cover each other even on the widest map.
_MOST_SITES_NAMED = 80
_MOST_VECTOR_POINTS = 500
_MOST_GROUPS = 8
_MOST_STRETCH = 4  # A map that is longer than this for its height is not drawn to scale.
_CORNERS = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1]])
_LETTERING = {"size": 8, "color": INK, "zorder": 5, "bbox": {"fc": "#ffffffaa", "lw": 0, "pad": 0.5}} | AS_TYPED
_VARIANCE = "variance of a prediction"


def plot_map(runs: FilledRuns, columns: Sequence[str], groups: Sequence[str]) -> Figure:
    """With one column, the sites stand along a line. Each combination of the `groups` has a map of its own."""
    study = runs.study
    every = _points(runs, columns)
    correlation, field = study.correlation, study.problem.of_field
    names = correlation.columns if correlation else ()
    # A completed run or a point of the region is known only by its place.
    at = [names.index(name) for name in columns if name in names]
    is_placed = len(at) == len(columns)
    variances = None
    if field and field.name == "kriging" and is_placed:
        variances = field.prediction_variances(*study.problem.field_runs(runs.positions))
    figure, maps = _maps(runs, every, columns, groups, _WIDTHS[0] + (len(runs.rows) > _MOST_SITES_NAMED / 4))
    for axes, own in maps:
        if field and variances is not None:
            is_here = _in_group(runs, own, field.targets)
            _draw_variances(axes, field.targets[is_here][:, at], variances[is_here], float(variances.max()))
        many = int(own.sum()) > _MOST_VECTOR_POINTS
        _dots(axes, every[own], 3 if many else 9, GREY, lw=0, rasterized=many, label="candidate")
        if correlation and correlation.earlier is not None and is_placed:
            earlier = _in_two(correlation.earlier[_in_group(runs, own, correlation.earlier)][:, at])
            _dots(axes, earlier, 44, INK, marker="s", ec="white", zorder=3, label="completed", clip_on=False)
        chosen = np.flatnonzero(own[runs.positions])
        points = every[runs.positions[chosen]]
        size = 52 if len(runs.rows) <= _MOST_SITES_NAMED else 22
        _dots(axes, points, size, BLUE, ec="white", lw=0.7, zorder=4, label="run", clip_on=False)
        if len(runs.rows) <= _MOST_SITES_NAMED and not study.is_grid:
            _name(axes, points, tick_labels(str(runs.ids[run]) for run in chosen))
    add_legend(figure)
    return figure


def plot_units(runs: FilledRuns, columns: Sequence[str], groups: Sequence[str], marks: Marks) -> Figure:
    every = _points(runs, columns)
    texts, shades = marks.texts, marks.shades(0)
    is_named = len(texts) <= _MOST_LABELS
    if not is_named and not marks.levels:
        raise ModelError(f"These units lie on no grid, and more than {_MOST_LABELS:,} names would cover each other.")
    width = float(np.clip(_INCHES_FOR_A_LABEL * math.sqrt(len(texts)), *_WIDTHS)) if is_named else 1.5 * _WIDTHS[0]
    figure, maps = _maps(runs, every, columns, groups, width)
    shades[marks.colours < 0] = 0.6
    for axes, own in maps:
        _dots(axes, every[own], 6, GREY, lw=0)
        chosen = np.flatnonzero(own[runs.positions])
        points = every[runs.positions[chosen]]
        _dots(axes, points, 34, shades[chosen], lw=0, zorder=3)
        if is_named:
            _name(axes, points, [texts[run] for run in chosen])
    if not is_named:
        keys = [maps[0][0].scatter([], [], 34, [shades[marks.colours == code][0]]) for code in range(len(marks.levels))]
        legend = figure.legend(keys, tick_labels(marks.levels), loc="outside upper center", ncols=5, frameon=False)
        for text in legend.get_texts():
            text.update(AS_TYPED)
    return figure


def _points(runs: FilledRuns, columns: Sequence[str]) -> Floats:
    """(candidates, 2)."""
    table = runs.study.table
    for name in columns:
        if not table.is_numeric(name):
            raise ModelError(f"A map needs numbers for its coordinates, and {quoted(name)} has text.")
    return _in_two(np.column_stack([table.numbers(name) for name in columns]))


def _in_two(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))


def _maps(
    runs: FilledRuns, every: Floats, columns: Sequence[str], groups: Sequence[str], width: float
) -> tuple[Figure, list[tuple[Axes, Flags]]]:
    """The axes of each group, and which candidates are in it."""
    titles = dict(_groups(runs, groups))
    spans = np.nanmax(every, axis=0) - np.nanmin(every, axis=0)
    correlation = runs.study.correlation
    is_distance = correlation is not None and set(columns) <= set(correlation.distance)
    is_to_scale = is_distance and 0 < spans.max() <= _MOST_STRETCH * spans.min()
    shape = min(spans[1] / spans[0], 1.3) if is_to_scale else 0.75 if len(columns) == 2 else 0.35
    figure, stack = new_plot(panels=len(titles))
    figure.set_size_inches(width, 0.7 + len(titles) * (0.3 + 0.8 * width * shape))
    for axes, title in zip(stack, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=9, color=INK, **AS_TYPED)
        axes.set_aspect("equal" if is_to_scale else "auto")
        axes.margins(0.06)
        label(axes, *columns)
        if len(columns) == 1 and runs.study.criterion_name != "kriging":
            axes.set_yticks([])
    return figure, list(zip(stack, titles.values(), strict=True))


def _groups(runs: FilledRuns, groups: Sequence[str]) -> Iterator[tuple[str, Flags]]:
    table = runs.study.table
    levels = {name: table.levels(name) for name in groups}
    codes = joint_codes([np.zeros(len(table), dtype=np.int64), *(own + 1 for own, _ in levels.values())])
    if codes.max() >= _MOST_GROUPS:
        raise ModelError(f"The map is drawn for at most {_MOST_GROUPS} groups that the `correlation` is `within`.")
    for code, row in zip(*np.unique(codes, return_index=True), strict=True):
        yield ", ".join(tick_labels(f"{name} {own[1][own[0][row]]}" for name, own in levels.items())), codes == code


def _in_group(runs: FilledRuns, own: Flags, places: Floats) -> Flags:
    """Which of these places are in the same group as the candidates that are flagged."""
    correlation = runs.study.correlation
    assert correlation is not None
    apart = [column for column, rho in enumerate(correlation.along.values()) if not rho]
    first = correlation.places(runs.study.problem.values_at(np.flatnonzero(own)[:1]), 1)
    return np.asarray((places[:, apart] == first[:, apart]).all(axis=1))


def _draw_variances(axes: Axes, points: Floats, variances: Floats, most: float) -> None:
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        axes.plot(points[order, 0], variances[order], color=ORANGE, label=_VARIANCE)
        return
    size = float(np.clip(5e4 / max(len(points), 1), 6, 260))
    many = len(points) > _MOST_VECTOR_POINTS
    dots = _dots(axes, points, size, variances, cmap="Oranges", vmin=0, vmax=most, lw=0, alpha=0.8, rasterized=many)
    assert axes.figure is not None
    bar = axes.figure.colorbar(dots, ax=axes, aspect=30, shrink=0.8)
    bar.set_label(_VARIANCE, color=INK, fontsize=9)
    bar.ax.tick_params(labelsize=9, labelcolor=INK)


def _dots(axes: Axes, points: Floats, size: float, colours: Any, **style: Any) -> PathCollection:
    return axes.scatter(points[:, 0], points[:, 1], size, colours, **style)


def _name(axes: Axes, points: Floats, names: Sequence[str]) -> None:
    """Each name goes to the corner of its point at which it covers least."""
    assert axes.figure is not None
    axes.autoscale_view()
    spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    places = points / spans * axes.bbox.size * 72 / axes.figure.dpi  # in points, before the layout is final
    size = np.array([5.5 * max(map(len, names), default=0), 9.0])
    taken = places
    for point, place, name in zip(points.tolist(), places, names, strict=True):
        middles = place + _CORNERS * (size / 2 + 3)
        best = int(np.maximum(size - np.abs(middles[:, None] - taken), 0).prod(axis=2).sum(axis=1).argmin())
        taken = np.vstack([taken, middles[best]])
        across, up = _CORNERS[best].tolist()
        style: dict[str, Any] = {
            "ha": "left" if across > 0 else "right",
            "va": "bottom" if up > 0 else "top",
        } | _LETTERING
        axes.annotate(name, point, (3 * across, 2 * up), textcoords="offset points", **style).set_in_layout(False)
