"""Bad input for blocks gets a message in the user's terms."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.problem.block_ranges import narrowed
from ssio_model.problem.slots import BlockLevel

TABLE = pd.DataFrame({"w": [-1, -1, 0, 0, 1, 1], "x": [-1, 1] * 3, "site": [*"aabbcc"], "u": [1, 2, None] * 2})
PLOTS = {"count": 4, "size": 2}


def model(blocks, **keys):
    return ssio.Model(TABLE, **{"formula": "w + x", "repeats": "unlimited", **keys}, blocks=blocks)


@pytest.mark.parametrize(
    ("blocks", "keys", "message"),
    [
        ({"day": PLOTS}, {"select": 9}, "`select` asks for 9 runs.*'day' has 4 blocks of 2 runs"),
        ({"day": {"size": 4}}, {"select": 10}, "`select` asks for 10 runs"),
        ({"day": {"sizes": [2, 3]}}, {"select": 6}, "5 runs in all"),
        ({"day": {"size": 4}, "load": {"size": 3}}, {}, "don't nest: 'day' has blocks of 4 runs; 'load'"),
        ({"day": PLOTS, "load": {"count": 2}}, {}, "don't nest.*outermost first"),
        ({"day": {"sizes": [3, 3, 2]}, "load": {"sizes": [2, 2, 2, 1, 1]}}, {}, "don't nest"),
        ({"day": {"count": 2, "size": 4, "hold": "w"}}, {"formula": "w + I(w^2) + x"}, "at least 3 blocks.*only 2"),
        ({"day": {**PLOTS, "variance": "fixed", "hold": "w"}}, {}, "'w' can't change within a block, and fixed"),
        ({"day": {"count": 2, "hold": "w"}, "load": {**PLOTS, "variance": "fixed"}}, {}, "blocks.load: 'w' can't"),
        ({"day": {"count": 4, "size": 1, "variance": "fixed"}}, {}, "leaves 0 for 2 terms"),
        ({"day": {**PLOTS, "variance": "fixed"}}, {"formula": "1"}, "leaves no term"),
        ({"day": {**PLOTS, "variance": -1}}, {}, "blocks.day.variance: A variance can't be negative"),
        ({"day": {**PLOTS, "variance": "random"}}, {}, "a number, 0 or more, or 'fixed'"),
        ({"day": {"count": 0}}, {}, "blocks.day.count: It must allow 1 or more"),
        ({"day": {"count": {"atmost": 3}}}, {}, "Did you mean 'at_most'"),
        ({"day": {**PLOTS, "sizes": [2]}}, {}, "either sizes, or count and size"),
        ({"day": {**PLOTS, "hold": "ww"}}, {}, "blocks.day: There is no column 'ww'"),
        ({"day": {**PLOTS, "hold": "u"}}, {}, "'u' is blank"),
        ({"day": {"size": 2}}, {}, "Nothing limits the number of runs"),
        ({"site": PLOTS}, {}, "already a column 'site'.*by: site"),
        ({"day": PLOTS}, {"quotas": {"q": {"by": "day", "at_least": 3}}}, "has 2 runs, but the quota 'q'"),
        ({"day": PLOTS}, {"budgets": {"b": {"setup": {"by": "day", "cost": "x"}, "at_most": 9}}}, "must be a number"),
        ({"s": {"by": "site", "size": 2}}, {}, "With `by` the rows already belong"),
        ({"s": {"by": "site", "hold": "x"}}, {}, "'x' is held, but it changes within the block 'a'"),
        ({"s": {"by": "site", "hold": "u"}}, {"unknown": {"u": [0, 3]}}, "'u' can't have cells that are left"),
        ({"s": {"by": "site", "variance": "fixed"}}, {}, "'w' can't change within a block"),
        ({"day": PLOTS}, {"completed": TABLE}, "completed: There is no column 'day'"),
    ],
)
def test_a_model_is_refused(blocks, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        model(blocks, **keys).solve()


def test_a_budget_that_cannot_pay_for_the_blocks_is_named():
    budgets = {"hours": {"cost": 1, "setup": {"by": "day", "cost": 2}, "at_most": 15}}
    with pytest.raises(ssio.InfeasibleError, match=r"hours \(at most 15\) and day"):
        model({"day": PLOTS}, budgets=budgets).solve()


def test_other_solvers_take_only_rows_that_belong_to_blocks():
    import pyomo.environ as pyo

    assigned = model({"day": PLOTS})
    for export in (assigned.to_cvxpy, assigned.to_pyomo):
        with pytest.raises(ssio.ModelError, match=f"`{export.__name__}` can't take `blocks`"):
            export()
    with pytest.raises(ssio.ModelError, match=r"DesignBlock.*`blocks`"):
        pyo.ConcreteModel().doe = ssio.DesignBlock(model=assigned)

    given = model({"site": {"by": "site", "variance": 3}}, select=3, repeats=1)
    outer = pyo.ConcreteModel()
    outer.doe = ssio.DesignBlock(model=given)
    outer.no_first = pyo.Constraint(expr=outer.doe.select[0] == 0)
    pyo.SolverFactory("ssio").solve(outer)
    best = min(given.evaluate(TABLE.iloc[list(rows)]).value for rows in itertools.combinations(range(1, 6), 3))
    assert outer.doe.design.value == pytest.approx(best)


def test_narrowed_ranges_keep_every_structure():
    """A structure is its outer blocks, each a list of the sizes of its inner blocks."""
    inner = [one for count in (1, 2, 3) for one in itertools.combinations_with_replacement([1, 2, 3], count)]
    every = [one for count in (1, 2, 3) for one in itertools.combinations_with_replacement(inner, count)]
    facts = []
    for one in every:
        outer, parts = [sum(block) for block in one], [size for block in one for size in block]
        pairs = [len(outer)] * 2, (min(outer), max(outer)), [len(parts)] * 2, (min(parts), max(parts))
        facts.append([*pairs, [sum(parts)] * 2])
    facts = np.array(facts)

    def fitting(ranges):
        return ((facts[..., 0] >= ranges[:, 0]) & (facts[..., 1] <= ranges[:, 1])).all(axis=1)

    rng = np.random.default_rng(0)
    tightened = 0
    for _ in range(300):
        ranges = np.sort(rng.integers(1, np.array([4, 8, 8, 4, 18])[:, None], (5, 2)))
        a, b, c, d, runs = map(tuple, ranges.tolist())
        found = narrowed([BlockLevel("outer", a, b), BlockLevel("inner", c, d)], runs)
        if found is None:
            assert not fitting(ranges).any()
        else:
            after = np.array([*(span for level in found[0] for span in (level.count, level.size)), found[1]])
            assert (fitting(after) == fitting(ranges)).all()
            tightened += (after != ranges).any()
    assert tightened > 20
