"""Seeded random problems that are small enough to enumerate, with a scorer that shares no code with the engine."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import ssio_model as ssio

LOW, HIGH = -1.0, 2.0
GRID = np.linspace(LOW, HIGH, 25)


@dataclass
class Tiny:
    table: pd.DataFrame
    keys: dict
    curved: bool

    def model(self):
        return ssio.Model(self.table, **self.keys)

    def features(self, a, b, c):
        return np.stack([np.ones_like(a), a, a**2, b] if self.curved else [a, b, c], axis=-1)

    def values(self, a, b, c):
        """The criterion for runs along the last axis; infinite where singular."""
        x = self.features(*np.broadcast_arrays(a, b, c))
        information = x.mT @ x + self.keys.get("prior", 0) * np.eye(x.shape[-1])
        eigenvalues = np.linalg.eigvalsh(information)
        regular = eigenvalues[..., 0] > 1e-9
        covariance = np.linalg.inv(np.where(regular[..., None, None], information, np.eye(x.shape[-1])))
        criterion = self.keys["criterion"]
        if criterion in ("I", "G"):
            region = self.features(*self.keys["region"][["a", "b", "c"]].to_numpy().T)
            variances = np.einsum("ip,...pq,iq->...i", region, covariance, region)
            value = variances.mean(axis=-1) if criterion == "I" else variances.max(axis=-1)
        elif isinstance(criterion, dict):
            pick = [1, 3] if self.curved else [0, 1]
            part = covariance[..., pick, :][..., pick]
            value = {
                "A": np.trace(part, axis1=-2, axis2=-1),
                "D": np.sqrt(np.abs(np.linalg.det(part))),
                "c": np.array([1, -2]) @ part @ np.array([1, -2]),
            }[next(iter(criterion))]
        else:
            spectrum = 1 / np.maximum(eigenvalues, 1e-9)
            value = {
                "A": spectrum.sum(axis=-1),
                "D": np.exp(np.log(spectrum).mean(axis=-1)),
                "E": spectrum.max(axis=-1),
                "T": 1 / eigenvalues.mean(axis=-1),
            }[criterion]
        return np.where(regular, value, np.inf)

    def within_budgets(self, rows, a):
        price, met = self.table.price.to_numpy()[list(rows)], True
        for budget in self.keys.get("budgets", {}).values():
            used = (price if budget["cost"] == "price" else price + 2 * a).sum(axis=-1)
            met = met & (used >= budget.get("equals", budget.get("at_least", -np.inf)) - 1e-8)
            met = met & (used <= budget.get("equals", budget.get("at_most", np.inf)) + 1e-8)
        return met

    def selections(self):
        select = self.keys["select"]
        sizes = range(select["at_least"], select["at_most"] + 1) if isinstance(select, dict) else [select]
        units = [list(rows) for rows in self.table.groupby(self.keys.get("group", self.table.index)).indices.values()]
        for size in sizes:
            for chosen in itertools.combinations_with_replacement(range(len(units)), size):
                if np.bincount(chosen).max() <= self.keys.get("repeats", 1):
                    yield [row for unit in chosen for row in units[unit]]

    def best(self):
        """The least value over every selection and a grid of its cells: the optimum, or with cells a hair above."""
        best = np.inf
        for rows in self.selections():
            runs = self.table[["a", "b", "c"]].to_numpy()[rows]
            blank = np.isnan(runs)
            grid = GRID[:: (1, 1, 1, 2, 6, 12, 24)[min(blank.sum(), 6)]]
            filled = np.repeat(runs[None], len(grid) ** blank.sum(), axis=0)
            filled[:, blank] = list(itertools.product(grid, repeat=blank.sum()))
            a, b, c = np.moveaxis(filled, 2, 0)
            best = min(best, np.where(self.within_budgets(rows, a), self.values(a, b, c), np.inf).min())
        return best

    def recheck(self, design):
        """The value of a design, after checking that it is one of this problem's."""
        rows = [run["row"] for run in design.to_dict()["runs"]]
        assert sorted(rows) in [sorted(selection) for selection in self.selections()]
        runs, given = design.runs[["a", "b", "c"]].to_numpy(float), self.table[["a", "b", "c"]].to_numpy()[rows]
        assert np.all(np.where(np.isnan(given), (runs >= LOW) & (runs <= HIGH), runs == given))
        assert self.within_budgets(rows, runs[:, 0])
        return float(self.values(*runs.T))


CRITERIA = ["A", "D", "A", "D", "E", "I", "G", "T", {"A": ["a", "b"]}, {"D": ["a", "b"]}, {"c": {"a": 1, "b": -2}}]


def tiny(seed, criterion=None):
    rng = np.random.default_rng(seed)
    count, curved = int(rng.integers(6, 9)), rng.random() < 0.25
    table = pd.DataFrame(rng.uniform(LOW, HIGH, (count, 3)).round(2), columns=["a", "b", "c"])
    table["price"] = rng.integers(-1, 8, count)
    keys = {"formula": "a + I(a^2) + b"} if curved else {"features": ["a", "b", "c"]}
    keys["criterion"] = criterion or CRITERIA[seed % len(CRITERIA)]
    if keys["criterion"] in ("I", "G"):
        keys["region"] = table.copy()
    size = 3 + curved + int(rng.integers(2))
    if rng.random() < 0.6:
        for _ in range(rng.integers(1, 4)):
            table.iloc[rng.integers(count), rng.integers(2)] = np.nan
        keys["impute"] = {column: [LOW, HIGH] for column in "ab" if table[column].isna().any()}
    variant = rng.choice(["plain", "plain", "repeats", "range", "prior", "group"])
    if variant == "group":
        table["site"], size = np.arange(count) // 2, 2 + (count > 6)
    keys |= {
        "repeats": {"repeats": 2},
        "prior": {"prior": 0.3},
        "group": {"group": "site"},
    }.get(variant, {})
    keys["select"] = {"at_least": size - 1, "at_most": size + 1} if variant == "range" else size
    problem = Tiny(table, keys, curved)
    if rng.random() < 0.65:
        selections = list(problem.selections())
        planted = selections[rng.integers(len(selections))]
        by_cell = table.a.isna().any() and rng.random() < 0.5
        cost = table.price + by_cell * 2 * table.a.fillna(0.5)
        sense = rng.choice(["at_most", "at_most", "at_least", "equals"])
        keys["budgets"] = {"money": {"cost": "price + 2*a" if by_cell else "price", sense: float(cost[planted].sum())}}
    return problem
