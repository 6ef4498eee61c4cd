"""A labelled model as CasADi functions of its states z and its setting u: the inputs, and then the parameters theta.

The equations are F(z, u) = 0, and the outputs G(z, u). Z stands for dz / dtheta.
"""

import math
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import RangedExpression
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.nlp.casadi_bridge import Translator, column_of
from ssio_model.backends.process.labels import Labels, leaves_of, number_in


@dataclass(frozen=True)
class Equations:
    """It holds nothing of the user's model. Matrices are read and written by rows."""

    start: Floats  # the states' values in the model
    limited: tuple[str, ...]  # the states, and then the bodies of the inequalities
    pattern: Any  # the sparsity of dF / dz
    residuals: Any  # (z, u) -> F, and the nonzeros of dF / dz
    at_solution: Any  # (z, u) -> dF / dtheta, the limited quantities
    limits: Any  # (z, u) -> their low ends, their high ends
    outputs: Any  # (z, u, Z) -> G, dG / dtheta along the solution
    # With weights W on both of those, and multipliers of the equations for Z and for z:
    lagrangian: Any  # (z, u, Z, W, multipliers, multipliers) -> its gradients in Z, z and the inputs


def translate(labels: Labels) -> Equations:
    translator = Translator()
    inputs = column_of([translator.symbol(part) for part in labels.inputs])
    parameters = column_of([translator.symbol(part) for part in labels.parameters])
    constraints = list(labels.model.component_data_objects(Constraint, active=True))
    equalities = [each for each in constraints if each.equality]
    inequalities = [each for each in constraints if not each.equality]
    labelled = {id(part) for part in (*labels.inputs, *labels.parameters)}

    def side(expression: Any, if_open: float = math.nan) -> Any:
        """Pyomo takes a side with no variable for a constant, though a Param in it may be an input or a parameter."""
        if expression is None:
            return if_open
        if any(id(leaf) in labelled or not leaf.is_fixed() for leaf in leaves_of(expression)):
            return translator.walk_expression(expression)
        return _constant(expression)

    equations = [translator.walk_expression(body) - side(high) for _, body, high in map(_sides, equalities)]
    parts = [column_of(equations), column_of([translator.walk_expression(each) for each in labels.outputs])]
    ranges = [
        (side(low, -math.inf), translator.walk_expression(body), side(high, math.inf))
        for low, body, high in map(_sides, inequalities)
    ]
    states = _states(translator, labelled)
    ranges[:0] = [(side(one.lower, -math.inf), translator.symbol(one), side(one.upper, math.inf)) for one in states]
    parts += [column_of([each[place] for each in ranges]) for place in range(3)]
    leaves = (translator.variables | translator.parameters).items()
    constants = [leaf for key, (leaf, _) in leaves if key not in labelled and leaf.is_fixed()]
    known = casadi.SX(casadi.DM([_constant(leaf) for leaf in constants]))
    symbols = column_of([translator.symbol(leaf) for leaf in constants])
    parts = casadi.substitute(parts, [symbols], [known]) if constants else parts
    residuals, outputs, low, limited, high = casadi.cse(parts)
    z = column_of([translator.symbol(state) for state in states])
    jacobian = casadi.jacobian(residuals, z)
    _require_square(jacobian.sparsity(), equalities, states)
    read = casadi.which_depends(casadi.vertcat(residuals, outputs), parameters, 1, False)
    if unused := [part.name for part, is_read in zip(labels.parameters, read, strict=True) if not is_read]:
        raise ModelError(f"No equation or output uses {listed(unused)}, so no design could estimate it.")

    def function(arguments: list[Any], results: list[Any]) -> Any:
        flat = [casadi.densify(casadi.vec(result.T)) for result in results]
        return casadi.Function("process", [casadi.vec(each.T) for each in arguments], flat)

    u = casadi.vertcat(inputs, parameters)
    by_parameter = casadi.jacobian(residuals, parameters)
    moves = casadi.SX.sym("Z", *by_parameter.shape)
    sensitivities = casadi.jacobian(outputs, z) @ moves + casadi.jacobian(outputs, parameters)
    vector = casadi.vertcat(outputs, casadi.vec(sensitivities.T))
    weighed = [vector, jacobian @ moves + by_parameter, residuals]
    weights = [casadi.SX.sym("w", *each.shape) for each in weighed]
    lagrangian = sum(casadi.dot(weight, casadi.densify(each)) for weight, each in zip(weights, weighed, strict=True))
    gradients = [casadi.gradient(lagrangian, casadi.vec(each.T)) for each in (moves, z, inputs)]
    return Equations(
        start=np.array([number_in(state) for state in states]),
        limited=tuple(part.name for part in (*states, *inequalities)),
        pattern=jacobian.sparsity(),
        residuals=function([z, u], [residuals, column_of(jacobian.nonzeros())]),
        at_solution=function([z, u], [by_parameter, limited]),
        limits=function([z, u], [low, high]),
        outputs=function([z, u, moves], [vector]),
        lagrangian=function([z, u, moves, *weights], gradients),
    )


def _sides(constraint: Any) -> tuple[Any, Any, Any]:
    """Its low end, body and high end. Pyomo's own method refuses a range with a variable at an end."""
    is_range = isinstance(constraint.expr, RangedExpression)
    low, body, high = constraint.expr.args if is_range else constraint.to_bounded_expression()
    return low, body, high


def _states(translator: Translator, labelled: set[int]) -> list[Any]:
    states = [leaf for key, (leaf, _) in translator.variables.items() if key not in labelled and not leaf.fixed]
    if discrete := [state.name for state in states if not state.is_continuous()]:
        raise ModelError(f"The Pyomo model has no derivatives unless you fix the discrete {listed(discrete)}.")
    return states


def _constant(part: Any) -> float:
    if math.isnan(number := number_in(part)):
        raise ModelError(f"{part} is a constant of the Pyomo model, but has no value.")
    return number


def _require_square(pattern: Any, equalities: list[Any], states: list[Any]) -> None:
    """Each state needs an equation of its own. Those that a largest matching leaves over are named."""
    columns, rows = pattern.get_crs()[::-1]
    graph = csr_array((np.ones(len(columns)), np.array(columns, np.int32), np.array(rows, np.int32)), pattern.shape)
    matched = maximum_bipartite_matching(graph, perm_type="column").tolist()
    taken = set(matched)
    loose = [state.name for place, state in enumerate(states) if place not in taken]
    spare = [each.name for each, state in zip(equalities, matched, strict=True) if state < 0]
    if loose or spare:
        raise ModelError(
            "The Pyomo model isn't square. With its inputs and parameters fixed, the number of equations is "
            f"{len(equalities)}, and of variables {len(states)}."
            + (f" No equation is left to determine {listed(loose)}: fix a variable, or label it." if loose else "")
            + (f" No variable is left for {listed(spare)} to determine." if spare else "")
        )
