"""The shortfall's slope and curvature against finite differences, and its floor against other matrices."""

import numpy as np
import pytest

from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.shortfall import Shortfall, as_one
from ssio_model.criteria.trace import Trace
from ssio_model.numerics.factorisations import gram, inverse_root

GENERATOR = np.random.default_rng(0)
REGRESSORS = GENERATOR.normal(size=(7, 1, 3))
WEIGHTS = GENERATOR.uniform(0.5, 2, 7)
CRITERIA = [Trace(np.eye(3)), LargestEigenvalue(np.eye(3)), Trace(np.eye(3)[:, :2])]
CRITERIA += [Trace(np.eye(3)[:, [term]]) for term in range(3)]
PARTS = [(part, part.value(gram(REGRESSORS, WEIGHTS)) * GENERATOR.uniform(0.9, 1.1)) for part in CRITERIA]


def expansion(weights):
    return Shortfall.of(PARTS).expand(inverse_root(gram(REGRESSORS, weights)), 5.0)


def test_slope_and_curvature():
    def slopes(weights):
        return -expansion(weights).value * expansion(weights).prices(REGRESSORS)

    steps = 1e-5 * np.eye(7)
    by_value = [(expansion(WEIGHTS + step).value - expansion(WEIGHTS - step).value) / 2e-5 for step in steps]
    by_slope = np.array([(slopes(WEIGHTS + step) - slopes(WEIGHTS - step)) / 2e-5 for step in steps])
    assert slopes(WEIGHTS) == pytest.approx(by_value, rel=1e-6)
    assert expansion(WEIGHTS).value * expansion(WEIGHTS).curvature(REGRESSORS) == pytest.approx(by_slope, abs=1e-7)


def test_the_floor_holds_and_joining_the_variances_changes_nothing():
    here = expansion(WEIGHTS)
    joined, limit = as_one(PARTS)
    for weights in WEIGHTS * np.random.default_rng(1).lognormal(0, 0.3, (200, 7)):
        information = gram(REGRESSORS, weights)
        largest = max(part.value(information) / own for part, own in PARTS)
        assert joined.value(information) / limit == pytest.approx(largest)
        assert largest >= here.floor / here.price_of(information)
