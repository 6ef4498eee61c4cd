import itertools

import numpy as np

from made_up_candidates import Columns, points_of, system_of
from ssio_constraints.conflicts.explain import explain
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import AtMostOneOf, Exclude, IfThen, Include

TABLE = Columns(price=[10, 20, 30, 40, 50, 60], hours=[2, 2, 4, 4, 6, 6], site=list("aaaabc"))
INNOCENT = Budget("hours", cost="hours", at_most=100)


def test_a_budget_is_told_its_cheapest_total():
    error = explain(system_of([INNOCENT, Budget("money", cost="price", at_most=50)], TABLE, 3))
    assert error.conflict == ("select", "money")
    assert "money allows 50, but the cheapest 3 runs cost 60." in str(error)
    assert "hours" not in str(error)


def test_the_total_that_meets_everything_is_given_where_it_differs():
    error = explain(system_of([Budget("money", cost="price", at_most=55), Include(3)], TABLE, 3))
    assert "cost 60. With all the other constraints as well, the nearest total is 70." in str(error)


def test_a_floor_is_told_the_highest_total():
    error = explain(system_of([Budget("yield", cost="price", at_least=120)], TABLE, 2))
    assert "yield needs 120, but the 2 runs with the highest total reach only 110." in str(error)


def test_parity_gives_the_totals_on_both_sides():
    error = explain(system_of([Budget("hours", cost="hours", equals=11)], TABLE, 3))
    assert error.conflict == ("hours",)
    assert "hours must equal 11, but the nearest totals are 10 and 12." in str(error)


def test_a_quota_names_the_level_at_fault():
    table = Columns(hours=np.ones(5), site=list("aabcc"))
    error = explain(system_of([INNOCENT, Quota("sites", by="site", at_least=2)], table))
    assert error.conflict == ("sites",)
    assert "sites[b] needs 2, but the most that can be reached is 1." in str(error)


def test_a_chain_of_rules_is_named_by_its_rows():
    constraints = [Include([0, 5]), IfThen(0, 1), IfThen(3, 4), AtMostOneOf([1, 2]), Exclude([1, 4]), INNOCENT]
    error = explain(system_of(constraints, TABLE, 4, repeats=np.inf))
    assert str(error) == "These constraints conflict: include[0], the rule 'if 0 then 1' and exclude[1]."


def test_the_conflict_is_as_small_as_enumeration_finds():
    sizes = []
    for seed in range(40):
        generator = np.random.default_rng(seed)
        table = Columns(**{name: generator.integers(-3, 9, 6) for name in "abcdef"})
        limits = ({"at_most": 9}, {"at_least": 11})
        budgets = {name: Budget(name, cost=name, **limits[j % 2]) for j, name in enumerate("abcdef")}

        def clash(names, table=table, budgets=budgets):
            return not len(points_of(system_of([budgets[name] for name in names], table)))

        if clash(budgets):
            error = explain(system_of(budgets.values(), table))
            assert clash(error.conflict)
            assert not any(map(clash, itertools.combinations(budgets, len(error.conflict) - 1)))
            assert "may" not in str(error)
            sizes.append(len(error.conflict))
    assert len(set(sizes)) >= 3


def test_a_search_with_no_time_says_so():
    error = explain(system_of([INNOCENT, Budget("money", cost="price", at_most=50)], TABLE, 3), seconds=0)
    assert "cut short" in str(error)
    assert {"select", "money"} <= set(error.conflict)


def test_a_big_table_with_many_levels():
    rows = 50_000
    generator = np.random.default_rng(0)
    table = Columns(price=generator.uniform(20, 50, rows).round(2), site=generator.integers(300, size=rows))
    constraints = [Quota("sites", by="site", at_most=2), Budget("money", cost="price", at_most=200)]
    error = explain(system_of(constraints, table, 12))
    assert error.conflict == ("select", "money")
    assert f"the cheapest 12 runs cost {np.sort(table.numbers('price'))[:12].sum():.10g}." in str(error)


def test_groups_are_not_called_runs():
    system = system_of([Budget("money", cost="price", at_most=50)], TABLE, 2, members=[[0, 1], [2, 3], [4, 5]])
    assert "the cheapest 2 groups cost 100." in str(explain(system))


def test_a_total_of_real_costs_is_proven_nearest_where_fractions_would_do_better():
    generator = np.random.default_rng(0)
    table = Columns(price=generator.uniform(20, 50, 60), hours=generator.uniform(1, 9, 60))
    budgets = [Budget("money", cost="price", at_most=200), Budget("hours", cost="hours", at_most=12)]
    error = explain(system_of(budgets, table, 8))
    assert error.conflict == ("select", "money", "hours")
    assert "the cheapest 8 runs that the rest of these allow cost" in str(error)
    assert "found" not in str(error)
