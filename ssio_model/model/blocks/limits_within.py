"""Budgets, quotas and spacing that hold within each block that the design fills."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ssio_constraints.kinds.strata import columns_of
from ssio_constraints.system import SPACING, LinearSystem
from ssio_model.model.restrictions.by_blocks import in_columns
from ssio_model.model.restrictions.spacing import spacing_name
from ssio_model.model.schema.spec import Spec
from ssio_model.problem.block_ranges import is_limit
from ssio_model.problem.slots import BlockLimit, Slots


def with_limits_within(spec: Spec, slots: Slots, system: LinearSystem) -> tuple[Slots, LinearSystem]:
    """The system has each such limit as if it were on the whole design. Its sum over the blocks takes that place."""
    depths = {level.name: depth for depth, level in enumerate(slots.levels)}
    blocks = {
        key: depths[name] for key, by in _limits(spec) for typed in by if (name := spec.block_named(typed)) in depths
    }
    low, high = system.low.copy(), system.high.copy()
    limits = []
    for row, label in enumerate(system.labels):
        if (depth := blocks.get((label.kind, label.name))) is not None:
            limits.append(BlockLimit(row, depth, float(low[row]), float(high[row])))
            counts = [count if is_limit(count) else math.inf for count in slots.levels[depth].count]
            low[row] = low[row] and min(low[row] * count for count in counts)
            high[row] = high[row] and max(high[row] * count for count in counts)
    return replace(slots, limits=tuple(limits)), replace(system, low=low, high=high)


def _limits(spec: Spec) -> Iterator[tuple[tuple[str, str], Sequence[str]]]:
    """The kind and the name of each, and what it goes by."""
    for kind, section in (("budget", spec.budgets), ("quota", spec.quotas)):
        yield from (((kind, name), columns_of(keys.by)) for name, keys in section.items())
    for column, keys in in_columns(spec).spacing.items():
        yield (SPACING, spacing_name(column, keys.at_least, keys.within)), spec.spacing[column].within
