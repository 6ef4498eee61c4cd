"""From Pyomo's many ways of giving options to the settings of a solve."""

import difflib
from collections.abc import Mapping
from typing import Any

from pyomo.opt import OptSolver

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.engine.settings import Settings
from ssio_model.plugin.register import NAME

_NUMBERS = {"seed": int, "time_limit": float, "gap": float, "workers": int}
_FLAGS = ("prove", "warmstart")
OPTIONS = (*_NUMBERS, "method", *_FLAGS, "executor", "nlp_solver", "progress")
# Pyomo's keywords about the files that it writes for a solver. None is written, so they have nothing to change.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "file_determinism", "io_options", "solver_io")
# Pyomo's keywords for what this solver doesn't do. Scripts pass them switched off, which is fine.
_UNSUPPORTED = {
    "suffixes": "it gives no duals or other suffixes",
    "solnfile": "it writes no solution file",
    "executable": "it runs inside Python",
}


def as_mapping(options: Any) -> Mapping[str, Any]:
    """Options given as a mapping, as text such as "seed=1 prove=true", or not at all."""
    if options is None:
        return {}
    if isinstance(options, str):
        reader = OptSolver(type=NAME)
        try:
            reader.set_options(options)
        except ValueError:
            raise ModelError(f"Options in text must look like 'seed=1 prove=true', not {options!r}.") from None
        return dict(reader.options)
    if not hasattr(options, "items"):
        raise ModelError(f"The options of the solver ssio must be a dict or text, not {options!r}.")
    return dict(options.items())


def settings_from(*layers: Any) -> tuple[Settings, bool]:
    """The settings, and `warmstart`. Each layer is anything that `as_mapping` takes, and later layers win."""
    chosen: dict[str, Any] = {}
    for layer in layers:
        for option, value in as_mapping(layer).items():
            if option in OPTIONS:
                chosen[option] = _converted(option, value)
            elif option == "timelimit":
                if value is not None:  # Pyomo passes None for "not given"
                    chosen["time_limit"] = _converted("time_limit", value)
            else:
                _check_harmless(option, value)
    warmstart = bool(chosen.pop("warmstart", False))
    return Settings(**{option: value for option, value in chosen.items() if value is not None}), warmstart


def _check_harmless(option: str, value: Any) -> None:
    if option in _UNSUPPORTED:
        if value:
            raise ModelError(f"The solver ssio can't use {option}={value!r}: {_UNSUPPORTED[option]}.")
    elif option not in _ABOUT_FILES:
        nearest = difflib.get_close_matches(str(option), OPTIONS, n=1)
        advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Its options are {listed(OPTIONS)}."
        raise ModelError(f"The solver ssio has no option {option!r}. {advice}")


def _converted(option: str, value: Any) -> Any:
    """A command line or a configuration file may give any option as text."""
    if not isinstance(value, str) or option not in (*_NUMBERS, *_FLAGS):
        return value
    try:
        return {"true": True, "false": False}[value.lower()] if option in _FLAGS else _NUMBERS[option](value)
    except (KeyError, ValueError):
        raise ModelError(f"The option {option} of the solver ssio can't be {value!r}.") from None
