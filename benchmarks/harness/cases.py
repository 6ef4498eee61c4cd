"""The benchmarks' problems. Every table is made up, from a seed."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ssio_model as ssio


class Shape(NamedTuple):
    rows: int
    terms: int
    select: int
    blank_share: float
    span: tuple[float, float]


# Table I of Velicheti, Srivastava and Salapaka, arXiv 2103.15628.
TABLE_I = {
    "E1": Shape(20, 4, 11, 0.125, (-1, 2)),
    "E2": Shape(20, 4, 12, 0.10, (0, 4)),
    "E3": Shape(20, 4, 12, 0.1625, (-2, 2)),
    "E4": Shape(20, 5, 11, 0.24, (0, 1)),
    "E5": Shape(30, 5, 12, 0.10, (5, 10)),
    "E6": Shape(30, 5, 6, 0.10, (5, 10)),
}


@dataclass(frozen=True)
class Case:
    name: str
    matrix: np.ndarray  # (rows, terms), with NaN for a blank
    select: int
    criterion: str = "A"
    span: tuple[float, float] = (-np.inf, np.inf)  # of the blanks
    costs: dict[str, np.ndarray] = field(default_factory=dict)
    limits: dict[str, tuple[str, float]] = field(default_factory=dict)  # for each cost: "at_most" or "equals", total
    repeats: bool = False
    prior: float = 0.0  # the precision of each term

    @property
    def features(self) -> list[str]:
        return [f"x{column}" for column in range(self.matrix.shape[1])]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.matrix, columns=self.features).assign(**self.costs)

    def keys(self, blanks: str = "impute") -> dict[str, Any]:
        """The model file, less its table. `blanks` is the key that declares them."""
        keys = {"features": self.features, "select": self.select, "criterion": self.criterion}
        gappy = [self.features[column] for column in np.flatnonzero(np.isnan(self.matrix).any(axis=0))]
        if gappy:
            keys[blanks] = {name: list(self.span) for name in gappy}
        if self.limits:
            keys["budgets"] = {name: {"cost": name, sense: total} for name, (sense, total) in self.limits.items()}
        if self.repeats:
            keys["repeats"] = "unlimited"
        if self.prior:
            keys["prior"] = self.prior
        return keys

    def model(self, blanks: str = "impute") -> ssio.Model:
        return ssio.Model(self.table(), **self.keys(blanks))

    def at_means(self) -> "Case":
        return replace(self, matrix=np.where(np.isnan(self.matrix), np.nanmean(self.matrix, axis=0), self.matrix))


def generator(purpose: str, seed: int) -> np.random.Generator:
    """A stream of its own for each purpose, so that adding a case changes no other."""
    return np.random.default_rng([zlib.crc32(purpose.encode()), seed])


def normal(rows: int, terms: int, select: int, criterion: str = "A", seed: int = 0) -> Case:
    name = f"{rows:,} x {terms} normal"
    matrix = generator(name, seed).standard_normal((rows, terms))
    return Case(f"{name}, select {select}, {criterion}", matrix, select, criterion)


def uniform(shape: Shape, seed: int = 0) -> Case:
    name = f"{shape.rows:,} x {shape.terms} with {100 * shape.blank_share:g}% blank, select {shape.select}, A"
    random = generator(name, seed)
    matrix = random.uniform(*shape.span, (shape.rows, shape.terms))
    matrix.flat[random.permutation(matrix.size)[: round(shape.blank_share * matrix.size)]] = np.nan
    return Case(name, matrix, shape.select, span=shape.span)


def with_budgets(case: Case, senses: Sequence[str], seed: int = 0) -> Case:
    """Costs of 1 to 12 that rise with a row's length, so that they bind. One random design meets every limit."""
    random, rows = generator(f"budgets of {case.name}", seed), len(case.matrix)
    rank = np.linalg.norm(case.at_means().matrix, axis=1).argsort().argsort() / rows
    witness = random.choice(rows, case.select, replace=False)
    costs, limits = {}, {}
    for number, sense in enumerate(senses):
        cost = costs[f"cost{number}"] = 1 + np.floor(5 * rank + 7 * random.random(rows))
        limits[f"cost{number}"] = (sense, float(cost[witness].sum()))
    return replace(case, costs=costs, limits=limits)


def factorial(factors: int, levels: int, select: int) -> Case:
    """Main effects of categorical factors in treatment contrasts. The last factor changes fastest."""
    codes = np.indices((levels,) * factors).reshape(factors, -1).T
    dummies = (codes[:, :, None] == np.arange(1, levels)).reshape(len(codes), -1)
    name = f"{factors} factors of {levels} levels ({len(codes):,} rows), {select} runs, D"
    return Case(name, np.column_stack([np.ones(len(codes)), dummies]), select, "D", repeats=True)
