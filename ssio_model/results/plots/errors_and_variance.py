"""How well the coefficients and the predictions will be known."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.results.plots.canvas import AS_TYPED, BLUE, INK, LIGHT, label, new_plot, tick_labels
from ssio_model.results.summaries.precision import Precision
from ssio_model.results.views.wording import ROUGH_DIGITS
from ssio_model.results.views.wording import figure as number

_MOST_BARS = 24
_MOST_NAMED = 16  # terms along the side of the correlations
_MOST_WRITTEN_IN = 6
_LETTERS_ACROSS = 40
_DARK_CORRELATION = 0.6  # beyond this, a cell needs white lettering
_CURVE_POINTS = 400  # more would enlarge the report without showing more


def plot_errors(precision: Precision, terms: Sequence[str]) -> Figure:
    errors = precision.standard_errors
    estimable = np.flatnonzero(precision.is_estimable)
    if not len(estimable):
        raise ModelError("The design estimates only combinations of the coefficients, so they have no errors to draw.")
    shown = np.sort(estimable[np.argsort(-errors[estimable], kind="stable")[:_MOST_BARS]])
    figure, (axes,) = new_plot(height=max(3.5, 0.7 + 0.2 * len(shown)))
    bars = axes.barh(range(len(shown)), errors[shown], height=0.6, color=BLUE)
    axes.bar_label(bars, [number(error, ROUGH_DIGITS) for error in errors[shown]], padding=3, fontsize=8, color=INK)
    axes.set_yticks(range(len(shown)), tick_labels(terms[k] for k in shown), **AS_TYPED)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.margins(x=0.2)
    which = "" if len(shown) == len(estimable) else f": {len(shown)} largest of {len(estimable)}"
    label(axes, f"standard error{which}")
    return figure


def plot_correlations(precision: Precision, terms: Sequence[str]) -> Figure:
    estimable = np.flatnonzero(precision.is_estimable)
    correlations = precision.correlations[np.ix_(estimable, estimable)]
    count = len(estimable)
    if count < 2:
        raise ModelError("The design estimates fewer than two coefficients, so there is no correlation to draw.")
    figure, (axes,) = new_plot()
    edges = np.arange(count + 1) + 0.5
    mesh = axes.pcolormesh(edges, edges, correlations, cmap="RdBu", vmin=-1, vmax=1, rasterized=count > _MOST_NAMED)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    figure.colorbar(mesh, ticks=[-1, 0, 1], aspect=30).ax.tick_params(labelsize=9, labelcolor=INK)
    _name_terms(axes, tick_labels(terms[k] for k in estimable.tolist()))
    if count <= _MOST_WRITTEN_IN:
        for (row, column), value in np.ndenumerate(correlations):
            colour = "white" if abs(value) > _DARK_CORRELATION else INK
            axes.text(column + 1, row + 1, f"{value:z.2f}", ha="center", va="center", fontsize=8, color=colour)
    return figure


def _name_terms(axes: Axes, names: list[str]) -> None:
    places = range(1, len(names) + 1)
    if len(names) * max(map(len, names)) <= _LETTERS_ACROSS:
        axes.set_xticks(places, names, **AS_TYPED)
        axes.set_yticks(places, names, **AS_TYPED)
        return
    # Numbers along the foot, because slanted names would take the room of the picture.
    label(axes, "term number")
    axes.locator_params(integer=True)
    if len(names) <= _MOST_NAMED:
        axes.set_xticks(places, map(str, places), fontsize=8)
        axes.set_yticks(places, [f"{name} ({k})" for k, name in enumerate(names, start=1)], **AS_TYPED)


def plot_variance(precision: Precision, sample: Floats) -> Figure:
    """The fraction-of-design-space curve."""
    variances = np.sort(precision.prediction_variances(sample))
    if not np.isfinite(variances).all():
        raise ModelError("The design gives up some terms, so it can't predict throughout the region.")
    kept = np.unique(np.linspace(0, len(variances) - 1, _CURVE_POINTS).round().astype(int))
    figure, (axes,) = new_plot()
    shares = np.r_[0, kept + 1] / len(variances)
    heights = variances[np.r_[0, kept]]
    axes.step(shares, heights, where="pre", color=BLUE)
    axes.fill_between(shares, heights, step="pre", color=BLUE, alpha=0.1, linewidth=0)
    axes.set_xlim(0, 1)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color=LIGHT)
    axes.set_axisbelow(True)
    label(axes, "share of the region", "variance of a prediction")
    return figure
