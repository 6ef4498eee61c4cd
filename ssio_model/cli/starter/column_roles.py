"""A first guess at what each column of a table is for."""

import re
from dataclasses import dataclass, field

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tokens import spell
from ssio_model.model.candidates.day_counts import holds_dates
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, plain

MOST_TERMS = 30  # more would use more of the table, and make a starter model slow to solve
MOST_LEVELS = 12  # a column of more texts is more likely a label than a category
_SAMPLE_ROWS = 20_000  # for the test of rank: fewer are quicker, and may miss a rare level
_CONSTANT = 1e-12  # a range within this share of a column's size is only rounding
_DEPENDENT = 1e-6  # a smaller relative singular value would leave the starter model ill-conditioned

_ID = re.compile(r"(?:.*[\W_])?(?:id|run|row|name|no|nr|number|sample|index|label)\.?|#|column 1", re.IGNORECASE)
_COST = re.compile(r"(?:.*[\W_])?(?:costs?|price|hours|fee|duration)(?:[\W_].*)?", re.IGNORECASE)
_BOUND_SUFFIXES = (("_min", "_max"), ("_low", "_high"), ("min", "max"))


@dataclass
class ColumnRoles:
    id: str | None = None
    columns: list[str] = field(default_factory=list)  # for the formula
    terms: int = 1  # with the intercept
    levels: dict[str, int] = field(default_factory=dict)  # how many each categorical column has
    blanks: dict[str, int] = field(default_factory=dict)
    bounds: dict[str, tuple[str, str]] = field(default_factory=dict)  # a column -> the two that bound its blanks
    costs: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # why
    faults: list[str] = field(default_factory=list)


def survey(table: Table) -> ColumnRoles:
    """The chosen columns are linearly independent, so that the starter model can be solved as it stands."""
    found = ColumnRoles(id=_id_column(table))
    found.bounds = {name: pair for name in table.columns if (pair := _bounding_columns(table, name))}
    found.costs = [name for name in table.columns if _COST.fullmatch(name) and _is_complete(table, name)]
    taken = {found.id, *found.costs, *(name for pair in found.bounds.values() for name in pair)}
    sample = np.sort(np.random.default_rng(0).permutation(len(table))[:_SAMPLE_ROWS])
    matrix = np.ones((len(sample), 1))
    for name in (name for name in table.columns if name not in taken):
        added = _term_columns(table, name, found)
        if isinstance(added, str):
            found.left_out[name] = added
        elif matrix.shape[1] + added.shape[1] > min(MOST_TERMS, len(table)):
            found.left_out[name] = "there would be too many terms"
        elif not _adds_rank(matrix, added[sample]):
            found.left_out[name] = "it follows from the columns before it"
        else:
            matrix = np.hstack([matrix, added[sample]])
            found.columns.append(name)
    found.terms = matrix.shape[1]
    return found


def _id_column(table: Table) -> str | None:
    if table.frame.index.name is not None and table.frame.index.is_unique:
        return str(table.frame.index.name)
    named = [name for name in table.columns if _ID.fullmatch(name)]
    for name in named + [first for first in table.columns[:1] if not table.is_numeric(first)]:
        try:
            table.ids(name)
        except ModelError:
            continue
        return name
    return None


def _is_complete(table: Table, name: str) -> bool:
    try:
        return not np.isnan(table.numbers(name)).any()
    except ModelError:
        return False


def _bounding_columns(table: Table, name: str) -> tuple[str, str] | None:
    for suffixes in _BOUND_SUFFIXES:
        if all(table.has(name + suffix) for suffix in suffixes):
            try:
                low, high = (table.resolve(name + suffix) for suffix in suffixes)
                blank = np.isnan(table.numbers(name))
                return (low, high) if (table.numbers(low) <= table.numbers(high))[blank].all() else None
            except ModelError:
                return None
    return None


def _term_columns(table: Table, name: str, found: ColumnRoles) -> Floats | str:
    """The column's part of the model matrix, or why it can have none."""
    if "`" in name or plain(name) != name or not fold(name):
        return "a formula can't spell its name"
    try:
        return _numbers(table, name, found) if table.is_numeric(name) else _contrasts(table, name, found)
    except ModelError as error:
        found.faults.append(str(error))
        return "some of its cells can't be read"


def _numbers(table: Table, name: str, found: ColumnRoles) -> Floats | str:
    values = table.numbers(name)
    table.require_no_doubt(name)
    blank = np.isnan(values)
    found.blanks[name] = int(blank.sum())
    if name in found.bounds:
        low, high = (table.numbers(bound) for bound in found.bounds[name])
        values = np.where(blank, low + (high - low) * np.random.default_rng(len(found.blanks)).random(len(low)), values)
    elif blank.all():
        return "it is all blank; to use it, give it a range under impute"
    else:
        values = np.where(blank, values[~blank].mean(), values)
    values = values / (np.abs(values).max() or 1)
    if np.ptp(values) <= _CONSTANT:
        return "it never varies"
    return np.asarray((values - values.mean()) / np.ptp(values))[:, None]


def _contrasts(table: Table, name: str, found: ColumnRoles) -> Floats | str:
    codes, names = table.levels(name)
    if len(names) > MOST_LEVELS or len(names) == len(table):
        return f"it has {len(names):,} different texts"
    if (codes < 0).any():
        return "it is a category with blanks; to use it, list it under impute or unknown"
    if len(names) < 2:
        return "it never varies"
    if holds_dates(table, name) and not table.is_as_typed(name):
        return f"it holds dates; to use it, write days({spell(name)}) or C({spell(name)})"
    table.require_words(name)
    table.require_no_doubt(name)
    found.levels[name] = len(names)
    return np.asarray(codes[:, None] == np.arange(1, len(names)), dtype=float)


def _adds_rank(matrix: Floats, added: Floats) -> bool:
    joined = np.hstack([matrix, added])
    return bool(np.linalg.matrix_rank(joined, rtol=_DEPENDENT) == joined.shape[1])
