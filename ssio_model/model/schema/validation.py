"""From a model's keys to a `Spec`, or else to one error that names every fault in the user's terms."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from pydantic import ValidationError

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.schema import value_types
from ssio_model.model.schema.blocks import BlockKeys, RangeKeys
from ssio_model.model.schema.choices import choice_clashes
from ssio_model.model.schema.correlation import CorrelationKeys, correlation_clashes, field_criterion
from ssio_model.model.schema.curves import (
    PriorKeys,
    curve_clashes,
)
from ssio_model.model.schema.doubts import doubt_clashes
from ssio_model.model.schema.limits import BudgetKeys, filled_block_clashes
from ssio_model.model.schema.sections import (
    TableFile,
)
from ssio_model.model.schema.spec import SECTIONS, Spec
from ssio_model.model.schema.targets import PowerKeys, TargetKeys
from ssio_model.tables.text import plain, quoted

MAX_FACTORS = 1_000  # each is a column of every run, and a move of every pass of the search
NAME_A_CRITERION = "Add `criterion: A` for the sum of the coefficients' variances, or D, I or another."


def validate(keys: Mapping[Any, Any], subject: str = "The model") -> Spec:
    """Raises one ModelError for all the faults."""
    faults = Faults()
    try:
        spec = Spec.model_validate({"criterion": "A", **keys} if "features" in keys else dict(keys))
    except ValidationError as invalid:
        for error in invalid.errors():
            faults.add(_explained(error))
    else:
        for clash in choice_clashes(spec, _limited_by(spec)):
            faults.add(clash)
        filled = [name for name, block in spec.blocks.items() if block.is_filled]
        for clash in filled_block_clashes(filled, spec.budgets, spec.quotas, spec.spacing):
            faults.add(clash)
        for clash in _order_clashes(spec):
            faults.add(clash)
        if (cost := spec.budgets.get(spec.minimised or "")) and cost.by:
            faults.add("That budget has a total at each level. For their sum, add one without `by`.", "minimise")
        if spec.targets and spec.targets.value is not None and not spec.names_criterion:
            faults.add(f"It is a limit on the criterion, and the model names none. {NAME_A_CRITERION}", "targets.value")
        with faults.under("response"):
            _check_response(spec)
    for clash in _clashes(keys):
        faults.add(clash)
    faults.raise_any(subject)
    return spec


def _check_response(spec: Spec) -> None:
    if spec.response and (others := spec.responses_in_terms) and set(others) != set(spec.response):
        key = "formula" if spec.formula else "mean"
        raise ModelError(f"The {key} already names the response, as {listed(map(quoted, others))}. Keep one of them.")
    if taken := [name for name in spec.response if name in (*(spec.factors or ()), *(spec.features or ()))]:
        raise ModelError(f"{quoted(taken[0])} is set by the design, so it can't be what is measured.")


def _clashes(keys: Mapping[Any, Any]) -> Iterator[str]:
    # A misspelt key has been reported as such, and shouldn't be missed a second time.
    spelt = set(keys) <= set(Spec.known_keys())
    if spelt and not {"experiments", "factors"} & set(keys):
        yield "The model needs its candidates: give experiments or factors."
    given = [key for key in ("features", "formula", "mean") if key in keys]
    if len(given) > 1:
        yield f"Give either {given[0]} or {given[1]}, not both."
    elif spelt and not given and "models" not in keys and not field_criterion(keys):
        yield "The model needs the terms to estimate: give features or formula, or a mean."
    yield from curve_clashes(keys) if "models" not in keys else ()
    yield from doubt_clashes(keys)
    yield from correlation_clashes(keys)
    if isinstance(factors := keys.get("factors"), dict) and len(factors) > MAX_FACTORS:
        yield f"factors: There are {len(factors):,}, and the limit is {MAX_FACTORS:,}."
    if "minimise" in keys and "minimize" in keys:
        yield "Give either minimise or minimize, not both."
    yield from _missing_limits(keys, spelt)
    for key in ("factors", "features"):
        if isinstance(keys.get(key), list | dict) and not keys[key]:
            yield f"{key}: Give at least one."


def _limited_by(spec: Spec) -> list[str]:
    return [*chain(*spec.limits_by, *(keys.within for keys in spec.spacing.values()))]


def _order_clashes(spec: Spec) -> Iterator[str]:
    setups = (setup.by for budget in spec.budgets.values() for setup in budget.setup)
    for typed in dict.fromkeys([*_limited_by(spec), *setups]):
        if (block := spec.block_named(typed)) and (column := spec.blocks[block].reset):
            yield (
                f"No limit can go by {quoted(block)}, whose blocks follow from the order. To pay for each, or limit "
                f"their number, give a budget `change: {{{plain(column)}: 1}}`."
            )


def _missing_limits(keys: Mapping[Any, Any], spelt: bool) -> Iterator[str]:
    minimised = keys.get("minimise", keys.get("minimize"))
    targets = keys.get("targets") or {}
    if (
        spelt
        and minimised is not None
        and isinstance(targets, dict)
        and set(map(type, targets.values())) <= {type(None)}
    ):
        yield (
            "minimise: There is no target, so the cheapest design would be good for nothing. Add `targets`, with a "
            "`value`, a `standard_error` or a `power`."
        )
    budgets = keys.get("budgets")
    # Beside a minimised cost, a budget with no limit is a way to see another total.
    for name, budget in budgets.items() if spelt and minimised is None and isinstance(budgets, dict) else ():
        is_spelt = isinstance(budget, dict) and set(budget) <= set(BudgetKeys.known_keys())
        if is_spelt and all(budget.get(limit) is None for limit in ("equals", "at_most", "at_least")):
            yield f"budgets.{plain(name)}: It has no limit. Give equals, at_most or at_least."


_WANTED = {
    "dict_type": "keys with values",
    "model_type": "keys with values",
    "tuple_type": "a list",
    "string_type": "text",
}

# What other tools call our keys. No likeness of spelling would find these.
_OTHER_NAMES = {
    **dict.fromkeys(("n", "runs", "nruns", "trials", "ntrials", "size"), "select"),
    **dict.fromkeys(("data", "table", "candidates", "candidateset"), "experiments"),
    **dict.fromkeys(("model", "frml"), "formula"),
    **dict.fromkeys(("max", "limit"), "at_most"),
    "min": "at_least",
    "optimality": "criterion",
    "augment": "completed",
    "space": "region",
}


def _key_advice(key: str, known: Sequence[str]) -> str:
    if key.isdigit():  # YAML splits {at_most: 1,200} at the comma
        return "If it is the end of a number, write that with no thousands separator, and with a decimal point."
    meant = _OTHER_NAMES.get(key.lower().replace("_", ""), key)
    return suggestion(meant if meant in known else key, known, "keys")


def _explained(error: Any) -> str:
    location = list(error["loc"])
    if error["type"] in ("extra_forbidden", "invalid_key"):
        key = str(location.pop())
        section = SECTIONS[location[0]] if location else Spec
        if section is BudgetKeys and "setup" in location[2:]:
            section = SECTIONS["setup"]
        if section is CorrelationKeys and location[1:]:
            section = TableFile
        if section is BlockKeys and location[2:]:
            section = RangeKeys
        if section is PriorKeys and len(location) == 1:
            section = TableFile
        if section is TargetKeys and "power" in location[1:]:
            section = PowerKeys
        cause = f"There is no key {key!r}. {_key_advice(key, section.known_keys())}"
    elif error["type"] == "missing":
        cause = f"The key {location.pop()!r} is missing."
    elif error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
    elif error["type"] in _WANTED:
        cause = str(value_types.expected(_WANTED[error["type"]], error["input"]))
    else:
        cause = f"{error['msg']}."
    steps = (f", item {step + 1}" if isinstance(step, int) else f".{step}" for step in location if step != "[key]")
    place = plain("".join(steps)[1:])
    return f"{place}: {cause}" if place else cause
