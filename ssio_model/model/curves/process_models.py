"""From a Pyomo model that is labelled for Pyomo.DoE to the keys of a model, and to a table of sensitivities."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.curves.external_means import guesses_of, units_of
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.inputs.python_values import key_value
from ssio_model.tables.text import quoted

if TYPE_CHECKING:
    from ssio_model.backends.process.sensitivities import Sensitivities

_REFUSED = ("features", "formula", "mean", "jacobian", "scale", "contrasts")


def sensitivities(
    labelled: Any, *, relative: bool = False, inputs: Any = None, noise: Any = None, parameters: Any = None
) -> pd.DataFrame:
    """Differentiate a Pyomo model's outputs in its parameters, at the values that its inputs have now.

    Args:
        labelled: A Pyomo model with the four suffixes of Pyomo.DoE, or an object whose `get_labeled_model()` returns
            one. It is not changed.
        relative: Multiply each column by its parameter's value.
        inputs: In place of `experiment_inputs`: the components, or their names.
        noise: In place of `measurement_error`: the standard deviation of every output, or `{output: deviation}`.
        parameters: `{parameter: value}`, such as parmest's estimates, in place of the model's own guesses.

    Returns:
        A table with a row for each output and a column for each parameter, divided by the output's
        `measurement_error`. Its index holds the outputs' names. It can serve as `experiments`, with its columns as
        `features`.

    Raises:
        ModelError: The model lacks a suffix, isn't square, or fails to solve.

    Example:
        >>> import pyomo.environ as pyo
        >>> import ssio_model as ssio
        >>> m = pyo.ConcreteModel()
        >>> m.x, m.slope = pyo.Var(initialize=3), pyo.Var(initialize=2)
        >>> m.y = pyo.Expression(expr=m.slope * m.x)
        >>> m.experiment_inputs, m.experiment_outputs = pyo.Suffix(), pyo.Suffix()
        >>> m.unknown_parameters, m.measurement_error = pyo.Suffix(), pyo.Suffix()
        >>> m.experiment_inputs[m.x] = m.experiment_outputs[m.y] = m.unknown_parameters[m.slope] = None
        >>> m.measurement_error[m.y] = 0.5
        >>> ssio.sensitivities(m)["slope"].tolist()
        [6.0]
    """
    given = key_value("parameters", {} if parameters is None else parameters)
    if not isinstance(given, dict) or not all(isinstance(one, int | float) for one in given.values()):
        raise ModelError("parameters: Give one number for each, as {parameter: value}.")
    process = _read(labelled, relative, inputs, noise, given or None)
    if blank := [process.inputs[place] for place in np.flatnonzero(np.isnan(process.start))]:
        raise ModelError(f"experiment_inputs: Give {listed(blank)} a value, at which to take the sensitivities.")
    guesses = np.array(list(guesses_of(process, given).values()), dtype=float)
    setting = np.append(process.start, guesses)[None]
    process.require(setting)
    found = process.solved(setting)[0][0, len(process.outputs) :].reshape(len(process.outputs), -1)
    found = found * units_of(process, guesses) / process.errors[:, None]
    return pd.DataFrame(found, index=pd.Index(process.outputs, name="output"), columns=list(process.parameters))


def process_keys(labelled: Any, relative: bool, inputs: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a model whose `mean` is the Pyomo model."""
    keys = {
        key: value if key == "noise" else key_value(key, value) for key, value in given.items() if value is not None
    }
    faults = Faults()
    for key in _REFUSED:
        if key in keys:
            faults.add("It can't be used with a Pyomo model, since its parameters are the terms.", key)
    faults.raise_any()
    # One number stays a key, like any model's `noise`. A family sets the errors itself.
    noise = keys.pop("noise") if hasattr(keys.get("noise"), "items") else None
    if noise is not None and any(isinstance(one, str) for one in noise.values()):  # So do expressions.
        keys["noise"] = key_value("noise", {getattr(output, "name", output): one for output, one in noise.items()})
        noise = None
    is_scaled = "noise" in keys or str(keys.get("family", "normal")).strip().lower() != "normal"
    errors = dict(noise.items()) if noise is not None else 1.0 if is_scaled else None
    process = _read(labelled, relative, inputs, errors, keys.get("parameters"))
    return _with_factors(process, {"parameters": {}, **keys, "mean": process})


def _read(labelled: Any, relative: bool, inputs: Any, noise: Any, parameters: Any) -> "Sensitivities":
    from ssio_model.backends.process.labels import read_labels
    from ssio_model.backends.process.sensitivities import Sensitivities

    if not isinstance(relative, bool | np.bool_):
        raise ModelError(f"`relative` must be True or False, not {relative!r}.")
    names = parameters if isinstance(parameters, dict | pd.DataFrame) else None
    return Sensitivities(read_labels(labelled, inputs, noise, names), relative)


def _with_factors(process: "Sensitivities", keys: dict[str, Any]) -> dict[str, Any]:
    """Without `experiments`, each input that `factors` leaves out takes what its bounds and its domain allow."""
    if not process.inputs:
        raise ModelError("The suffix experiment_inputs is empty. To choose among the outputs, use `sensitivities`.")
    given = keys.get("factors", {})
    if "experiments" in keys or not isinstance(given, dict):
        return keys
    faults = Faults()
    for name in given:
        if name not in process.inputs:
            advice = suggestion(name, process.inputs, "inputs")
            faults.add(f"{quoted(name)} is not among the experiment_inputs. {advice}", "factors")
    factors = {}
    unbounded = []
    for name, domain, low, high in zip(process.inputs, process.domains, process.low, process.high, strict=True):
        if name in given:
            factors[name] = given[name]
        elif np.isfinite([low, high]).all():
            factors[name] = domain.as_factor(float(low), float(high))
        else:
            unbounded.append(name)
    if unbounded:
        faults.add(
            f"An input needs two bounds, and they are missing for {listed(unbounded)}. Set them in Pyomo, or give "
            "`factors` or `experiments`."
        )
    faults.raise_any()
    return {**keys, "factors": factors}
