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
    if needs_guesses(keys):
        keys.setdefault("parameters", {})
    return keys
