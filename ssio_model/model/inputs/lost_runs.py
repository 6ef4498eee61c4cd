"""Runs that were planned, and gave no result."""

import numpy as np

from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.table import Table

_UNNAMED = "response"  # the run sheet's column, where the model names none


def result_columns(spec: Spec) -> tuple[str, ...]:
    """Those in which a blank means that a run was lost. An option that nobody chose may well be left blank."""
    if spec.family == CHOICE:
        return ()
    return spec.responses or (() if _UNNAMED in {*spec.impute, *spec.unknown} else (_UNNAMED,))


def without_lost(runs: Table, responses: tuple[str, ...]) -> Table:
    """A run is lost if it has none of the responses. If no run has any, they are yet to be filled in."""
    lost = np.all([runs.levels(name)[0] < 0 for name in responses if runs.has(name)], axis=0)
    return runs.take(np.flatnonzero(~lost)) if lost.any() and not lost.all() else runs
