"""Several criteria, each with a limit, as one criterion. Over scenarios, the limit is on the risk of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion, soft_maximum, soft_maximum_bends
from ssio_model.criteria.risk import Mean, Risk
from ssio_model.criteria.scenarios import OverScenarios, ScenarioExpansion
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.numerics.factorisations import thin

Limited = tuple[Criterion, float]
_NEGLIGIBLE = 1e-18  # a part with a lower price adds less than round-off does


@dataclass(frozen=True)
class Shortfall(Criterion):
    """The largest of f_j / limit_j, which is at most 1 where every limit is met.

    It is smoothed to a norm, in which the weight of each part is the price of its limit.
    """

    parts: tuple[Limited, ...]
    means: tuple[
        Mean, ...
    ] = ()  # the risk of each part. A worst case needs none, since the order of two maxima is free

    smooth = False

    @classmethod
    def of(cls, parts: Sequence[Limited], means: Sequence[Mean] = ()) -> Self:
        stack = np.broadcast_shapes(*(part.combinations.shape[:-2] for part, _ in parts))
        each = [np.broadcast_to(part.combinations, (*stack, *part.combinations.shape[-2:])) for part, _ in parts]
        return cls(np.concatenate(each, axis=-1), tuple(parts), tuple(means))

    def at(self, draws: Floats, weights: Floats | None = None) -> Criterion:
        parts = [(part.at(draws, weights), limit) for part, limit in self.parts]
        if not self.means:
            return self.of(parts)
        risks = tuple(mean.over_prior(part, weights) for mean, (part, _) in zip(self.means, parts, strict=True))
        joined = self.of(parts)
        return LargestRisk(joined.combinations, joined, risks, Mean(weights))

    def in_scenario(self, scenario: int) -> Self:
        return self.of([(part.in_scenario(scenario), limit) for part, limit in self.parts])

    def of_root(self, root: Floats) -> Floats:
        return np.asarray(np.max([part.of_root(root) / limit for part, limit in self.parts], axis=0))

    def near(self, root: Floats, detail: int) -> Self:
        return self.of([(part.near(root, detail), limit) for part, limit in self.parts], self.means)

    def in_basis(self, basis: Floats) -> Self:
        return self.of([(part.in_basis(basis), limit) for part, limit in self.parts], self.means)

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        limits = np.array([limit for _, limit in self.parts])
        expansions = [part.expand(root, sharpness) for part, _ in self.parts]
        ratios = np.array([expansion.value for expansion in expansions]) / limits
        value = soft_maximum(ratios, sharpness)[0]
        shares = ratios / value
        prices = shares**sharpness
        priced = [(math.sqrt(price), own) for price, own in zip(prices, expansions, strict=True) if price > _NEGLIGIBLE]

        def bends(regressors: Floats) -> Floats:
            falls = np.column_stack([expansion.prices(regressors) for expansion in expansions]) * shares
            of_parts = [weight * own.curvature_factor(regressors) for weight, own in priced]
            return np.hstack([*of_parts, soft_maximum_bends(falls, shares, sharpness)])

        # A shortfall F needs trace(B_j M) >= floor_j / (limit_j F) of every part, and so of their weighted sum.
        floor = float(prices @ (np.array([expansion.floor for expansion in expansions]) / limits))
        slope_root = thin(np.hstack([weight * own.slope_root for weight, own in priced]))
        return Expansion(value, floor, root, slope_root, bends=bends, linear=True)


@dataclass(frozen=True)
class LargestRisk(Criterion):
    """The largest of risk_j(f_j) / limit_j, for roots that have the scenarios along their first axis.

    Every scenario has that one value, so their `mean` leaves it as it is. One root alone is taken to be certain.
    """

    shortfall: Shortfall
    risks: tuple[Risk, ...]
    mean: Mean

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return len(self.risks) == 1 and self.shortfall.parts[0][0].smooth

    def in_scenario(self, scenario: int) -> Criterion:
        return self.shortfall.in_scenario(scenario)

    def in_basis(self, basis: Floats) -> Self:
        shortfall = self.shortfall.in_basis(basis)
        return type(self)(shortfall.combinations, shortfall, self.risks, self.mean)

    def near(self, root: Floats, detail: int) -> Self:
        shortfall = self.shortfall.near(root, detail)
        return type(self)(shortfall.combinations, shortfall, self.risks, self.mean)

    def of_root(self, root: Floats) -> Floats:
        if root.ndim == 2:
            return self.in_scenario(0).of_root(root)
        each = zip(self.shortfall.parts, self.risks, strict=True)
        largest = np.max([risk.combine(part.of_root(root)) / limit for (part, limit), risk in each], axis=0)
        return np.broadcast_to(largest, root.shape[:-2])

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        return self.in_scenario(0).expand(root, sharpness)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        """Each scenario's slope is scaled by its share of the worst risks, over its weight in the `mean`."""
        joint = self.jointly(roots, sharpness)
        slope_roots = joint.slope_root / np.sqrt(self.mean.weights_for(len(roots)))[:, None, None]
        return np.full(len(roots), joint.value), np.full(len(roots), joint.floor), slope_roots

    def stand_ins(self, roots: Floats, closeness: float) -> list[tuple[Floats, Floats]]:
        values, _, slope_roots = self.slopes(roots, 1 / (1 - closeness))
        combinations = np.linalg.solve(roots @ roots.mT, slope_roots) * math.sqrt(values[0])
        return [(own, np.zeros_like(root)) for own, root in zip(combinations, roots, strict=True)]

    def jointly(self, roots: Floats, sharpness: float) -> "_JointExpansion":
        """As `Shortfall.expand`, with the risks for its parts."""
        limits = np.array([limit for _, limit in self.shortfall.parts])
        parts = [
            OverScenarios(part.combinations, part, risk, len(roots)).expand(roots, sharpness)
            for (part, _), risk in zip(self.shortfall.parts, self.risks, strict=True)
        ]
        ratios = np.array([part.value for part in parts]) / limits
        value = soft_maximum(ratios, sharpness)[0]
        prices = (ratios / value) ** sharpness
        priced = [(price, part) for price, part in zip(prices, parts, strict=True) if price > _NEGLIGIBLE]
        slope_roots = np.concatenate([math.sqrt(price) * part.slope_root for price, part in priced], axis=-1)
        if slope_roots.shape[-1] > roots.shape[-1]:
            slope_roots = np.asarray(np.linalg.qr(slope_roots.mT, mode="r")).mT
        return _JointExpansion(
            value,
            float(prices @ (np.array([part.floor for part in parts]) / limits)),
            roots,
            slope_roots,
            over=parts[0].over,
            sharpness=sharpness,
            shares=prices @ np.array([part.shares for part in parts]),
            priced=tuple(priced),
        )


