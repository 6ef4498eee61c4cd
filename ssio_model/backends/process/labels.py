"""What the four suffixes of Pyomo.DoE say about a model."""

import math
from dataclasses import dataclass
from typing import Any

from pyomo.core import Suffix, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.dae import ContinuousSet

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.pyomo_components import foreign_components

_SUFFIXES = ("experiment_inputs", "experiment_outputs", "unknown_parameters", "measurement_error")
_EITHER_OR = "State a choice among the inputs as `where`, such as 'x <= 1 or x >= 4', and deactivate this."
_REMEDIES = {
    **dict.fromkeys(("LogicalConstraint", "SOSConstraint", "Suffix"), _EITHER_OR),
    **dict.fromkeys(
        ("Disjunct", "Disjunction"),
        f'{_EITHER_OR} Or fix which case holds, and apply TransformationFactory("gdp.fix_disjuncts").',
    ),
    "Arc": 'Turn it into equations first, with TransformationFactory("network.expand_arcs").',
}


@dataclass(frozen=True)
class Labels:
    model: Any
    inputs: list[Any]
    outputs: list[Any]
    errors: list[float]  # the standard deviation of each output
    parameters: list[Any]
    guesses: list[float]


def read_labels(labelled: Any) -> Labels:
    model = labelled.get_labeled_model() if hasattr(labelled, "get_labeled_model") else labelled
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError(
            "Give a concrete Pyomo model that is labelled for Pyomo.DoE, or an object whose get_labeled_model() "
            f"returns one, not {type(model).__name__}."
        )
    if missing := [name for name in _SUFFIXES if not isinstance(model.component(name), Suffix)]:
        raise ModelError(f"The Pyomo model lacks the suffix{'es' * (len(missing) > 1)} {listed(missing)}.")
    for domain in model.component_objects(ContinuousSet):
        if "scheme" not in domain.get_discretization_info():
            raise ModelError(f"{domain.name} is not discretised. Apply dae.collocation or dae.finite_difference first.")
    if foreign := next(foreign_components(model, _REMEDIES), None):
        raise ModelError(f"Only the equations and inequalities of a Pyomo model can be read, and {foreign}")
    inputs, outputs, parameters, errors = (_entries(model.component(name)) for name in _SUFFIXES)
    for suffix, entries in (("experiment_outputs", outputs), ("unknown_parameters", parameters)):
        if not entries:
            raise ModelError(f"The suffix {suffix} is empty.")
    for suffix, entries in (("experiment_inputs", inputs), ("unknown_parameters", parameters)):
        for part, _ in entries.values():
            if not (part.is_variable_type() or (part.is_parameter_type() and not part.is_constant())):
                raise ModelError(f"{suffix}: {part.name} must be a Var or a mutable Param.")
    if both := [part.name for key, (part, _) in inputs.items() if key in parameters]:
        raise ModelError(f"Both experiment_inputs and unknown_parameters have {listed(both)}.")
    for part, _ in inputs.values():
        for end in (part.lower, part.upper) if part.is_variable_type() else ():
            if read := [leaf.name for leaf in leaves_of(end) if id(leaf) in inputs or id(leaf) in parameters]:
                raise ModelError(f"A bound of the input {part.name} reads {listed(read)}. State it as `where` instead.")
    for part, given in errors.values():
        if read := [leaf.name for leaf in leaves_of(given) if id(leaf) in inputs or not leaf.is_fixed()]:
            raise ModelError(f"measurement_error: That of {part.name} must be a constant, but reads {listed(read)}.")
    return Labels(
        model=model,
        inputs=[part for part, _ in inputs.values()],
        outputs=[part for part, _ in outputs.values()],
        errors=[_error(part, errors.get(key, (part, None))[1]) for key, (part, _) in outputs.items()],
        parameters=[part for part, _ in parameters.values()],
        guesses=[_guess(part, given) for part, given in parameters.values()],
    )


def number_in(part: Any) -> float:
    """NaN if it holds none."""
    try:
        return float(value(part, exception=False))
    except (TypeError, ValueError):
        return math.nan


def leaves_of(expression: Any) -> list[Any]:
    """The variables and mutable Params in it. A number, or None, has none."""
    if not hasattr(expression, "is_expression_type"):
        return []
    return [*identify_variables(expression), *identify_mutable_parameters(expression)]


def _entries(suffix: Any) -> dict[int, tuple[Any, Any]]:
    """By identity, with an indexed component standing for all its members."""
    entries = {}
    for key, given in suffix.items():
        if not hasattr(key, "is_numeric_type") or not hasattr(key, "is_indexed"):
            raise ModelError(f"{suffix.name}: {key!r} is not a variable or an expression of the model.")
        for part in key.values() if key.is_indexed() else [key]:
            if not hasattr(part, "is_numeric_type") or not part.is_numeric_type():
                raise ModelError(f"{suffix.name}: {key.name} is not a variable or an expression of the model.")
            entries[id(part)] = part, given
    return entries


def _error(output: Any, given: Any) -> float:
    error = number_in(given)
    if not 0 < error < math.inf:
        raise ModelError(f"measurement_error: {output.name} needs a standard deviation above 0, and has {given}.")
    return error


def _guess(parameter: Any, given: Any) -> float:
    guess = number_in(parameter if given is None else given)
    if not math.isfinite(guess):
        raise ModelError(f"unknown_parameters: {parameter.name} has no value. Give it your best guess.")
    return guess
