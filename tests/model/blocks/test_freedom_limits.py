"""The degrees of freedom that a solve counts are those of an evaluation, and never above the limit that proofs use."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

SITE, X = np.array(list(itertools.product(range(4), [-1, 0, 1]))).T
TABLE = pd.DataFrame({"site": SITE, "x": X, "w": SITE % 2, "n": [1, 2, 0.5, 3] * 3, "pair": np.arange(12) // 2})
BLOCKS = {
    "none": {},
    "given": {"s": {"by": "site", "variance": 1}},
    "filled": {"day": {"count": 4, "variance": 1}},
    "held": {"day": {"count": 4, "hold": ["w"], "variance": 1}},
    "crossed": {"s": {"by": "site", "variance": 1}, "day": {"count": 4, "variance": 1}},
}
EARLIER = {"x": [1, -1, 0], "w": [0, 0, 1], "site": [0, 0, 7], "day": [1, 1, 2], "n": [1, 2, 1]}
KINDS = {
    "weights": {"formula": "w + x", "weight": "n"},
    "completed": {"formula": "w + x", "weight": "n", "completed": EARLIER},
    "poisson": {"formula": "w + x", "family": "poisson", "parameters": {"w": 1, "x": 0.5}, "completed": EARLIER},
    "gamma": {"formula": "w + x", "family": "gamma", "parameters": {"w": 1, "x": 0.5}},
    "responses": {"mean": {"y": "a + b * w + c * x", "z": "b * w"}, "parameters": {"a": 1, "b": 1, "c": 1}},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("blocks", BLOCKS)
def test_no_design_has_more_than_the_limit(kind, blocks):
    model = ssio.Model(TABLE, **KINDS[kind], blocks=BLOCKS[blocks], select={"at_most": 12}, targets={"power": 0.8})
    problem = model._compile().problem
    rng = np.random.default_rng(0)
    slack = []
    for _ in range(25):
        rows = rng.permutation(12)[: rng.integers(6, 13)]
        day = (
            2 * TABLE.w.to_numpy()[rows] + rng.integers(2, size=len(rows))
            if blocks == "held"
            else np.arange(len(rows)) % 4
        )
        lines = problem.design_matrix(rows)
        if len(set(day)) < 4 or np.linalg.matrix_rank(lines) < lines.shape[1]:
            continue
        freedoms = problem.target_freedoms(rows, problem.free.start[rows], day[:, None] if problem.slots else None)
        limits = [problem.freedom(target.term, len(rows)) for target in problem.targets]
        slack.append([0 if own == limit else limit - own for own, limit in zip(freedoms, limits, strict=True)])
    assert np.min(slack) >= 0
    if kind != "responses" and blocks != "crossed":  # Elsewhere the limit is reached.
        assert np.min(slack) == 0


@pytest.mark.parametrize(("blocks", "freedom"), [("none", 8 - 3), ("filled", 8 - 4 - 1), ("given", 8 - 4 - 1)])
def test_each_row_of_a_group_is_an_observation(blocks, freedom):
    """Four pairs in four blocks leave three degrees of freedom within them, once x has taken one."""
    table = TABLE[X != 0].assign(pair=SITE[X != 0])
    keys = {"group": "pair", "select": 4, "blocks": BLOCKS[blocks], "formula": "w + x"}
    model = ssio.Model(table, **keys, targets={"power": {"at_least": 0.3, "terms": ["x"]}})
    design = model.solve()
    evaluation = model.evaluate(design)
    assert evaluation.freedom["x"] == freedom
    assert design.targets["power[x]"]["reached"] == pytest.approx(evaluation.power["x"])
