"""Sorts the user's constraints into linear rows, ranges of cells and links between cells."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.system import Label
from ssio_model.expressions.tree import Expr, name
from ssio_model.plugin.design_block import Bounds, DesignBlock, cell_bounds, numeric_cells, select_bounds
from ssio_model.plugin.translation.components import foreign_components, refuse
from ssio_model.plugin.translation.smooth_functions import FUNCTIONS, NotSmoothError, translated
from ssio_model.problem import Limit
from ssio_model.results.study import Study

_ROUNDING = 1e-9  # a constant may miss its limit by this share of its size
_SMALLEST_SIZE = 1e-3  # so that a constant near 0 has some room too


@dataclass(frozen=True)
class LinearRow:
    label: Label
    variables: list[Any]
    coefficients: list[float]
    low: float
    high: float


@dataclass(frozen=True)
class CellRange:
    source: str
    cell: Any
    low: float
    high: float


@dataclass
class Demands:
    """Everything that the Pyomo model asks beyond the design's own model, at the present values of its Params."""

    block: DesignBlock
    positions: Any  # select variable -> experiment
    places: Any  # cell variable -> (row, column of the free cells)
    rows: list[LinearRow] = field(default_factory=list)
    own: Any = field(default_factory=ComponentMap)  # the user's variable -> its place among them
    ranges: list[CellRange] = field(default_factory=list)
    links: list[Limit] = field(default_factory=list)
    linked: dict[str, Any] = field(default_factory=dict)  # name in `links` -> cell variable
    fixed: dict[str, list[str]] = field(default_factory=dict)  # constraint -> the fixed variables that it reads


class _Refused(Exception):
    """Its argument completes a sentence that starts with a component's name."""


def read(model: Any, block: DesignBlock, study: Study) -> Demands:
    source = block._source
    built = [*source.select_bounds.items(), *source.cell_bounds.items()]
    if [*select_bounds(study).items(), *cell_bounds(study).items()] != built:
        raise ModelError(f"The model's rows or free cells have changed since {block.name} was made. Make a new block.")
    demands = Demands(
        block,
        ComponentMap((variable, position) for position, variable in enumerate(block.select.values())),
        ComponentMap(zip(block.cell.values(), map(tuple, np.argwhere(numeric_cells(study)).tolist()), strict=True)),
    )
    faults = foreign_components(model)
    impossible = []
    steps = (
        (_read_select, block.select.values()),
        (_read_cell, block.cell.values()),
        (_read_constraint, model.component_data_objects(pyo.Constraint, active=True)),
        (_read_own, model.component_data_objects(pyo.Var, active=True)),
    )
    for step, components in steps:
        for component in components:
            try:
                step(demands, component)
            except _Refused as refusal:
                faults.append(f"{component.name} {refusal}")
            except (ValueError, ArithmeticError, TypeError) as error:
                faults.append(f"{component.name} can't be evaluated: {' '.join(str(error).split())}")
            except InfeasibleError as error:
                impossible.append(error)
    refuse(faults)
    if impossible:
        raise impossible[0]
    return demands


def range_of(variable: Any) -> tuple[float, float]:
    low, high = _open(variable.bounds)
    return (float(np.ceil(low)), float(np.floor(high))) if variable.is_integer() else (low, high)


def _read_select(demands: Demands, variable: Any) -> None:
    if not variable.is_integer():
        raise _Refused(f"has the domain {variable.domain}, but it counts runs. Use Model.to_cvxpy for a relaxation.")
    if narrowed := _narrowed(variable, demands.block._source.select_bounds[variable.index()], "repeats"):
        label = Label(
            "pyomo",
            f"the {'fixed' if variable.fixed else 'bounded'} {demands.block.select.name}",
            str(variable.index()),
        )
        demands.rows.append(LinearRow(label, [variable], [1.0], *narrowed))


def _read_cell(demands: Demands, variable: Any) -> None:
    if not variable.is_continuous():
        raise _Refused(f"has the domain {variable.domain}. To limit a free cell, give it `step` or `one_of`.")
    if narrowed := _narrowed(variable, demands.block._source.cell_bounds[variable.index()], "range of the cell"):
        source = f"the {'fixed value' if variable.fixed else 'bounds'} of {variable.name}"
        demands.ranges.append(CellRange(source, variable, *narrowed))


def _narrowed(variable: Any, built: Bounds, setting: str) -> tuple[float, float] | None:
    """The limits that the user has put on one of the block's variables, if any."""
    low, high = range_of(variable)
    least, most = _open(built)
    if low < least or high > most:
        raise _Refused(f"has wider bounds than its model allows. Change the {setting} in the model.")
    if variable.fixed:
        _check_fixed(variable)
        return float(variable.value), float(variable.value)
    if (low, high) == (least, most):
        return None
    return low if low > least else -math.inf, high if high < most else math.inf


