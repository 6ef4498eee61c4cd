"""Conditions that few of a finely stepped factor's values meet, against the same settings written out as a table."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.reductions import patterns

STEPS = {"between": [0, 1000], "step": 1}


def best_of(settings, **keys):
    design = ssio.Model(settings, repeats="unlimited", **keys).solve(prove="blocks" not in keys)
    assert design.status == "optimal" or "blocks" in keys
    return design.value


def check(design, settings, best):
    assert len(design.runs.merge(settings.astype(float), on=list(settings))) == len(design.runs)
    assert design.value == pytest.approx(best, rel=2e-4)
    assert 0.5 * best < design.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize(("factor", "has_patterns"), [(STEPS, True), (STEPS, False), ({"between": [0, 1000]}, True)])
def test_values_from_a_list(factor, has_patterns, monkeypatch):
    if not has_patterns:
        monkeypatch.setattr(patterns, "_MOST_USEFUL_PATTERNS", 0)
    lists = {"a": [31, 172, 423, 778, 911], "b": [13, 337, 569, 994]}
    settings = pd.DataFrame([one for one in itertools.product(*lists.values()) if sum(one) <= 1500], columns=[*lists])
    keys = {"formula": "quad(a, b)", "criterion": "D", "select": 7}
    where = [*(f"{name} in {values}" for name, values in lists.items()), "a + b <= 1500"]
    check(
        ssio.Model(factors={"a": factor, "b": factor}, where=where, **keys).solve(), settings, best_of(settings, **keys)
    )


def test_settings_that_no_change_of_one_factor_reaches():
    where = "(a == 201 and b == 303) or (a == 702 and b > 997) or (a > 998 and b < 2) or (a == 15 and b == 900)"
    corners = itertools.product([999, 1000], [0, 1])
    settings = pd.DataFrame([(201, 303), (702, 998), (702, 999), (702, 1000), *corners, (15, 900)], columns=[*"ab"])
    keys = {"formula": "a * b", "criterion": "D", "select": 6}
    check(
        ssio.Model(factors={"a": STEPS, "b": STEPS}, where=where, **keys).solve(), settings, best_of(settings, **keys)
    )


def test_a_value_far_from_zero_is_found_on_its_step():
    factors = {"a": {"between": [1_000_000, 1_000_010], "step": 0.001}}
    model = ssio.Model(factors=factors, where="a in [1000000.003, 1000007.777]", formula="a", scale="range", select=2)
    assert sorted(model.solve().runs["a"]) == [1000000.003, 1000007.777]


@pytest.mark.parametrize("more", [[], ["(a > 0) + (b > 0) + (c > 0) + (d > 0) <= 2"]])
def test_a_mixture_in_tenths_of_a_percent_is_the_simplex_lattice(more):
    factors = {part: {"between": [0, 1], "step": 0.001} for part in "abcd"}
    where = ["a + b + c + d == 1", *more]
    design = ssio.Model(factors=factors, where=where, formula="0 + (a + b + c + d)^2", criterion="D", select=10).solve()
    # The lattice's model matrix is triangular, with four ones and six quarters on its diagonal.
    assert design.value == pytest.approx(4 ** (12 / 10), rel=1e-4)
    assert ((design.runs[[*"abcd"]] * 1000).round(9).sum(axis=1) == 1000).all()
    assert design.efficiency > 0.9


def test_two_equations_at_once():
    grid = pd.DataFrame(itertools.product(range(21), repeat=3), columns=[*"abc"])
    settings = grid.assign(d=grid.a + 2 * grid.c).query("a + b + c + d == 20")
    keys = {"formula": "quad(a, c)", "criterion": "D", "select": 6}
    factors = {part: {"between": [0, 20], "step": 1} for part in "abcd"}
    design = ssio.Model(factors=factors, where=["a + b + c + d == 20", "a + 2 * c == d"], **keys).solve()
    assert design.efficiency > 0.99
    check(design, settings, best_of(settings, **keys))


def test_terms_that_seem_dependent_on_a_curved_equation_come_with_a_doubt():
    model = ssio.Model(factors={"a": STEPS, "b": STEPS}, where="a * b == 997", formula="a + b", select=4)
    with pytest.raises(ssio.ModelError, match="not all its solutions may have been found"):
        model.solve()


@pytest.mark.parametrize("step", [None, 0.01])
@pytest.mark.parametrize(
    ("where", "formula"),
    [
        ("a + b + c + d == 1", "0 + (a + b + c + d)^2"),
        ("a == 0 or (a == 0.5 and b == 0.5) or a == 0.75 or (a >= 0.95 and b <= 0.25)", "quad(a, b, c) + d"),
    ],
)
def test_a_held_factor_moves_though_its_runs_must_follow(where, formula, step):
    settings = pd.DataFrame(itertools.product(np.arange(5) / 4, repeat=4), columns=[*"abcd"]).query(where)
    keys = {"formula": formula, "criterion": "D", "blocks": {"plot": {"count": 6, "size": 3, "hold": "a"}}}
    factors = {name: {"between": [0, 1], **({"step": step} if step else {})} for name in "abcd"}
    model = ssio.Model(factors=factors, where=where, **keys)
    design = model.solve()
    assert model.evaluate(design).feasible
    assert design.value <= 1.01 * best_of(settings, **keys)


def test_one_rare_setting_is_enough_to_tell_the_terms_apart():
    factors = {"a": {"between": [0, 40], "step": 1}, "b": {"between": [0, 40], "step": 1}}
    design = ssio.Model(
        factors=factors, where="a * (40 - a) * (a * b - 221) == 0 or a + b == 80", formula="a + I(a^2)", select=3
    ).solve()
    assert sorted(design.runs["a"]) == [0, 17, 40]


@pytest.mark.parametrize(
    "where", [["a in [1, 2] or b == 7", "a > 5", "b > 8"], ["a in [1, 2]", "b in [3, 4]", "a + b > 9"]]
)
def test_conditions_that_clash_among_too_many_settings_to_list_are_proven_to(where):
    with pytest.raises(ssio.InfeasibleError, match="No run can meet 'a in"):
        ssio.Model(factors={"a": STEPS, "b": STEPS}, where=where, formula=".", select=4).solve()


@pytest.mark.parametrize(
    ("formula", "where", "named"),
    [
        ("log(a) + b", "a > 0", "'a'"),
        ("a + b", "b == 0 or a/b <= 2", "'a' and 'b'"),
        ("a + I(a/(a + b))", "a + b >= 0.5", "'a' and 'b'"),
    ],
)
def test_a_range_counts_whatever_where_says_and_the_advised_lists_solve(formula, where, named):
    keys = {"formula": formula, "where": where, "criterion": "D", "select": 3}
    factors = {name: {"between": [0, 1], "step": 0.5} for name in "ab"}
    with pytest.raises(ssio.ModelError, match=f"whatever `where` says. Narrow `between`, or list .* of {named} in"):
        ssio.Model(factors=factors, **keys).solve()
    lists = {name: [0, 0.5, 1] for name in factors if f"'{name}'" in named}
    assert len(ssio.Model(factors=factors | lists, **keys).solve().runs.query(where)) == 3
