"""A default design is as good whatever the units and origins, the order of the levels, and the contrasts.

Each study is drawn in coded units, and told twice: plainly, and in a disguise. Both designs are scored here, in the
coded units, so the product's own values are not taken on trust.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

NUMBERS = ("x", "y", "z")
LEVELS = ("A", "B", "C")
FORMULAS = {
    "x + y + z + g": lambda x, y, z, g: [x, y, z, *g],
    "x * y + z * g": lambda x, y, z, g: [x, y, x * y, *g, *(g * z)],
    "quad(x, y) + z + g": lambda x, y, z, g: [x, y, x * y, x**2, y**2, z, *g],
    "x * y * z + g + I(x^2) + I(x^3)": lambda x, y, z, g: [x, y, z, x * y, x * z, y * z, x * y * z, x**2, x**3, *g],
    "0 + g + g:x + g:I(x^2) + y + z": lambda x, y, z, g: [*g, *(g * x), *(g * x**2), y, z],
}
KINDS = ("lists", "ranges", "steps", "where", "budget", "blocks", "completed", "table", "blanks")


@dataclass(frozen=True)
class Telling:
    units: dict
    origins: dict
    levels: tuple = LEVELS
    contrasts: str = "treatment"

    def told(self, name, coded):
        return self.origins[name] + self.units[name] * np.asarray(coded, dtype=float)

    def coded(self, name):
        return f"(({name} - {self.origins[name]!r}) / {self.units[name]!r})"

    def table(self, coded):
        told = coded.assign(**{name: self.told(name, coded[name]) for name in NUMBERS})
        return told.sort_values("g", key=lambda own: own.map(self.levels.index), kind="stable", ignore_index=True)


PLAIN = Telling(dict.fromkeys(NUMBERS, 1.0), dict.fromkeys(NUMBERS, 0.0))


def disguise(rng):
    units = {name: float(rng.choice([-1, 1, 1]) * 10.0 ** rng.integers(-6, 7)) for name in NUMBERS}
    origins = {name: abs(unit) * float(rng.choice([1, 2.5, 8, 300, 3e6, -5e4])) for name, unit in units.items()}
    contrasts = str(rng.choice(["treatment", "sum", "orthogonal"]))
    return Telling(units, origins, tuple(rng.permutation(LEVELS).tolist()), contrasts)


def random_runs(rng, count):
    return pd.DataFrame({name: rng.integers(-8, 9, count) / 8 for name in NUMBERS} | {"g": np.resize(LEVELS, count)})


def keys_of(kind, telling, runs, seed):
    rng = np.random.default_rng(seed)
    ranges = {name: {"between": sorted(telling.told(name, [-1, 1]).tolist())} for name in NUMBERS}
    if kind in ("table", "blanks"):
        table = random_runs(rng, 45)
        if kind == "blanks":
            table.loc[::4, "x"] = np.nan
        impute = {"x": ranges["x"]} if kind == "blanks" else {}
        return {"experiments": telling.table(table), "impute": impute, "select": runs}
    factors = {name: telling.told(name, [-1, -0.5, 0, 0.5, 1]).tolist() for name in NUMBERS}
    if kind in ("ranges", "where"):
        factors = ranges
    elif kind == "steps":
        factors = {name: own | {"step": abs(telling.units[name]) / 4} for name, own in ranges.items()}
    keys = {"factors": factors | {"g": list(telling.levels)}, "select": runs}
    if kind == "where":
        keys["where"] = f"{telling.coded('x')} + {telling.coded('y')} <= 1"
    elif kind == "budget":
        keys["budgets"] = {"cost": {"cost": f"2 + {telling.coded('x')}", "at_most": 1.75 * runs + 0.1}}
    elif kind == "blocks":
        keys["blocks"] = {"plot": {"size": 3, "hold": ["z"]}}
    elif kind == "completed":
        keys["completed"] = telling.table(random_runs(rng, 5))
    return keys


def coded_value(formula, telling, runs, completed):
    runs = pd.concat([runs, completed])
    numbers = [(runs[name].to_numpy(float) - telling.origins[name]) / telling.units[name] for name in NUMBERS]
    matrix = np.array(FORMULAS[formula](*numbers, np.array([runs["g"] == level for level in LEVELS]))).T
    errors = np.eye(len(runs))
    if "plot" in runs:
        errors += np.equal.outer(*[runs["plot"].to_numpy()] * 2)
    return np.linalg.det(matrix.T @ np.linalg.solve(errors, matrix)) ** (-1 / matrix.shape[1])


def outcome(kind, formula, telling, seed):
    keys = keys_of(kind, telling, 18, seed)
    design = ssio.Model(**keys, formula=formula, contrasts=telling.contrasts).solve(seed=seed)
    return coded_value(formula, telling, design.runs, keys.get("completed")), design.efficiency


@pytest.mark.parametrize("seed", range(14))
def test_a_default_design_and_its_certificate_are_as_good_in_any_disguise(seed):
    kind, formula = KINDS[seed % len(KINDS)], list(FORMULAS)[seed % len(FORMULAS)]
    plain, disguised = (outcome(kind, formula, one, seed) for one in (PLAIN, disguise(np.random.default_rng(seed))))
    assert disguised[0] == pytest.approx(plain[0], rel=0.003)
    assert disguised[1] == pytest.approx(plain[1], abs=0.03)  # under `where`, the bound is split only so far


@pytest.mark.parametrize("seed", range(6))
def test_a_default_screen_has_resolution_five_in_any_disguise(seed):
    telling = disguise(np.random.default_rng(seed))
    factors = {name: telling.told(name, [-1, 1]).tolist() for name in NUMBERS}
    factors |= {"x": {"between": sorted(factors["x"])}, "g": list(telling.levels[:2]), "h": list(telling.levels[1:])}
    runs = ssio.Model(factors=factors, formula=".", contrasts=telling.contrasts, select=16).solve(seed=seed).runs
    for four in itertools.combinations(factors, 4):
        assert len(runs[list(four)].drop_duplicates()) == 16
    assert (runs[list(factors)].nunique() == 2).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_power_of_each_effect_is_the_same_in_any_disguise(seed):
    def power(telling):
        formula = list(FORMULAS)[seed % len(FORMULAS)]
        model = ssio.Model(**keys_of("lists", telling, 30, seed), formula=formula, contrasts=telling.contrasts)
        evaluation = model.evaluate(telling.table(random_runs(np.random.default_rng(seed), 30)))
        return {term: power for term, power in evaluation.power.items() if term != "Intercept"}

    plain = power(PLAIN)
    assert 0.05 < min(plain.values()) < 0.999
    assert power(disguise(np.random.default_rng(seed))) == pytest.approx(plain, abs=1e-6)
