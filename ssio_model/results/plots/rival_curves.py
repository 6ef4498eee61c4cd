"""The rival models' curves, with the settings that the design runs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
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
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

_POINTS = 201
_COLOURS = (BLUE, ORANGE, INK, GREY)
_DASHES = ("-", "--", "-.", ":")
_NEAR = 0.03  # of the range: closer settings share one count, since their labels would overlap


def plot_rivals(runs: FilledRuns, x: str | None) -> Figure:
    """Along one column, with any others at their commonest values. A linear model has no guesses, so it is fitted."""
    study = runs.study
    if not study.rivals:
        raise ModelError("The plot 'models' is for a model with rival `models`.")
    frame = runs.frame
    columns = [one for one in study.columns if one not in study.categories and frame[one].dtype.kind in "iuf"]
    if not columns or (x is not None and x not in columns):
        raise ModelError(f"The curves are drawn along a column of numbers that the models read: {listed(columns)}.")
    x = x or columns[0]
    settings = frame[x].to_numpy(float)
    free = study.problem.free
    if x in free.names:
        ends = np.r_[free.low[:, free.names.index(x)], free.high[:, free.names.index(x)], settings]
    else:
        ends = np.r_[study.table.numbers(x), settings]
    along = np.linspace(ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max(), _POINTS)
    held = {one: frame[one].mode().iloc[0] for one in study.columns if one != x}
    table = Table.from_frame(pd.DataFrame({x: along, **held}), "the plot")
    shapes = [rival.shape(table) for rival in study.rivals]
    guessed = [(mean, rival.weight) for rival, (mean, _) in zip(study.rivals, shapes, strict=True) if mean is not None]
    if not guessed:
        raise ModelError(f"No model has guesses, so none has a curve along {quoted(x)} to draw.")
    middle = np.average([mean for mean, _ in guessed], axis=0, weights=[weight for _, weight in guessed])
    figure, (axes,) = new_plot()
    for place, (rival, (mean, matrix)) in enumerate(zip(study.rivals, shapes, strict=True)):
        name = tick_labels([rival.name])[0] + " (fitted)" * (mean is None)
        if mean is None:
            known = np.isfinite(matrix).all(axis=1) & np.isfinite(middle)
            mean = matrix @ np.linalg.lstsq(matrix[known], middle[known])[0]
        dashes = _DASHES[(place + place // len(_COLOURS)) % len(_DASHES)]
        axes.plot(along, mean, dashes, color=_COLOURS[place % len(_COLOURS)], label=name)
    settings = np.sort(settings)
    for near in np.split(settings, np.flatnonzero(np.diff(settings) > _NEAR * np.ptp(along)) + 1):
        for setting in np.unique(near):
            axes.axvline(setting, color=LIGHT, linewidth=3, zorder=0)
        top = axes.get_xaxis_transform()
        axes.text(near.mean(), 1.01, f"{len(near)}", transform=top, ha="center", color=INK, fontsize=9, **AS_TYPED)
    at = ", ".join(
        f"{one} = {value:.4g}" if isinstance(value, float) else f"{one} = {value}" for one, value in held.items()
    )
    label(axes, f"{x}, at {at}" if at else x, study.responses[0] if study.responses else "mean")
    add_legend(figure)
    return figure
