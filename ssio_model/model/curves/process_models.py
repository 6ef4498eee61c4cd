"""From a Pyomo model that is labelled for Pyomo.DoE to factors, to terms, and to a table of sensitivities."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.tree import ZERO, Call, apply, number
from ssio_model.model.candidates.blank_ranges import ColumnRanges
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults, counted, suggestion
from ssio_model.model.terms.curve import Curve
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem.domains import Discrete, Stepped
from ssio_model.tables.text import quoted

if TYPE_CHECKING:
    from ssio_model.backends.process.input_domains import InputDomain
    from ssio_model.backends.process.sensitivities import Sensitivities

_REFUSED = {
    **dict.fromkeys(("features", "formula", "mean", "scale", "contrasts"), "its parameters are the terms"),
    "parameters": "the suffix unknown_parameters gives one guess for each",
    **dict.fromkeys(("family", "link"), "its errors are normal, as measurement_error gives them"),
    "noise": "measurement_error gives the noise of each output",
    "unknown": "every draw would need solves of its own",
    "blocks": "its runs are taken to be independent",
}
_ADVICE = (
    "The terms of a Pyomo model are its unknown_parameters. No design can tell apart those that only enter together, "
    "as in a * b, or find one that no output depends on."
)


def sensitivities(labelled: Any, *, relative: bool = False) -> pd.DataFrame:
    """Differentiate a Pyomo model's outputs in its parameters, at the values that its inputs have now.

    Args:
        labelled: A Pyomo model with the four suffixes of Pyomo.DoE, or an object whose `get_labeled_model()` returns
            one. It is not changed.
        relative: Multiply each column by its parameter's value.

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
    process = read_process(labelled, relative)
    if blank := [process.inputs[place] for place in np.flatnonzero(np.isnan(process.setting))]:
        raise ModelError(f"experiment_inputs: Give {listed(blank)} a value, at which to take the sensitivities.")
    process.require(process.setting[None])
    found = process.values(process.setting[None]).reshape(len(process.outputs), -1)
    outputs = pd.Index(process.outputs, name="output")
    return pd.DataFrame(found / process.errors[:, None], index=outputs, columns=list(process.parameters))


def read_process(labelled: Any, relative: bool) -> "Sensitivities":
    from ssio_model.backends.process.sensitivities import Sensitivities

    if not isinstance(relative, bool | np.bool_):
        raise ModelError(f"`relative` must be True or False, not {relative!r}.")
    return Sensitivities(labelled, relative)


def with_factors(process: "Sensitivities", keys: dict[str, Any]) -> dict[str, Any]:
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
    for name, domain, low, high in zip(process.inputs, process.domains, process.low, process.high, strict=True):
        if name in given:
            factors[name] = given[name]
        elif np.isfinite([low, high]).all():
            factors[name] = domain.as_factor(float(low), float(high))
        else:
            faults.add(f"The input {name} needs two bounds. Set them in Pyomo, or give `factors` or `experiments`.")
    faults.raise_any()
    return {**keys, "factors": factors}


def process_clashes(keys: Mapping[str, Any]) -> Iterator[str]:
    for key, reason in _REFUSED.items():
        if key in keys:
            yield f"{key}: It can't be used with a Pyomo model, since {reason}."


def process_terms(process: "Sensitivities", linear: Terms, cells: Cells) -> Terms:
    """`linear` has no terms, but has the weight."""
    faults = Faults()
    inputs = []
    for name, domain in zip(process.inputs, process.domains, strict=True):
        with faults.under("experiment_inputs"):
            inputs.append(cells.lookup(name))
            cells.require_no_codes(inputs[-1])
            cells.starts(inputs[-1].names)
            if any(_leaves(domain, cells.blanks[column]) for column in inputs[-1].names if column in cells.blanks):
                raise ModelError(f"{name} takes only {domain} in the Pyomo model. Keep it to those, as with a `step`.")
    faults.raise_any()
    call = Call(process, tuple(inputs))
    gradients = call.entries()
    errors = process.errors.repeat(len(process.parameters))
    guesses = ", ".join(
        f"{name} = {guess:.6g}" for name, guess in zip(process.parameters, process.guesses, strict=True)
    )
    curve = Curve(
        regressors=tuple(apply("/", each, number(error)) for each, error in zip(gradients, errors, strict=True)),
        means=dict.fromkeys(process.outputs, ZERO),
        family="normal",
        may_leave_range=False,
        parameters=None,
        facts=(
            ("Mean", f"a Pyomo model with {counted(len(process.outputs), 'output')}"),
            ("Parameters", guesses + "; errors are relative to these" * process.relative),
        ),
        warnings=(),
        guesses=tuple(map(number, process.guesses / process.units)),
        call=call,
    )
    return replace(
        linear,
        names=process.parameters,
        whole_terms=process.parameters,
        expressions=tuple(gradients),
        columns=tuple(dict.fromkeys(cells.column_of(label) for each in inputs for label in sorted(each.names))),
        advice=_ADVICE,
        curve=curve,
    )


def _leaves(domain: "InputDomain", ranges: ColumnRanges) -> bool:
    """Whether a free cell could take a value outside its input's domain."""
    low, high = np.unique([ranges.low[ranges.blank], ranges.high[ranges.blank]], axis=1)
    if not isinstance(ranges.domain, Discrete):
        return not (domain.is_continuous or ((low == high).all() and domain.holds(low).all()))
    # Two values in a row settle it for steps, unless there are more of them than the input has levels.
    count = len(domain.levels) + 2 if isinstance(ranges.domain, Stepped) else ranges.domain.count(low, high).max()
    return not domain.holds(ranges.domain.value(low, high, np.arange(float(count))[:, None])).all()
