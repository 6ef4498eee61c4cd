"""What the cooling loop needs, to keep the degrees of freedom for pure error and lack of fit."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.kernels.cooling.replicates import Replicates
from ssio_model.problem.replication import ROW
from ssio_model.space.space import Space

_MOVES = 1.0  # of replicates, in a pass, for each run


def with_replicates(layout: Layout, space: Space) -> Layout:
    """The loop takes the terms to span as much within the blocks as they can, so it never overstates lack of fit."""
    problem = space.problem
    if (replication := problem.replication) is None:
        return layout
    settings = replication.settings
    rows = problem.data[ROW][problem.members[:, 0]].astype(int)
    starts = np.column_stack([np.zeros(len(rows)), settings.codes[rows]])
    earlier = np.column_stack([np.zeros(len(settings.is_counted)), settings.earlier_codes, settings.earlier_cells])
    label = -1
    within = replication.terms - 1  # Without blocks the runs are taken as one, which has a column of its own.
    errors = replication.fits[0].errors
    if errors and errors.levels:
        depth = errors.innermost
        assert depth is not None
        within = max(len(fit.term_names) - fit.held[depth].rank for fit in replication.fits)
        members = errors.levels[depth].members
        if members is None:
            label = len(problem.free.names) + errors.filled.index(depth)
        else:
            starts[:, 0] = members[rows]
        if errors.earlier:
            own = errors.earlier.members[:, depth]
            earlier[:, 0] = -1 - own if members is None else own
    pure, lack = replication.asked
    joint = layout.joint + _MOVES
    earlier = earlier[settings.is_counted]
    counts = _MOVES / joint, pure, within + lack if lack else 0, label
    columns = settings.columns.astype(np.int64)
    replicates = Replicates(
        *counts,
        starts,
        _twins(settings.codes[rows]),
        columns,
        replication.reach,
        len(earlier),
        earlier,
        np.zeros((5, 0), int),
    )
    return replace(layout, joint=joint, replicates=replicates)


def _twins(codes: Ints) -> Ints:
    order = np.argsort(codes, kind="stable")
    firsts = np.searchsorted(codes[order], codes[order])
    is_last = np.append(np.diff(codes[order]) != 0, True)
    twins = np.empty(len(codes), dtype=np.int64)
    twins[order] = order[np.where(is_last, firsts, np.arange(1, len(codes) + 1))]
    return twins
