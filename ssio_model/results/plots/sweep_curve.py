"""The criterion against a limit."""

import pandas as pd
from matplotlib.figure import Figure

from ssio_model.results.plots.canvas import BLUE, GREY, LIGHT, ORANGE, add_legend, label, new_plot


def plot_sweep(table: pd.DataFrame, limit_name: str, criterion_text: str) -> Figure:
    figure, (axes,) = new_plot()
    axes.plot(table.index, table["value"], "o-", color=BLUE, markersize=5, label="design", zorder=3)
    if table["bound"].notna().any():
        axes.plot(table.index, table["bound"], ".--", color=GREY, label="bound")
    failed = table.index[table["value"].isna()]
    if len(failed):
        on_axis = axes.get_xaxis_transform()
        axes.plot(failed, [0] * len(failed), "X", color=ORANGE, transform=on_axis, clip_on=False, label="no design")
    axes.grid(color=LIGHT)
    label(axes, limit_name, criterion_text)
    add_legend(figure)
    return figure
