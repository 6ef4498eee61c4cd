"""Whether a grid of factors is listed, with a row for each combination, or searched as one row of free cells."""

from collections.abc import Sequence
from itertools import pairwise

from ssio_constraints.base import Constraint
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import columns_in_days
from ssio_model.expressions.tokens import tokenize
from ssio_model.model.candidates.factor_grid import (
    can_be_listed,
    grid_size,
    grid_table,
    keys_naming_rows,
    listed_factors,
)
from ssio_model.model.candidates.included_points import CandidateRows
from ssio_model.model.compiling.candidate_stage import where_on
from ssio_model.model.restrictions.limited_factors import factors_in
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.table import Table

_ALWAYS_LISTED = 50_000  # rows; a list gives a tighter bound, but a longer one delays the search
_MOST_TIED = 20_000  # combinations that `where` reads, up to which the region of I is exact without a list


def is_listed(spec: Spec, own: Sequence[Constraint], completed: Table | None, *, needs_rows: bool) -> bool:
    """A large grid is listed only if the caller `needs_rows`, or the model does."""
    if spec.family == CHOICE:  # A question's options are set attribute by attribute.
        return False
    if not spec.factors or not can_be_listed(spec.factors):
        return not spec.factors
    if needs_rows or grid_size(spec.factors) <= _ALWAYS_LISTED or keys_naming_rows(spec, own):
        return True
    # G is taken over every row. With a list of costs, a conflict of limits is proven and explained.
    has_limits = (
        spec.correlation or spec.budgets or spec.quotas or spec.spacing or any(keys.by for keys in spec.blocks.values())
    )
    texts = filter(None, (*spec.term_texts, spec.weight, *spec.where))
    if str(spec.criterion) == "G" or has_limits or spec.impute or spec.unknown or any(map(columns_in_days, texts)):
        return True
    return bool(spec.where) and (_terms_depend_on_rows(spec) or _where_needs_rows(spec, completed))


def _terms_depend_on_rows(spec: Spec) -> bool:
    """Means, ranges and bases come from the rows that `where` leaves, and a function needs a value only in those."""
    try:
        tokens = [token for text in spec.term_texts for token in tokenize(text)]
    except ModelError:  # It is reported when the formula is read.
        return False
    calls = {call.word for call, bracket in pairwise(tokens) if call.kind == "name" and bracket.word == "("}
    return bool(
        spec.scale == "standard" or spec.weight or spec.noise_texts or spec.mean or spec.models or calls - {"quad", "C"}
    )


def _where_needs_rows(spec: Spec, completed: Table | None) -> bool:
    """Whether it ties many factors, leaves few rows, removes a level, or gives the rows unequal shares of a region."""
    factors = spec.factors or {}
    read = set().union(*(factors_in(text, factors) for text in spec.where))
    tied = {name: levels for name, levels in listed_factors(factors).items() if name in read}
    if grid_size(tied) > _MOST_TIED or (tied and read != set(tied) and str(spec.criterion) in ("I", "V")):
        return True
    unlisted = where_on(spec, CandidateRows(grid_table(factors, only=()), 1, listed=False), completed)
    if len(unlisted.allowed_by) < len(spec.where):  # A condition may have no value where another rules a row out.
        return True
    table = grid_table(factors, only=tied)
    small = spec.model_copy(update={"factors": {name: factors[name] for name in factors if name in read}})
    left = table.frame[where_on(small, CandidateRows(table, len(table)), completed).allowed]
    is_few = len(left) * grid_size(factors) <= _ALWAYS_LISTED * len(table)
    return is_few or any(left[name].nunique() < len(levels) for name, levels in tied.items())
