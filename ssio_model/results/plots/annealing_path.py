"""The annealing path."""

from matplotlib.figure import Figure

from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Outcome
from ssio_model.results.plots.canvas import BLUE, ORANGE, add_legend, label, new_plot


def plot_annealing(outcome: Outcome, criterion_name: str) -> Figure:
    if not outcome.history:
        raise ModelError("There is no annealing path: this solve did no annealing.")
    figure, (cost, entropy) = new_plot(panels=2)
    temperatures = [stage.temperature for stage in outcome.history]
    cost.plot(temperatures, [stage.cost for stage in outcome.history], ".-", color=BLUE, label="annealing")
    cost.axhline(outcome.value, color=ORANGE, linestyle="--", linewidth=1.2, label="final design")
    entropy.plot(temperatures, [stage.entropy for stage in outcome.history], ".-", color=BLUE)
    entropy.set_xscale("log")
    entropy.invert_xaxis()
    label(cost, y=criterion_name)
    label(entropy, "temperature, falling", "entropy")
    figure.align_ylabels()
    add_legend(figure)
    return figure
