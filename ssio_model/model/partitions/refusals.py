"""Which models have their candidates in partitions, and all that those can't be combined with."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.engine.settings import Settings
from ssio_model.model.schema.sections import TableFile
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.partitions.dask_frame import is_dask_frame
from ssio_model.tables.text import quoted

# Any other key is refused, so that a new one is until its pricing has been thought about.
_KEYS_THAT_WORK = (
    *("version", "experiments", "id", "features", "formula", "contrasts", "categories", "scale", "weight"),
    *("response", "noise", "criterion", "region", "completed", "prior", "impute", "risk"),
    *("select", "repeats", "where", "budgets", "quotas", "include", "exclude", "rules"),
)
_READING_OPTIONS = ("sheet", "encoding", "delimiter", "header")


def is_partitioned(spec: Spec, folder: Path) -> bool:
    """`folder` is what the model's paths are relative to."""
    source = spec.experiments
    if not isinstance(source, TableFile):
        return is_dask_frame(source)
    try:
        return (folder / source.path).is_dir()
    except OSError:  # reading it as a file says why
        return False


def refusal(subject: str) -> ModelError:
    return ModelError(
        f"{subject} can't be used where `experiments` is a folder or a Dask DataFrame. Give the candidates as one "
        "file, or as a pandas DataFrame, instead."
    )


def require_unpartitioned(spec: Spec, folder: Path) -> None:
    """For whatever needs every candidate in memory."""
    if is_partitioned(spec, folder):
        raise refusal(
            "Only `solve` and `check` read partitions: `start`, `evaluate`, `compare`, `sweep`, the exports and Pyomo"
        )


def require_supported(spec: Spec, own: Sequence[Constraint], settings: Settings) -> None:
    if subjects := list(_unsupported(spec, own, settings)):
        text = listed(subjects)
        raise refusal(text[0].upper() + text[1:])


def _unsupported(spec: Spec, own: Sequence[Constraint], settings: Settings) -> Iterator[str]:
    for key, field in Spec.model_fields.items():
        if key not in _KEYS_THAT_WORK and getattr(spec, key) != field.get_default(call_default_factory=True):
            yield f"`{key}`"
    if isinstance(spec.experiments, TableFile):
        yield from (f"`{option}`" for option in _READING_OPTIONS if getattr(spec.experiments, option))
    if spec.noise_texts:
        yield "a `noise` that is not one number"
    if any(budget.setup for budget in spec.budgets.values()):
        yield "`setup`"
    if any(by[1:] for by in spec.limits_by):
        yield "a limit by several columns"
    if str(spec.criterion) == "G" and spec.region is None:
        yield "the criterion G without a `region`"
    if not (spec.select or spec.budgets or spec.quotas):
        yield "a model with no `select`, budget or quota"
    yield from (f"the constraint {quoted(constraint.name)} of your own kind" for constraint in own)
    if settings.method != "default":
        yield f"the method {settings.method!r}"
