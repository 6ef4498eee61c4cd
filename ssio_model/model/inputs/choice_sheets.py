"""The run sheet of a choice experiment, as a table of options."""

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem.survey import NONE, RESPONDENT
from ssio_model.tables.table import Table


def without_none(table: Table, has_none: bool) -> Table:
    """Every question offers "none of these", whether or not the table has a line for it."""
    if not has_none or not table.has(NONE):
        return table
    marks = np.nan_to_num(table.numbers(NONE))
    if (faulty := ~np.isin(marks, (0, 1))).any():
        raise ModelError(
            f"The column 'none' must be 1 for that option and 0 for others: see {table.place(int(faulty.argmax()))}."
        )
    return table.take(np.flatnonzero(marks == 0))


def completed_options(table: Table, spec: Spec) -> Table:
    """Where respondents are counted, each one's answer to a question is a question of its own."""
    if spec.family != CHOICE:
        return table
    table = without_none(table, spec.none)
    *versions, question = spec.blocks
    if versions and not table.has(versions[0]):  # A pilot may have had no versions.
        table = table.with_column(versions[0], 1)
    if (spec.respondents or spec.minimised) and table.has(RESPONDENT) and table.has(question):
        people, asked = (table.levels(column)[0] for column in (RESPONDENT, question))
        if (blank := people < 0).any():
            raise ModelError(f"completed: The column {RESPONDENT!r} is blank at {table.place(int(blank.argmax()))}.")
        answers = np.where(asked < 0, np.nan, joint_codes([people, asked + 1]) + 1)
        table = table.with_column(table.label(question), answers)
    return table
