"""The `matrix` of a correlation: which row and column is which candidate, and whether it is a covariance."""

from collections.abc import Iterator, Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.problem.correlation import MOST_PLACES
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, plain, quoted

_ROUNDING = 1e-6  # of a matrix that was saved with few digits, on the scale of a correlation


def read_covariance(table: Table, experiments: Experiments) -> Floats:
    """In the candidates' order. A side that has no names follows the other, or else that order."""
    ids = _names(table, experiments)
    count = len(ids)
    across = _places(table.columns, ids)
    others = [column for at, column in enumerate(table.columns) if at not in across] if across else table.columns[:1]
    labels = [column for column in others if not table.is_numeric(column) or len(table.columns) == len(table) + 1]
    down = next(filter(None, (_places(_texts(table, column), ids) for column in labels)), None)
    columns = [column for column in table.columns if column not in labels]
    # Names let a matrix cover more than the candidates. Numbers may be only the positions in another table.
    is_named = bool(across or down) and not all(one.isdigit() for one in ids)
    if not (across and down and is_named) and not len(table) == len(columns) == (len(table) if is_named else count):
        raise ModelError(
            f"The matrix needs {count:,} rows and columns, one for each candidate. {table.source} has {len(table):,} "
            f"rows and {len(columns):,} columns of numbers, if its header is {quoted((columns or labels)[0])} "
            "and so on. Keep only the matrix in it, with the candidates' ids as its header or with none."
        )
    if experiments.id_column or is_named:
        _require_all_or_none(columns, ids, f"The header of {table.source}")
        for column in () if down else labels:
            _require_all_or_none(_texts(table, column), ids, f"The column {quoted(column)} of {table.source}")
    across = _places(columns, ids) or down or list(range(count))
    down = down or across
    table.require_numbers([columns[at] for at in across])
    whole = np.column_stack([table.numbers(columns[at]) for at in across])[down]
    is_blank = np.isnan(whole)
    if (is_blank ^ is_blank.T).sum() == count * (count - 1):  # Only one triangle is filled in.
        whole = np.where(is_blank, whole.T, whole)
    if np.isnan(whole).any():
        row, at = divmod(int(np.isnan(whole).argmax()), count)
        raise ModelError(f"The matrix has a blank at {table.place(down[row])}, column {quoted(columns[across[at]])}.")
    return _checked(whole, table.source, ids)


def _names(table: Table, experiments: Experiments) -> list[str]:
    """The candidates' ids, or any other column of text by which the matrix names them all."""
    sides = table.columns, _texts(table, table.columns[0])
    named = (own for own in _spellings(experiments) if any(_places(side, own) for side in sides))
    return next(named, [str(one) for one in experiments.ids])


def _spellings(experiments: Experiments) -> Iterator[list[str]]:
    candidates = experiments.table
    if experiments.id_column:
        yield [str(one) for one in experiments.ids]
    for column in candidates.columns:
        if not candidates.is_numeric(column):
            yield _texts(candidates, column)


def _texts(table: Table, column: str) -> list[str]:
    codes, levels = table.levels(column)
    return [levels[code] if code >= 0 else "" for code in codes.tolist()]


def _places(names: Sequence[str], ids: Sequence[str]) -> list[int] | None:
    """Where each id stands among the names, if every one has a place of its own."""
    exact, folded = ({spelt(name): at for at, name in enumerate(names)} for spelt in (str, fold))
    found = [exact.get(one, folded.get(fold(one), -1)) for one in ids]
    return found if min(found) >= 0 and len(set(found)) == len(ids) else None


def _require_all_or_none(names: Sequence[str], ids: Sequence[str], subject: str) -> None:
    known = set(map(fold, names))
    missing = [one for one in ids if fold(one) not in known]
    if 0 < len(missing) < len(ids) and not all(name.isdigit() for name in names):
        raise ModelError(f"{subject} names some candidates, but not {quoted(missing[0])}.")


def _checked(matrix: Floats, source: str, ids: list[str]) -> Floats:
    if (matrix.diagonal() <= 0).any():
        row = plain(ids[int(matrix.diagonal().argmin())])
        raise ModelError(f"A covariance has variances above 0 on its diagonal, but {source} doesn't, for {row}.")
    unit = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if (skew := np.abs(unit - unit.T)).max() > _ROUNDING:
        first, second = (plain(ids[position]) for position in divmod(int(skew.argmax()), len(unit)))
        raise ModelError(
            f"A covariance is symmetric, but {source} has two values for {first} with {second}. "
            "If its rows are in another order than its columns, name them in a first column."
        )
    matrix = (matrix + matrix.T) / 2
    if len(matrix) <= MOST_PLACES and (least := np.linalg.eigvalsh(unit)[0]) < -_ROUNDING * len(unit) ** 0.5:
        raise ModelError(
            f"{source} is no covariance: it gives some combination of the runs a negative variance, with an eigenvalue "
            f"of {least:.3g}."
        )
    return matrix
