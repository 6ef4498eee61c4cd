"""Bringing the keys of an older model file up to date, so that they mean what they meant."""

from typing import Any

from ssio_model.model.schema.curves import needs_guesses
from ssio_model.model.schema.spec import VERSION
from ssio_model.model.schema.value_types import as_number


def migrated(keys: dict[str, Any]) -> dict[str, Any]:
    """Spells out the defaults of version 1. Faults are left in place, for the schema to report."""
    if as_number(keys.get("version")) != 1:
        return keys
    keys = {**keys, "version": VERSION}
    keys.setdefault("criterion", "A")
    if "experiments" in keys or "completed" in keys:
        keys.setdefault("categories", "as_written")
    if needs_guesses(keys):
        keys.setdefault("parameters", {})
    targets = keys.get("targets")
    if isinstance(targets, dict) and targets.get("power") is not None:
        keys["targets"] = {**targets, "power": _power(targets["power"], has_categories="formula" in keys)}
    return keys


def _power(given: Any, *, has_categories: bool) -> dict[str, Any]:
    """Version 1 put two of a category's levels at `effect` above and below their mean, so twice that apart."""
    power = dict(given) if isinstance(given, dict) else {"at_least": given}
    if "difference" not in power and (effect := as_number(power.setdefault("effect", 1))) and has_categories:
        power.setdefault("category_effect", 2 * effect)
    return power