def _read_own(demands: Demands, variable: Any) -> None:
    if variable not in demands.positions and variable not in demands.places:
        _check_range(variable)


def _check_range(variable: Any) -> None:
    low, high = range_of(variable)
    if variable.fixed:
        _check_fixed(variable)
    elif low > high:
        raise InfeasibleError(f"No value of {variable.name} lies within its bounds.", [variable.name])


def _check_fixed(variable: Any) -> None:
    if variable.value is None or not math.isfinite(variable.value):
        raise _Refused("is fixed, but has no value.")
    if not _within(variable.value, *range_of(variable)) or (variable.is_integer() and variable.value % 1):
        message = f"{variable.name} is fixed at {variable.value:.12g}, which its bounds or its domain rule out."
        raise InfeasibleError(message, [variable.name])


def _read_constraint(demands: Demands, constraint: Any) -> None:
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    low, high = _open((lower, upper))
    variables = list(identify_variables(body))
    if unset := [variable.name for variable in variables if variable.fixed and variable.value is None]:
        raise _Refused(f"reads {unset[0]}, which is fixed but has no value.")
    index = constraint.index()
    part = "" if index is None else ",".join(map(str, index if isinstance(index, tuple) else (index,)))
    label = Label("pyomo", constraint.parent_component().name, part)
    demands.fixed.setdefault(label.name, []).extend(variable.name for variable in variables if variable.fixed)
    form = generate_standard_repn(body, quadratic=False)
    moving = [*form.linear_vars, *form.nonlinear_vars]
    if not np.isfinite([form.constant, *form.linear_coefs]).all() or math.isnan(low) or math.isnan(high):
        raise _Refused("holds a number that is not finite.")
    cells = [variable for variable in moving if variable in demands.places]
    if low > high or (not moving and not _within(form.constant, low, high)):
        raise InfeasibleError(f"{label} can't hold, whatever is selected.", [label.name])
    if not cells:
        _read_linear(demands, label, form, low, high)
    elif other := [variable.name for variable in moving if variable not in demands.places]:
        raise _Refused(
            f"mixes {cells[0].name} with {other[0]}. A constraint on cells may read only cells and fixed values; "
            "for a cost that depends on a cell, add a Budget to the model."
        )
    elif form.is_linear() and len(cells) == 1:
        ends = ((end - form.constant) / form.linear_coefs[0] for end in (low, high))
        demands.ranges.append(CellRange(str(label), cells[0], *sorted(ends)))
    else:
        _read_link(demands, label, body, low, high)


def _read_linear(demands: Demands, label: Label, form: Any, low: float, high: float) -> None:
    if not form.is_linear():
        raise _Refused(f"is not linear in {form.nonlinear_vars[0].name}. Only cells may appear in nonlinear terms.")
    for variable in form.linear_vars:
        if variable not in demands.positions and variable not in demands.own:
            if not (variable.is_integer() or variable.is_continuous()):
                raise _Refused(f"reads {variable.name}, whose domain is neither a range of integers nor of reals.")
            if isinstance(variable.parent_block(), DesignBlock) and variable.parent_block() is not demands.block:
                raise _Refused(f"reads {variable.name}, which belongs to a DesignBlock that is not being solved.")
            _check_range(variable)
            demands.own[variable] = len(demands.own)
    if form.linear_vars:
        coefficients = [float(coefficient) for coefficient in form.linear_coefs]
        demands.rows.append(
            LinearRow(label, list(form.linear_vars), coefficients, low - form.constant, high - form.constant)
        )


def _read_link(demands: Demands, label: Label, body: Any, low: float, high: float) -> None:
    def leaf(cell: Any) -> Expr:
        if cell not in demands.places:
            raise _Refused(f"mixes cells with {cell.name}.")
        demands.linked[cell.name] = cell
        return name(cell.name)

    try:
        demands.links.append(Limit(str(label), translated(body, leaf), low, high))
    except NotSmoothError as error:
        raise _Refused(f"uses {error}. A constraint on cells may use arithmetic and {', '.join(FUNCTIONS)}.") from None


def _open(bounds: Bounds) -> tuple[float, float]:
    low, high = bounds
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _within(value: float, low: float, high: float) -> bool:
    room = _ROUNDING * max(abs(value), _SMALLEST_SIZE)
    return low - room <= value <= high + room
