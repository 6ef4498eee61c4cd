"""Factor spaces, with blocks or costs of changing, and a scorer for them that shares no code with ssio."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Blocks:
    sizes: tuple[int, ...]
    variance: float | str
    hold: tuple[str, ...] = ()


@dataclass(frozen=True)
class Change:
    """A factor that is hard to change. Each new setting of it has a random effect of its own."""

    factor: str
    cost: float
    variance: float = 1


@dataclass(frozen=True)
class FactorSpace:
    name: str
    factors: int
    levels: tuple[int, ...]  # of each factor; none means anywhere from -1 to 1
    form: str  # linear, pairs, quadratic, or treatments for one category
    runs: int  # with `changes` this is a budget, of which a run takes 1
    criterion: str = "D"
    blocks: tuple[Blocks, ...] = ()
    changes: tuple[Change, ...] = ()

    @property
    def names(self) -> list[str]:
        return [f"x{factor + 1}" for factor in range(self.factors)]

    @property
    def products(self) -> list[tuple[int, ...]]:
        """The factors in each term."""
        factors = range(self.factors)
        pairs = itertools.combinations(factors, 2) if self.form in ("pairs", "quadratic") else ()
        squares = [(factor, factor) for factor in factors if self.form == "quadratic"]
        return [(), *((factor,) for factor in factors), *pairs, *squares]

    def keys(self) -> dict[str, Any]:
        """The model, for `ssio.Model`."""
        domain: Any = list(self.levels) or {"between": [-1, 1]}
        terms = [
            f"I(x{product[0] + 1}^2)" if len(set(product)) < len(product) else ":".join(self.names[j] for j in product)
            for product in self.products[1:]
        ]
        keys = {"formula": " + ".join(terms), "select": self.runs, "criterion": self.criterion}
        if self.form == "treatments":
            domain = [f"{level:02}" for level in self.levels]
            keys["contrasts"] = "sum"
        if self.blocks:
            keys["blocks"] = {
                f"level{depth}": {"sizes": list(one.sizes), "variance": one.variance, "hold": list(one.hold)}
                for depth, one in enumerate(self.blocks)
            }
        if self.changes:
            costs = {one.factor: one.cost for one in self.changes}
            keys["budgets"] = {"hours": {"cost": 1, "change": costs, "at_most": keys.pop("select")}}
            keys["blocks"] = {
                f"{one.factor}_setting": {"reset": one.factor, "variance": one.variance} for one in self.changes
            }
        return {"factors": dict.fromkeys(self.names, domain), **keys}

    def settings(self, runs: np.ndarray, change: Change) -> np.ndarray:
        """For each run, how many times the factor has changed so far."""
        column = runs[:, self.names.index(change.factor)]
        return np.cumsum(np.diff(column, prepend=column[0]) != 0)

    def cost(self, runs: np.ndarray) -> float:
        return len(runs) + sum(change.cost * self.settings(runs, change)[-1] for change in self.changes)

    def score(self, runs: np.ndarray) -> float:
        """The criterion of runs that stand in the order in which they are made, block by block."""
        if not (np.isin(runs, self.levels) if self.levels else np.abs(runs) <= 1).all():
            raise ValueError("a run is outside the space")
        if self.cost(runs) > self.runs:
            raise ValueError(f"the runs cost {self.cost(runs):g}, of {self.runs}")
        if self.form == "treatments":
            is_level = runs == np.array(self.levels)
            x = np.column_stack([np.ones(len(runs)), 1.0 * is_level[:, :-1] - is_level[:, -1:]])
        else:
            x = np.column_stack([runs[:, list(product)].prod(axis=1) for product in self.products])
        covariance = np.eye(len(runs))
        for change in self.changes:
            labels = self.settings(runs, change)
            covariance += change.variance * (labels[:, None] == labels)
        for blocks in self.blocks:
            labels = np.repeat(np.arange(len(blocks.sizes)), blocks.sizes)
            together = labels[:, None] == labels
            for name in blocks.hold:
                held = runs[:, self.names.index(name)]
                if (together & (held[:, None] != held)).any():
                    raise ValueError(f"{name} changes within a block")
            if blocks.variance == "fixed":
                x = (x - together @ x / together.sum(axis=1, keepdims=True))[:, 1:]
            else:
                covariance += blocks.variance * together
        information = x.T @ np.linalg.solve(covariance, x)
        if self.criterion == "D":
            return float(np.exp(-np.linalg.slogdet(information)[1] / x.shape[1]))
        if self.criterion == "A":
            return float(np.linalg.inv(information).trace())
        moments = [[_cube_mean(one + other) for one in self.products] for other in self.products]
        return float(np.sum(np.linalg.inv(information) * moments))


def _cube_mean(product: tuple[int, ...]) -> float:
    return float(np.prod([(1 - power % 2) / (power + 1) for power in map(product.count, set(product))]))


TWO = (-1, 1)
THREE = (-1, 0, 1)
PLAIN = (
    FactorSpace("30 two-level, main effects", 30, TWO, "linear", 32),
    FactorSpace("40 two-level, main effects", 40, TWO, "linear", 50),
    FactorSpace("12 continuous, pairs", 12, (), "pairs", 96),
    FactorSpace("10 three-level, quadratic", 10, THREE, "quadratic", 80),
    FactorSpace("6 continuous, quadratic", 6, (), "quadratic", 36, "I"),
    FactorSpace("8 continuous, quadratic", 8, (), "quadratic", 60, "I"),
)
BLOCKED = (
    FactorSpace("3, quadratic, in 2 fixed blocks", 3, THREE, "quadratic", 14, "D", (Blocks((7, 7), "fixed"),)),
    FactorSpace("3, quadratic, in 7 blocks", 3, THREE, "quadratic", 28, "D", (Blocks((4,) * 7, 1),)),
    FactorSpace("2, quadratic, in unequal blocks", 2, THREE, "quadratic", 9, "D", (Blocks((2, 3, 4), 1),)),
    FactorSpace(
        "7 treatments in 7 fixed blocks", 1, tuple(range(7)), "treatments", 21, "D", (Blocks((3,) * 7, "fixed"),)
    ),
    FactorSpace("13 treatments in 13 blocks", 1, tuple(range(13)), "treatments", 52, "D", (Blocks((4,) * 13, 1),)),
    FactorSpace("2, quadratic, in 4 whole plots", 2, (), "quadratic", 20, "I", (Blocks((5,) * 4, 1, ("x1",)),)),
    FactorSpace("7, main effects, in 8 whole plots", 7, TWO, "linear", 24, "D", (Blocks((3,) * 8, 1, ("x1", "x2")),)),
    FactorSpace("5, quadratic, in 21 whole plots", 5, THREE, "quadratic", 42, "D", (Blocks((2,) * 21, 1, ("x1",)),)),
    FactorSpace(
        "6, pairs, in 8 plots of 2 subplots",
        6,
        TWO,
        "pairs",
        32,
        "D",
        (Blocks((4,) * 8, 1, ("x1", "x2")), Blocks((2,) * 16, 1, ("x3",))),
    ),
)
ORDERED = (
    FactorSpace("5 two-level, pairs", 5, TWO, "pairs", 60, changes=(Change("x1", 5),)),
    FactorSpace(
        "7 two-level, main effects", 7, TWO, "linear", 64, changes=(Change("x1", 8), Change("x2", 4), Change("x3", 2))
    ),
    FactorSpace("3 three-level, quadratic", 3, THREE, "quadratic", 50, "A", changes=(Change("x1", 3, 2),)),
    FactorSpace("4 three-level, quadratic", 4, THREE, "quadratic", 90, changes=(Change("x1", 5), Change("x2", 3, 0.5))),
    FactorSpace("5 three-level, quadratic", 5, THREE, "quadratic", 120, changes=(Change("x1", 8), Change("x2", 2))),
)
