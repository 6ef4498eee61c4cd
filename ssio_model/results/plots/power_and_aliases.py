"""Each term's power against the effect's size, and a map of the aliases."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.results.plots.canvas import AS_TYPED, BLUE, INK, LIGHT, ORANGE, label, new_plot, tick_labels
from ssio_model.results.summaries.power import CUSTOMARY_POWER, PowerAnalysis, TermTest
from ssio_model.results.views.power_tables import no_aliases

_STYLES = [(colour, dashes) for dashes in ("-", "--") for colour in (BLUE, ORANGE, INK)]
_POWER_AT_EDGE = 0.99  # the plot is wide enough for the weakest term to reach this
_CURVE_POINTS = 120
_SAME_CURVE = 3  # significant digits of the noncentrality
_LETTERS_IN_A_KEY = 22
_MOST_NAMED = 20  # along each side of the map
_MOST_WRITTEN_IN = 6
_DARK = 0.6  # beyond this share of the scale, a cell needs white lettering


def plot_power(analysis: PowerAnalysis) -> Figure:
    alpha = analysis.settings.alpha
    groups = _alike(analysis.tests, alpha)
    if not groups and any(test.freedom for test in analysis.tests):
        raise ModelError("Every guess is 0, so there is nothing to detect. Give an `effect`.")
    if not groups:
        raise ModelError("These runs leave nothing to estimate the error from, so no term can be tested.")
    shown = groups[: len(_STYLES)]
    widest = max(group[0].effect_for(_POWER_AT_EDGE, alpha) for group in shown)
    effects = np.linspace(0, widest if 0 < widest < np.inf else 1, _CURVE_POINTS)
    figure, (axes,) = new_plot(height=3.9)
    axes.axhline(CUSTOMARY_POWER, color=INK, linewidth=1, linestyle=":")
    lines = [
        axes.plot(effects, group[0].power(effects, alpha), color=colour, linestyle=dashes)[0]
        for group, (colour, dashes) in zip(shown, _STYLES, strict=False)
    ]
    legend = figure.legend(
        lines, list(map(_key, shown)), loc="outside upper center", ncols=2, frameon=False, fontsize=9, labelcolor=INK
    )
    for text in legend.get_texts():
        text.update(AS_TYPED)
    axes.set_xlim(0, effects[-1])
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color=LIGHT)
    axes.set_axisbelow(True)
    which = "" if len(shown) == len(groups) else f": {len(shown)} lowest of {len(groups)} curves"
    size = "difference, in the response's units" if analysis.by_difference else "effect, over the noise"
    label(axes, "multiple of the guessed effect" if analysis.is_guessed else size, f"power{which}")
    return figure


def _alike(tests: Sequence[TermTest], alpha: float) -> list[list[TermTest]]:
    """The terms that can be tested, those with the same curve together, and the hardest to detect first."""
    groups: dict[tuple[int, float, str], list[TermTest]] = {}
    for test in tests:
        if test.freedom and test.noncentralities.all():
            typical = f"{test.noncentralities.mean():.{_SAME_CURVE}g}"
            groups.setdefault((test.rank, test.freedom, typical), []).append(test)
    return sorted(groups.values(), key=lambda group: -group[0].effect_for(CUSTOMARY_POWER, alpha))


def _key(group: Sequence[TermTest]) -> str:
    names = tick_labels(test.term for test in group)
    if len(names) == 1 or len(", ".join(names)) <= _LETTERS_IN_A_KEY:
        return ", ".join(names)
    return f"{names[0]} and {len(names) - 1} more"


def plot_aliases(analysis: PowerAnalysis) -> Figure:
    aliases = analysis.aliases
    if isinstance(aliases, str):
        raise ModelError(f"Aliases are not given. {aliases}")
    if not aliases.matrix.any():
        raise ModelError(no_aliases(aliases))
    rows = _strongest(aliases.matrix)
    columns = _strongest(aliases.matrix[rows].T)
    shown = aliases.matrix[np.ix_(rows, columns)]
    scale = max(np.abs(shown).max(), 1)
    figure, (axes,) = new_plot(height=max(3.9, 1.6 + 0.16 * len(rows)))
    mesh = axes.pcolormesh(shown, cmap="RdBu", vmin=-scale, vmax=scale, edgecolors="white", linewidth=0.5)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0, labelsize=8)
    figure.colorbar(mesh, aspect=30).ax.tick_params(labelsize=9, labelcolor=INK)
    across = tick_labels(aliases.left_out[column] for column in columns)
    axes.set_xticks(np.arange(len(columns)) + 0.5, across, rotation=90, **AS_TYPED)
    axes.set_yticks(np.arange(len(rows)) + 0.5, tick_labels(aliases.terms[row] for row in rows), **AS_TYPED)
    if len(columns) <= _MOST_WRITTEN_IN:
        for (row, column), value in np.ndenumerate(shown):
            colour = "white" if abs(value) > _DARK * scale else INK
            text = f"{value:.2g}" if value else ""
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", fontsize=8, color=colour)
    label(axes, f"left out{_share(columns, aliases.left_out)}", f"term{_share(rows, aliases.terms)}")
    return figure


def _strongest(matrix: Floats) -> Ints:
    """The rows with the largest entries, in their own order."""
    return np.sort(np.argsort(-np.abs(matrix).max(axis=1), kind="stable")[:_MOST_NAMED])


def _share(shown: Ints, names: Sequence[str]) -> str:
    return "" if len(shown) == len(names) else f": {len(shown)} most aliased of {len(names):,}"
