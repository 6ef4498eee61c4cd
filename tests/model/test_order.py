"""Ordered designs and limits within filled blocks, against every sequence of a few runs."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

pytestmark = pytest.mark.usefixtures("without_enumeration")

GRID = {"a": [-1, 1], "b": [-1, 1]}
POINTS = np.array(list(itertools.product([-1, 1], repeat=2)), dtype=float)


def sequences(size):
    return POINTS[np.array(list(itertools.product(range(len(POINTS)), repeat=size)))]


def changes(runs):
    return (np.diff(runs, axis=-2, prepend=runs[..., :1, :]) != 0).cumsum(axis=-2)


def values(runs, keys):
    """By dense generalised least squares, for a stack of sequences."""
    count, size, _ = runs.shape
    place = np.broadcast_to(np.arange(1.0, size + 1), (count, size))
    columns = [np.ones((count, size)), runs[..., 0], runs[..., 1], *([place] if "order" in keys["formula"] else [])]
    matrix = np.stack(columns, axis=-1)
    covariance = np.tile(np.eye(size), (count, 1, 1))
    for level in keys.get("blocks", {}).values():
        own = changes(runs)[..., "ab".index(level["reset"])] if "reset" in level else (place - 1) // level["size"]
        covariance += level["variance"] * (own[:, :, None] == own[:, None])
    eigenvalues = np.linalg.eigvalsh(matrix.mT @ np.linalg.solve(covariance, matrix))
    variances = np.where(eigenvalues > 1e-9, 1 / np.maximum(eigenvalues, 1e-9), np.inf)
    return variances.sum(axis=1) if keys["criterion"] == "A" else variances.prod(axis=1) ** (1 / len(columns))


def hours(runs, budget):
    prices = [budget.get("change", {}).get(name, 0) for name in "ab"]
    return runs.shape[-2] + changes(runs)[..., -1, :] @ prices


def random_keys(seed):
    rng = np.random.default_rng(seed)
    keys = {
        "factors": GRID,
        "formula": str(rng.choice(["a + b", "a + b + order"])),
        "criterion": str(rng.choice([*"AD"])),
    }
    keys["blocks"] = {
        f"{name}_setting": {"reset": name, "variance": float(rng.choice([0.5, 3]))}
        for name in "ab"
        if rng.random() < 0.5
    }
    change = {name: int(rng.integers(1, 4)) for name in "ab"[: rng.integers(1, 3)]}
    keys["budgets"] = {
        "hours": {"cost": 1, "change": change, "at_most": 5 + sum(change.values()) + int(rng.integers(1, 6))}
    }
    keys["select"] = {"at_most": 6}
    if rng.random() < 0.3:
        keys["blocks"]["day"] = {"count": 2, "size": 3, "variance": 1}
        keys["select"] = 6
    return keys


@pytest.mark.parametrize("seed", range(12))
def test_a_tiny_ordered_design_is_the_best_sequence(seed):
    keys = random_keys(seed)
    budget = keys["budgets"]["hours"]
    stacks = [sequences(size) for size in ([6] if keys["select"] == 6 else range(3, 7))]
    best = min(values(runs, keys)[hours(runs, budget) <= budget["at_most"]].min(initial=np.inf) for runs in stacks)
    model = ssio.Model(**keys)
    design = model.solve(seed=seed)
    runs = design.runs[["a", "b"]].to_numpy(dtype=float)
    assert design.runs["order"].tolist() == list(range(1, len(runs) + 1))
    assert design.budgets["hours"]["used"] == hours(runs, budget) <= budget["at_most"]
    assert design.budgets["hours"]["runs"] == len(runs)
    assert design.value == pytest.approx(values(runs[None], keys)[0])
    assert design.value == pytest.approx(best)
    assert design.bound <= best * (1 + 1e-9)
    evaluation = model.evaluate(design.sheet().sample(frac=1, random_state=0))
    assert evaluation.value == pytest.approx(best)
    assert not evaluation.broken


def test_the_order_survives_every_view(tmp_path):
    model = ssio.Model(factors=GRID, formula="y ~ order + a + b", select=8, criterion={"D": ["a", "b"]})
    design = model.solve()
    runs = design.runs
    assert runs["order"] @ runs["a"] == runs["order"] @ runs["b"] == 0
    design.save(tmp_path / "runs.csv")
    sheet = pd.read_csv(tmp_path / "runs.csv")
    assert sheet.columns[0] == "order"
    assert sheet[["order", "a", "b"]].to_numpy().tolist() == runs[["order", "a", "b"]].to_numpy().tolist()
    assert [run["values"]["order"] for run in design.to_dict()["runs"]] == list(range(1, 9))
    assert not design.imputed.to_numpy().any()
    design.report(tmp_path / "report.html")
    assert "The sequence" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(ssio.ModelError, match="can't be shuffled"):
        design.sheet(shuffle=True)


def test_evaluation_counts_the_changes_of_the_given_order():
    model = ssio.Model(factors=GRID, formula="a + b", budgets={"hours": {"cost": 1, "change": {"a": 5}, "at_most": 10}})
    runs = pd.DataFrame({"a": [-1, 1, -1, 1], "b": [-1, -1, 1, 1]})
    assert "comes to 19" in model.evaluate(runs).broken[0]
    assert model.evaluate(runs.assign(order=[1, 3, 2, 4])).budgets["hours"]["changed"] == {"a": 1}
    with pytest.raises(ssio.ModelError, match="same 'order'"):
        model.evaluate(runs.assign(order=[1, 1, 2, 4]))


def test_a_continuous_factor_is_left_alone_where_changing_it_is_dear():
    budget = {"cost": 1, "change": {"temp": 10}, "at_most": 32}
    factors = {"temp": {"between": [20, 80]}, "time": {"between": [1, 5]}}
    design = ssio.Model(factors=factors, formula="quad(temp, time)", budgets={"hours": budget}).solve()
    assert len(design.runs) == 12
    assert np.count_nonzero(np.diff(design.runs["temp"])) == 2


def test_the_first_design_leaves_room_for_its_changes():
    budget = {"cost": 1, "change": {"a": 8, "b": 2}, "at_most": 120}
    factors = {name: [-1, 0, 1] for name in "abcde"}
    design = ssio.Model(factors=factors, formula="quad(.)", budgets={"hours": budget}).solve(time_limit=0.5)
    assert hours(design.runs[["a", "b"]].to_numpy(), budget) <= 120


def test_a_start_keeps_its_order():
    model = ssio.Model(factors=GRID, formula="order + a + b", select=8, criterion={"D": ["a", "b"]})
    start = pd.DataFrame({"a": [1, -1, -1, 1] * 2, "b": [1, 1, -1, -1, -1, -1, 1, 1]})
    assert model.solve(start=start).runs[["a", "b"]].to_numpy().tolist() == start.to_numpy().tolist()


def test_a_column_called_order_is_only_a_column():
    table = pd.DataFrame({"order": [5, 1, 3], "x": [0, 1, 3]})
    assert ssio.Model(table, formula="order", select=2).solve().runs["order"].tolist() == [5, 1]
    with pytest.raises(ssio.ModelError, match="another name"):
        ssio.Model(table, formula="x", budgets={"hours": {"change": {"x": 1}, "at_most": 1}}).solve()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"budgets": {"hours": {"change": {"c": 1}, "at_most": 3}}}, "budgets.hours.change: There is no column 'c'"),
        ({"budgets": {"hours": {"change": {"a": -1}, "at_most": 3}}}, "change.a"),
        ({"blocks": {"oven": {"reset": "c"}}}, "no column 'c'"),
        ({"blocks": {"oven": {"reset": "a", "size": 2}}}, "only their `variance`"),
        ({"blocks": {"oven": {"reset": "a"}}, "quotas": {"few": {"by": "oven", "at_most": 2}}}, "No limit can go by"),
        ({"formula": "order + a", "select": None}, "needs a limit on the number of runs"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(ssio.ModelError, match=cause):
        ssio.Model(**{"factors": GRID, "formula": "a + b", "select": 4, **keys}).solve()


@pytest.mark.parametrize(
    ("limit", "holds"),
    [
        (
            {"budgets": {"hours": {"cost": "2 + a + b/2", "by": "day", "at_most": 4}}},
            lambda a, b: (2 + a + b / 2).sum(-1) <= 4,
        ),
        ({"budgets": {"hours": {"cost": "a + b", "by": "day", "at_least": 2}}}, lambda a, b: (a + b).sum(-1) >= 2),
        ({"quotas": {"few": {"by": ["day", "a"], "at_most": 2}}}, lambda a, b: abs(a.sum(-1)) < 3),
    ],
)
def test_a_limit_holds_within_each_filled_block(limit, holds):
    keys = {"formula": "a + b", "criterion": "A", "blocks": {"day": {"count": 2, "size": 3, "variance": 1}}}
    every = sequences(6)
    allowed = holds(*every.reshape(-1, 2, 3, 2).transpose(3, 0, 1, 2)).all(axis=1)
    model = ssio.Model(factors=GRID, **keys, **limit)
    design = model.solve()
    assert holds(*design.runs[["a", "b"]].to_numpy().reshape(2, 3, 2).transpose(2, 0, 1)).all()
    assert design.value == pytest.approx(values(every[allowed], keys).min())
    assert design.bound <= design.value
    assert {name.split("[")[1][0] for name in design.budgets | design.quotas} == {"1", "2"}
    wrong = pd.DataFrame(every[~allowed][0], columns=["a", "b"]).assign(day=[1, 1, 1, 2, 2, 2])
    assert model.evaluate(wrong).broken
    assert not model.evaluate(design.runs).broken


def test_samples_keep_apart_within_each_subject():
    model = ssio.Model(
        factors={"t": {"between": [0, 8], "step": 1}},
        formula="t",
        blocks={"subject": {"count": 3, "size": 4}},
        spacing={"t": {"at_least": 2, "within": "subject"}},
    )
    assert model.solve().runs.groupby("subject")["t"].apply(sorted).tolist() == [[0, 2, 6, 8]] * 3
