"""What the four suffixes of Pyomo.DoE say about a model, or the arguments that stand in for them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.core import ComponentUID, Suffix, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.dae import ContinuousSet

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.pyomo_components import foreign_components

_Entries = dict[int, tuple[Any, Any]]  # by identity: a component, and its value in a suffix

_STAND_INS = {
    "experiment_inputs": "Name the inputs, as in inputs=['temp'].",
    "experiment_outputs": "It says what is measured.",
    "unknown_parameters": "Name the parameters, as in parameters={'rate': 0.5}.",
    "measurement_error": "Give the outputs' standard deviation as `noise`.",
}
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
    guesses: list[float]  # NaN where there is none


def read_labels(
    labelled: Any, named_inputs: Any = None, noise: Any = None, named_parameters: Iterable[str] | None = None
) -> Labels:
    """The inputs and `noise` replace their suffixes. The parameters only serve where theirs is missing."""
    model = labelled.get_labeled_model() if hasattr(labelled, "get_labeled_model") else labelled
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ModelError(
            "Give a concrete Pyomo model that is labelled for Pyomo.DoE, or an object whose get_labeled_model() "
            f"returns one, not {type(model).__name__}."
        )
    for domain in model.component_objects(ContinuousSet):
        if "scheme" not in domain.get_discretization_info():
            raise ModelError(f"{domain.name} is not discretised. Apply dae.collocation or dae.finite_difference first.")
    if foreign := next(foreign_components(model, _REMEDIES), None):
        raise ModelError(f"Only the equations and inequalities of a Pyomo model can be read, and {foreign}")
    found = {name: _entries(name, one) for name in _STAND_INS if isinstance(one := model.component(name), Suffix)}
    if named_inputs is not None:
        is_one = isinstance(named_inputs, str) or hasattr(named_inputs, "is_indexed")
        each = [named_inputs] if is_one or not isinstance(named_inputs, Iterable) else named_inputs
        found["experiment_inputs"] = _named(model, "inputs", ((one, None) for one in each))
    if named_parameters is not None and "unknown_parameters" not in found:
        found["unknown_parameters"] = _named(model, "parameters", ((one, None) for one in named_parameters))
    if isinstance(noise, Mapping):
        found["measurement_error"] = found.get("measurement_error", {}) | _named(model, "noise", noise.items())
    elif noise is not None:
        found["measurement_error"] = {
            key: (part, noise) for key, (part, _) in found.get("experiment_outputs", {}).items()
        }
    if missing := [f"the suffix {name}. {advice}" for name, advice in _STAND_INS.items() if name not in found]:
        raise ModelError(f"The Pyomo model lacks {' It also lacks '.join(missing)}")
    inputs, outputs, parameters, errors = (found[name] for name in _STAND_INS)
    # Some of parmest's models list their inputs among the outputs. They tell nothing, whatever their error.
    errors |= {key: (part, 1.0) for key, (part, _) in inputs.items()}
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
        guesses=[
            number_in(part if isinstance(given, ComponentUID | None) else given) for part, given in parameters.values()
        ],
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


def _named(model: Any, argument: str, pairs: Iterable[tuple[Any, Any]]) -> _Entries:
    """Components are found by name, since an experiment may build its model anew each time."""
    found = []
    for given, entry in pairs:
        name = getattr(given, "name", given)
        try:
            part = model.find_component(name) if isinstance(name, str | ComponentUID) else None
        except (OSError, AssertionError, ValueError):  # Pyomo's parser raises these for text that is no name.
            part = None
        if part is None:
            raise ModelError(f"{argument}: The Pyomo model has no component {name!r}.")
        found.append((part, entry))
    return _entries(argument, found)


def _entries(source: str, pairs: Any) -> _Entries:
    """An indexed component stands for all its members."""
    entries = {}
    for key, given in pairs.items() if isinstance(pairs, Suffix) else pairs:
        if not hasattr(key, "is_numeric_type") or not hasattr(key, "is_indexed"):
            raise ModelError(f"{source}: {key!r} is not a variable or an expression of the model.")
        for part in key.values() if key.is_indexed() else [key]:
            if isinstance(part, int | float):
                raise ModelError(f"{source}: {key.name} must be a Var or a mutable Param.")
            if not hasattr(part, "is_numeric_type") or not part.is_numeric_type():
                raise ModelError(f"{source}: {key.name} is not a variable or an expression of the model.")
            entries[id(part)] = part, given
    return entries


def _error(output: Any, given: Any) -> float:
    error = number_in(given)
    if not 0 < error < math.inf:
        raise ModelError(
            f"measurement_error: {output.name} needs a standard deviation above 0, and has {given}. Give it there, or "
            "as `noise`."
        )
    return error
