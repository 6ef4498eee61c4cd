"""The layout to work from: which picture suits a design, and what is written on each run."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.problem.slots import ORDER
from ssio_model.results.plots.field_plan import MOST_COLOURS, Marks, plot_panels
from ssio_model.results.plots.site_map import plot_map, plot_units
from ssio_model.results.summaries.filled_runs import FilledRuns
from ssio_model.results.summaries.panels import along_one, by_blocks, by_coordinates, crossed_levels
from ssio_model.tables.text import fold, quoted

_MOST_RUNS = 5000
_MOST_FACTORS = 6  # that are written in a cell
_UPWARDS = ("y", "north", "northing", "lat", "latitude")


def plot_layout(runs: FilledRuns, order: Ints | None, x: str | None = None, y: str | None = None) -> Figure:
    study = runs.study
    if len(runs.rows) > _MOST_RUNS:
        raise ModelError(f"A layout is drawn for at most {_MOST_RUNS:,} runs. The run sheet has them all.")
    if (x, y) == (None, None) and _goes_by_blocks(runs):
        panels = by_blocks(runs, order)
        is_crossed = crossed_levels(runs.labels) is not None
        has_one_each = is_crossed and all(len(set(panel.columns)) == len(panel.columns) for panel in panels)
        marks = _marks(runs, are_placed=has_one_each and not _fills_blocks(runs))
        return plot_panels(panels, marks, may_turn=not is_crossed)
    columns, upwards = _axes(runs, x, y)
    groups = study.within
    if not _treatments(runs):
        return plot_map(runs, columns, groups)
    marks = _marks(runs, are_placed=True)
    if len(columns) == 1:
        return plot_panels(along_one(runs, columns[0], groups), marks)
    panels = by_coordinates(runs, columns[1], columns[0], groups, upwards=upwards)
    return (partial(plot_panels, panels) if panels else partial(plot_units, runs, columns, groups))(marks)


def layout_caption(runs: FilledRuns) -> str:
    """Empty where a report does better without the layout, as it does for a split plot."""
    study = runs.study
    shown = listed(_treatments(runs))
    if _goes_by_blocks(runs):
        is_crossed = crossed_levels(runs.labels) is not None
        is_trial = len(_treatments(runs)) == 1 and _treatments(runs)[0] in study.categories
        is_filled = _fills_blocks(runs)
        if study.problem.order or study.problem.utility is not None or not (is_crossed or is_trial):
            return ""
        if not is_filled and not shown:
            return ""
        what = listed(filter(None, [None if study.is_grid or not is_filled else _id_name(runs), shown]))
        return f"Each cell is a run, with its {what}." + " A block's runs stand as on the run sheet." * (not is_crossed)
    if not study.coordinates or study.problem.order:
        return ""
    if shown:
        return f"Each unit lies at its place, with its {shown}."
    is_kriging = study.criterion_name == "kriging"
    return (
        "The runs among the candidates." + " The prediction is least certain where the colour is deepest." * is_kriging
    )


def _fills_blocks(runs: FilledRuns) -> bool:
    slots = runs.study.problem.slots
    return bool(slots and slots.levels)


def _goes_by_blocks(runs: FilledRuns) -> bool:
    return _fills_blocks(runs) or (bool(runs.level_names) and not runs.study.coordinates)


def _axes(runs: FilledRuns, x: str | None, y: str | None) -> tuple[list[str], bool]:
    """The column to draw across and any other, and whether that rises up the page. A row's number runs down it."""
    study = runs.study
    asked = [None if name is None else study.table.resolve(name) for name in (x, y)]
    own = study.coordinates[:2]
    is_map = y is not None or bool(study.correlation and study.correlation.distance)
    if len(own) == 2 and not (x or y):
        is_turned = fold(own[0]) in _UPWARDS or not (is_map or fold(own[1]) in _UPWARDS or fold(own[1]) == "row")
        own = own[::-1] if is_turned else own
    others = (name for name in own if name not in asked)
    columns = [name for name in (one or next(others, None) for one in asked) if name]
    if not columns:
        raise ModelError(
            "The model has no blocks, and no `correlation` over columns, to lay its runs out by. Name the columns of "
            "their places as x and y."
        )
    for name in columns:
        if name in (*study.problem.free.names, *study.problem.unknown.names) or "?" in runs.texts(name):
            raise ModelError(f"A layout needs each run's place, and {quoted(name)} has blanks among the candidates.")
    return columns, is_map or fold(columns[-1]) in _UPWARDS


def _treatments(runs: FilledRuns) -> list[str]:
    """The columns that say what is done to a run. Where the design only chooses places, there is none."""
    study = runs.study
    own = [*study.factors, *(name for name in study.problem.free.names if name != ORDER)]
    own = own or [study.compared or next(iter(study.categories), "")] * (not study.problem.of_field)
    places = {*(() if _fills_blocks(runs) else study.coordinates), *study.given_blocks.values()}
    return [name for name in dict.fromkeys(own) if name and name not in places][:_MOST_FACTORS]


def _id_name(runs: FilledRuns) -> str:
    return runs.study.id_column or "row of the table"


def _marks(runs: FilledRuns, *, are_placed: bool) -> Marks:
    """A row of a table also gets its id, unless its place says which it is."""
    study = runs.study
    names = _treatments(runs)
    texts = [", ".join(line) for line in zip(*map(runs.texts, names), strict=True)] or [""] * len(runs.rows)
    levels, codes, counts = np.unique(texts, return_inverse=True, return_counts=True)
    key = [", ".join(names)] * bool(names)
    lines = [texts] * bool(names)
    if not study.is_grid and not (are_placed and names):
        key, lines = [_id_name(runs), *key], [list(map(str, runs.ids)), *lines]
    if not lines:
        key, lines = ["run"], [[str(run + 1) for run in range(len(texts))]]
    if 1 < len(levels) <= MOST_COLOURS:
        return Marks(lines, " over ".join(key), codes, levels.tolist())
    # Among many varieties, the checks and those that are repeated stand out.
    is_repeated = (counts > np.median(counts)) & (len(names) == 1)
    colours = np.where(is_repeated[codes], 1, -1)
    return Marks(
        lines, " over ".join(key) + "; coloured if replicated more than most" * bool(is_repeated.any()), colours
    )
