"""The keys that say how the model may be wrong: potential terms, and rival models."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, WrapValidator, model_validator

from ssio_model.model.schema import value_types
from ssio_model.model.schema.curves import ALL_LINKS, CHOICE, Parameter, curve_clashes
from ssio_model.model.schema.sections import FIELD_CRITERIA, CriterionKeys, Handler, Section
from ssio_model.model.schema.targets import Positive
from ssio_model.model.schema.value_types import Key, OrAlso, Word
from ssio_model.tables.text import plain

MAX_MODELS = 50


class PotentialKeys(Section):
    """Terms that may be needed, though the fit will start without them."""

    terms: str = Field(description="A formula, such as `(a + b + c)^2`. Terms that the `formula` has are passed over.")
    sd: Positive | None = Field(
        None,
        description="The prior standard deviation of each coefficient, in the response's units, with the factors "
        "scaled to run from -1 to 1. The default is the `noise`.",
    )


def _potential(value: object, handler: Handler) -> Any:
    return handler(value if isinstance(value, dict) else {"terms": value})


Potential = Annotated[PotentialKeys, WrapValidator(_potential), OrAlso((value_types.TEXT_SCHEMA,))]


class RivalKeys(Section):
    """One of the models that may be right. Give `formula` or `mean`."""

    formula: str | None = Field(None, description="Its terms.")
    mean: str | None = Field(None, description="Or its curve, as one expression.")
    parameters: dict[Key, Parameter] | None = Field(None, description="A guess or a prior for each of its parameters.")
    link: Annotated[str, Word(*ALL_LINKS)] | None = Field(None, description="Its link, beside a `formula`.")
    criterion: CriterionKeys | None = Field(
        None, description="In place of the common one, where that names terms: such as each curve's own `{c: ...}`."
    )
    weight: Positive = Field(1.0, description="How much it counts, beside the weights of the others.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.formula is None) == (self.mean is None):
            raise ValueError("Give either formula or mean.")
        if str(self.criterion) in FIELD_CRITERIA:
            raise ValueError(f"The criterion {self.criterion} is about the field, and not about a model's terms.")
        return self


_OF_ONE_MODEL = ("features", "formula", "mean", "jacobian", "parameters", "link")
_NOT_WITH_RIVALS = {
    "potential": "Give the larger formula as one more model.",
    "unknown": "Fill in those cells.",
}


def doubt_clashes(keys: Mapping[Any, Any]) -> Iterator[str]:
    models = keys.get("models")
    if keys.get("potential") is not None and models is None and keys.get("formula") is None:
        yield "potential: It adds to a `formula`. To doubt a `mean`, give its rivals under `models`."
    for key in ("models", "potential") if str(keys.get("criterion")).strip().lower() in FIELD_CRITERIA else ():
        if keys.get(key) is not None:
            yield f"{key}: The criterion {keys['criterion']} is about the field, and takes no doubt about the terms."
    if not isinstance(models, dict):
        return
    if not 2 <= len(models) <= MAX_MODELS:
        yield f"models: Give from 2 to {MAX_MODELS} of them, not {len(models):,}."
    yield from (f"{key}: Beside `models`, each of those has its own." for key in _OF_ONE_MODEL if key in keys)
    yield from (
        f"models: They can't be used with `{key}`. {advice}"
        for key, advice in _NOT_WITH_RIVALS.items()
        if keys.get(key)
    )
    if str(keys.get("family")).strip().lower() == CHOICE:
        yield "models: They can't be used with the family choice. Give the largest formula, or `potential` terms."
    if str(keys.get("risk")).strip().lower() == "worst_case":
        yield "risk: The values of rival `models` are in different units, so they have no worst case."
    targets = keys.get("targets")
    for key in ("standard_error", "power") if isinstance(targets, dict) else ():
        if targets and targets.get(key) is not None:
            yield f"targets.{key}: Each of the `models` has other terms. Give a target for the `value`."
    shared = {key: value for key, value in keys.items() if key not in _OF_ONE_MODEL}
    for name, own in models.items():
        if isinstance(own, dict):
            given = {key: own[key] for key in (*_OF_ONE_MODEL, "criterion") if own.get(key) is not None}
            yield from (f"models.{plain(name)}.{clash}" for clash in curve_clashes(shared | given))
