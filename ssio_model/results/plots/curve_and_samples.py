"""A curve with its spread between blocks, and where each schedule samples it."""

from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.engine.outcome import Selection
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import ZERO
from ssio_model.results.plots.canvas import (
    AS_TYPED,
    BLUE,
    GREY,
    INK,
    LIGHT,
    ORANGE,
    add_legend,
    label,
    new_plot,
    tick_labels,
)
from ssio_model.results.study import Study
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.power import design_runs
from ssio_model.results.views.wording import ROUGH_DIGITS, figure

_POINTS = 120  # of a curve, spread evenly; and as many again that crowd toward its start
_DEVIATIONS = 1.645  # on either side, which hold 90% of the blocks
_COLOURS = (BLUE, ORANGE, INK, GREY)
_MOST_RESPONSES = 3
_MOST_SCHEDULES = 8
_RANGES = {"binomial": (0, 1), "poisson": (0, np.inf), "gamma": (0, np.inf)}


def plot_curve(study: Study, selection: Selection, x: str | None) -> Figure:
    """One curve for each of the commonest settings of the other columns."""
    own = study.fitted or study
    variation = own.variation
    if study.rivals or not 0 < len(variation.means) <= _MOST_RESPONSES:
        raise ModelError(f"The plot 'curve' is for one `mean` or `family`, with at most {_MOST_RESPONSES} responses.")
    fitted = design_runs(study, selection).fitted
    sheet = FilledRuns.of(study, selection).sheet(None)[0]
    count = len(selection.rows)
    values = {name: column[:count] for name, column in fitted.values.items()}
    x = _across(own, values, x)
    others = [name for name in sorted(frozenset().union(*(one.names for one in variation.means.values()))) if name != x]
    settings = np.column_stack([np.zeros(count), *(values[name] for name in others)])
    _, firsts, kinds, sizes = np.unique(settings, axis=0, return_index=True, return_inverse=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[: len(_COLOURS)])
    levels = study.problem.errors.levels if study.problem.errors else ()
    drawn, panels = new_plot(2.2 + 1.6 * len(variation.means), len(variation.means) + bool(levels))
    along = _along(study, x, values[x])
    spreads = variation.spreads or (ZERO,) * len(variation.means)
    for axes, (response, mean), spread in zip(panels, variation.means.items(), spreads, strict=False):
        for kind, colour in zip(shown, _COLOURS, strict=False):
            at = {name: column[firsts[kind]] for name, column in values.items()} | {x: along}
            with np.errstate(all="ignore"):
                middle, width, _ = np.broadcast_arrays(*Tape([mean, spread]).evaluate(at), along)
            name = _setting(sheet[[one for one in own.columns if one != x]], firsts[kind]) if len(shown) > 1 else ""
            axes.plot(along, middle, color=colour, label=name or "typical")
            if spread != ZERO:
                ends = np.clip(
                    middle + _DEVIATIONS * np.outer([-1, 1], width), *_RANGES.get(study.family, (None, None))
                )
                band = "the middle 90%" if kind == shown[0] else None
                axes.fill_between(along, *ends, color=colour, alpha=0.18, linewidth=0, label=band)
            sampled = np.unique(values[x][kinds.ravel() == kind])
            axes.scatter(sampled, np.interp(sampled, along, middle), 34, colour, ec="white", zorder=3, clip_on=False)
        label(axes, y=response or next(iter(study.responses), "mean"))
    if levels:
        depth = next((depth for depth, level in enumerate(levels) if variation.random.get(level.name)), 0)
        _draw_schedules(panels[-1], values[x], kinds.ravel(), shown, fitted.labels[:count, depth])
        label(panels[-1], y=levels[depth].name)
        panels[-1].get_gridspec().set_height_ratios([*[3] * len(variation.means), 1.3])  # type: ignore[union-attr]
    panels[-1].set_xlabel(x, color=INK, **AS_TYPED)
    add_legend(drawn)
    return drawn


def _across(study: Study, values: dict[str, Floats], asked: str | None) -> str:
    """By default, a column that changes within the blocks."""
    held = {study.table.resolve(name) for names in study.held.values() for name in names}
    numeric = [name for name in study.columns if name in values and name not in (*study.categories, *study.cell_levels)]
    asked = asked and study.table.resolve(asked)
    if not numeric or (asked and asked not in numeric):
        raise ModelError(f"The curve is drawn along a column of numbers that it reads: {listed(numeric) or 'none'}.")
    return asked or min(numeric, key=lambda name: name in held)


def _along(study: Study, x: str, sampled: Floats) -> Floats:
    blanks = next((one for one in (study.problem.free, study.problem.unknown) if x in one.names), None)
    ends = study.table.numbers(x) if blanks is None else np.array([blanks.low, blanks.high])[..., blanks.names.index(x)]
    ends = np.append(ends[np.isfinite(ends)], sampled)
    shares = np.linspace(0, 1, _POINTS // (4 if study.problem.call else 1))
    return np.unique(np.append(ends.min() + np.ptp(ends) * np.append(shares, shares**3), sampled))


def _setting(columns: pd.DataFrame, run: int) -> str:
    cells = {name: own.iloc[run] for name, own in columns.items() if own.nunique() > 1}
    parts = (f"{name} = {figure(one, ROUGH_DIGITS) if isinstance(one, float) else one}" for name, one in cells.items())
    return tick_labels([", ".join(parts)])[0]


def _draw_schedules(axes: Axes, places: Floats, kinds: Ints, shown: Ints, blocks: Ints) -> None:
    each = (tuple(sorted(zip(places[blocks == one], kinds[blocks == one], strict=True))) for one in np.unique(blocks))
    schedules = Counter(each).most_common()
    colours = dict(zip(shown, _COLOURS, strict=False))
    for line, (runs, _) in enumerate(schedules[:_MOST_SCHEDULES]):
        axes.axhline(line, color=LIGHT, zorder=0)
        for (place, kind), times in Counter(runs).items():
            axes.scatter(place, line, 26, colours.get(kind, GREY), ec="white", clip_on=False)
            if times > 1:
                axes.annotate(f"{times}", (place, line), (4, 2), textcoords="offset points", fontsize=8, color=INK)
    names = [f"{count:,} x" for _, count in schedules[:_MOST_SCHEDULES]]
    if left := sum(count for _, count in schedules[_MOST_SCHEDULES:]):
        names.append(f"{left:,} more")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
