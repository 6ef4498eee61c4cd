"""Designs put together by hand, so that a test of how results are shown needs no search and knows every number."""

import numpy as np
import pandas as pd

import ssio_model as ssio
from ssio_model.engine.outcome import Certificate, Outcome, Selection, Stage
from ssio_model.engine.settings import Settings
from ssio_model.results.design import Design


def small_table():
    return pd.DataFrame(
        {
            "run": ["a", "b", "c", "d", "e"],
            "temp": [20.0, np.nan, 50.0, 80.0, np.nan],
            "dose": [1, 2, 4, 3, 1],
            "price": [10, 20, 30, 15, 25],
            "note": ["x", None, "y", "z", "w"],
        },
        index=[11, 12, 13, 14, 15],
    )


def small_model(**changes):
    keys = {
        "id": "run",
        "formula": "temp + dose",
        "criterion": "A",
        "select": 3,
        "impute": {"temp": [20, 80]},
        "budgets": {"money": {"cost": "price", "at_most": 70}},
    }
    return ssio.Model(changes.pop("table", small_table()), **(keys | changes))


def design_of(model, rows, cells=None, gap=1e-4, **changes):
    study = model._compile()
    problem, rows = study.problem, np.array(rows)
    cells = problem.free.start[rows] if cells is None else np.array(cells, dtype=float)
    used = problem.system.matrix @ np.bincount(rows, minlength=problem.system.matrix.shape[1])
    count = len(used)
    fields = {
        "selection": Selection(rows, cells, np.empty(0)),
        "value": 2.0,
        "used": used,
        "certificate": Certificate(1.5, "", np.linspace(-0.5, -0.25, count)),
        "optimal": False,
        "stop": "effort",
        "history": tuple(Stage(10.0**-k, 3 - k / 2, 2 - k, np.full(count, k), np.arange(count), k) for k in range(3)),
        "spread": None,
        "warnings": (),
        "seconds": 0.5,
    }
    return Design(study, Outcome(**(fields | changes)), Settings(gap=gap))


def small_design(**changes):
    return design_of(small_model(), [0, 1, 2], [[20], [200 / 3], [50]], **changes)
