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
from ssio_model.backends.pyomo_components import foreign_components
from ssio_model.expressions.tree import Expr, name
from ssio_model.model.schema.validation import NAME_A_CRITERION
from ssio_model.numerics.tolerances import PROVEN_MISS
from ssio_model.plugin.design_block import Bounds, DesignBlock, cell_bounds, numeric_cells, select_bounds
from ssio_model.plugin.translation.components import REMEDIES, refuse
from ssio_model.plugin.translation.linear_rows import LinearRow
from ssio_model.plugin.translation.smooth_functions import FUNCTIONS, NotSmoothError, translated
from ssio_model.problem import Limit
from ssio_model.problem.goals import OBJECTIVE
from ssio_model.results.study import Study

_SMALLEST_SIZE = 1e-3  # so that a constant near 0 has some room too


@dataclass(frozen=True)
class ObjectiveRow:
    """The objective is `sign * (total of the row + offset)`, and that total is minimised."""

    row: LinearRow
    offset: float
    sign: int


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
    aim: ObjectiveRow | None = None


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
    faults = list(foreign_components(model, REMEDIES))
    impossible = []
    steps = (
        (_read_select, block.select.values()),
        (_read_cell, block.cell.values()),
        (_read_constraint, model.component_data_objects(pyo.Constraint, active=True)),
        (_read_criterion, [block.criterion]),
        (_read_objective, model.component_data_objects(pyo.Objective, active=True)),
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
    if not study.names_criterion and _uses_criterion(demands):
        faults.append(f"{block.criterion.name} is used, and the design's model names no criterion. {NAME_A_CRITERION}")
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


def _read_criterion(demands: Demands, variable: Any) -> None:
    if variable.fixed or not variable.is_continuous():
        raise _Refused("follows from the design, so it can't be fixed or made a whole number. Give it an upper bound.")
    demands.rows.append(
        LinearRow(Label("pyomo", f"the bounded {variable.name}"), [variable], [1.0], *range_of(variable))
    )


def _uses_criterion(demands: Demands) -> bool:
    rows = [row for row in demands.rows if row.low > -math.inf or row.high < math.inf]
    rows += [demands.aim.row] if demands.aim else []
    return any(row.coefficient_of(demands.block.criterion) for row in rows)


def _read_objective(demands: Demands, objective: Any) -> None:
    _require_fixed_values(objective.expr)
    form = generate_standard_repn(objective.expr, quadratic=False)
    moving = [*form.linear_vars, *form.nonlinear_vars]
    if not moving:  # it only stands in for "any solution"
        return
    if demands.aim:
        raise _Refused(f"is a second active Objective, beside {demands.aim.row.label}. Deactivate one of them.")
    if cells := [variable.name for variable in moving if variable in demands.places]:
        raise _Refused(
            f"is an Objective that reads {cells[0]}. For a cost that depends on a cell, give the design's model a "
            "Budget and `minimise` it."
        )
    if not np.isfinite([form.constant, *form.linear_coefs]).all():
        raise _Refused("holds a number that is not finite.")
    row = _linear_row(demands, Label(OBJECTIVE, objective.name), form, -math.inf, math.inf)
    sign = 1 if objective.is_minimizing() else -1
    demands.aim = ObjectiveRow(row if sign > 0 else row.negated(), sign * float(form.constant), sign)


def _require_fixed_values(expression: Any) -> list[Any]:
    """Returns the variables that it reads."""
    variables = list(identify_variables(expression))
    if unset := [variable.name for variable in variables if variable.fixed and variable.value is None]:
        raise _Refused(f"reads {unset[0]}, which is fixed but has no value.")
    return variables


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
    variables = _require_fixed_values(body)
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
        if (row := _linear_row(demands, label, form, low, high)).variables:
            demands.rows.append(row)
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


def _linear_row(demands: Demands, label: Label, form: Any, low: float, high: float) -> LinearRow:
    """Also notes the user's own variables in it."""
    if not form.is_linear():
        raise _Refused(f"is not linear in {form.nonlinear_vars[0].name}. Only constraints on cells may be nonlinear.")
    for variable in form.linear_vars:
        if (
            variable not in demands.positions
            and variable not in demands.own
            and variable is not demands.block.criterion
        ):
            if not (variable.is_integer() or variable.is_continuous()):
                raise _Refused(f"reads {variable.name}, whose domain is neither a range of integers nor of reals.")
            if isinstance(variable.parent_block(), DesignBlock) and variable.parent_block() is not demands.block:
                raise _Refused(f"reads {variable.name}, which belongs to a DesignBlock that is not being solved.")
            _check_range(variable)
            demands.own[variable] = len(demands.own)
    coefficients = [float(coefficient) for coefficient in form.linear_coefs]
    return LinearRow(label, list(form.linear_vars), coefficients, low - form.constant, high - form.constant)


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
    room = PROVEN_MISS * max(abs(value), _SMALLEST_SIZE)
    return low - room <= value <= high + room
