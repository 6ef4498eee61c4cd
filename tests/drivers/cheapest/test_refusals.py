"""Targets that can't be met, and bad input."""

import math

import pytest

import ssio_model as ssio
from priced_designs import money, priced

LINE = {"factors": {"x": [-1, 1]}, "formula": "x", "criterion": "A"}
CHEAPEST = {"targets": {"value": 1}, "minimise": "money"}


@pytest.mark.parametrize("minimise", [None, "money"])
@pytest.mark.parametrize("share", [0.5, 0.999], ids=["by the relaxation", "by the tree"])
def test_an_unreachable_target_names_the_best_and_the_obstacle(minimise, share):
    designs = priced(1)
    best = designs.value[designs.price <= 20].min()
    model = designs.model(targets={"value": share * best}, minimise=minimise, budgets=money(at_most=20))
    with pytest.raises(ssio.InfeasibleError, match=f"has value = {best:.5g} where") as refusal:
        model.solve()
    assert refusal.value.conflict == ("value", "money")


def test_too_few_candidates_stand_in_the_way():
    designs = priced(1)
    model = designs.model(targets={"standard_error": {"b": 0.01}}, minimise="select")
    with pytest.raises(ssio.InfeasibleError, match=f"below {designs.errors[:, 1].min():.3f}"[:-1]) as refusal:
        model.solve()
    assert refusal.value.conflict == ("standard_error[b]", "repeats")


def test_power_needs_a_degree_of_freedom():
    with pytest.raises(ssio.InfeasibleError, match="at least 3 runs") as refusal:
        ssio.Model(**LINE, select=2, targets={"power": 0.8}).solve()
    assert refusal.value.conflict == ("power", "select")


def test_a_target_beyond_the_largest_design_is_not_called_infeasible():
    with pytest.raises(ssio.NoDesignError, match="1,000,000 runs"):
        ssio.Model(**LINE, targets={"standard_error": 1e-5}, minimise="select").solve()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimise": "select"}, "minimise: There is no target"),
        ({"minimise": "select", "targets": {}}, "minimise: There is no target"),
        ({**CHEAPEST, "budgets": {"mony": {"cost": 1}}}, "no budget 'money'. Did you mean 'mony'"),
        ({**CHEAPEST, "minimize": "money"}, "not both"),
        ({**CHEAPEST, "budgets": {"money": {"cost": "x"}}}, "money can fall without limit"),
        ({**CHEAPEST, "budgets": {"money": {"cost": "x + 1"}}}, "Some runs add nothing to money"),
        ({"select": 4, "targets": {"value": 0}}, "targets.value: Expected a positive number"),
        ({"select": 4, "targets": {"valeu": 1}}, "Did you mean 'value'"),
        ({"select": 4, "targets": {"standard_error": {"y": 1}}}, "targets.standard_error: There is no term 'y'"),
        ({"select": 4, "targets": {"power": 80}}, "above 0 and below 1"),
        ({"select": 4, "targets": {"power": {"at_least": 0.04}}}, "at least its alpha"),
        ({"select": 4, "targets": {"power": {"at_least": 0.8, "efect": 1}}}, "Did you mean 'effect'"),
        ({"select": 4, "targets": {"power": 0.8}, "prior": 1}, "`prior`"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        ssio.Model(**LINE, **keys).solve()


def test_a_cell_that_lowers_the_cost_without_limit():
    model = ssio.Model({"x": [1, None]}, features=["x"], select=1, budgets={"money": {"cost": "x"}}, **CHEAPEST)
    with pytest.raises(ssio.ModelError, match="money can fall without limit"):
        model.impute("x", -math.inf, 1).solve()


def test_a_budget_needs_a_limit_unless_something_is_minimised():
    with pytest.raises(ssio.ModelError, match="money: It has no limit"):
        ssio.Model(**LINE, select=2).add(ssio.Budget("money", cost=3))
    assert ssio.Model(**LINE, **CHEAPEST).add(ssio.Budget("money", cost=3)).solve().objective["value"] == 6


def test_the_baselines_are_refused():
    model = ssio.Model(**LINE, targets={"value": 1}, minimise="select")
    with pytest.raises(ssio.ModelError, match="another `method` can't take `targets`"):
        model.solve(method="anneal")
    with pytest.raises(ssio.ModelError, match=r"`compare`.* can't take `targets`"):
        model.compare()


@pytest.mark.parametrize("minimise", [None, "money"])
def test_a_time_limit_that_runs_out_is_named_and_the_targets_are_not_blamed(minimise):
    designs = priced(1)
    best = designs.value[designs.price <= 20].min()
    model = designs.model(targets={"value": 0.999 * best}, minimise=minimise, budgets=money(at_most=20))
    with pytest.raises(ssio.NoDesignError, match=r"^The time limit of 1e-06 s ran out.* Allow more time\.$"):
        model.solve(time_limit=1e-6)
