"""Set-up costs, against an enumeration that knows nothing of switches."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

OPENING = {"by": "site", "cost": "opening"}


def table_of(seed, rows=10, sites=4):
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.arange(rows) % sites)
    x = rng.normal(size=(sites, 2))[site] + 0.6 * rng.normal(size=(rows, 2))
    return pd.DataFrame(
        {
            "a": x[:, 0],
            "b": x[:, 1],
            "price": rng.integers(1, 6, rows),
            "site": [f"s{k}" for k in site],
            "opening": rng.integers(2, 9, sites)[site],
            "grant": rng.integers(-6, 5, sites)[site],
            "tool": rng.choice(["saw", "drill"], rows),
            "pair": np.arange(rows) // 2,
        }
    )


def spent(table, counts, budget):
    """The totals of designs whose counts are (designs, rows)."""
    total = counts @ table[budget["cost"]].to_numpy() if "cost" in budget else np.zeros(len(counts))
    setups = budget["setup"] if isinstance(budget["setup"], list) else [budget["setup"]]
    for setup in setups:
        for rows in table.groupby(setup["by"]).indices.values():
            cost = table[setup["cost"]].iloc[rows[0]] if isinstance(setup["cost"], str) else setup["cost"]
            total = total + cost * counts[:, rows].any(axis=1)
    return total


def best_value(table, budgets, repeats=1, group=None, select=None):
    owner = table[group].to_numpy() if group else np.arange(len(table))
    counts = np.array(list(itertools.product(range(repeats + 1), repeat=owner.max() + 1)))
    counts = counts[counts.sum(axis=1) == select] if select else counts
    counts = counts[:, owner]
    for budget in budgets.values():
        total = spent(table, counts, budget)
        low = budget.get("equals", budget.get("at_least", -np.inf))
        counts = counts[(total >= low) & (total <= budget.get("equals", budget.get("at_most", np.inf)))]
    x = table[["a", "b"]].to_numpy()
    matrices = np.einsum("dn,ni,nj->dij", counts, x, x)
    matrices = matrices[np.linalg.det(matrices) > 1e-9]
    return np.trace(np.linalg.inv(matrices), axis1=1, axis2=2).min()


MONEY = {"cost": "price", "setup": OPENING}
CASES = {
    "at most": {"budgets": {"money": MONEY | {"at_most": 24}}},
    "equals": {"budgets": {"money": MONEY | {"equals": 23}}},
    "at least": {"budgets": {"sites": {"setup": {"by": "site", "cost": 1}, "at_least": 4}}, "select": 4},
    "negative": {"budgets": {"money": {"cost": "price", "setup": {"by": "site", "cost": "grant"}, "at_most": 7}}},
    "list": {"budgets": {"money": {"cost": "price", "setup": [OPENING, {"by": "tool", "cost": 5}], "at_most": 28}}},
    "shared": {"budgets": {"money": MONEY | {"at_most": 30}, "sites": {"setup": OPENING | {"cost": 1}, "at_most": 2}}},
    "repeats": {"budgets": {"money": MONEY | {"at_most": 26}}, "repeats": 2},
    "groups": {"budgets": {"money": MONEY | {"at_most": 36}}, "group": "pair"},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_the_design_and_the_bound_agree_with_enumeration(case, seed):
    table = table_of(seed)
    keys = CASES[case]
    model = ssio.Model(table, features=["a", "b"], **keys)
    best = best_value(table, **keys)
    design = model.solve(prove=True)
    assert design.status == "optimal"
    assert design.value == pytest.approx(best, rel=1e-6)
    evaluation = model.evaluate(design.runs)
    assert evaluation.feasible
    assert 0 < evaluation.bound <= best * (1 + 1e-9)
    counts = np.bincount(design.runs.index, minlength=len(table))[None]
    for name, budget in keys["budgets"].items():
        for result in (design, evaluation):
            assert result.budgets[name]["used"] == pytest.approx(spent(table, counts, budget)[0])
            assert sorted(result.budgets[name]["opened"]["site"]) == sorted(set(design.runs["site"]))


def four_sites(**keys):
    table = {"x": [-2, -1, 1, 2], "price": [1, 2, 3, 4], "site": ["n", "n", "s", "w"], "opening": [10, 10, 20, 50]}
    return ssio.Model(table, formula="x", **keys)


def test_results_split_the_total_and_name_the_levels(tmp_path):
    design = four_sites(budgets={"money": MONEY | {"at_most": 40}}).solve()
    money = json.loads(design.to_json())["budgets"]["money"]
    assert (money["used"], money["runs"], money["setups"], money["opened"]) == (36, 6, 30, {"site": ["n", "s"]})
    design.report(tmp_path / "report.html")
    for text in (str(design), (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "6 for the runs, and 30 to set up site n and s" in " ".join(text.split())


def test_a_setup_survives_saving(tmp_path):
    table_of(0).to_csv(tmp_path / "table.csv", index=False)
    model = ssio.Model(tmp_path / "table.csv", features=["a", "b"])
    model.add(ssio.Budget("money", cost="price", setup=OPENING, at_most=24)).save(tmp_path / "model.yaml")
    value = ssio.load(tmp_path / "model.yaml").solve().value
    assert value == pytest.approx(best_value(table_of(0), **CASES["at most"]))


def test_evaluate_names_the_budget_that_a_setup_breaks():
    evaluation = four_sites(budgets={"money": MONEY | {"at_most": 40}}).evaluate([{"x": -2}, {"x": 2}])
    assert evaluation.broken == ("The budget 'money' comes to 65, but must be at most 40.",)


def test_a_conflict_counts_the_setups_and_names_only_the_budget():
    with pytest.raises(ssio.InfeasibleError, match="money allows 30, but the cheapest 3 runs cost 36") as caught:
        four_sites(select=3, budgets={"money": MONEY | {"at_most": 30}}).solve()
    assert list(caught.value.conflict) == ["select", "money"]


def test_a_sweep_can_go_past_the_limit_in_the_model():
    model = four_sites(repeats="unlimited", budgets={"money": MONEY | {"at_most": 13}})
    table = model.sweep("money", [13, 40]).table
    assert table["runs"].tolist()[0] == 2
    assert table["runs"].tolist()[1] > 3
    assert (table["used"] <= table.index).all()


def test_setups_alone_do_not_limit_the_runs():
    model = four_sites(repeats="unlimited", budgets={"sites": {"setup": OPENING, "at_most": 30}})
    with pytest.raises(ssio.ModelError, match="Nothing limits the number of runs"):
        model.solve()


def doses():
    """Sites a and b leave 5 for the doses, 0 and 5. Site b alone leaves 8, and 1 and 7 are further apart."""
    table = {"dose": [0, None, None, None], "site": ["a", "b", "b", "c"], "opening": [3, 4, 4, 6]}
    budget = {"cost": "dose", "setup": OPENING, "at_most": 12}
    return ssio.Model(
        table, formula="dose", impute={"dose": [1, 10]}, criterion="D", select=2, budgets={"drug": budget}
    )


def test_a_setup_leaves_less_for_the_free_cells():
    design = doses().solve(prove=True)
    assert sorted(design.runs["dose"]) == pytest.approx([1, 7], abs=1e-5)
    assert design.budgets["drug"]["used"] == pytest.approx(12, abs=1e-5)
    assert design.bound <= 1 / 6 * (1 + 1e-6)
    assert doses().evaluate(design.runs).budgets["drug"]["runs"] == pytest.approx(8, abs=1e-5)


def test_the_pyomo_export_charges_setups_beside_free_cells():
    import pyomo.environ as pyo

    exported = doses().to_pyomo()
    for variable in exported.component_data_objects(pyo.Var):
        variable.set_value(0, skip_validation=True)
    (budget,) = (limit for (_, name), limit in exported.limits.items() if name == "drug")
    exported.switch[0].value = exported.switch[1].value = 1
    assert pyo.value(budget.body) / budget.ub == pytest.approx(7 / 12)


def test_the_cvxpy_export_gives_the_engines_bound_beside_free_cells():
    bound = doses().evaluate([{"dose": 1, "site": "b"}, {"dose": 7, "site": "b"}]).bound
    assert doses().to_cvxpy().problem.solve() == pytest.approx(bound, rel=5e-3)


def test_setups_raise_the_cvxpy_bound_but_not_past_the_best_design():
    budgets = ({"money": {"cost": "price", "at_most": 24}}, CASES["at most"]["budgets"])
    models = (ssio.Model(table_of(0), features=["a", "b"], budgets=each) for each in budgets)
    without, bound = (model.to_cvxpy().problem.solve() for model in models)
    assert 1.1 * without < bound <= best_value(table_of(0), **CASES["at most"])


def test_the_pyomo_block_pays_setups_beside_the_users_variables():
    import pyomo.environ as pyo

    outer = pyo.ConcreteModel()
    outer.doe = ssio.DesignBlock(model=four_sites(budgets={"money": MONEY | {"at_most": 40}}))
    outer.runs = pyo.Var(domain=pyo.NonNegativeIntegers)
    outer.counted = pyo.Constraint(expr=outer.runs == sum(outer.doe.select.values()))
    pyo.SolverFactory("ssio").solve(outer)
    assert [variable.value for variable in outer.doe.select.values()] == [1, 1, 1, 0]
    assert outer.runs.value == 3


@pytest.mark.parametrize(
    ("setup", "message"),
    [
        ({"by": "site", "cost": "price"}, "'price' is both 1 and 2 where 'site' is 'n'"),
        ({"by": "dose", "cost": 1}, "`setup` can't read 'dose'"),
        ({"by": "site", "cost": "dose"}, "`setup` can't read 'dose'"),
        ({"by": "tool", "cost": 1}, "'tool' is blank at"),
        ({"by": "site", "cots": 1}, "Did you mean 'cost'"),
        ({"by": "site"}, "'cost' is missing"),
        ({"by": "sight", "cost": 1}, "sight"),
    ],
)
def test_a_faulty_setup_is_named(setup, message):
    table = {"dose": [0, 1, None], "price": [1, 2, 3], "site": ["n", "n", "s"], "tool": ["saw", None, "saw"]}
    budgets = {"money": {"setup": setup, "at_most": 9}}
    with pytest.raises(ssio.ModelError, match=re.escape(message)):
        ssio.Model(table, formula="dose", impute={"dose": [0, 2]}, select=2, budgets=budgets).solve()


@pytest.mark.parametrize("keys", [{}, {"setup": "site"}, {"setup": {"by": "site", "cost": None}}])
def test_a_budget_refuses_a_setup_that_is_not_one(keys):
    with pytest.raises(ssio.ModelError, match="budget 'money'"):
        ssio.Budget("money", at_most=1, **keys)
