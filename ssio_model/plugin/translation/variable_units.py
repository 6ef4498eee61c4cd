"""Units for the user's continuous variables, so that a solver's tolerances mean the same in euros as in billions."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.system import LinearSystem

_PASSES = 50  # the longest chain of constraints that is followed; a variable further out keeps the unit 1


def natural_units(system: LinearSystem) -> Floats:
    """For each variable, a power of two near the smallest amount of it that can balance one of its rows.

    Whole-number variables keep the unit 1. Each pass reaches the variables that share a row with a settled one.
    """
    entries = abs(system.matrix).tocoo()
    entries.eliminate_zeros()
    rows = entries.row
    variables = entries.col
    sizes = entries.data
    limits = np.abs(np.nan_to_num([system.low, system.high], posinf=0, neginf=0)).max(axis=0)
    units = np.where(system.integer, 1.0, np.inf)
    for _ in range(_PASSES):
        settled = np.isfinite(units[variables])
        terms = np.zeros(len(limits))
        np.maximum.at(terms, rows[settled], (sizes * units[variables])[settled])
        beside_settled = terms[rows] > 0
        reached = ~settled & np.isin(variables, variables[beside_settled])
        if not reached.any():
            break
        amounts = np.maximum(terms, limits)[rows] / sizes
        # A limit alone can show that a big M overstates a variable, but a tiny one may only stand for "above zero".
        amounts = np.where(beside_settled, amounts, np.where(amounts > 0, np.maximum(amounts, 1), np.inf))
        np.minimum.at(units, variables[reached], amounts[reached])
    return np.asarray(np.exp2(np.round(np.log2(np.where(np.isfinite(units), units, 1)))))


def in_units(system: LinearSystem, units: Floats) -> LinearSystem:
    matrix = sparse.csr_array(system.matrix, copy=True)
    matrix.data *= units[matrix.indices]
    return replace(system, matrix=matrix, least=system.least / units, most=system.most / units)
