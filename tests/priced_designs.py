"""Small made-up tables with prices and sites, and every design of them, scored in plain NumPy and SciPy."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats

from brute_force import CRITERIA, model_file

DOSES = (-2.0, 0.5, 2.0)


@dataclass
class Designs:
    """One entry for each regular design."""

    columns: dict
    keys: dict
    counts: np.ndarray
    size: np.ndarray
    price: np.ndarray
    opening: np.ndarray
    covariance: np.ndarray
    value: np.ndarray

    @property
    def errors(self):
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def power(self, effect):
        freedom = (self.size - 3)[:, None]
        return np.nan_to_num(stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, (effect / self.errors) ** 2))

    def targets(self, kinds, share=0.25):
        """Targets of these kinds, each of which this share of the designs meets, and which designs meet them all."""
        targets = {}
        meets = np.ones(len(self.size), dtype=bool)
        if "value" in kinds:
            targets["value"] = round(float(np.quantile(self.value, share)), 4)
            meets &= self.value <= targets["value"]
        if "standard_error" in kinds:
            targets["standard_error"] = round(float(np.quantile(self.errors.max(axis=1), share)), 4)
            meets &= self.errors.max(axis=1) <= targets["standard_error"]
        if "power" in kinds:
            lowest = self.power(1.5).min(axis=1)
            targets["power"] = {"at_least": round(float(np.quantile(lowest, 1 - share)), 4), "effect": 1.5}
            meets &= lowest >= targets["power"]["at_least"]
        return targets, meets

    def model(self, **keys):
        return model_file(self.columns, **{**self.keys, **keys})


def priced(seed, rows=9, repeats=1, cells=False, criterion="A"):
    """With `cells`, the first two rows have a free cell that takes one of DOSES."""
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(rows, 3)).round(3)
    site = np.arange(rows) % 3
    opening = generator.integers(3, 15, 3)
    price = generator.integers(1, 10, rows)
    columns = {**dict(zip("abc", matrix.T.copy(), strict=True)), "price": price, "site": site, "opening": opening[site]}
    keys = {"features": list("abc"), "criterion": CRITERIA[criterion][0], "repeats": repeats}
    fillings = [matrix]
    if cells:
        columns["a"][:2] = np.nan
        keys["impute"] = {"a": {"one_of": list(DOSES)}}
        fillings = [np.c_[[*doses, *matrix[2:, 0]], matrix[:, 1:]] for doses in itertools.product(DOSES, repeat=2)]
    counts = np.array(list(itertools.product(range(repeats + 1), repeat=rows)))
    information = np.concatenate([np.einsum("si,ij,ik->sjk", counts, filled, filled) for filled in fillings])
    regular = np.linalg.eigvalsh(information)[:, 0] > 1e-9
    counts = np.tile(counts, (len(fillings), 1))[regular]
    covariance = np.linalg.inv(information[regular])
    opened = (counts @ (site[:, None] == np.arange(3)) > 0) @ opening
    value = CRITERIA[criterion][1](covariance, matrix)
    return Designs(columns, keys, counts, counts.sum(axis=1), counts @ price, opened, covariance, value)


def money(setups=False, **limits):
    return {"money": {"cost": "price", **({"setup": {"by": "site", "cost": "opening"}} if setups else {}), **limits}}
