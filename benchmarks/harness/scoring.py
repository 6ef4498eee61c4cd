"""A design's value from its rows, in NumPy and SciPy. No solver's own figure is taken on trust."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from harness.cases import Case

TOLERANCE = 1e-7  # relative: values closer than this are a tie


class WrongAnswer(Exception):
    """A design breaks its problem's rules, or a claim about it is false."""


def require(holds: Any, case: Case, fault: str) -> None:
    if not holds:
        raise WrongAnswer(f"{case.name}: {fault}")


def value_of(design: np.ndarray, criterion: str) -> float:
    """A or D of a (runs, terms) matrix; infinite where it is singular."""
    singular_values = np.linalg.svd(design, compute_uv=False)
    if len(singular_values) < design.shape[1] or singular_values[-1] <= 1e-12 * singular_values[0]:
        return math.inf
    variances = singular_values**-2.0
    return float({"A": variances.sum(), "D": np.exp(np.log(variances).mean())}[criterion])


def _with_prior(case: Case, design: np.ndarray) -> float:
    if case.prior:
        design = np.vstack([design, math.sqrt(case.prior) * np.eye(design.shape[1])])
    return value_of(design, case.criterion)


def checked_rows(case: Case, rows: Sequence[int]) -> np.ndarray:
    chosen = np.asarray(rows, dtype=int)
    require(len(chosen) == case.select, case, f"{len(chosen)} runs, not {case.select}")
    require(chosen.min() >= 0 and chosen.max() < len(case.matrix), case, "a row is outside the table")
    require(case.repeats or len(set(chosen)) == len(chosen), case, "a row is repeated")
    for name, (sense, total) in case.limits.items():
        used = case.costs[name][chosen].sum()
        require(used == total if sense == "equals" else used <= total, case, f"{name} is {used}: not {sense} {total}")
    return chosen


def score_rows(case: Case, rows: Sequence[int]) -> float:
    return _with_prior(case, case.matrix[checked_rows(case, rows)])


def score_runs(case: Case, runs: pd.DataFrame) -> float:
    """`runs` is indexed by row. Only the cells that the case leaves blank are taken from it."""
    known, given = case.matrix[checked_rows(case, runs.index)], runs[case.features].to_numpy(float)
    blank, (low, high) = np.isnan(known), case.span
    require(np.allclose(given[~blank], known[~blank], rtol=1e-12, atol=0), case, "a known cell was changed")
    require(((given[blank] >= low) & (given[blank] <= high)).all(), case, "a cell is outside its range")
    return _with_prior(case, np.where(blank, given, known))


def confirm(case: Case, value: float, claimed: float, bound: float | None) -> float:
    require(math.isclose(claimed, value, rel_tol=TOLERANCE), case, f"the value is {value}, not {claimed}")
    require(bound is None or bound <= value * (1 + TOLERANCE), case, f"the bound {bound} is above the value {value}")
    return value


def score_design(case: Case, design: Any) -> float:
    return confirm(case, score_runs(case, design.runs), design.value, design.bound)


def costs_over_draws(case: Case, rows: Sequence[int], draws: int, seed: int) -> np.ndarray:
    """A for each draw of the blanks. A seed gives a cell the same draws whichever design holds it."""
    chosen = checked_rows(case, rows)
    designs = np.tile(case.matrix[chosen], (draws, 1, 1))
    for run, column in np.argwhere(np.isnan(case.matrix[chosen])):
        designs[:, run, column] = np.random.default_rng([seed, chosen[run], column]).uniform(*case.span, draws)
    return np.trace(np.linalg.inv(designs.mT @ designs), axis1=1, axis2=2)


def score_weights(case: Case, rows: np.ndarray, weights: np.ndarray) -> float:
    """The relaxed value of weights on these rows, scaled to the case's number of runs."""
    require((weights >= 0).all(), case, "a weight is negative")
    return value_of(case.matrix[rows] * np.sqrt(case.select * weights / weights.sum())[:, None], case.criterion)


def relaxed_optimum(case: Case) -> float:
    """The value of near-optimal weights with repeats allowed: never below the relaxation's true optimum.

    A and D are homogeneous of degree -1, so log(value) + sum(weights) is least at the best weights that sum to 1,
    and L-BFGS-B needs only their signs. Rows whose sensitivity is above 1 join in rounds.
    """
    batch = 20 * case.matrix.shape[1]
    rows = np.argsort(-np.linalg.norm(case.matrix, axis=1))[:batch]
    shares = np.full(len(rows), batch / len(rows))  # weights times `batch`: near 1, which suits the first step

    def objective(shares: np.ndarray, listed: np.ndarray) -> tuple[float, np.ndarray]:
        logarithm, sensitivity = _sensitivity(listed, shares / batch, listed, case.criterion)
        return batch * logarithm + shares.sum(), 1 - sensitivity

    for _ in range(30):
        listed, options = case.matrix[rows], {"ftol": 1e-15, "gtol": 1e-9}
        signs = [(1e-12, None)] * len(rows)
        shares = minimize(objective, shares, (listed,), "L-BFGS-B", jac=True, bounds=signs, options=options).x
        sensitivity = _sensitivity(listed, shares / batch, case.matrix, case.criterion)[1]
        entering = np.setdiff1d(np.argsort(-sensitivity)[: min(batch, (sensitivity > 1).sum())], rows)
        if not len(entering):
            break
        rows, shares = np.append(rows, entering), np.append(shares, np.full(len(entering), 1e-12))
    return score_weights(case, rows, shares)


def _sensitivity(listed: np.ndarray, weights: np.ndarray, at: np.ndarray, criterion: str) -> tuple[float, np.ndarray]:
    """log(value), and minus its derivative in the weight of each row of `at`."""
    inverse = np.linalg.inv(listed.T @ (weights[:, None] * listed))
    mapped = at @ inverse
    if criterion == "A":
        return math.log(inverse.trace()), (mapped**2).sum(axis=1) / inverse.trace()
    return np.linalg.slogdet(inverse)[1] / len(inverse), (mapped * at).sum(axis=1) / len(inverse)
