"""From the key `correlation` to each run's place, and the checks that it gives a covariance."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.system import LinearSystem
from ssio_constraints.wording import listed
from ssio_model.model.blocks.covariance_matrix import read_covariance
from ssio_model.model.candidates.day_counts import holds_dates
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.given_runs.given_tables import require_filled
from ssio_model.model.schema.correlation import CorrelationKeys
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.indexing import earlier_copies
from ssio_model.problem.correlation import MOST_PLACES, ROW, Correlation
from ssio_model.problem.slots import ORDER, Slots
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, plain, quoted

_LONG_AGO = -1e9  # the order of the completed runs, whose errors the new ones don't share


def with_single_runs(spec: Spec) -> Spec:
    """With no nugget, a second run at one place would only repeat the first one's error."""
    keys = spec.correlation
    if keys is None or keys.nugget or spec.repeats is not None or ORDER in map(fold, keys.coordinates):
        return spec
    return spec if any(map(spec.block_named, keys.within)) else spec.model_copy(update={"repeats": 1.0})


def read_correlation(
    spec: Spec,
    cells: Cells,
    experiments: Experiments,
    system: LinearSystem,
    tables: dict[str, Table],
    slots: Slots | None,
) -> Correlation:
    keys = spec.correlation
    assert keys is not None
    along = {_coordinate(typed, cells): rho for typed, rho in keys.along.items()}
    level = _innermost(spec, slots, keys.within) if slots else None
    for typed in keys.within:
        block = spec.block_named(typed)
        if block and spec.blocks[block].reset:
            raise ModelError(f"It can't go `within` {quoted(block)}, whose blocks follow from the order.")
        if not (block and spec.blocks[block].is_filled):
            along[cells.coded(_known(str(spec.blocks[block].by) if block else typed, cells))] = 0.0
    matrix = read_covariance(tables["correlation"], experiments) if "correlation" in tables else None
    distance = tuple(_coordinate(typed, cells) for typed in keys.distance)
    correlation = Correlation(keys.nugget, along, distance, keys.range or 1, keys.shape, matrix, level)
    places = candidate_places(correlation, cells)
    if "completed" in tables:
        earlier = places_in(tables["completed"], correlation, cells)
        if cells.is_ordered and ORDER in correlation.columns:
            earlier[:, correlation.columns.index(ORDER)] += _LONG_AGO
        correlation = replace(correlation, earlier=earlier)
    for (column, rho), own in zip(along.items(), correlation.with_earlier(places).T, strict=False):
        if rho < 0 and column not in cells.blanks and ((own - own[0]) % 1).any():
            raise ModelError(f"A negative correlation along {quoted(column)} needs whole steps between its values.")
    correlation = replace(correlation, words=_in_words(keys))
    if cells.is_ordered and ORDER in correlation.columns:
        return correlation
    return replace(correlation, may_share=_may_share(spec, correlation, places, cells.table, experiments, system))


def candidate_places(correlation: Correlation, cells: Cells) -> Floats:
    rows = np.arange(float(len(cells.table)))
    return correlation.places(cells.starts(set(correlation.columns) - {ROW}) | {ROW: rows}, len(rows))


def places_in(table: Table, correlation: Correlation, cells: Cells) -> Floats:
    """Of rows that need not be candidates."""
    if correlation.matrix is not None:
        raise ModelError(
            f"A `matrix` says nothing of the rows of {table.source}. Make them candidates, and `include` those that "
            "have been run."
        )
    values = {}
    for column in correlation.columns:
        if column == ORDER and not table.has(ORDER):
            values[column] = np.arange(1.0, len(table) + 1)
            continue
        values[column] = cells.numbers_in(table, column)
        require_filled(table, cells.column_of(column), np.isnan(values[column]))
        if cells.stands_for_levels(column):  # Levels that no candidate has must stay apart too.
            is_new = values[column] > cells.start(column).max()
            values[column] = values[column] + is_new * table.levels(cells.column_of(column))[0]
    return correlation.places(values, len(table))


def _innermost(spec: Spec, slots: Slots, within: tuple[str, ...]) -> int | None:
    """Of the filled levels among these, as its place among all the levels."""
    named = {depth: one for depth, one in enumerate(slots.levels) if one.name in map(spec.block_named, within)}
    if not named:
        return None
    last = named[max(named)]
    if crossed := [quoted(named[depth].name) for depth in last.crosses if depth in named]:
        raise ModelError(
            f"It can't go `within` both {crossed[0]} and {quoted(last.name)}, which cross. Add a level for the runs "
            "that share both, with a `variance` of 0, and name that."
        )
    return list(spec.blocks).index(last.name)


def _known(typed: str, cells: Cells) -> str:
    column = cells.table.resolve(typed)
    if column in cells.blanks:
        raise ModelError(
            f"A run's place must be known, and {quoted(column)} is left to the design or unknown. List a row for each "
            "place, or give the factor a `step`."
        )
    return column


def _coordinate(typed: str, cells: Cells) -> str:
    """Dates count in days."""
    if cells.is_ordered and fold(typed) == ORDER:
        return ORDER
    column = _known(typed, cells)
    is_dated = not cells.table.is_numeric(column) and holds_dates(cells.table, column)
    return cells.day_counts.name_for(column) if is_dated else column


def _may_share(
    spec: Spec, correlation: Correlation, places: Floats, table: Table, experiments: Experiments, system: LinearSystem
) -> bool:
    """Whether two runs may be at one place, which takes a nugget."""
    assert spec.correlation is not None
    most = system.most[experiments.owners]
    rows = np.flatnonzero(most > 0)
    earlier = correlation.with_earlier(places[:0]) if correlation.level is None else places[:0]
    distinct, kinds = np.unique(np.vstack([earlier, places[rows]]), axis=0, return_inverse=True)
    if len(distinct) > MOST_PLACES:
        raise ModelError(
            f"There are {len(distinct):,} places, and the limit for a dense covariance is {MOST_PLACES:,}. Thin the "
            "candidates, or design for one part at a time."
        )
    within = set(map(fold, spec.correlation.within))
    is_spaced = correlation.earlier is None and any(
        fold(column) in map(fold, spec.correlation.coordinates) and within.issuperset(map(fold, keys.within))
        for column, keys in spec.spacing.items()
    )
    is_second = earlier_copies(kinds)[len(earlier) :] > 0
    if is_spaced or not (is_second.any() or most.max() > 1 or len(distinct) < len(kinds)):
        return False
    if correlation.nugget:
        return True
    cause = "A run may be repeated at one place"
    if is_second.any():
        second = int(is_second.argmax())
        first = int(np.argmax(kinds == kinds[len(earlier) + second])) - len(earlier)
        other = table.place(int(rows[first])) if first >= 0 else "a completed run"
        cause = f"The runs of {other} and {table.place(int(rows[second]))} are at one place"
    raise ModelError(
        f"{cause}, and with no `nugget` two such runs would have the very same error. Give a `nugget`, such as 0.1, "
        "or keep the runs apart with `spacing`."
    )


def _in_words(keys: CorrelationKeys) -> str:
    parts = [f"{rho:g} one unit apart in {plain(column)}" for column, rho in keys.along.items()]
    if keys.distance:
        parts.append(
            f"{keys.shape} in the distance over {listed(map(plain, keys.distance))}, with range {keys.range:g}"
        )
    parts += ["from a matrix"] * (keys.matrix is not None)
    text = ", times ".join(parts) + (f", within each {listed(map(plain, keys.within))}" if keys.within else "")
    return f"{text}; nugget {keys.nugget:g}" if keys.nugget else text
