import itertools

import numpy as np
import pytest
from scipy import stats

import ssio_model as ssio
from oracle.judge import judge

ARMS = {"factors": {"arm": ["control", "treated"]}, "formula": "arm"}
MONEY = {"cost": 50, "setup": {"by": "clinic", "cost": 400}}
POWER = {"power": {"at_least": 0.8, "difference": 0.7}}


def clinics(variance=0.1, **level):
    return {"clinic": {"variance": variance, "hold": ["arm"], **level}}


def test_the_cheapest_cluster_trial_is_proven():
    def arm(count, runs):  # Even sizes give the most information.
        sizes = runs // count + (np.arange(count) < runs % count)
        return count, runs, 1 / (sizes / (1 + 0.1 * sizes)).sum()

    arms = np.array([arm(count, runs) for count in range(4, 13) for runs in range(30, 100)])
    count, runs, variance = (arms[:, None] + arms).reshape(-1, 3).T
    power = stats.ncf.sf(stats.f.isf(0.05, 1, count - 2), 1, count - 2, 0.7**2 / variance)
    model = ssio.Model(**ARMS, blocks=clinics(), budgets={"money": MONEY}, minimise="money", targets=POWER)
    design = model.solve()
    assert design.objective["value"] == (400 * count + 50 * runs)[power >= 0.8].min()
    assert design.status == "optimal"
    assert model.evaluate(design).feasible


def test_too_few_clusters_are_proven_too_few_at_any_size():
    model = ssio.Model(**ARMS, blocks=clinics(count=6), minimise="select", targets=POWER)
    with pytest.raises(ssio.InfeasibleError, match="power"):
        model.solve()


def test_clusters_that_gain_without_end_are_refused_by_name():
    model = ssio.Model(**ARMS, blocks=clinics(1e-4, count=2), budgets={"money": {"cost": 1, "at_most": 50_000}})
    with pytest.raises(ssio.ModelError, match=r"blocks\.clinic: .* `at_most`"):
        model.solve()


def test_a_start_in_other_blocks_leads_to_the_same_value():
    model = ssio.Model(**ARMS, blocks=clinics(), budgets={"money": MONEY | {"at_most": 4000}})
    start = {"arm": ["control"] * 9 + ["treated"] * 9, "clinic": [1] * 4 + [2] * 5 + [3] * 9}
    assert model.solve(start=start).value == pytest.approx(model.solve().value, rel=1e-3)


DRAWS = [{"Intercept": 0.3, "x": 0.5}, {"Intercept": -0.2, "x": 1.1}]


@pytest.mark.parametrize(
    ("level", "keys"),
    [
        *itertools.product(
            [{}, {"count": 3}, {"size": {"at_least": 2}}],
            [
                {"repeats": 3, "weight": "1 + 2*x", "include": [1]},
                {"family": "poisson", "parameters": DRAWS, "quotas": {"each": {"by": "x", "at_least": 1}}},
                {"minimise": "select", "targets": {"standard_error": {"x": 0.9}}},
                {"budgets": {"money": {"cost": "1 + 2*x", "setup": {"by": "day", "cost": 3}, "at_most": 28}}},
            ],
        )
    ],
)
def test_small_clusters_agree_with_enumeration(level, keys):
    line = {"factors": {"x": [0.5, 1.0, 2.0]}, "formula": "x", "criterion": "A", "select": {"at_most": 6}}
    verdict = judge(line | keys | {"blocks": {"day": {"variance": 0.5, "hold": ["x"], **level}}})
    assert verdict.kind in ("best", "proven best"), verdict.detail
