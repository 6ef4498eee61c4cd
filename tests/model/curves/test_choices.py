import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssio_model as ssio

FACTORS = {"brand": ["A", "B", "C"], "size": [1, 2]}
OPTIONS = pd.DataFrame(itertools.product(*FACTORS.values()), columns=list(FACTORS))
TERMS = ["brand[B]", "brand[C]", "size"]


def coded(options):
    return np.column_stack([options["brand"] == "B", options["brand"] == "C", options["size"]]).astype(float)


def information(x, tastes):
    chances = special.softmax(x @ tastes)
    return x.T @ (np.diag(chances) - np.outer(chances, chances)) @ x


def d_error(runs, draws, code=coded):
    totals = [sum(information(code(own), tastes) for _, own in runs.groupby("question")) for tastes in draws]
    return stats.gmean(np.linalg.det(totals)) ** (-1 / len(draws[0]))


def model(count, size, **keys):
    usual = {"factors": FACTORS, "formula": "brand + size", "blocks": {"question": {"count": count, "size": size}}}
    return ssio.Model(**usual | {"family": "choice", "criterion": "D"} | keys)


@pytest.mark.parametrize(
    ("count", "size", "draws"),
    [
        (3, 2, [[0, 0, 0]]),
        (3, 2, [[1, -0.5, 0.8]]),
        (2, 3, [[1, -0.5, 0.8]]),
        (2, 4, [[1, -0.5, 0.8], [0, 2, -1], [0.3, 0.1, 2]]),
    ],
)
def test_small_experiments_agree_with_enumeration(count, size, draws):
    draws = np.array(draws, dtype=float)
    questions = itertools.combinations(coded(OPTIONS), size)
    each = np.array([[information(np.array(x), tastes) for tastes in draws] for x in questions])
    designs = np.array(list(itertools.combinations_with_replacement(range(len(each)), count)))
    volumes = np.maximum(np.linalg.det(each[designs].sum(axis=1)), 1e-300)
    best = (stats.gmean(volumes, axis=1) ** (-1 / 3)).min()
    own = model(count, size, parameters=pd.DataFrame(draws, columns=TERMS))
    design = own.solve()
    assert [design.value, d_error(design.runs, draws)] == pytest.approx([best, best])
    assert 0.6 * best < design.bound <= best * (1 + 1e-9)
    assert not design.runs.duplicated().any()
    shuffled = own.evaluate(design.runs.sample(frac=1, random_state=0))
    assert (shuffled.value, shuffled.feasible) == (pytest.approx(best), True)


def test_a_price_with_conditions_a_quota_and_earlier_questions():
    tastes = np.array([[0.5, -0.5, -0.6]])
    earlier = pd.DataFrame({"brand": ["A", "B"], "price": [2, 3.0], "question": 1})
    design = model(
        4,
        3,
        factors={"brand": ["A", "B", "C"], "price": {"between": [1, 9]}},
        formula="brand + price",
        parameters=dict(zip([*TERMS[:2], "price"], tastes[0], strict=True)),
        where="price >= 1 + 2 * (brand == 'C')",
        quotas={"even": {"by": "brand", "at_most": 4}},
        completed=earlier,
    ).solve()
    runs = design.runs
    assert (runs["price"] >= 1 + 2 * (runs["brand"] == "C") - 1e-9).all()
    assert runs["brand"].value_counts().tolist() == [4, 4, 4]
    assert not runs.round(3).duplicated().any()
    both = pd.concat([runs, earlier.assign(question=0)]).rename(columns={"price": "size"})
    assert design.value == pytest.approx(d_error(both, tastes))
    assert design.bound <= design.value


def test_no_option_is_offered_twice_even_where_that_would_tell_most():
    keys = {"factors": {"x": [0, 1, 2, 3]}, "formula": "x"}
    assert sorted(model(1, 4, **keys).solve().runs["x"]) == [0, 1, 2, 3]
    twice = model(1, 4, **keys).evaluate({"x": [0, 0, 3, 3], "question": [1] * 4})
    assert "same option twice" in twice.broken[0]
    with pytest.raises(ssio.InfeasibleError, match="no option twice"):
        model(1, 5, **keys).solve()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"blocks": None, "select": 4}, "needs one level of blocks"),
        ({"blocks": {"question": {"count": 4}}}, "one number each"),
        ({"blocks": {"question": {"count": 4, "size": 1}}}, "from 2 to 8 options"),
        ({"blocks": {"question": {"count": 4, "size": 2, "variance": 1}}}, "has no `variance`"),
        ({"blocks": {"question": {"count": 4, "size": 2, "hold": "size"}}}, "can't change within a question"),
        ({"criterion": "I"}, "criterion I or G"),
        ({"factors": None, "experiments": OPTIONS}, "`experiments`"),
        ({"targets": {"power": 0.8}}, "Give `respondents`"),
        ({"parameters": {"brand": 1}}, "several coefficients"),
    ],
)
def test_what_a_choice_experiment_cannot_take_is_named(keys, cause):
    with pytest.raises(ssio.ModelError, match=cause):
        model(4, 2, **keys).solve()


def test_a_bound_that_the_design_meets_is_not_called_loose():
    """Shifting every level of an orthogonal array gives the best design for respondents with no preference."""
    array = [(a, b, (a + b) % 3, (a + 2 * b) % 3) for a in range(3) for b in range(3)]
    lines = [[k, *("ABC"[(level + shift) % 3] for level in run)] for k, run in enumerate(array) for shift in range(3)]
    own = model(9, 3, factors={name: list("ABC") for name in "abcd"}, formula="a + b + c + d")
    evaluation = own.evaluate(pd.DataFrame(lines, columns=["question", *"abcd"]))
    assert evaluation.efficiency > 0.998
    assert "loose" not in evaluation.summary()
    assert "loose" not in own.solve().summary()
