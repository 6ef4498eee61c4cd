"""A folder gives the terms, the value and the bound that the same table gives from memory."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from partitioned_tables import as_folder, plots, shorten
from ssio_model.model.partitions import passes, shortlist

MONEY = {"money": {"cost": "price", "at_most": 24}}
MODELS = {
    "features": {"features": ["a", "b", "c"], "select": 6, "criterion": "D"},
    "scaled": {"formula": "a * site + log(b)", "scale": "standard", "contrasts": "sum", "select": 9},
    "bases": {"formula": "poly(a, 3) + bs(b, knots=[3], degree=1) + I(c^2)", "scale": "range", "select": 7},
    "region": {"formula": "a + b", "criterion": "I", "where": ["a > 1", "site != 'q'"], "weight": "b", "select": 5},
    "limits": {"formula": "a + c", "select": 9, "budgets": MONEY, "quotas": {"each": {"by": "site", "at_least": 3}}},
    "budget alone": {"formula": "a + c", "budgets": {"money": {"cost": "price", "at_most": 8}}, "repeats": "unlimited"},
    "rules": {"formula": "a + c", "select": 5, "include": [301], "exclude": [7], "rules": [{"if": 301, "then": [44]}]},
    "prior": {"formula": "a + b", "select": 2, "prior": 0.5, "completed": [{"a": 1, "b": 2}], "criterion": "E"},
    "free cells": {
        "formula": "a + dose",
        "impute": {"dose": ["observed", 3]},
        "where": "dose <= 2 + (site == 'r') * 0.5",
        "scale": "standard",
        "criterion": "I",
        "select": 4,
        "budgets": {"money": {"cost": "price + dose", "at_most": 14}},
    },
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    shorten(monkeypatch, 12)
    monkeypatch.setattr(passes, "_CHUNK_ROWS", (70, 70))
    monkeypatch.setattr(shortlist, "_MOST_PILOT_ROWS", 70)


@pytest.mark.parametrize("keys", MODELS.values(), ids=MODELS)
def test_the_design_and_the_bound_are_those_of_the_whole_table(keys, tmp_path):
    table = plots(400)
    design = ssio.Model(as_folder(table, tmp_path), **keys).solve()
    in_memory = ssio.Model(table, **keys)
    scored = in_memory.evaluate(design.runs)
    best = in_memory.solve()
    assert len(design._study.table) < 200
    assert not scored.broken
    assert design.value == pytest.approx(scored.value, rel=1e-8)
    assert design.value <= 1.03 * best.value  # so short a list can lack a row of the best design
    assert 0.998 * scored.bound <= design.bound <= best.value * (1 + 1e-9)
    rows = [run["row"] for run in json.loads(design.to_json())["runs"]]
    assert rows == design.runs.index.tolist()
    assert design.runs.drop(columns="dose").to_dict("split") == table.iloc[rows].drop(columns="dose").to_dict("split")


@pytest.mark.parametrize("seed", range(4))
def test_bounds_and_proofs_agree_with_enumeration(seed, tmp_path, monkeypatch):
    shorten(monkeypatch, 1)
    table = plots(60, seed)
    triples = np.array(list(itertools.combinations(range(60), 3)))
    chosen = table[["a", "c"]].to_numpy()[triples[table.price.to_numpy()[triples].sum(axis=1) <= 11 + 1e-9]]
    best = np.trace(np.linalg.inv(chosen.mT @ chosen), axis1=1, axis2=2).min()
    budgets = {"money": {"cost": "price", "at_most": 11}}
    model = ssio.Model(as_folder(table, tmp_path), features=["a", "c"], select=3, budgets=budgets)
    plain = model.solve()
    assert plain.bound <= best * (1 + 1e-9) <= plain.value * (1 + 2e-9)
    proven = model.solve(prove=True)
    assert proven.status == "optimal"
    assert proven.value == pytest.approx(best, rel=1e-4)
    assert proven.bound <= best * (1 + 1e-9)


def test_a_proof_on_the_shortlist_alone_is_not_called_optimal(tmp_path, monkeypatch):
    monkeypatch.setattr("ssio_model.drivers.partitions.solve._PROVING_SEARCHES", 1)
    shorten(monkeypatch, 1)
    angles = np.random.default_rng(0).uniform(0, 0.5, 300)
    table = pd.DataFrame({"x": np.cos(angles), "y": np.sin(angles)})  # three runs can't be split between two ends
    design = ssio.Model(as_folder(table, tmp_path), features=["x", "y"], select=3, criterion="D").solve(prove=True)
    assert design.status == "feasible"
    assert "proof was left open" in design.warnings[-1]


def test_the_only_rows_that_vary_a_term_are_found(tmp_path):
    table = plots(400).assign(rare=0.0, level=1.0)
    table.loc[217, "rare"] = 1e-6
    table.loc[330:, "level"] = 2.0
    design = ssio.Model(as_folder(table, tmp_path), formula="a + rare + level", select=4, criterion="D").solve()
    assert 217 in design.runs.index
    with pytest.raises(ssio.ModelError, match="linearly dependent"):
        ssio.Model(tmp_path, formula="a + b + I(a - b)", select=5).solve()


def test_infeasible_only_if_no_rows_of_any_file_meet_the_budgets_together(tmp_path):
    """The rows that are cheap in one budget are dear in the other, and three plain ones are fair in both."""
    table = plots(400).assign(hours=lambda table: 11 - table.price)
    table.loc[[20, 200, 390], ["a", "price", "hours"]] = [[0.4, 5, 5], [1.5, 5, 5], [2.6, 5, 5]]
    folder = as_folder(table, tmp_path)

    def model(limit):
        budgets = {name: {"cost": name, "at_most": limit} for name in ("price", "hours")}
        return ssio.Model(folder, formula="a", select=3, budgets=budgets)

    assert model(15).solve().runs.index.tolist() == [20, 200, 390]
    with pytest.raises(ssio.InfeasibleError, match="whole table") as raised:
        model(14.9).solve()
    assert set(raised.value.conflict) == {"select", "price", "hours"}


def test_a_shortlist_with_no_whole_design_proves_nothing(tmp_path):
    table = plots(400).assign(price=np.tile([2.0, 4.0], 200))
    model = ssio.Model(as_folder(table, tmp_path), formula="a", budgets={"money": {"cost": "price", "equals": 7}})
    with pytest.raises(ssio.NoDesignError, match="not proven"):
        model.solve()


def test_ids_categories_dates_and_logic_read_as_in_one_table(tmp_path):
    table = plots(300)
    table.loc[:280, "dose"] = table.dose.fillna(0.5)
    table["site"] = pd.Categorical(table.site, ["r", "p", "q"])
    table["sown"] = pd.Timestamp("2025-03-01") + pd.to_timedelta(40 - np.arange(300) // 10, "D")
    table["kind"] = np.where(np.arange(300) % 70, np.where(np.arange(300) < 250, "old", "new"), None)
    keys = {
        "id": "name",
        "formula": "site + days(sown) + kind + dose",
        "impute": {"kind": "observed", "dose": [0, 2]},
        "where": "dose <= 1 or dose >= 1.5",
        "quotas": {"kinds": {"by": "kind", "at_least": 3}},
        "include": ["plot 123"],
        "select": 7,
    }
    design = ssio.Model(as_folder(table, tmp_path), **keys).solve()
    scored = ssio.Model(table, **keys).evaluate(design.runs)
    assert not scored.broken
    assert design.value == pytest.approx(scored.value, rel=1e-8)
    assert design.bound == pytest.approx(scored.bound, rel=2e-3)
    assert design.runs.name[123] == "plot 123"
