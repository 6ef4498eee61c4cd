"""One self-contained HTML page about a design: no scripts, and nothing fetched."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.engine.outcome import Outcome
from ssio_model.results.overview import study_elements
from ssio_model.results.plots.by_name import design_precision, plot_design
from ssio_model.results.plots.layout import layout_caption, plot_layout
from ssio_model.results.plots.power_and_aliases import plot_aliases, plot_power
from ssio_model.results.plots.selected_runs import plot_runs, plotted_columns
from ssio_model.results.study import Study
from ssio_model.results.summaries.aliases import Aliases
from ssio_model.results.summaries.checks import check_grids, checks_of, unchecked_notes
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.goals import targets_grid
from ssio_model.results.summaries.panels import crossed_levels
from ssio_model.results.summaries.power import NO_POWER_FOR_CHOICES, PowerAnalysis, design_runs
from ssio_model.results.summaries.totals import MOST_SHOWN, Total, budgets_of, condensed, design_totals, setup_notes
from ssio_model.results.summaries.variances import VarianceErrors, relative_column, relative_to_guesses
from ssio_model.results.views.coefficients import treatments_as_one
from ssio_model.results.views.elements import Column, Element, Grid, Note
from ssio_model.results.views.pages import render
from ssio_model.results.views.power_tables import detectable, no_aliases, power_grid
from ssio_model.results.views.wording import (
    ROUGH_DIGITS,
    TOTAL_DIGITS,
    among,
    counted,
    figure,
    limit_text,
)
from ssio_model.tables.table import Table

MOST_RUNS = 2000  # lines in the table of runs
_MOST_SCATTERS = 4
_MOST_ERRORS = 60
_UNCORRELATED = 0.005  # A smaller correlation would be shown as 0.
_FLAT = 0.05  # A curve that varies by less than this share of its height is not worth a picture.
_ANNEALING = (
    "The search first gives each candidate a probability. As the temperature falls these move toward 0 and 1, so "
    "the entropy falls. Parts of runs can do better than whole ones, so the curve may end below the design."
)
_BLOCKS = (
    "Each line is a run, and a gap parts two blocks. A factor that never changes within a block has one box for the "
    "whole block. Darker boxes are higher levels."
)
_SEQUENCE = "The runs from first to last. A box ends where its factor changes, and darker boxes are higher levels."
_CURVE = (
    "The mean at the guesses, with the runs on it. The band shows how the blocks differ, to first order. Each line "
    "below is a schedule, with the number of blocks that follow it."
)
_RIVALS = (
    "Each model at its guesses, and above each setting its number of runs. A linear model has no guesses, so it is "
    "fitted to the others."
)
_CORRELATIONS = "Near 0, two coefficients are estimated apart from each other. Near 1 or -1, they are confused."
_VARIANCE = "The share of the region in which a prediction's variance stays under each height. Low and flat is best."
_IN_A_ROW = 3  # small pictures; as many columns give as many pairs
_SMALL_INCHES = (3.4, 3.3)
_DOTS_PER_INCH = 150  # of crowded scatters, which are drawn as pixels


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    source: str  # a data address
    inches: float  # its width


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
    outcome: Outcome,
    runs: FilledRuns,
    order: Ints | None,
    certificate: Sequence[Element],
    analyse: Callable[[], Mapping[str, PowerAnalysis]],
    cautions: Sequence[str],
    given_up: Sequence[str],
) -> str:
    study = runs.study
    statement = study.statement(Table.from_frame(runs.sheet(None)[0], "the design"), runs.responses)
    totals = condensed(design_totals(study.problem, outcome))
    shown = totals[: len(budgets_of(totals)) + MOST_SHOWN]
    detection = _design_power(study, outcome, analyse) if study.has_terms else PowerSection([])
    layout = _layout(runs, order)
    return render(
        "report.html",
        title=_title(runs),
        warnings=cautions,
        study=study_elements(study, statement),
        targets=targets_grid(study, outcome.reached) if outcome.reached else None,
        detection=detection.elements,
        power_pictures=detection.pictures,
        statement=statement,
        given_up=listed(given_up) if given_up else "",
        certificate=certificate,
        criterion=study.criterion_name,
        gauges=[_gauge(total) for total in shown],
        more_gauges=len(totals) - len(shown),
        is_shuffled=order is not None,
        is_ordered=study.problem.order is not None,
        has_blocks=bool(study.held),
        are_crossed=bool(crossed_levels(runs.labels)),
        layout=layout,
        held={} if study.problem.utility else {level: listed(own) for level, own in study.held.items() if own},
        runs=_needed_first(runs.listing(order, MOST_RUNS, with_responses=True)),
        tally=runs.by_schedule() or (_needed_first(runs.tally()) if runs.mostly_repeats else None),
        scatters=[] if layout and (len(study.columns) < 2 or study.problem.of_field) else _scatters(study, outcome),
        pictures=_design_pictures(outcome, runs, order, has_layout=bool(layout)),
    )


def _title(runs: FilledRuns) -> str:
    study = runs.study
    blocks = [len(np.unique(own)) for own in runs.labels.T]
    if study.problem.utility is not None:
        versions = f", in {counted(blocks[0], 'version')}" * (len(blocks) > 1)
        return f"A choice experiment of {counted(blocks[-1], 'question')}{versions}"
    within = f", in {counted(blocks[-1], 'block')}" if blocks and not study.resets else ""
    if pair := crossed_levels(runs.labels):
        first, second = (f"{blocks[depth]:,} of {runs.level_names[depth]}" for depth in pair)
        within = f", in crossed blocks: {first} and {second}"
    is_chosen = not study.is_grid and len(set(runs.rows)) < study.table.total
    return f"A design of {counted(len(runs.rows), 'run')}{among(study.table.total if is_chosen else 1)}{within}"


def evaluation_page(
    study: Study,
    size: int,
    verdict: str,
    scores: Sequence[Element],
    analyses: Mapping[str, PowerAnalysis],
    cautions: Sequence[str],
) -> str:
    power = _joined({name: _power_section(fit, analyses[name]) for name, fit in study.fits.items() if fit.has_terms})
    title = f"An evaluation of {counted(size, 'run')}"
    return render("evaluation.html", title=title, verdict=verdict, warnings=cautions, scores=scores, power=power)


def _design_power(study: Study, outcome: Outcome, analyse: Callable[[], Mapping[str, PowerAnalysis]]) -> PowerSection:
    """With the standard errors, and whether the runs can check the model."""
    checks: list[Element] = []
    try:
        analyses = analyse()
        sections = {name: _power_section(fit, analyses[name]) for name, fit in study.fits.items()}
        reached = checks_of(analyses.values())
        checks += [*check_grids(study, reached), *unchecked_notes(study, reached)]
    except ModelError as error:
        sections = dict.fromkeys(study.fits, PowerSection([Note(f"No power or alias is given. {error}", "faint")]))
    for name, fit in study.fits.items():
        sections[name] = replace(sections[name], elements=[*sections[name].elements, *_errors(fit, outcome)])
    whole = _joined(sections)
    return replace(whole, elements=[*whole.elements, *checks])


def _joined(sections: Mapping[str, PowerSection]) -> PowerSection:
    """Each of several models is named before its tables, and has no pictures."""
    if "" in sections:
        return sections[""]
    return PowerSection([one for name, own in sections.items() for one in (Note(f"Under {name}:"), *own.elements)])


def _power_section(study: Study, analysis: PowerAnalysis) -> PowerSection:
    if analysis.lacks_respondents:
        return PowerSection([Note(NO_POWER_FOR_CHOICES, "faint")])
    if not analysis.tests:
        without = " without the prior" if analysis.omits_prior else ""
        return PowerSection([Note(f"These runs can't estimate every term{without}, so none can be tested.", "faint")])
    elements: list[Element] = [*detectable(study, analysis), power_grid(study, analysis)]
    pictures = _picture(
        "Power against the effect's size",
        "The chance of detecting each term, as its effect grows. The dotted line is the customary 80%.",
        partial(plot_power, analysis),
    )
    aliases = analysis.aliases
    if isinstance(aliases, Aliases) and aliases.matrix.any():
        caption = "The multiple of each left-out interaction that each estimate takes in. At 0, it does no harm."
        pictures += _picture("Aliases", caption, partial(plot_aliases, analysis))
    elif isinstance(aliases, Aliases) and aliases.left_out:
        elements.append(Note(no_aliases(aliases)))
    return PowerSection(elements, pictures)


def _errors(study: Study, outcome: Outcome) -> list[Element]:
    try:
        errors = design_precision(study, outcome).standard_errors
        variances = VarianceErrors(study, design_runs(study, outcome.selection)) if study.variation.variances else None
    except ModelError as error:
        return [Note(str(error), "faint")]
    names, shown = treatments_as_one(study, study.problem.term_names, errors, ROUGH_DIGITS, _MOST_ERRORS)
    columns = [
        Column("coefficient", names[:_MOST_ERRORS], numeric=False),
        Column("standard error", [text if text != "inf" else "not estimable" for text in shown]),
    ]
    if variances and study.variation.guesses:
        columns.append(relative_column(relative_to_guesses(study, errors)[:_MOST_ERRORS].tolist()))
    hidden = [f"Not shown: {len(names) - _MOST_ERRORS:,} more."] if len(names) > _MOST_ERRORS else []
    answers = "" if study.family != "normal" else f", with noise of standard deviation {study.variation.noise}"
    if study.problem.utility is not None:
        people = study.problem.survey.respondents
        answers = " from one respondent. Those from n are these over the root of n"
        answers = f" from {counted(people, 'respondent')}" if people else answers
    averaged = ["Each is the root of the mean variance over the prior."] if study.problem.parameters else []
    return [
        Grid(columns, [f"The standard errors to expect{answers}.", *averaged, *hidden]),
        *(variances.grids() if variances else ()),
    ]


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
        return _picture(columns[0], "", partial(plot_runs, study, outcome.selection)) if columns else []
    # Of a few columns every pair; of more, pairs that show as many columns as they can.
    if len(columns) <= _IN_A_ROW:
        pairs = list(combinations(columns, 2))
    else:
        pairs = list(zip(columns[::2], [*columns, columns[0]][1::2], strict=False))
    small = len(pairs) == _IN_A_ROW
    return [
        picture
        for x, y in pairs[:_MOST_SCATTERS]
        for picture in _picture(f"{y} against {x}", "", partial(plot_runs, study, outcome.selection, x, y), small)
    ]


def _layout(runs: FilledRuns, order: Ints | None) -> list[Picture]:
    caption = layout_caption(runs)
    return _picture("The layout", caption, partial(plot_layout, runs, order)) if caption else []


def _design_pictures(outcome: Outcome, runs: FilledRuns, order: Ints | None, *, has_layout: bool) -> list[Picture]:
    study = runs.study
    kinds = {"blocks": ("The sequence", _SEQUENCE) if study.problem.order else ("The runs by block", _BLOCKS)}
    kinds = {} if has_layout and not study.problem.order else kinds
    kinds |= {"curve": ("The curve and its samples", _CURVE)} if any(study.variation.random.values()) else {}
    kinds |= {"models": ("The rival curves", _RIVALS)} if study.rivals else {}
    # A trial's coefficients are differences from one variety, and a field's only its trend, so these would mislead.
    if not study.problem.of_field and not (study.compared and len(study.columns) == 1):
        with suppress(ModelError):
            precision = design_precision(study, outcome)
            if (np.abs(np.triu(precision.correlations, 1)) > _UNCORRELATED).any():
                kinds["correlations"] = ("Correlations", _CORRELATIONS)
            if _varies(precision.prediction_variances((study.fitted or study).region.sample)):
                region = f"The region is {study.region.description}."
                kinds["variance"] = ("Fraction of design space", f"{_VARIANCE} {region}")
    if outcome.history and _varies(np.array([stage.cost for stage in outcome.history])):
        kinds["annealing"] = ("Annealing path", _ANNEALING)
    draw = partial(plot_design, outcome, runs, order)
    return [picture for kind, words in kinds.items() for picture in _picture(*words, partial(draw, kind))]


def _varies(heights: Floats) -> bool:
    return bool(heights.max() > (1 + _FLAT) * heights.min())


def _picture(title: str, caption: str, draw: Callable[[], Figure], small: bool = False) -> list[Picture]:
    """None where this design has nothing to show in it."""
    try:
        drawn = draw()
    except ModelError:
        return []
    if small:  # Three stand in a row, and their lettering shouldn't shrink with them.
        drawn.set_size_inches(*_SMALL_INCHES)
    image = io.BytesIO()
    # The browser sets the text, so the page is smaller and has letters that matplotlib's own font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ssio"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        drawn.savefig(
            image, format="svg", dpi=_DOTS_PER_INCH, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return [Picture(title, caption, source, drawn.get_figwidth())]
