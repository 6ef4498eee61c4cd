import math

import numpy as np
import pytest

import ssio_model as ssio
from oracle.judge import Truth, judge
from ssio_model.engine.branch import enumeration

SQUARE = {"factors": {"x": [0.0, 1.0, 2.0], "z": [0.5, 1.5]}, "formula": "x + z", "criterion": "A"}


@pytest.fixture(autouse=True)
def searched_in_full():
    """Here enumeration stays on."""


@pytest.mark.parametrize(
    ("keys", "count"),
    [
        ({"select": 5}, math.comb(10, 5)),
        ({"select": {"at_least": 4, "at_most": 5}, "repeats": 1}, 15 + 6),
        ({"select": 4, "repeats": 1, "include": [0]}, 10),
        # A block is one of 21 pairs, or of 9 where x is held.
        ({"blocks": {"day": {"count": 3, "size": 2}}}, math.comb(23, 3)),
        ({"blocks": {"day": {"count": 3, "size": 2, "hold": ["x"]}}}, math.comb(11, 3)),
        ({"blocks": {"day": {"sizes": [1, 2, 1]}}}, 6 * 21 * 6),
        ({"select": 4, "blocks": {"day": {"count": 2}}}, 56 * 6 + math.comb(22, 2)),
        ({"repeats": 1, "blocks": {"day": {"count": 2, "size": 3}, "load": {"count": 4}}}, 10 * 3 * 3 + 20),
        # Of the 21 pairs, 12 differ in x.
        ({"blocks": {"day": {"count": 2, "size": 2}}, "spacing": {"x": {"at_least": 1, "within": "day"}}}, 78),
        ({"select": 4, "formula": "x + z + order"}, 6**4),
        # There is at most one change of x: after any of three runs, to either other level.
        ({"select": 4, "budgets": {"time": {"change": {"x": 1}, "at_most": 1}}}, (3 + 3 * 3 * 2) * 2**4),
    ],
)
def test_each_design_is_listed_once(monkeypatch, keys, count):
    counts = []
    listed = enumeration.every_design

    def counting(space, most):
        stacks = listed(space, 1e6)
        counts.append(sum(map(len, stacks)))
        return stacks

    monkeypatch.setattr(enumeration, "every_design", counting)
    ssio.Model(**SQUARE | keys).solve()
    assert counts == [count]


def test_stepped_factors_under_logic_are_proven_unasked():
    model = ssio.Model(
        factors={"x": {"between": [-1, 2], "step": 1.5}, "z": [-1, 0, 1], "kind": ["a", "b"]},
        formula="x + z",
        select=6,
        criterion={"A": ["Intercept", "z"]},
        where=["(x > 0) + (z > 0) + (kind == 'b') <= 2", "-2 < x - z <= 2"],
        prior=1,
    )
    assert model.solve().status == "optimal"


def test_a_block_is_split_where_that_helps():
    blocks = {"day": {"size": {"at_most": 3}, "count": {"at_most": 3}, "hold": ["kind"]}}
    factors = {"x": [-1, 2], "kind": ["a", "b"]}
    design = ssio.Model(factors=factors, formula="x*kind", select=4, blocks=blocks, criterion={"A": ["Intercept"]})
    design = design.solve(prove=True)
    # Two days with one run at x = -1, and one with a run at each end.
    matrix = np.array([[1, -1], [1, -1], [1, -1], [1, 2]])
    covariance = np.eye(4) + np.equal.outer([0, 1, 2, 2], [0, 1, 2, 2])
    assert design.value <= np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix))[0, 0] * (1 + 1e-9)
    assert design.status == "optimal"
    assert not any("proof" in warning for warning in design.warnings)


@pytest.mark.parametrize("seed", [0, 8])
def test_a_target_that_few_designs_meet_is_met(seed):
    table = {"x": [-2, None, 0, 0, 2, None], "z": [1.5, -1, None, -1.5, -0.5, -1.5]}
    model = ssio.Model(
        table,
        formula="x + z + x:z",
        select=6,
        criterion="E",
        impute={"x": {"one_of": [-1, 2]}, "z": {"one_of": [-1, 1]}},
        where="x <= 0 or z <= 0",
        repeats=3,
        blocks={"day": {"size": 2, "variance": 10, "count": 3, "hold": ["x"]}},
        targets={"standard_error": {"z": 0.4004}},
        minimise="select",
    )
    assert model.solve(seed=seed).targets["standard_error[z]"]["reached"] == pytest.approx(0.4)


def test_blocks_that_cannot_be_filled_are_proven_so():
    table = {"x": [0, 1, 2, 3], "kind": ["a", "a", "a", "b"]}
    model = ssio.Model(table, formula="x", blocks={"day": {"count": 2, "size": 2, "hold": ["kind"]}})
    with pytest.raises(ssio.InfeasibleError, match="No way to fill the blocks"):
        model.solve()


def test_set_ups_of_blocks_and_of_levels_are_charged():
    budgets = {
        "days": {"cost": 1, "setup": {"by": "day", "cost": 2}, "at_most": 10},
        "money": {"cost": "x", "setup": {"by": "z", "cost": 1}, "at_most": 5},
    }
    keys = SQUARE | {"select": {"at_most": 5}, "repeats": 1, "blocks": {"day": {"variance": 2}}, "budgets": budgets}
    assert Truth(keys).best > Truth(keys | {"budgets": {}}).best
    assert judge(keys).kind == "proven best"


def test_a_sample_of_unknown_cells_proves_nothing():
    model = ssio.Model({"x": [0, None, 2, 3]}, formula="x", select=3, unknown={"x": [-5, 5]})
    design = model.solve(prove=True)
    assert design.status == "feasible"
    assert any("No proof was tried" in warning for warning in design.warnings)
