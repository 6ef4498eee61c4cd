"""Limits that name a level of blocks, restated by the table's columns."""

from ssio_constraints.kinds.strata import columns_of
from ssio_model.model.schema.spec import Spec


def in_columns(spec: Spec) -> Spec:
    """A block's name gives way to its `by`. If it has none it is left out, as is a quota or a set-up by it alone."""

    def column(by: str) -> str | None:
        block = spec.block_named(by)
        return by if block is None else spec.blocks[block].by

    def columns(by: str | tuple[str, ...] | None) -> tuple[str, ...]:
        return tuple(filter(None, map(column, columns_of(by))))

    quotas = {name: one.model_copy(update={"by": by}) for name, one in spec.quotas.items() if (by := columns(one.by))}
    spacing = {name: one.model_copy(update={"within": columns(one.within)}) for name, one in spec.spacing.items()}
    budgets = {}
    for name, budget in spec.budgets.items():
        setups = tuple(one.model_copy(update={"by": own}) for one in budget.setup if (own := column(one.by)))
        keys = {"by": columns(budget.by) or None, "setup": setups, "cost": budget.cost or 0.0}
        budgets[name] = budget.model_copy(update=keys)
    return spec.model_copy(update={"quotas": quotas, "budgets": budgets, "spacing": spacing})
