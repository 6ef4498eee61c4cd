"""Saves a release's files in a new folder: `python record.py VERSION`, with that release installed.

A folder is written once. Recording it again with later code would hide the breaks that it is there to catch.
The data is made up.
"""

import json
import os
import sys
from pathlib import Path

import pandas as pd

import ssio_model as ssio

SHEET_FORMATS = ("csv", "tsv", "xlsx", "json", "parquet")
PLOTS = pd.DataFrame(
    {
        "plot": ["p1", "p2", "Köln", "=p4", "-", "007", "p7", "p8"],
        "site": ["north", "north", "north", "south", "south", "south", "west", "west"],
        "height": [5.5, 40, 90, 10, 55, 80, 25, 70.25],
        "dose": [1, None, 7, 8, None, 2, 4, 6],
        "price": [10, 14, 30, 12, 16, 26, 18, 22],
        "most": [2, 1, 1, 2, 1, 1, 1, 2],
        "pair": ["a", "a", "b", "b", "c", "c", "d", "d"],
    }
)


def write_tables():
    PLOTS.to_csv("tables/plots.csv", index=False)
    text = PLOTS.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
    Path("tables/regional.csv").write_bytes(f"Field trial\n{text}".encode("cp1250"))
    with pd.ExcelWriter("tables/book.xlsx") as book:
        pd.DataFrame({"note": ["made up"]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame({"height": [20, 60], "dose": [3, 5], "site": ["west", "north"], "price": [11, 13]}).to_excel(
            book, sheet_name="done", index=False
        )
    Path("tables/prior.csv").write_text("height,price\n2,0.5\n0.5,1\n")


def models():
    plots = {"experiments": "tables/plots.csv", "id": "plot"}
    money = {"money": {"cost": "price", "at_most": 90}}
    regional = {"encoding": "cp1250", "delimiter": ";", "decimal": ",", "header": 2, "text": ["plot"]}
    return {
        "small.yaml": ssio.Model(**plots, formula="height", select=4, budgets=money),
        "sheet.yaml": ssio.Model(**plots, formula="height + dose", select=5, impute={"dose": [1, 8]}, budgets=money),
        "table.yaml": ssio.Model(
            {"path": "tables/regional.csv", **regional},
            id="plot",
            formula="height + dose + site",
            contrasts="sum",
            scale="range",
            select={"at_least": 4, "at_most": 6},
            criterion="D",
            impute={"dose": "observed"},
            where=["dose + height / 10 <= 17"],
            repeats="most",
            weight="price / 10",
            completed={"path": "tables/book.xlsx", "sheet": "done"},
            prior=0.01,
            budgets={"money": {"cost": "price", "at_least": 40, "at_most": 110}, "days": {"cost": 2, "equals": 10}},
            quotas={"sites": {"by": "site", "at_least": 1, "at_most": 3}},
            include=["p1"],
            exclude=["007"],
            rules=[{"if": "Köln", "then": ["p2"]}, {"at_most_one_of": ["p7", "p8"]}],
        ),
        "factors.yaml": ssio.Model(
            factors={"temp": {"between": [20, 80]}, "catalyst": ["Pd", "Pt"]},
            formula="temp + catalyst",
            scale="standard",
            select={"equals": 4},
            criterion="I",
            region=[{"temp": 30, "catalyst": "Pd"}, {"temp": 70, "catalyst": "Pt"}, {"temp": 50, "catalyst": "Pd"}],
            repeats="unlimited",
            quotas={"halves": {"by": "catalyst", "equals": 2}},
        ),
        "unknown.yaml": ssio.Model(
            **plots, formula="height + dose", select=5, unknown={"dose": [1, 8]}, risk="worst_case", include=["p2"]
        ),
        "groups.json": ssio.Model(
            **plots,
            features=["height", "price"],
            group="pair",
            select=2,
            criterion={"c": {"height": 1, "price": -1}},
            prior="tables/prior.csv",
        ),
        "inline.yaml": ssio.Model(
            PLOTS, formula="height + price", select=4, criterion={"A": ["height"]}, prior={"price": 2}
        ),
        "parquet.yaml": ssio.Model(
            PLOTS.astype({"site": "category"}).set_index("plot"),
            formula="height + site",
            select=5,
            criterion={"D": ["height"]},
            prior=[1, 2, 3, 4],
        ),
        "family.yaml": ssio.Model(factors={"dose": [0, 20, 100]}, formula="dose", family="binomial", select=5),
        "value.yaml": ssio.Model(**plots, formula="height", targets={"value": 0.5}, minimise="select"),
        "power.yaml": ssio.Model(
            factors={"arm": ["control", "treated"], "dose": [0, 3]},
            formula="arm + dose",
            targets={"power": {"at_least": 0.8, "effect": 0.5}},
            minimise="select",
        ),
        "split.yaml": ssio.Model(
            factors={"oven": ["gas", "electric"], "time": [0, 1]},
            formula="oven * time",
            blocks={"load": {"count": 4, "size": 2, "hold": ["oven"]}},
            targets={"power": 0.06},
        ),
        "array.json": ssio.Model(PLOTS[["height", "price"]].to_numpy(), select=3, criterion="E"),
    }


def record(folder):
    for part in ("models", "tables", "results"):
        (folder / part).mkdir(parents=True)
    os.chdir(folder)
    write_tables()
    designs = {}
    for name, model in models().items():
        model.save(f"models/{name}")
        design = designs[name] = model.solve()
        stem = Path(name).stem
        design.save(f"results/{stem}.csv")
        figures = {"evaluated": model.evaluate(design).value, "bound": design.bound, "value": design.value}
        figures |= {"targets": design.targets} if design.targets else {}
        Path(f"results/{stem}-figures.json").write_text(json.dumps(figures) + "\n")
    for suffix in SHEET_FORMATS:
        designs["sheet.yaml"].save(f"results/runs.{suffix}", shuffle=True)


if __name__ == "__main__":
    record(Path(__file__).resolve().parent / sys.argv[1])
