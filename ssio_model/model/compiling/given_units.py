"""`factors` beside `experiments`: each row is a unit, and each factor a free cell in every row."""

from dataclasses import replace

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.factor_grid import factor_blanks, is_category, level_column
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.schema.sections import Size
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.text import plain, quoted


def with_factors_as_cells(spec: Spec, sources: Sources) -> tuple[Spec, Sources]:
    """The same model as one table, with a blank column to impute for each factor."""
    if not spec.factors or spec.experiments is None:
        return spec, sources
    table = sources.tables["experiments"]
    for factor, levels in spec.factors.items():
        if table.has(factor):
            raise ModelError(
                f"factors.{plain(factor)}: There is already a column {quoted(factor)} in {table.source}. Remove it, or "
                "list it under `impute` to let the design set only its blank cells."
            )
        blanks = level_column(levels, np.full(len(table), -1)) if is_category(levels) else np.nan
        table = table.with_column(factor, blanks)
    keys: dict[str, object] = {"factors": None, "impute": spec.impute | factor_blanks(spec.factors, only=())}
    if not (spec.select or spec.budgets or spec.minimised):
        units = len(table) if spec.group is None else len(table.levels(spec.group)[1])
        keys["select"] = Size.model_construct(equals=units - len(set(spec.exclude)))
    return spec.model_copy(update=keys), replace(sources, tables=sources.tables | {"experiments": table})
