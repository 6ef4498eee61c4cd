"""Conditions that no run can meet: the proofs against enumeration, and which conditions get the blame."""

import itertools
import pickle

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.drivers import methods
from ssio_model.model.compiling import candidate_stage
from ssio_model.space.cells.sums import Sums

UNIT = {name: {"between": [0, 1]} for name in "abcd"}
FINE = {name: {"between": [0, 1], "step": 0.001} for name in "abcd"}
SIGNS = {f"x{number}": [-1, 1] for number in range(30)}
SHARES = {name: {"between": [0, 1]} for name in SIGNS}
TOTAL = " + ".join(SIGNS)
COUNT = " + ".join(f"({name} > 0)" for name in SIGNS)


def model_of(factors, where, **keys):
    return ssio.Model(factors=factors, where=where, formula="0 + .", **(keys or {"select": len(factors) + 2}))


def error_of(action):
    with pytest.raises(ssio.InfeasibleError) as raised:
        action()
    return raised.value


@pytest.mark.parametrize(
    ("factors", "clashing", "innocent"),
    [
        (UNIT, ["a == 0 or b == 0", "a >= 0.2", "b >= 0.3"], ["c + d <= 1.5", "c == 0 or d < 0.5"]),
        (UNIT, ["a == 0 or b == 0", "a + c >= 1.5", "b - d >= 0.2"], ["c + d <= 1.9"]),
        (UNIT, ["a + b + c + d == 1", "a >= 0.5", "b >= 0.4", "c >= 0.2"], ["d <= 0.9", "a * d <= 0.3"]),
        (UNIT, ["a^2 + b^2 <= 0.25", "a + b >= 1"], ["c <= 0.9"]),
        (FINE, ["a + b >= 1.5", "a + b <= 1"], ["c + d <= 1.5"]),
        (SIGNS, [f"{TOTAL} == 1"], ["x3 + x4 <= 0"]),  # the total is always even
        (SIGNS, [f"{COUNT} <= 3", "x1 + x2 + x3 + x4 + x5 + x6 >= 2"], ["x8 <= x9"]),
        (SHARES, [f"{TOTAL} == 1", "x1 + x2 + x3 >= 0.6", "x4 + x5 >= 0.5"], ["x7 <= 0.2"]),
    ],
)
def test_only_the_conditions_that_clash_are_named(factors, clashing, innocent):
    error = error_of(model_of(factors, [innocent[0], *clashing, *innocent[1:]]).solve)
    assert sorted(error.conflict) == sorted(clashing)
    assert str(error).startswith("No run can meet '")
    assert not any(condition in str(error) for condition in innocent)


def test_a_check_and_a_search_for_the_cheapest_design_name_them_too():
    where = ["c <= 0.9", "a + b >= 1.5", "a + b <= 1"]
    checked = error_of(lambda: methods.check(model_of(UNIT, where)._compile().problem))
    cheapest = error_of(model_of(UNIT, where, minimise="select", targets={"value": 9}, criterion="A").solve)
    assert checked.conflict == cheapest.conflict == tuple(where[1:])
    assert str(pickle.loads(pickle.dumps(checked))) == str(cheapest)


def test_where_the_settings_are_few_enough_to_list():
    factors = {name: {"between": [0, 1], "step": 0.25} for name in "abcd"}
    error = error_of(model_of(factors, ["a + b >= 1.5", "c + d <= 1.5", "a + b <= 1"]).solve)
    assert str(error).endswith("`where`: 'a + b >= 1.5' and 'a + b <= 1'.")


def test_a_condition_that_has_ruled_out_a_level_shares_the_blame():
    clashing = ["m != 'q' or a > 2", "m == 'q' or a > 0.7", "a <= 0.4"]
    error = error_of(model_of(UNIT | {"m": ["p", "q", "r"]}, [*clashing, "b + c <= 1"], select=9).solve)
    assert sorted(error.conflict) == sorted(clashing)


def test_sums_rule_a_row_out_exactly_where_enumeration_finds_no_setting(monkeypatch):
    monkeypatch.setattr(candidate_stage, "_require_possible_runs", lambda *_: None)  # its listing would come first
    values = {"a": [0, 1, 3, 7], "b": [-2, -0.5, 1, 2.5], "c": list(range(0, 205, 5)), "d": [1, 2]}
    table = {name: [None] for name in values}
    impute = {name: {"one_of": listed} for name, listed in values.items()} | {"c": {"between": [0, 200], "step": 5}}
    a, b, c, d = np.array(list(itertools.product(*values.values()))).T
    parts = {"a^2": a**2, "b": b, "c / 5": c / 5, "(d == 2)": 1.0 * (d == 2), "abs(b)": np.abs(b), "(a > 1)": a > 1}
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(30):
        where = []
        meets = np.ones(len(a), dtype=bool)
        for sign in ("==", "<=", ">="):
            weights = rng.integers(-3, 4, len(parts))
            total = weights @ np.array(list(parts.values()))
            limit = rng.choice(total) + rng.choice([0, 0.5])
            where.append(" + ".join(f"({w}) * ({part})" for w, part in zip(weights, parts, strict=True)))
            where[-1] += f" {sign} {limit}"
            meets &= {"==": np.equal, "<=": np.less_equal, ">=": np.greater_equal}[sign](total, limit)
        model = ssio.Model(table, impute=impute, where=where, formula="0 + d", select=1)
        verdicts.append(Sums(model._compile().problem).rule_out(0))
        assert verdicts[-1] == (not meets.any()), where
    assert 5 < sum(verdicts) < 25


def test_conditions_that_meet_only_at_a_corner_are_not_called_a_clash():
    where = ["a + b + c >= 0.1 + 0.2 + 1", "a <= 0.1", "b <= 0.2"]
    design = ssio.Model(factors=UNIT, where=where, formula="d", select=2).solve()
    assert design.runs[["a", "b", "c"]].to_numpy() == pytest.approx(np.tile([0.1, 0.2, 1], (2, 1)))


@pytest.mark.parametrize(
    ("where", "strict"),
    [
        (["a > 0", "a < 0.0000005"], "a < 0.0000005"),
        (["not a <= 0.9999995", "b < 0.5"], "not a <= 0.9999995"),
        (["a + b > 1", "a + b <= 1.0000005"], "a + b > 1"),
        (["a == 0 or b == 0", "a >= 0.2", "b >= 0.3", "c < 0.5"], None),
    ],
)
def test_the_margin_is_stated_where_a_blamed_condition_is_strict(where, strict):
    message = str(error_of(model_of(UNIT, where).solve))
    assert ("millionth" in message) == bool(strict)
    assert not strict or f"the margin that '{strict}' must keep" in message


def test_the_narrower_range_that_the_message_advises_is_enough():
    design = ssio.Model(factors={"a": {"between": [0, 1e-5]}}, where="0 < a < 0.0000005", formula="a", select=2).solve()
    assert design.runs["a"].between(0, 5e-7, inclusive="neither").all()
