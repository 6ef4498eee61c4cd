"""The shortfall's slope and curvature against finite differences, and its floor against other matrices."""

import numpy as np
import pytest
from scipy import stats

from ssio_model.criteria.conditional_variance import ConditionalVariance
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.mean_power import MeanPower
from ssio_model.criteria.power import noncentrality_for
from ssio_model.criteria.risk import MEAN, Mean
from ssio_model.criteria.shortfall import Shortfall, as_one, over_scenarios
from ssio_model.criteria.trace import Trace
from ssio_model.numerics.factorisations import gram, inverse_root

GENERATOR = np.random.default_rng(0)
REGRESSORS = GENERATOR.normal(size=(7, 1, 3))
WEIGHTS = GENERATOR.uniform(0.5, 2, 7)
CRITERIA = [Trace(np.eye(3)), LargestEigenvalue(np.eye(3)), Trace(np.eye(3)[:, :2])]
CRITERIA += [Trace(np.eye(3)[:, [term]]) for term in range(3)]
PARTS = [(part, part.value(gram(REGRESSORS, WEIGHTS)) * GENERATOR.uniform(0.9, 1.1)) for part in CRITERIA]
BY_SCENARIO = GENERATOR.normal(size=(7, 3, 3))
SCENARIO_WEIGHTS = np.array([0.2, 0.5, 0.3])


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


def over_three_scenarios(asked):
    power = MeanPower(asked=asked, rank=2, freedom=7, alpha=0.01)
    parts = [(ConditionalVariance(np.eye(3)[:, 1:]), 0.3), (Determinant(np.eye(3)), 0.3), (CRITERIA[1], 0.6)]
    criterion = as_one(parts, [power, MEAN, MEAN])[0].at(np.zeros((3, 0)), SCENARIO_WEIGHTS)
    return over_scenarios(criterion, Mean(SCENARIO_WEIGHTS), 3)


@pytest.mark.parametrize("asked", [0.03, 0.8])
def test_the_largest_risk_has_its_slope_and_its_floor(asked):
    relaxed = over_three_scenarios(asked)

    def roots(weights):
        return inverse_root(relaxed.summed(BY_SCENARIO, weights))

    here = relaxed.expand(roots(WEIGHTS), 5.0)
    values = [
        [relaxed.expand(roots(WEIGHTS + sign * step), 5.0).value for sign in (1, -1)] for step in 1e-5 * np.eye(7)
    ]
    assert -here.value * here.prices(BY_SCENARIO) == pytest.approx(values @ np.array([1, -1]) / 2e-5, rel=1e-5)
    sharp = relaxed.expand(roots(WEIGHTS), 500.0)
    for weights in WEIGHTS * np.random.default_rng(1).lognormal(0, 0.5, (100, 7)):
        assert relaxed.of_root(roots(weights)) >= sharp.floor / (sharp.prices(BY_SCENARIO) @ weights)


@pytest.mark.parametrize("asked", [0.012, 0.3, 0.9])
def test_mean_power_is_the_scale_that_reaches_it(asked):
    risk = MeanPower(SCENARIO_WEIGHTS, asked=asked, rank=2, freedom=7, alpha=0.01)
    values = np.random.default_rng(2).lognormal(0, 3, (3, 50))
    noncentralities = noncentrality_for(asked, 2, 7, 0.01) * risk.combine(values) / values
    powers = 1 - np.nan_to_num(stats.ncf.cdf(stats.f.isf(0.01, 2, 7), 2, 7, noncentralities))
    assert SCENARIO_WEIGHTS @ powers == pytest.approx(np.full(50, asked), abs=1e-8)
    assert all(risk.weigh(own, 1)[0] <= risk.combine(own) * (1 + 1e-9) for own in values.T)
