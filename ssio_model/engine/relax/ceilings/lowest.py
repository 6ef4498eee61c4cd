"""Every way of proving a ceiling in turn, the quickest first, until one is low enough."""

from collections.abc import Mapping

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.boxes import BoxBound
from ssio_model.engine.relax.ceilings.contrasts import ContrastBound
from ssio_model.engine.relax.ceilings.curves import CurveBound
from ssio_model.engine.relax.ceilings.every_value import EveryValue
from ssio_model.engine.relax.ceilings.groups import GroupBound
from ssio_model.engine.relax.ceilings.mixtures import MixtureBound
from ssio_model.engine.relax.ceilings.squares import SquaresBound
from ssio_model.engine.runtime.clock import Stop
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.space import Space

_MANY_CELLS = 3  # with fewer open cells in a row, boxes alone close in quickly
_BOXES_FOR_A_SERIES = 2500  # of the budget, that expanding one row counts for
_TOO_MANY_CELLS = 6  # with this many, splitting boxes seldom improves on a series
_CLOSE = 0.02  # nor does it on a ceiling that is within this share of low enough
_TOKEN_SHARE = 0.02  # of the budget, that boxes get there: more trades time for a lucky gain
_HOPELESS = 5  # boxes that are then still this many times higher get no more


def box_bound(space: Space, slope_root: Floats, cost_prices: Mapping[int, float]) -> BoxBound:
    kind = (
        CurveBound
        if space.scenarios.apart or (space.problem.is_curve and not space.problem.unknown.names)
        else BoxBound
    )
    return kind(space, slope_root, cost_prices)


def lowest_ceilings(
    space: Space,
    slope_root: Floats,
    cost_prices: Mapping[int, float],
    cell_set: CellSet,
    rows: Ints,
    enough: Floats,
    budget: float,
    stop: Stop,
) -> Floats:
    """`Ceiling.ceilings`, by whichever way does best for each row."""
    ceilings = np.full(len(rows), np.inf)
    if space.problem.is_curve or space.problem.has_rough_bound:
        ceilings = EveryValue(space, slope_root, cost_prices).ceilings(cell_set, rows, enough, budget, stop)
        if (ceilings < np.inf).all():
            return ceilings
    if space.problem.has_rough_bound:
        return box_bound(space, slope_root, cost_prices).ceilings(cell_set, rows, enough, 0, stop)
    if space.problem.call:  # every way needs a formula
        return ceilings
    sizes = cell_set.open[rows].sum(axis=1)
    wide = np.flatnonzero((sizes >= _MANY_CELLS) & (enough < np.inf) & (space.problem.parameters is None))
    boxes = box_bound(space, slope_root, cost_prices)
    most = budget // _BOXES_FOR_A_SERIES
    if len(wide) > most > 0:  # in a table, one box is enough for the rows that aren't wanted
        ceilings[wide] = boxes.ceilings(cell_set, rows[wide], enough[wide], 0, stop)
        wide = wide[ceilings[wide] > enough[wide]]
    expanded = wide if len(wide) <= most else wide[:0]
    for way in (ContrastBound, MixtureBound, GroupBound, EveryValue, SquaresBound):
        if len(wide := expanded[ceilings[expanded] > enough[expanded]]):
            found = way(space, slope_root, cost_prices).ceilings(cell_set, rows[wide], enough[wide], budget, stop)
            ceilings[wide] = np.minimum(ceilings[wide], found)
            if way is EveryValue and (found < np.inf).all() and len(wide) == len(rows):  # these are exact
                return ceilings
    left = np.flatnonzero((ceilings > enough) | (ceilings == np.inf))
    if len(left):
        is_close = ceilings[left] - enough[left] < _CLOSE * np.abs(enough[left])
        has_series = np.isin(left, expanded) & np.isfinite(ceilings[left])
        if has_series.all():
            found = boxes.ceilings(cell_set, rows[left], enough[left], budget * _TOKEN_SHARE, stop)
            is_hopeless = (found > _HOPELESS * np.abs(ceilings[left])) | (sizes[left] >= _TOO_MANY_CELLS)
            ceilings[left] = np.minimum(ceilings[left], found)
            if (is_close | is_hopeless).all():
                return ceilings
        found = boxes.ceilings(cell_set, rows[left], enough[left], budget, stop)
        ceilings[left] = np.minimum(ceilings[left], found)
    return ceilings
