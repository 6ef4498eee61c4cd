"""Combinations with blocks that once went wrong, held against the dense reference."""

import pytest

import ssio_model as ssio
from oracle.judge import judge


def rows(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


PAIRS = rows(x=[0.5, 1.0, 2.0, 0.3, 1.4, 1.9], z=[1.5, 0.5, 0.7, 1.1, 0.2, 1.0], pair=[0, 0, 1, 1, 2, 3])
DAYS = {"day": {"count": 2, "size": 1}}


@pytest.mark.parametrize(
    ("row", "day", "complaint"),
    [
        ([0, 1, 2, 3], [1, 1, 2, 2], None),
        ([0, 1, 2, 3], [1, 2, 1, 2], "part of the group"),
        ([0, 1, 4, 5], [1, 1, 1, 2], "2 groups"),
    ],
)
def test_an_evaluation_counts_whole_groups_in_a_block(row, day, complaint):
    model = ssio.Model(PAIRS, formula="x", group="pair", blocks=DAYS)
    broken = model.evaluate([PAIRS[one] | {"day": own} for one, own in zip(row, day, strict=True)]).broken
    assert any(complaint in sentence for sentence in broken) if complaint else not broken


def test_a_curve_in_fixed_blocks():
    keys = {"experiments": PAIRS, "mean": "exp(a*x) + b*z", "parameters": {"a": 1, "b": 1}, "criterion": "D"}
    assert judge(keys | {"select": 4, "blocks": {"day": {"size": 2, "variance": "fixed"}}}).kind == "proven best"


def test_the_fewest_runs_estimate_every_term_within_given_fixed_blocks():
    # Two runs at one site meet the target for x, but say nothing of z.
    table = rows(x=[0.5, 2.0, 0.5, 0.5], z=[1.0, 1.0, 0.5, 1.5], site=[*"ppqq"])
    keys = {"experiments": table, "formula": "x + z", "criterion": "D", "select": {"at_most": 4}, "minimise": "select"}
    keys |= {"blocks": {"sites": {"by": "site", "variance": "fixed"}}, "targets": {"standard_error": {"x": 2}}}
    assert judge(keys).kind == "proven best"


def test_a_budget_buys_the_right_number_of_large_blocks():
    def value(count):  # D, for equal and balanced blocks that spend the budget, in terms from -1 to 1
        runs = (12_000 - 400 * count) / 50
        return ((1 + 0.2 * runs / count) / runs**2) ** 0.5

    model = ssio.Model(
        factors={"arm": [-1, 1], "dose": [-1, 1]},
        formula="arm*dose",
        blocks={"clinic": {"variance": 0.2, "hold": ["arm"]}},
        budgets={"money": {"cost": 50, "setup": {"by": "clinic", "cost": 400}, "at_most": 12_000}},
    )
    design = model.solve()
    best = min(map(value, range(2, 29)))
    assert 0.9 * best < design.bound <= best <= design.value < 1.01 * best


def test_a_design_with_more_variance_but_more_freedom_may_have_the_power():
    keys = {"factors": {"x": [0.5, 2.0], "z": [0.5, 1.5]}, "formula": "x + z", "criterion": "D", "minimise": "money"}
    keys |= {"select": {"at_most": 5}, "blocks": {"day": {"variance": 0.2, "hold": ["x"]}}}
    keys |= {"budgets": {"money": {"cost": 1, "setup": {"by": "day", "cost": 3}}}}
    verdict = judge(keys | {"targets": {"power": {"at_least": 0.3, "terms": ["x"], "effect": 3}}})
    assert verdict.kind == "proven best", verdict.detail


def test_the_central_guess_of_a_prior_keeps_its_unknown_cells():
    keys = {"experiments": rows(x=[0.5, 1.0, 2.0], z=[0.5, None, 0.4]), "mean": "exp(a*x) + b*z", "select": 2}
    keys |= {"criterion": "A", "unknown": {"z": {"one_of": [1, 5]}}}
    design = ssio.Model(**keys, parameters=[{"a": 0.9, "b": 1}, {"a": 1, "b": 1}, {"a": 1.1, "b": 1}]).solve()
    guessed = ssio.Model(**keys, parameters={"a": 1, "b": 1}).evaluate(design)
    assert design.to_dict()["across_prior"]["at_centre"] == pytest.approx(guessed.value, rel=0.05)


@pytest.mark.parametrize("risk", ["expected", "worst_case"])
def test_repeats_in_different_blocks_share_an_unknown_cell(risk):
    # With x = -1 or 1 in both repeats the slope's variance is 1; with one of each it would be 1/2.
    table = rows(x=[0.0, None])
    keys = {
        "formula": "x",
        "criterion": {"A": ["x"]},
        "unknown": {"x": {"one_of": [-1, 1]}},
        "repeats": 2,
        "risk": risk,
    }
    model = ssio.Model(table, **keys, blocks={"day": {"count": 2, "size": 2, "variance": 0.01}})
    evaluation = model.evaluate({"row": [0, 1, 0, 1], "x": [0, None, 0, None], "day": [1, 1, 2, 2]})
    assert evaluation.value == pytest.approx(1)


def test_given_fixed_blocks_are_truly_fixed_under_a_prior():
    table = rows(x=[1.0, 1.02, 2.0, 2.01], site=[*"ppqq"])
    keys = {"experiments": table, "formula": "x", "criterion": "D", "select": 3, "family": "poisson"}
    keys |= {"parameters": [{"x": 0.2}, {"x": 0.4}], "blocks": {"sites": {"by": "site", "variance": "fixed"}}}
    verdict = judge(keys)
    assert verdict.kind == "best", verdict.detail
