"""A design as a block of a Pyomo model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import IndexedVar

from ssio_constraints.arrays import Flags
from ssio_constraints.errors import ModelError
from ssio_model.backends.pyomo_algebra import finite
from ssio_model.model.model import Model
from ssio_model.problem.needs import FILLED_BLOCKS, ORDERED, REPLICATION, Needs
from ssio_model.results.study import Study

if TYPE_CHECKING:
    from ssio_model.results.design import Design

Bounds = tuple[float | None, float | None]
_NEEDS = Needs(
    without=(
        FILLED_BLOCKS,
        ORDERED,
        REPLICATION,
    ),
    name="A `DesignBlock`",
)


@dataclass
class Source:
    """What a block was built from. A clone of the block shares the model, which is never changed here."""

    model: Model
    select_bounds: dict[Any, Bounds]  # as built, to tell which of them the user has changed since
    cell_bounds: dict[tuple[Any, str], Bounds]
    design: "Design | None" = None

    def __deepcopy__(self, memo: object) -> "Source":
        return replace(self)


class DesignBlock(ScalarBlock):  # type: ignore[misc]
    """The variables of a design, for use in your constraints and objective. Solve with `SolverFactory("ssio")`.

    The criterion's formula and the design's own constraints are not written out as Pyomo components, so no other
    solver sees them. `Model.to_pyomo` writes them out. `help(pyo.SolverFactory("ssio"))` explains the solver's options.

    Args:
        model: The `ssio_model.Model` that holds the candidates, the formula, the criterion and the budgets. If its
            rows or free cells change afterwards, make a new block.
        **options: What any Pyomo `Block` takes, such as `name` and `doc`.

    Attributes:
        select: `select[row]` is the number of times that a row, or a group, is run. A row is named by its id, or by
            its position from 0 where the model has no `id`.
        cell: `cell[row, column]` is a free cell, in your units. For a repeated row it shows the first run's value.
        criterion: The design's value of the criterion, for your linear constraints and objective. Lower is better.
        experiments: The Pyomo set that indexes `select`.
        cells: The Pyomo set that indexes `cell`.

    Example:
        Two doses for a straight line, where the highest dose needs a permit that we don't have:

        >>> import pyomo.environ as pyo
        >>> import ssio_model as ssio
        >>> m = pyo.ConcreteModel()
        >>> m.doe = ssio.DesignBlock(model=ssio.Model({"dose": [1, 2, 4, 8]}, formula="dose", select=2))
        >>> m.permit = pyo.Param(initialize=0, mutable=True)
        >>> m.allowed = pyo.Constraint(expr=m.doe.select[3] <= m.permit)
        >>> results = pyo.SolverFactory("ssio").solve(m)
        >>> [m.doe.select[row].value for row in m.doe.experiments]
        [1, 0, 1, 0]
    """

    def __init__(self, *, model: Model, **options: Any) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"DesignBlock needs an ssio_model.Model as its model, not {type(model).__name__}.")
        super().__init__(rule=_build, **options)
        self._source = Source(model, {}, {})

    @property
    def design(self) -> "Design | None":
        """The design of the last solve, or None if that found none."""
        return self._source.design


class _ByRow(IndexedVar):  # type: ignore[misc]
    """Also takes a whole number for a row: as an id that was read as text or, if no id is a number, as a position."""

    def name_rows(self, ids: Sequence[Any]) -> None:
        self._by_number = {int(id): id for id in ids if str(id).isdecimal()} or dict(enumerate(ids))

    def __getitem__(self, index: Any) -> Any:
        row, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(row, Integral) and row in self._by_number:
            row = self._by_number[int(row)]
            index = (row, *rest) if rest else row
        return super().__getitem__(index)


def select_bounds(study: Study) -> dict[Any, Bounds]:
    system = study.problem.system
    return {id: (0, finite(most)) for id, most in zip(study.experiment_ids, system.most.tolist(), strict=False)}


def numeric_cells(study: Study) -> Flags:
    """The free cells that have a variable. A category's level is no number, so only the design shows it."""
    is_numeric = np.array([name not in study.cell_levels for name in study.problem.free.names], bool)
    return np.asarray(study.imputed & is_numeric)


def cell_bounds(study: Study) -> dict[tuple[Any, str], Bounds]:
    """In the order of `numpy.argwhere(numeric_cells(study))`."""
    free = study.problem.free
    return {
        (study.ids[row], free.names[column]): (finite(free.low[row, column]), finite(free.high[row, column]))
        for row, column in np.argwhere(numeric_cells(study)).tolist()
    }


def _build(block: Any) -> None:
    source = block._source
    study = source.model._compile()
    if study.unlisted is not None:
        raise ModelError(
            "A DesignBlock has a `select` for each row, and the grid of these factors is too large to list. Limit the "
            "design with the model's own `where`, budgets and quotas, or give a table of candidates."
        )
    _NEEDS.require(study.problem)
    source.select_bounds = select_bounds(study)
    source.cell_bounds = cell_bounds(study)
    binary = all(most is not None and most <= 1 for _, most in source.select_bounds.values())
    block.experiments = pyo.Set(initialize=list(source.select_bounds), dimen=1)
    block.cells = pyo.Set(initialize=list(source.cell_bounds), dimen=2)
    select = _ByRow(
        block.experiments, domain=pyo.Binary if binary else pyo.NonNegativeIntegers, bounds=source.select_bounds
    )
    cell = _ByRow(block.cells, bounds=source.cell_bounds or None)
    select.name_rows(study.experiment_ids)
    cell.name_rows(study.ids)
    block.select = select
    block.cell = cell
    block.criterion = pyo.Var()
    for variable, start in zip(cell.values(), study.problem.free.start[numeric_cells(study)].tolist(), strict=True):
        variable.set_value(start, skip_validation=True)
