"""One self-contained HTML page about a design: no scripts, and nothing fetched."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations

import matplotlib
from matplotlib.figure import Figure

from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Outcome
from ssio_model.results.plots.annealing_path import plot_annealing
from ssio_model.results.plots.block_map import plot_blocks
from ssio_model.results.plots.by_name import design_precision
from ssio_model.results.plots.errors_and_variance import plot_correlations, plot_errors, plot_variance
from ssio_model.results.plots.power_and_aliases import plot_aliases, plot_power
from ssio_model.results.plots.selected_runs import plot_runs, plotted_columns
from ssio_model.results.study import Study
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.goals import targets_grid
from ssio_model.results.summaries.power import PowerAnalysis, design_analysis
from ssio_model.results.summaries.totals import MOST_SHOWN, Total, budgets_of, setup_notes, totals_of
from ssio_model.results.views.elements import Element, Facts, Grid, Note
from ssio_model.results.views.pages import render
from ssio_model.results.views.power_tables import power_grid
from ssio_model.results.views.wording import ROUGH_DIGITS, TOTAL_DIGITS, among, counted, figure, limit_text

MOST_RUNS = 2000  # lines in the table of runs
_MOST_SCATTERS = 4
_ANNEALING = (
    "The search first gives each candidate a probability. As the temperature falls these move toward 0 and 1, so "
    "the entropy falls. Parts of runs can do better than whole ones, so the curve may end below the design."
)
_BLOCKS = (
    "Each line is a run, and a gap parts two blocks. A factor that never changes within a block has one box for the "
    "whole block. Darker boxes are higher levels."
)
_IN_A_ROW = 3  # small pictures; as many columns give as many pairs
_SMALL_INCHES = (3.4, 3.3)
_DOTS_PER_INCH = 150  # of crowded scatters, which are drawn as pixels


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    source: str  # a data address; empty where there is no picture, and then the caption says why


@dataclass(frozen=True)
class Gauge:
    name: str
    used: str
    limit: str
    share: float | None  # of the upper limit
    price: str
    setups: list[str]


@dataclass(frozen=True)
class PowerSection:
    elements: Sequence[Element]
    pictures: Sequence[Picture] = ()


def _needed_first(grid: Grid) -> Grid:
    """A wide table scrolls, and the columns that the model reads should not be the ones out of sight."""
    return Grid(sorted(grid.columns, key=lambda column: column.optional), grid.footnotes)


def report_page(
    study: Study, outcome: Outcome, runs: FilledRuns, verdict: str, facts: Facts, cautions: Sequence[str]
) -> str:
    totals = totals_of(study.problem.system, outcome.used, outcome.selection.extras, outcome.certificate.shadow_prices)
    shown = totals[: len(budgets_of(totals)) + MOST_SHOWN]
    return render(
        "report.html",
        title=counted(len(runs.rows), "run") + among(1 if study.unlisted else study.table.total),
        verdict=verdict,
        criterion=study.criterion_name,
        facts=facts,
        warnings=cautions,
        runs=_needed_first(runs.grid(MOST_RUNS)),
        targets=targets_grid(study, outcome.reached) if outcome.reached else None,
        gauges=[_gauge(total) for total in shown],
        more_gauges=len(totals) - len(shown),
        blocks=_picture("The runs by block", _BLOCKS, partial(plot_blocks, runs)) if study.problem.blocking else None,
        scatters=_scatters(study, outcome),
        precision=_precision_pictures(study, outcome),
        power=_design_power(study, outcome),
        annealing=_picture("Annealing path", _ANNEALING, partial(plot_annealing, outcome, study.criterion_name)),
    )


def evaluation_page(
    study: Study, size: int, verdict: str, scores: Sequence[Element], analysis: PowerAnalysis, cautions: Sequence[str]
) -> str:
    power = _power_section(study, analysis)
    title = counted(size, "run")
    return render("evaluation.html", title=title, verdict=verdict, warnings=cautions, scores=scores, power=power)


def _design_power(study: Study, outcome: Outcome) -> PowerSection:
    try:
        return _power_section(study, design_analysis(study, outcome.selection))
    except ModelError as error:
        return PowerSection([Note(f"No power or alias is given. {error}", "faint")])


def _power_section(study: Study, analysis: PowerAnalysis) -> PowerSection:
    if not analysis.tests:
        without = " without the prior" if analysis.omits_prior else ""
        return PowerSection([Note(f"These runs can't estimate every term{without}, so none can be tested.", "faint")])
    pictures = [
        _picture(
            "Power against the effect's size",
            "The chance of detecting each term, as its coefficient grows. The dotted line is the customary 80%.",
            partial(plot_power, analysis),
        ),
        _picture(
            "Aliases",
            "The multiple of each left-out interaction that each estimate takes in. At 0, it does no harm.",
            partial(plot_aliases, analysis),
        ),
    ]
    return PowerSection([power_grid(study, analysis)], pictures)


def _gauge(total: Total) -> Gauge:
    share = total.used / total.high if 0 < total.high < math.inf and total.used >= 0 else None
    limit = limit_text(total.low, total.high)
    return Gauge(
        str(total.label),
        figure(total.used, TOTAL_DIGITS),
        limit,
        share,
        figure(total.shadow_price, ROUGH_DIGITS),
        setup_notes([total]),
    )


def _scatters(study: Study, outcome: Outcome) -> list[Picture]:
    columns = plotted_columns(study)
    if len(columns) < 2:
        return [_picture(name, "", partial(plot_runs, study, outcome.selection)) for name in columns]
    # Of a few columns every pair; of more, pairs that show as many columns as they can.
    if len(columns) <= _IN_A_ROW:
        pairs = list(combinations(columns, 2))
    else:
        pairs = list(zip(columns[::2], [*columns, columns[0]][1::2], strict=False))
    small = len(pairs) == _IN_A_ROW
    return [
        _picture(f"{y} against {x}", "", partial(plot_runs, study, outcome.selection, x, y), small=small)
        for x, y in pairs[:_MOST_SCATTERS]
    ]


def _precision_pictures(study: Study, outcome: Outcome) -> list[Picture]:
    precision = cache(partial(design_precision, study, outcome))
    terms = study.problem.term_names
    scaled = "" if study.scale == "none" else " The coefficients are those of the scaled columns."
    return [
        _picture(
            "Standard errors",
            f"How uncertain each coefficient will be, as a multiple of the noise in one measurement.{scaled}",
            lambda: plot_errors(precision(), terms),
        ),
        _picture(
            "Correlations",
            "Near 0, two coefficients are estimated apart from each other. Near 1 or -1, their effects are confused.",
            lambda: plot_correlations(precision(), terms),
        ),
        _picture(
            "Fraction of design space",
            "The share of the region in which a prediction's variance stays under each height, as a multiple of the "
            f"noise's variance. Low and flat is best. The region is {study.region.description}.",
            lambda: plot_variance(precision(), study.region.sample),
        ),
    ]


def _picture(title: str, caption: str, draw: Callable[[], Figure], small: bool = False) -> Picture:
    try:
        drawn = draw()
    except ModelError as error:
        return Picture(title, str(error), "")
    if small:  # Three stand in a row, and their lettering shouldn't shrink with them.
        drawn.set_size_inches(*_SMALL_INCHES)
    image = io.BytesIO()
    # The browser sets the text, so the page is smaller and has letters that matplotlib's own font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ssio"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        drawn.savefig(
            image, format="svg", dpi=_DOTS_PER_INCH, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return Picture(title, caption, f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}")
