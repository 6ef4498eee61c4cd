"""From the `prior` key to a precision matrix."""

from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.objective.named_criteria import by_term, find_terms
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

_ROUNDING = 1e-6  # of a matrix that was saved with few digits, on the scale of a correlation


def read_prior(given: Any, table: Table | None, terms: Terms) -> Floats:
    if table is not None:
        return _checked(_matrix(table, terms), table.source, terms)
    if isinstance(given, dict | tuple):
        return np.diag(by_term(given, terms, all_levels=True))
    return np.eye(len(terms.names)) * float(given or 0)


def _matrix(table: Table, terms: Terms) -> Floats:
    count = len(terms.names)
    columns = list(table.columns)
    labels = None
    if len(columns) == count + 1 and not table.is_numeric(columns[0]):
        labels = table.ids(columns.pop(0))
    if (len(table), len(columns)) != (count, count):
        raise ModelError(
            f"The matrix needs {count} rows and {count} columns, one for each of {listed(terms.names)}. "
            f"It has {len(table)} and {len(columns)} in {table.source}."
        )
    table.require_numbers(columns)
    matrix = np.column_stack([table.numbers(column) for column in columns])
    if np.isnan(matrix).any():
        raise ModelError(f"The matrix has a blank at {table.place(int(np.isnan(matrix).any(axis=1).argmax()))}.")
    if labels is None and columns == [str(position) for position in range(count)]:
        return matrix
    return matrix[np.ix_(_order(labels or columns, terms), _order(columns, terms))]


def _order(names: list[str], terms: Terms) -> list[int]:
    """Where each term stands among the names."""
    positions = [position for name in names for position in find_terms(name, terms)]
    if sorted(positions) != list(range(len(terms.names))):
        raise ModelError(f"The matrix must name each of these once: {listed(terms.names)}.")
    return [int(place) for place in np.argsort(positions)]


def _checked(matrix: Floats, source: str, terms: Terms) -> Floats:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    divisors = np.where(scale > 0, scale, 1)
    unit = matrix / np.outer(divisors, divisors)
    if (skew := np.abs(unit - unit.T)).max() > _ROUNDING:
        first, second = (plain(terms.names[position]) for position in divmod(int(skew.argmax()), len(unit)))
        raise ModelError(f"A precision is symmetric, but {source} has two values for {first} with {second}.")
    eigenvalues, vectors = np.linalg.eigh((unit + unit.T) / 2)
    if eigenvalues[0] < -_ROUNDING or matrix[scale == 0].any():
        raise ModelError(f"A precision is positive semidefinite, but {source} has a negative eigenvalue.")
    if eigenvalues[0] >= 0:
        return (matrix + matrix.T) / 2
    root = scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray(root @ root.T)
