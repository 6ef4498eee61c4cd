import math
import shutil

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


def facts(model):
    study = model._compile()
    problem, system = study.problem, study.problem.system
    arrays = [problem.matrix, problem.prior, problem.criterion.combinations, problem.members, problem.free.low]
    arrays += [problem.free.high, problem.unknown.high, system.matrix.toarray(), system.low, system.high, system.most]
    labels = problem.term_names, list(study.ids), system.labels, problem.where, problem.risk
    return [array.tolist() for array in arrays], labels


def reloaded(model, folder, name="model.yaml"):
    """Moved after saving, so that nothing can depend on where it was."""
    (folder / "first").mkdir()
    model.save(folder / "first" / name)
    return ssio.load(shutil.move(folder / "first", folder / "second") / name)


@pytest.mark.parametrize("name", ["model.yaml", "model.json"])
def test_every_key_comes_back(tmp_path, name):
    table = pd.DataFrame(
        {
            "run": ["007", "NA", "true", "1.10"],
            "x": [1 / 3, None, 4e-17, None],
            "u": [None, 1, 2, 3],
            "site": ["a: b", "no", "a: b", "no"],
            "n": [1, 2, 1, 2],
        }
    )
    model = ssio.Model(
        table,
        id="run",
        formula="x + u + site",
        contrasts="sum",
        scale="standard",
        select={"at_least": np.int64(1)},
        criterion="G",
        region=table.fillna(1),
        risk="worst_case",
        where="x <= 5*n",
        repeats="n",
        group="site",
        weight="n",
        completed=table.fillna(2),
        prior=np.eye(4) + 0.1,
        exclude="NA",
    )
    model.impute("x", -math.inf, np.float64(7)).unknown("u")
    model.add(ssio.Budget("money", cost="2*x", at_most=9), ssio.Quota("sites", by="site", at_most=3))
    model.add(ssio.Include("007"), ssio.Exclude(["1.10"]), ssio.IfThen("007", "NA"), ssio.AtMostOneOf(["true", "NA"]))
    assert facts(reloaded(model, tmp_path, name)) == facts(model)
    assert [path.name for path in (tmp_path / "second").iterdir()] == [name]


def test_factors_come_back(tmp_path):
    factors = {"a": np.linspace(0, 1, 4), "b": ("01", "02"), "c": {"between": (0, 1)}}
    model = ssio.Model(factors=factors, formula="a + b + c", repeats=math.inf, criterion={"c": {"b[02]": 1}})
    assert facts(reloaded(model, tmp_path)) == facts(model)


@pytest.mark.parametrize("rows", [3, 2000])
def test_an_array_comes_back_with_its_blank_rows(tmp_path, rows):
    array = np.random.default_rng(0).normal(size=(rows, 2))
    array[1] = np.nan
    model = ssio.Model(array).impute(0, -1, 1).impute("x1").add(ssio.Include([2]))
    assert facts(reloaded(model, tmp_path)) == facts(model)


@pytest.mark.parametrize("index", [pd.Index([30, 10, 20]), pd.Index(["c", "a", "b"], name="run")])
def test_an_index_categories_and_dates_come_back(tmp_path, index):
    columns = {
        "heat": pd.Categorical(["high", "low", "high"], ["low", "high"]),
        "batch": pd.Categorical([3, 1, 2], [3, 2, 1]),
        "day": pd.date_range("2024-01-01", periods=3),
        "note": [1, "two", None],
    }
    table = pd.DataFrame(columns, index=index)
    model = ssio.Model(table, formula="heat + batch", id=index.name)
    again = reloaded(model, tmp_path)
    assert facts(again) == facts(model)
    pd.testing.assert_series_equal(again._compile().table.typed([0, 1, 2]).day, table.day, check_freq=False)


def test_paths_follow_the_file_and_not_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("x;y\n1,5;2\n")
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    model = ssio.Model({"path": "t.csv", "decimal": ","}, features=["x"], completed="t.csv", prior="2")
    monkeypatch.chdir(tmp_path / "out")
    model.save("m.yaml")
    assert "../t.csv" in (tmp_path / "out" / "m.yaml").read_text()
    assert facts(ssio.load("m.yaml")) == facts(model)


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "t.json").write_text('[{"x": 1}]')
    with pytest.raises(ssio.ModelError, match="one of the inputs"):
        ssio.Model(tmp_path / "t.json", features=["x"]).save(tmp_path / "t.json")
    assert (tmp_path / "t.json").read_text() == '[{"x": 1}]'


def test_a_constraint_of_the_users_own_kind_is_compiled_but_not_saved(tmp_path):
    class Balance(ssio.Constraint):
        name = "balance"

        def rows(self, candidates):
            yield ssio.Row(candidates.numbers("x0"), equals=0)

    model = ssio.Model(np.array([[1.0], [-2.0]])).add(Balance())
    assert model._compile().problem.system.matrix.toarray()[1].tolist() == [1, -2]
    with pytest.raises(ssio.ModelError, match="can't hold 'balance'"):
        model.save(tmp_path / "m.yaml")
    assert not list(tmp_path.iterdir())
