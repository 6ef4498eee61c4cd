import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.engine.exchange.cooling.scenario_layout import ScenarioLayout
from ssio_model.engine.exchange.cooling.walker import Runs, Walker
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

SQUARE = {"x": {"between": [0.1, 2]}, "z": {"between": [-1, 1]}}
PRIOR = {"x": {"between": [-1, 1]}, "z": {"between": [0.5, 1]}}
LINEAR = {"factors": SQUARE, "formula": "x + z", "family": "binomial", "parameters": PRIOR}
MODELS = {
    "geometric mean": LINEAR | {"criterion": "D"},
    "a subset": LINEAR | {"criterion": {"D": ["x", "z"]}},
    "worst case": LINEAR | {"criterion": "D", "risk": "worst_case", "link": "probit"},
    "prediction": LINEAR | {"criterion": "I", "link": "cloglog", "completed": {"x": [1], "z": [0]}},
    "two responses": {
        "factors": SQUARE,
        "mean": {"one": "a * exp(-b * x)", "two": "c + a * z / (1 + exp(-b * x))"},
        "parameters": {"a": 1, "b": {"between": [0.5, 1]}, "c": 0},
    },
    "nearly collinear": {
        "factors": {"x": {"between": [1000, 1001]}},
        "mean": {"one": "a + b * x", "two": "a + b * (x + 0.1)"},
        "parameters": {"a": 1, "b": 1},
    },
    "unknown cells": {
        "experiments": {"x": [None] * 8, "u": [None, None, 0, 1, 0.3, None, 0, 1]},
        "impute": {"x": [-1, 1]},
        "unknown": {"u": [0, 1]},
        "formula": "x * u",
        "criterion": "D",
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_keeps_the_value_that_the_space_gives(name):
    problem = ssio.Model(**MODELS[name], select=6)._compile().problem
    space = Space(problem, finite_system(problem))
    rng = np.random.default_rng(0)
    experiments = np.arange(6) % space.candidates.count
    start = Runs(experiments, space.cell_set.random(experiments, rng), np.zeros(1))
    walker = Walker(ScenarioLayout.over(space, GridIndex.of(space.candidates)), start, rng)
    assert walker.value == pytest.approx(space.objective.value(Atoms(experiments, start.cells[:, None])))
    walker._loop.advance(np.full(3, 0.05), 0, 18, 2.0, 0.5)
    design = walker._design
    runs = Atoms(design.experiments, design.registers[:, None, : start.cells.shape[1]])
    assert walker.accepted > 5
    assert walker.value * walker._loop.relative_value() == pytest.approx(space.objective.value(runs), rel=1e-6)
