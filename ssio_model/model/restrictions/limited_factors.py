"""The factors that limits go by get rows of their own, so that each limit is a sparse row and not a cost of cells."""

from collections.abc import Iterable, Sequence

import numpy as np

from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tokens import tokenize
from ssio_model.model.candidates.blank_ranges import misfits
from ssio_model.model.candidates.discrete_values import each_value
from ssio_model.model.candidates.factor_grid import (
    can_be_listed,
    grid_size,
    keys_naming_rows,
    listed_factors,
)
from ssio_model.model.restrictions.by_blocks import in_columns
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.sections import FactorRange
from ssio_model.model.schema.spec import Spec
from ssio_model.problem.domains import Stepped
from ssio_model.tables.text import fold

_MOST_WITH_STEPS = 200_000  # rows of a grid once its steps are listed
_MOST_ROWS = 20_000  # of a grid that is otherwise unlisted, each of which has a free cell for every other factor


def listed_for_limits(spec: Spec) -> list[str]:
    """The factors that are listed even where the rest of their grid isn't."""
    listed = listed_factors(spec.factors or {})
    chosen = set(_limited(spec)).intersection(listed)
    # Rows count equally in the region, so whatever `where` ties to these factors must be listed with them.
    ties = [factors_in(text, spec.factors or ()) for text in spec.where] if chosen else []
    for _ in ties:
        chosen.update(*(tied for tied in ties if not tied.isdisjoint(chosen)))
    rows = {factor: levels for factor, levels in listed.items() if factor in chosen}
    return list(rows) if grid_size(rows) <= _MOST_ROWS else []


def factors_in(condition: str, factors: Iterable[str]) -> set[str]:
    try:
        names = {fold(token.word) for token in tokenize(condition) if token.kind == "name"}
    except ModelError:  # it is reported when the condition is read
        return set()
    return {factor for factor in factors if fold(factor) in names}


def with_steps_listed(spec: Spec, own: Sequence[Constraint]) -> Spec:
    """With a list of values for each such factor that has a step, unless that changes what a row is or makes many."""
    if not spec.factors or keys_naming_rows(spec, own):
        return spec
    lists = {factor: values for factor in _limited(spec) if (values := _values(spec.factors[factor]))}
    other = spec.model_copy(update={"factors": spec.factors | lists})
    if can_be_listed(spec.factors):
        return other if grid_size(spec.factors | lists) <= _MOST_WITH_STEPS else spec
    return other if listed_for_limits(other) else spec


def _limited(spec: Spec) -> list[str]:
    if spec.family == CHOICE:  # a question's options are all copies of one row
        return []
    spec = in_columns(spec)
    named = [
        *(column for by in spec.limits_by for column in by),
        *(setup.by for budget in spec.budgets.values() for setup in budget.setup),
        *(column for spaced, keys in spec.spacing.items() for column in (spaced, *keys.within)),
        *((*spec.correlation.coordinates, *spec.correlation.within) if spec.correlation else ()),
    ]
    return [factor for factor in spec.factors or () if fold(factor) in map(fold, named)]


def _values(factor: object) -> tuple[float, ...]:
    """Nothing for a step that doesn't fit its range, which is reported when the factor is read."""
    if not isinstance(factor, FactorRange) or factor.step is None:
        return ()
    low, high = np.array(factor.between)[:, None]
    if high - low > _MOST_WITH_STEPS * factor.step or misfits(low, high, factor.step):
        return ()
    return tuple(each_value(Stepped(factor.step), low, high)[1].tolist())
