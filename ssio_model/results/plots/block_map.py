"""The runs by block: a line for each run, and a column for each level of blocks and each factor."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import ModelError
from ssio_model.numerics.indexing import first_change
from ssio_model.problem.slots import ORDER
from ssio_model.results.plots.canvas import AS_TYPED, INK, LIGHT, label, new_plot, tick_labels
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.views.wording import ROUGH_DIGITS, figure

_MOST_RUNS = 60
_MOST_COLUMNS = 12
_LETTERS_ACROSS = 60  # that fit in the plot's width
_INCHES_FOR_A_RUN = 0.16
_GAP = 0.45  # between outermost blocks, in lines; it halves at each level inward
_SHADES = (0.08, 0.5)  # of the colour map: light enough for dark lettering


def plot_blocks(runs: FilledRuns, order: Ints | None) -> Figure:
    """In the run sheet's order, if it has one."""
    study = runs.study
    if study.problem.errors is None or not (study.problem.errors.levels or study.problem.order):
        raise ModelError("The model has no `blocks` to draw.")
    is_ordered = study.problem.order is not None
    if order is None:
        order = np.arange(len(runs.rows)) if is_ordered else np.lexsort(runs.labels.T[::-1])
    order = order[:_MOST_RUNS]
    labels = runs.labels[order]
    blocks = [level.name for level in study.problem.errors.levels]
    frame = runs.frame.rename(columns=str).iloc[order]
    codes = {name: pd.factorize(frame[name], sort=True)[0] for name in study.columns if name in frame}
    depths = {name: _held_from(own, labels) for name, own in codes.items()}
    factors = sorted(depths, key=depths.__getitem__)[:_MOST_COLUMNS]
    leading = [ORDER] * is_ordered + blocks
    names = [*leading, *(name for name in factors if name not in leading)]
    letters = _LETTERS_ACROSS // len(names)
    opens = np.diff(labels, axis=0, prepend=labels[:1]) != 0
    tops = np.arange(len(order)) + np.cumsum((opens * _GAP / 2 ** np.arange(len(blocks))).max(axis=1, initial=0)) * (
        not is_ordered
    )
    spans = [*labels.T, np.arange(len(order))]
    drawing, (axes,) = new_plot(height=1.0 + _INCHES_FOR_A_RUN * (tops[-1] + 1))
    for place, name in enumerate(names):
        is_block = name in leading
        column = frame[name if name in frame else study.table.resolve(name)]
        if is_ordered:
            own = np.cumsum(np.diff(pd.factorize(column)[0], prepend=0) != 0)
        else:
            # The blocks of a level that crosses another come up again and again.
            own = np.cumsum(np.diff(spans[place if is_block else depths[name]], prepend=0) != 0)
        for span in np.unique(own):
            first, last = np.flatnonzero(own == span)[[0, -1]]
            shade = np.interp(0 if is_block else codes[name][first], (0, codes.get(name, own).max()), _SHADES)
            box = Rectangle((place + 0.04, tops[first] + 0.04), 0.92, tops[last] - tops[first] + 0.92, linewidth=0)
            box.set_facecolor(LIGHT if is_block else colormaps["Blues"](shade))
            _write_in(axes, box, _text(column.iloc[first], letters))
    axes.set_xlim(0, len(names))
    axes.set_ylim(tops[-1] + 1, 0)
    axes.spines[:].set_visible(False)
    axes.xaxis.tick_top()
    is_crowded = max(map(len, names)) > letters
    axes.set_xticks(np.arange(len(names)) + 0.5, tick_labels(names), rotation=90 * is_crowded, **AS_TYPED)
    axes.set_yticks([])
    axes.tick_params(length=0)
    shown = {"runs": (len(order), len(runs.rows)), "factors": (len(factors), len(depths))}
    label(axes, "; ".join(f"{some} of {every:,} {what}" for what, (some, every) in shown.items() if some < every))
    return drawing


def _held_from(codes: Ints, labels: Ints) -> int:
    """The outermost level within whose blocks a column doesn't change."""
    return next((depth for depth, own in enumerate(labels.T) if first_change(codes, own) is None), labels.shape[1])


def _text(value: object, letters: int) -> str:
    if pd.isna(value):
        return "?"
    (text,) = tick_labels([figure(value, ROUGH_DIGITS) if isinstance(value, float) else str(value)])
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


def _write_in(axes: Axes, box: Rectangle, text: str) -> None:
    axes.add_patch(box)
    x, y = box.get_center()
    axes.text(x, y, text, ha="center", va="center", fontsize=8, color=INK, **AS_TYPED)