@dataclass(frozen=True, kw_only=True)
class _JointExpansion(ScenarioExpansion):
    priced: tuple[tuple[float, ScenarioExpansion], ...]

    def curvature(self, regressors: Floats) -> Floats:
        shares = np.array([price for price, _ in self.priced]) ** (1 / self.sharpness)
        falls = np.column_stack([part.prices(regressors) for _, part in self.priced]) * shares
        bends = soft_maximum_bends(falls, shares, self.sharpness)
        return np.asarray(sum(price * part.curvature(regressors) for price, part in self.priced) + bends @ bends.T)


class _OfLargestRisk(OverScenarios):
    criterion: LargestRisk

    def expand(self, root: Floats, sharpness: float) -> ScenarioExpansion:
        return self.criterion.jointly(np.broadcast_to(root, (self.scenarios, *root.shape[-2:])), sharpness)


def over_scenarios(criterion: Criterion, risk: Risk, count: int) -> OverScenarios:
    """The risk of a criterion, as the relaxation sees it."""
    kind = _OfLargestRisk if isinstance(criterion, LargestRisk) else OverScenarios
    return kind(criterion.combinations, criterion, risk, count)


def with_variances_joined(parts: Sequence[Limited]) -> list[Limited]:
    """Limits on single variances, such as those of the coefficients, are one limit on the largest scaled variance."""
    is_variance = [
        isinstance(part, LargestVariance) or (isinstance(part, Trace) and part.combinations.shape[1] == 1)
        for part, _ in parts
    ]
    if sum(is_variance) < 2:
        return list(parts)
    marked = list(zip(parts, is_variance, strict=True))
    scaled = [part.combinations / math.sqrt(limit) for (part, limit), joins in marked if joins]
    return [*(limited for limited, joins in marked if not joins), (LargestVariance(np.hstack(scaled)), 1.0)]


def as_one(parts: Sequence[Limited], means: Sequence[Mean] = ()) -> Limited:
    """The simplest criterion, and its limit, that is met exactly where all of these are, or else all their `means`."""
    if means and (len(parts) > 1 or type(means[0]) is not Mean):
        return Shortfall.of(parts, means), 1.0
    joined = with_variances_joined(parts)
    return joined[0] if len(joined) == 1 else (Shortfall.of(joined), 1.0)
