"""Features that meet in small models with blocks, each of which leaves some array empty or some matrix singular."""

import numpy as np
import pytest

import ssio_model as ssio
from blocked_designs import information, value_of
from ssio_model.criteria.trace import Trace
from ssio_model.space.blocks.upper_limit import BlockStratum, WithinBlocks


def test_a_held_factor_beside_a_stepped_cell_that_where_limits():
    rows = [(1, -0.5), (None, -0.5), (0.5, 2), (-0.5, 2), (2, 2), (None, 0.5)]
    design = ssio.Model(
        experiments=[{"x": x, "z": z} for x, z in rows],
        formula="x + z",
        select={"at_least": 3, "at_most": 6},
        criterion={"D": ["Intercept"]},
        impute={"x": {"between": [-1, 2], "step": 1.5}},
        where=["x + z <= 3"],
        repeats=3,
        blocks={"day": {"size": {"at_most": 3}, "variance": 1, "count": {"at_most": 3}, "hold": ["z"]}},
    ).solve()
    runs = design.runs
    matrix = np.column_stack([np.ones(len(runs)), runs.x, runs.z])
    assert design.value == pytest.approx(np.linalg.pinv(information(matrix, [(runs.day, 1)]))[0, 0])
    assert (runs.groupby("day").z.nunique() == 1).all()


def test_one_completed_run_in_nested_blocks():
    design = ssio.Model(
        experiments={"x": [-1, -1, -1.5, -1.5, -1], "z": [1.5, -0.5, -2, -2, 0]},
        formula="x + z",
        criterion="A",
        repeats=2,
        completed=[{"x": -1.5, "z": -2, "day": 1, "load": 1}],
        blocks={"day": {"count": 2, "size": 4, "variance": 10}, "load": {"count": 4, "size": 2, "variance": 2}},
    ).solve()
    runs = design.runs
    matrix = np.column_stack([np.ones(9), [*runs.x, -1.5], [*runs.z, -2]])
    assert design.value == pytest.approx(
        value_of(information(matrix, [([*runs.day, 0], 10), ([*runs.load, 0], 2)]), "A")
    )


def test_a_relaxation_in_which_every_run_is_forced_has_no_weights_to_bend():
    criterion = WithinBlocks(np.eye(2), Trace(np.eye(2)), (BlockStratum(np.eye(2, 1), 0.5),))
    assert criterion.expand(np.eye(2), 1).curvature(np.zeros((0, 1, 2))).shape == (0, 0)
