import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.space.atoms import Atoms
from ssio_model.space.round_numbers import with_round_numbers
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

THIRD = 1 / 3


def rounded(shares, gap):
    factors = {name: {"between": [0, 1]} for name in "abc"}
    problem = ssio.Model(factors=factors, where="a + b + c == 1", formula="0 + a + b + c", select=3)._compile().problem
    space = Space(problem, finite_system(problem))
    plan = space.plan(Atoms(np.zeros(3, dtype=int), np.array(shares)[:, None]), np.zeros(0))
    assert plan.value < np.inf
    return with_round_numbers(space, plan, gap).runs.cells[:, 0]


def test_a_trace_of_an_ingredient_becomes_zero_and_the_others_keep_the_sum():
    shares = rounded([[1 - 5e-9, 2e-9, 3e-9], [THIRD - 4e-9, 2 * THIRD, 4e-9], [0, 0, 1]], gap=1e-4)
    assert shares[0].tolist() == [1, 0, 0]
    assert shares[1, 2] == 0
    assert shares.sum(axis=1) == pytest.approx(1, abs=1e-14)


def test_rounding_costs_no_more_than_a_proof_can_spare():
    shares = [[0.5 + 1e-8, 0.5 - 1e-8, 0], [0, 1, 0], [0, 0, 1]]  # less of `a` would be worse
    assert rounded(shares, gap=1e-4)[0].tolist() == [0.5, 0.5, 0]
    assert rounded(shares, gap=1e-8).tolist() == shares


def test_an_inner_setting_keeps_only_the_digits_that_matter():
    keys = {"mean": "v * s / (k + s)", "parameters": {"v": 212.7, "k": 0.0641}, "criterion": "D"}
    model = ssio.Model(factors={"s": {"between": [0, 1.1]}}, select=2, **keys)
    best = model.evaluate({"s": [0.0641 * 1.1 / (2 * 0.0641 + 1.1), 1.1]}).value
    design = model.solve()
    assert design.runs["s"].tolist() == [0.0574, 1.1]
    assert (design.value, design.status) == (pytest.approx(best, rel=1e-6), "optimal")
    assert model.evaluate({"s": [0.057, 1.1]}).value > best * (1 + 1e-6)


def test_short_shares_still_make_a_mixture():
    factors = {name: {"between": [0, 1]} for name in "abc"}
    model = ssio.Model(factors=factors, where="a + b + c == 1", formula="0 + a*b*c", select=7, criterion="D")
    shares = model.solve().runs.to_numpy()
    assert (shares == shares.round(4)).all()
    assert shares.sum(axis=1) == pytest.approx(1, abs=1e-15)


def test_rounding_never_overspends_a_budget_on_the_cells():
    budgets = {"heat": {"cost": "3 * x", "at_most": 2}}
    design = ssio.Model(factors={"x": {"between": [0, 1]}}, formula="x", select=2, budgets=budgets).solve()
    x = design.runs["x"].max()
    assert x == round(x, 7)
    assert 2 / 3 - 1e-6 < x <= 2 / 3


def test_a_factor_on_a_log_scale_is_short_in_its_own_units():
    model = ssio.Model(factors={"s": {"between": [1e-3, 1e3]}}, formula="poly(log(s), 3)", criterion="D", select=4)
    doses = sorted(model.solve().runs["s"])
    assert doses == [float(f"{dose:.4g}") for dose in doses]
    assert doses == pytest.approx(1e3 ** np.array([-1, -(5**-0.5), 5**-0.5, 1]), rel=5e-3)


def test_the_cheapest_design_has_short_settings_too():
    keys = {"mean": "v * s / (k + s)", "parameters": {"v": 212.7, "k": 0.0641}, "criterion": "D"}
    budgets = {"money": {"cost": 1}}
    model = ssio.Model(
        factors={"s": {"between": [0, 1.1]}}, budgets=budgets, minimise="money", targets={"value": 7e-4}, **keys
    )
    design = model.solve()
    assert set(design.runs["s"]) == {0.0574, 1.1}
    assert design.value == pytest.approx(model.evaluate(design).value, rel=1e-12)
