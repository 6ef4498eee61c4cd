import numpy as np
import pytest

from oracle.designs import every_design
from oracle.features import random_model
from oracle.found import FOUND
from oracle.judge import PASSES, Truth, judge
from oracle.scores import scored
from ssio_model import Model

FIXED_PAIRS = {"count": 2, "size": 2, "variance": "fixed"}
LINE = {"factors": {"x": [0.0, 1.0, 2.0]}, "formula": "x", "criterion": {"A": ["x"]}, "select": 4}


@pytest.mark.parametrize("seed", range(30))
def test_a_random_model_agrees_with_enumeration(request, seed):
    if seed % 2:
        request.getfixturevalue("without_enumeration")
    keys = random_model(seed)[0]
    verdict = judge(keys, seed)
    assert verdict.kind in PASSES, (verdict.detail, keys)


@pytest.mark.parametrize("name", FOUND)
def test_a_model_that_once_went_wrong(without_enumeration, name):
    verdict = judge(FOUND[name], seed=1, restart=True)
    assert verdict.kind in PASSES, verdict.detail


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({}, 1 / 4),
        ({"noise": 3, "weight": 2}, 9 / 8),
        ({"blocks": {"day": {"size": 2, "variance": "fixed"}}}, 1 / 4),
        # The slope is half the difference of two blocks' means, each with a variance of 5 + 1/2.
        ({"blocks": {"day": {"size": 2, "variance": 5, "hold": ["x"]}}}, 11 / 4),
        # Rows and columns take all but one contrast of the four runs.
        ({"blocks": {"day": FIXED_PAIRS, "lane": FIXED_PAIRS | {"crosses": ["day"]}}}, 1 / 4),
        # The slope is half the difference of two runs, whose errors have the correlation 0.5.
        ({"select": 2, "correlation": {"along": {"order": 0.5}}}, 1 / 4),
        ({"family": "poisson", "parameters": {"Intercept": np.log(7)}}, 1 / 28),
    ],
)
def test_the_reference_gives_the_textbook_variance_of_a_slope(keys, best):
    assert Truth(LINE | keys).best == pytest.approx(best)


def test_the_reference_lists_every_design():
    (designs,) = every_design(LINE)
    assert len(designs["x"]) == 15
    assert np.isinf(scored(LINE, designs).value).sum() == 3


@pytest.mark.parametrize("mistake", [{"noise": 1.001}, {"select": 5}, {"where": ["x <= 1"]}])
def test_the_judge_notices_an_answer_to_another_model(monkeypatch, mistake):
    monkeypatch.setattr("oracle.judge.Model", lambda **keys: Model(**keys | mistake))
    assert judge(LINE).kind == "wrong"
