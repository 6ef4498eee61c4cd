"""Rows given beside the candidates: completed runs, a region, or a design to evaluate."""

from collections.abc import Mapping, Sequence

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.cell_boxes import describe
from ssio_model.model.candidates.known_levels import BLANK, recoded
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.terms.model_matrix import Terms, Values, unusable_entries
from ssio_model.problem.parameters import KnownRows
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted


def observed_responses(table: Table, terms: Terms) -> Flags:
    """(runs, responses). One that is blank is lost, unless no run has it, and so it is yet to be filled in."""
    names = tuple(terms.curve.means) if terms.curve else ("",)
    observed = np.ones((len(table), len(names)), dtype=bool)
    for place, name in enumerate(names if len(names) > 1 else ()):
        if table.has(name) and (is_filled := table.levels(name)[0] >= 0).any():
            observed[:, place] = is_filled
    return observed


def completed_matrix(table: Table, terms: Terms, cells: Cells, warnings: list[str]) -> Floats:
    middles = unknown_middles(table, terms, cells, warnings)
    lines = given_matrix(table, terms, cells, weighted=True, for_blanks=middles).reshape(-1, len(terms.names))
    return np.where(observed_responses(table, terms).reshape(-1, 1), lines, 0)


def completed_loadings(table: Table, terms: Terms, cells: Cells) -> Floats:
    """(lines, effects), beside `completed_matrix`."""
    middles = unknown_middles(table, terms, cells, [])
    numbers, codes = given_columns(table, terms, cells, weighted=True, for_blanks=middles)
    values = {key: column[:] for key, column in terms.values(numbers, codes.__getitem__).items()}
    found = [np.broadcast_to(one.evaluate(values), len(table)) for line in terms.loadings for one in line]
    lines = np.column_stack(found).reshape(-1, len(terms.loadings[0]))
    return np.where(observed_responses(table, terms).reshape(-1, 1), lines, 0)


def given_values(table: Table, terms: Terms, cells: Cells, *, weighted: bool) -> Values:
    numbers, codes = given_columns(table, terms, cells, weighted=weighted, for_blanks=None)
    return terms.values(numbers, codes.__getitem__)


def known_rows(expressions: tuple[Expr, ...], terms: Terms, values: Values, weights: Floats) -> KnownRows:
    """Rows whose x are worked out afresh for each draw of the parameters."""
    assert terms.curve is not None
    names = tuple(terms.curve.centre)
    columns = {key: column[:] for key, column in values.items() if key not in names}
    return KnownRows(expressions, len(terms.names), columns, weights, names)


def unknown_middles(table: Table, terms: Terms, cells: Cells, warnings: list[str]) -> dict[str, float]:
    """An unknown cell of a completed run may still be blank, as it is on a run sheet."""
    middles = {}
    for column, ranges in cells.columns(free=False).items():
        is_quantity = column in terms.numeric | terms.weight.names and not (ranges.levels or column in terms.categories)
        if is_quantity and (blank := np.isnan(table.numbers(column))).any():
            middles[column] = float(ranges.start[ranges.blank].mean())
            warnings.append(
                f"{quoted(column)} is blank at {first_of(table, blank)}, and was counted at the middle of its range, "
                f"{middles[column]:.6g}. Enter the measured values for an exact criterion."
            )
    return middles


def given_matrix(
    table: Table, terms: Terms, cells: Cells, *, weighted: bool, for_blanks: Mapping[str, float] | None = None
) -> Floats:
    """The model matrix, in the candidates' scaling and contrasts."""
    numbers, codes = given_columns(table, terms, cells, weighted=weighted, for_blanks=for_blanks)
    return checked_matrix(table, terms, terms.values(numbers, codes.__getitem__), weighted=weighted)


def given_columns(
    table: Table, terms: Terms, cells: Cells, *, weighted: bool, for_blanks: Mapping[str, float] | None
) -> tuple[dict[str, Floats], dict[str, Ints]]:
    """The numbers and the level codes that the terms read."""
    numbers = {}
    codes = {}
    faults = Faults()
    for column in sorted(terms.numeric | terms.weight.names if weighted else terms.numeric):
        with faults.under():
            values = cells.numbers_in(table, column)
            numbers[column] = np.where(np.isnan(values), (for_blanks or {}).get(column, np.nan), values)
            require_filled(table, cells.column_of(column), np.isnan(numbers[column]))
    for column, levels in terms.categories.items():
        with faults.under():
            codes[column] = known_codes(table, column, levels)
    faults.raise_any("The table")
    return numbers, codes


def checked_matrix(
    table: Table, terms: Terms, values: Values, *, weighted: bool, needed: Flags | bool = True
) -> Floats:
    """A term must have a value in each row that is `needed`. Where it has none in another row, it is 0."""
    matrix = terms.matrix(values, len(table), weighted=weighted)
    unusable = unusable_entries(matrix)
    if terms.curve:
        known = {key: column[:] for key, column in values.items()}
        terms.curve.require_possible(known, np.broadcast_to(needed, len(table)), f" in {table.source}")
    if unusable is None:
        return matrix
    if (faulty := unusable.any(axis=1) & needed).any():
        row = int(faulty.argmax())
        term = int(unusable[row].argmax())
        read = (terms.weighted if weighted else terms.expressions)[term].names & (terms.numeric | terms.weight.names)
        cause = "is too large to square" if np.isfinite(matrix[row, term]) else "has no finite value"
        raise ModelError(
            f"The term {plain(terms.names[term % len(terms.names)])} {cause} at {first_of(table, faulty)}, where "
            f"{describe({column: (values[column],) * 2 for column in read}, row)}."
        )
    matrix[unusable] = 0
    return matrix


def require_filled(table: Table, column: str, blank: Flags) -> None:
    if blank.any():
        raise ModelError(f"The column {quoted(column)} is blank at {first_of(table, blank)}. It needs a value there.")


def known_codes(table: Table, column: str, levels: Sequence[str]) -> Ints:
    codes = recoded(table, column, levels)
    require_filled(table, column, codes == BLANK)
    if (new := codes < 0).any():
        own_codes, own = table.levels(column)
        level = own[own_codes[new.argmax()]]
        raise ModelError(
            f"{first_of(table, new)}: the level {quoted(level)} of {quoted(column)} has no coefficient, since no "
            f"completed run has it, and no candidate that may be run. {suggestion(level, levels, 'levels')}"
        )
    return codes
