"""The plots of a design, by name."""

from matplotlib.figure import Figure

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Outcome
from ssio_model.results.plots.block_map import plot_blocks
from ssio_model.results.plots.canvas import BLUE, ORANGE, add_legend, label, new_plot
from ssio_model.results.plots.curve_and_samples import plot_curve
from ssio_model.results.plots.errors_and_variance import plot_correlations, plot_errors, plot_variance
from ssio_model.results.plots.layout import plot_layout
from ssio_model.results.plots.power_and_aliases import plot_aliases, plot_power
from ssio_model.results.plots.rival_curves import plot_rivals
from ssio_model.results.plots.selected_runs import plot_runs
from ssio_model.results.study import Study
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.power import NO_TERMS, design_analysis
from ssio_model.results.summaries.precision import Precision, precision_by_rank

KINDS = (
    "runs",
    "annealing",
    "errors",
    "correlations",
    "variance",
    "power",
    "aliases",
    "blocks",
    "layout",
    "models",
    "curve",
)


def plot_design(
    outcome: Outcome, runs: FilledRuns, order: Ints | None, kind: str, x: str | None = None, y: str | None = None
) -> Figure:
    study = runs.study
    fitted = study.fitted or study
    if kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. Choose one of: {', '.join(KINDS)}.")
    if kind == "runs":
        return plot_runs(study, outcome.selection, x, y)
    if kind == "layout":
        return plot_layout(runs, order, x, y)
    if kind == "curve" and y is None:
        return plot_curve(study, outcome.selection, x)
    if kind == "models" and y is None:
        return plot_rivals(runs, x)
    if x is not None or y is not None:
        raise ModelError(f"Only the plots 'runs' and 'layout' take the columns x and y, not {kind!r}.")
    if kind == "blocks":
        return plot_blocks(runs, order)
    if kind == "annealing":
        return plot_annealing(outcome, study.criterion_name)
    if not study.has_terms:
        raise ModelError(f"{NO_TERMS} Draw 'layout' for a map of the runs.")
    if kind in ("power", "aliases"):
        _require_one_model(study)
        return (plot_power if kind == "power" else plot_aliases)(design_analysis(study, outcome.selection))
    if kind == "variance" and (study.problem.parameters or study.problem.utility is not None):
        raise ModelError("The variance of a prediction is not drawn for choices, or over a prior on the parameters.")
    precision = design_precision(study, outcome)
    if kind == "variance":
        return plot_variance(precision, fitted.region.sample)
    return (plot_errors if kind == "errors" else plot_correlations)(precision, fitted.problem.term_names)


def design_precision(study: Study, outcome: Outcome) -> Precision:
    _require_one_model(study)
    selection = outcome.selection
    problem = (study.fitted or study).problem
    precision = precision_by_rank(problem, problem, selection.rows, selection.cells, selection.blocks)
    if precision is None:
        raise ModelError("The design is too near to singular for its coefficients' errors to be drawn.")
    return precision


def _require_one_model(study: Study) -> None:
    if study.rivals:
        raise ModelError("That plot is for one model. With rival `models`, draw 'models' or 'runs'.")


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
