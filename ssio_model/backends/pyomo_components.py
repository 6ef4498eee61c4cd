"""The components of a user's Pyomo model that limit its solutions in a way that this package doesn't read."""

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.core import Suffix

# These kinds ask nothing of a solution, or are read. Any other kind is refused, so that none is ever ignored.
_UNDERSTOOD = {
    *("Block", "Constraint", "Objective", "Var", "BooleanVar", "Param", "Expression", "ExternalFunction", "Port"),
    *("Set", "SetOf", "RangeSet", "ContinuousSet", "BuildAction", "BuildCheck"),
}


def foreign_components(model: Any, remedies: Mapping[str, str]) -> Iterator[str]:
    """A sentence for each such component that is active. `remedies` holds advice, by the name of its kind."""
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if kind not in _UNDERSTOOD and _asks_something(component):
            yield f"{component.name} is an active {kind}. {remedies.get(kind, 'Deactivate or remove it.')}"


def _asks_something(component: Any) -> bool:
    if component.ctype is Suffix:
        return component.local_name == "sosno" and len(component) > 0
    if not hasattr(component, "values"):
        return True
    return any(getattr(part, "active", True) for part in component.values())
