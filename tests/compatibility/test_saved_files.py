"""Model files and run sheets that a release saved open whole."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

import ssio_model as ssio
from compatibility.releases import RELEASES, command

MODELS = [path for release in RELEASES for path in sorted(release.glob("models/*")) if path.suffix != ".parquet"]
SHEETS = [path for release in RELEASES for path in sorted(release.glob("results/runs.*"))]
# As the model-file reference of 0.1.0 lists them.
KEYS = """
    version experiments factors id features formula contrasts scale select criterion region impute unknown risk where
    repeats group weight completed prior budgets quotas include exclude rules path sheet encoding delimiter header text
    decimal between at_least at_most equals c A D cost by if then at_most_one_of
"""


def label(path):
    return f"{path.parents[1].name}/{path.name}"


def document(path):
    return YAML(typ="safe").load(path)


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_the_saved_files_use_every_key_and_format():
    assert set(KEYS.split()) <= keys_in([document(path) for path in MODELS])
    assert {path.suffix for path in SHEETS} >= {".csv", ".tsv", ".xlsx", ".json", ".parquet"}


@pytest.mark.parametrize("path", MODELS, ids=label)
def test_a_model_file_means_what_it_meant(path):
    results = path.parents[1] / "results"
    released = json.loads((results / f"{path.stem}-figures.json").read_text())
    model = ssio.load(path)
    evaluation = model.evaluate(results / f"{path.stem}.csv")
    design = model.solve()
    tolerance = 0.05 if evaluation.spread else 1e-4  # unknown cells are drawn at random
    assert not evaluation.broken
    assert evaluation.value == pytest.approx(released["evaluated"], rel=0.05 if evaluation.spread else 1e-9)
    assert design.value == pytest.approx(released["value"], rel=tolerance)
    assert evaluation.targets == {name: pytest.approx(one) for name, one in released.get("targets", {}).items()}


@pytest.mark.parametrize("path", MODELS, ids=label)
def test_a_model_file_loses_nothing_when_saved_again(path, tmp_path):
    copy = shutil.copytree(path.parents[1], tmp_path / "copy") / "models" / path.name
    again = copy.with_stem("again")
    ssio.load(copy).save(again)
    saved, released = document(again), {"criterion": "A"} | document(path) | {"version": 2}
    assert set(saved.pop("targets", ())) == set(released.pop("targets", ()))
    assert saved.items() >= released.items()
    sheet = path.parents[1] / "results" / f"{path.stem}.csv"
    assert ssio.load(again).evaluate(sheet).targets == ssio.load(copy).evaluate(sheet).targets


def model_matrix(sheet):
    runs = pd.read_parquet(sheet.with_suffix(".parquet"))
    return np.column_stack([np.ones(len(runs)), runs["height"], runs["dose"]])


@pytest.mark.parametrize("sheet", SHEETS, ids=label)
def test_a_run_sheet_is_evaluated(sheet):
    matrix = model_matrix(sheet)
    ran = command("evaluate", sheet.parents[1] / "models/sheet.yaml", sheet, "--json")
    result = json.loads(ran.out)
    assert result["value"] == pytest.approx(np.trace(np.linalg.inv(matrix.T @ matrix)), rel=1e-10)
    assert result["feasible"] is True  # so every run was matched to its candidate
    assert result["budgets"]["money"]["used"] == pd.read_parquet(sheet.with_suffix(".parquet"))["price"].sum()


@pytest.mark.parametrize("sheet", SHEETS, ids=label)
def test_a_run_sheet_is_read_as_completed(sheet):
    table = pd.DataFrame({"height": [15.0], "dose": [3.0]})
    design = ssio.Model(table, formula="height + dose", select=1, completed=sheet, criterion="A").solve()
    matrix = np.vstack([model_matrix(sheet), [1, 15, 3]])
    assert design.value == pytest.approx(np.trace(np.linalg.inv(matrix.T @ matrix)), rel=1e-10)
