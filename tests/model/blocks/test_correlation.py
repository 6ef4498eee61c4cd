"""Correlated errors, entropy and kriging, against the covariance written out and every selection."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

RNG = np.random.default_rng(3)
SITES = pd.DataFrame(RNG.uniform(0, 1, (9, 2)).round(3), columns=["x", "y"]).assign(price=RNG.integers(1, 4, 9))
SITES = SITES.assign(farm=list("aabbbccca"), w=RNG.uniform(0.5, 2, 9).round(2))
OLD = pd.DataFrame({"x": [0.1, 0.9], "y": [0.2, 0.6], "farm": ["a", "z"], "w": [1.0, 2.0]})
FIELD = {"distance": ["x", "y"], "range": 0.5}
SQUARE = {"day": {"count": 2, "size": 2}, "lane": {"count": 2, "size": 2, "crosses": "day"}}
MONEY = {"money": {"cost": "price", "at_most": 8}}


def between(first, second, shape="exponential", within=None, nugget=0, **_):
    d = np.linalg.norm(first[["x", "y"]].to_numpy()[:, None] - second[["x", "y"]].to_numpy(), axis=2) / 0.5
    shapes = {
        "exponential": np.exp(-d),
        "gaussian": np.exp(-d * d),
        "matern32": (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    }
    return (
        (1 - nugget) * shapes[shape] * (first[within].to_numpy()[:, None] == second[within].to_numpy() if within else 1)
    )


def covariance(runs, **keys):
    return between(runs, runs, **keys) + keys.get("nugget", 0) * np.eye(len(runs))


def plane(runs):
    return np.column_stack([np.ones(len(runs)), runs.x, runs.y])


def selections(size, repeats=False):
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    return [runs for rows in choose(range(9), size) if (runs := SITES.iloc[list(rows)]).price.sum() <= 8]


def check(model, score, rivals):
    best = min(map(score, rivals))
    design = model.solve()
    assert score(design.runs) == pytest.approx(design.value, rel=1e-7)
    assert design.bound <= best * (1 + 1e-9)
    assert design.value == pytest.approx(best, rel=1e-4)
    evaluation = model.evaluate(rivals[-1])
    assert evaluation.value == pytest.approx(score(rivals[-1]), rel=1e-7)
    assert evaluation.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize(
    ("keys", "more"),
    [
        ({}, {}),
        ({"shape": "matern32", "nugget": 0.1}, {"repeats": "unlimited", "noise": 2}),
        ({"shape": "gaussian", "nugget": 0.2, "within": "farm"}, {"completed": OLD, "weight": "w"}),
        ({"nugget": 0.1}, {"blocks": {"farm": {"by": "farm", "variance": 0.5}}, "completed": OLD, "prior": 0.3}),
    ],
)
def test_a_selection_under_a_budget_is_the_best(keys, more):
    def score(runs):
        runs = pd.concat([runs, OLD]) if "completed" in more else runs
        v = covariance(runs, **keys) / (np.sqrt(np.outer(runs.w, runs.w)) if "weight" in more else 1)
        v += 0.5 * (runs.farm.to_numpy()[:, None] == runs.farm.to_numpy()) * ("blocks" in more)
        matrix = plane(runs).T @ np.linalg.solve(v * more.get("noise", 1) ** 2, plane(runs))
        return abs(np.linalg.det(matrix + more.get("prior", 0) * np.eye(3)) + 1e-30) ** (-1 / 3)

    model = ssio.Model(SITES, formula="x + y", select=4, budgets=MONEY, correlation=FIELD | keys, **more)
    rivals = selections(4, "repeats" in more)
    check(model, score, [*rivals, selections(4)[-1]])


def test_a_matrix_is_read_by_its_ids_and_saved(tmp_path):
    ids = list("pqrstuvwz")
    v = 2 * covariance(SITES, nugget=0.1)
    order = RNG.permutation(9)
    matrix = pd.DataFrame(v[np.ix_(order, order)], index=np.take(ids, order), columns=np.take(ids, order))
    matrix.to_csv(tmp_path / "v.csv")
    np.savetxt(tmp_path / "bare.csv", v, delimiter=",")
    keys = {"id": "name", "formula": "x + y", "select": 4}
    expected = ssio.Model(SITES, formula="x + y", select=4, correlation=FIELD | {"nugget": 0.1}).solve().value
    for source in (v, matrix, tmp_path / "v.csv", tmp_path / "bare.csv"):
        ssio.Model(SITES.assign(name=ids), correlation={"matrix": source}, **keys).save(tmp_path / "model.yaml")
        model = ssio.load(tmp_path / "model.yaml")
        design = model.solve()
        assert design.value == pytest.approx(2 * expected) == pytest.approx(model.evaluate(design).value)


@pytest.mark.parametrize("rho", [0.6, -0.5])
def test_the_order_of_runs_with_serial_errors_is_the_best(rho):
    def score(x):
        lines = np.column_stack([np.ones(6), x, np.square(x)])
        v = rho ** np.abs(np.subtract.outer(range(6), range(6)))
        return abs(np.linalg.det(lines.T @ np.linalg.solve(v, lines)) + 1e-30) ** (-1 / 3)

    model = ssio.Model(factors={"x": [-1, 0, 1]}, formula="quad(x)", select=6, correlation={"along": {"order": rho}})
    best = min(map(score, itertools.product([-1, 0, 1], repeat=6)))
    design = model.solve()
    assert design.bound <= score(design.runs.x) == pytest.approx(best) == pytest.approx(design.value)
    assert model.evaluate(design.sheet()[::-1]).value == pytest.approx(best)


@pytest.mark.parametrize(("nugget", "variance"), [(0.3, 1), (0, 1), (0.3, "fixed")])
def test_times_within_subjects_are_the_best(nugget, variance):
    def of_subject(t):
        v = (
            (1 - nugget) * 0.7 ** np.abs(np.subtract.outer(t, t))
            + nugget * np.eye(3)
            + (1e7 if variance == "fixed" else 1)
        )
        lines = np.vander(t, 3)[:, : 2 if variance == "fixed" else 3]
        return lines.T @ np.linalg.solve(v, lines)

    choose = itertools.combinations_with_replacement if nugget else itertools.combinations
    pairs = itertools.combinations_with_replacement([of_subject(t) for t in choose([0, 1, 2, 4, 8], 3)], 2)
    best = min(abs(np.linalg.det(one + other) + 1e-30) ** (-1 / len(one)) for one, other in pairs)
    design = ssio.Model(
        factors={"t": [0, 1, 2, 4, 8]},
        formula="quad(t)",
        blocks={"subject": {"count": 2, "size": 3, "variance": variance}},
        correlation={"along": {"t": 0.7}, "within": "subject", "nugget": nugget},
        spacing=None if nugget else {"t": {"at_least": 1, "within": "subject"}},
    ).solve()
    assert design.bound <= design.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("completed", [None, OLD])
def test_entropy_is_that_of_the_covariance_given_the_completed_runs(completed):
    def score(runs):
        volumes = [
            np.linalg.det(4 * covariance(own)) for own in (pd.concat([runs, completed]), completed) if own is not None
        ]
        return (volumes[0] / np.prod(volumes[1:])) ** (-1 / 4)

    keys = {"select": 4, "budgets": MONEY, "completed": completed, "noise": 2}
    check(ssio.Model(SITES, criterion="entropy", correlation=FIELD, **keys), score, selections(4))


def kriging(runs, targets, nugget, has_trend):
    """By the kriging equations, with a Lagrange multiplier for each term of the trend."""
    lines, wanted = (plane(own)[:, : 3 * has_trend] for own in (runs, targets))
    system = np.block([[covariance(runs, nugget=nugget), lines], [lines.T, np.zeros((3 * has_trend,) * 2)]])
    right = np.vstack([between(runs, targets, nugget=nugget), wanted.T])
    return 1 - nugget - np.mean(np.sum(right * np.linalg.solve(system, right), axis=0))


@pytest.mark.parametrize(
    ("nugget", "more"),
    [(0.1, {}), (0, {}), (0, {"formula": "x + y", "completed": OLD}), (0.2, {"formula": "x + y", "region": OLD})],
)
def test_kriging_is_the_mean_variance_of_the_best_prediction(nugget, more):
    def score(runs):
        return 9 * kriging(
            pd.concat([runs, more.get("completed")]), more.get("region", SITES), nugget, "formula" in more
        )

    keys = {"select": 4, "budgets": MONEY, "noise": 3, "correlation": FIELD | {"nugget": nugget}}
    check(ssio.Model(SITES, criterion="kriging", **keys, **more), score, selections(4))


@pytest.mark.parametrize(("nugget", "slack"), [(0.1, 0.01), (0, 1e-6), (0, -1e-6)])
def test_the_cheapest_network_that_predicts_well_enough(nugget, slack):
    each = [(runs.price.sum(), kriging(runs, SITES, nugget, 0)) for size in range(1, 7) for runs in selections(size)]
    asked = min(value for cost, value in each if cost <= 5) + slack
    costs = [cost for cost, value in each if value <= asked]
    keys = {"targets": {"value": asked}, "minimise": "money", "budgets": {"money": {"cost": "price"}}}
    design = ssio.Model(SITES, criterion="kriging", correlation=FIELD | {"nugget": nugget}, **keys).solve()
    assert design.objective["bound"] <= design.objective["value"] == min(costs)
    assert design.targets["value"]["reached"] == pytest.approx(kriging(design.runs, SITES, nugget, 0))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"experiments": pd.concat([SITES, SITES[:1]], ignore_index=True)}, "at one place.*nugget"),
        ({"repeats": 2}, "repeated at one place"),
        ({"correlation": FIELD | {"shape": "gaussian", "range": 50}}, "so alike"),
        ({"correlation": {"matrix": np.eye(9) - 0.5 * np.ones((9, 9))}}, "no covariance"),
        ({"correlation": {"matrix": np.tri(9)}}, "symmetric"),
        ({"correlation": {"matrix": np.eye(3)}}, "needs 9 rows"),
        ({"correlation": {"along": {"x": -0.5}}}, "whole steps"),
        ({"correlation": {"along": {"x": 1}}}, "below 1"),
        ({"correlation": {"distance": ["x"]}}, "needs a `range`"),
        ({"experiments": pd.DataFrame({"x": np.arange(3000), "y": 0})}, "3,000 places.*2,500"),
        ({"experiments": None, "factors": {"x": {"between": [0, 1]}, "y": [0, 1]}}, "must be known"),
        ({"blocks": SQUARE, "correlation": FIELD | {"within": ["day", "lane"]}}, "'day' and 'lane', which cross"),
        (
            {"criterion": "entropy", "formula": None, "group": "farm", "select": 1, "experiments": SITES[1:]},
            "as many rows",
        ),
        ({"criterion": "entropy"}, "takes no `formula`"),
        ({"criterion": "entropy", "formula": None, "select": {"at_most": 4}}, "one number as `select`"),
        ({"criterion": "kriging", "correlation": None}, "needs a `correlation`"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(ssio.ModelError, match=words):
        ssio.Model(**{"experiments": SITES, "formula": "x + y", "select": 4, "correlation": FIELD} | keys).solve()
