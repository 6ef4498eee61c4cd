"""The benchmarks' own generators, scorer and verdicts, against answers found another way. Nothing here is timed."""

import itertools
import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

from harness import cases, factor_race, scoring, spaces
from harness.peers import Attempt, attempt
from harness.race import Race, Run, race_targets

BLANK = cases.Case("blank", np.array([[1, 0], [np.nan, 1], [9, 9]]), select=2, span=(-1, 1))


@pytest.mark.parametrize(("name", "blanks"), [("E1", 10), ("E2", 8), ("E3", 13), ("E4", 24), ("E5", 15), ("E6", 15)])
def test_tables_have_the_papers_shapes(name, blanks):
    shape = cases.TABLE_I[name]
    matrix = cases.uniform(shape, seed=3).matrix
    assert matrix.shape == (shape.rows, shape.terms)
    assert np.isnan(matrix).sum() == blanks
    assert shape.span[0] <= np.nanmin(matrix) < np.nanmax(matrix) <= shape.span[1]
    assert np.array_equal(matrix, cases.uniform(shape, seed=3).matrix, equal_nan=True)
    assert not np.array_equal(matrix, cases.uniform(shape, seed=4).matrix, equal_nan=True)


@pytest.mark.parametrize("seed", range(5))
def test_generated_budgets_can_be_met(seed):
    case = cases.with_budgets(cases.normal(10, 2, 4, seed=seed), ["equals"] * 3, seed)
    subsets = np.array(list(itertools.combinations(range(10), 4)))
    met = np.all([case.costs[name][subsets].sum(axis=1) == total for name, (_, total) in case.limits.items()], axis=0)
    assert met.any()
    assert not met.all()


def test_the_factorial_is_in_treatment_contrasts():
    assert cases.factorial(2, 2, 4).matrix.tolist() == [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]
    assert cases.factorial(2, 3, 9).matrix[5].tolist() == [1, 1, 0, 0, 1]


def test_values_match_closed_forms():
    assert scoring.value_of(np.diag([10.0, 1]), "A") == pytest.approx(1.01)
    assert scoring.value_of(np.diag([10.0, 1]), "D") == pytest.approx(0.1)
    assert scoring.value_of(np.array([[1.0, 2], [2, 4]]), "D") == math.inf
    assert scoring.value_of(np.array([[1.0, 2]]), "A") == math.inf
    assert scoring.score_runs(BLANK, BLANK.table()[:2].fillna(0.5)) == pytest.approx(2.25)
    assert BLANK.at_means().matrix[1, 0] == 5


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda table: table.fillna(0), "3 runs"),
        (lambda table: table.loc[[0, 0]], "repeated"),
        (lambda table: table[:2].fillna(0).set_axis([0, -1]), "outside the table"),
        (lambda table: table[:2].fillna(1.5), "outside its range"),
        (lambda table: table[:2], "outside its range"),
        (lambda table: 2 * table[:2].fillna(0), "known cell"),
    ],
)
def test_a_broken_design_is_refused(spoil, fault):
    with pytest.raises(scoring.WrongAnswer, match=fault):
        scoring.score_runs(BLANK, spoil(BLANK.table()))


@pytest.mark.parametrize("limit", [("at_most", 3), ("equals", 5)])
def test_a_broken_budget_is_refused(limit):
    case = replace(BLANK, costs={"price": np.array([1, 1, 3])}, limits={"price": limit})
    with pytest.raises(scoring.WrongAnswer, match="price is 4"):
        scoring.score_rows(case, [0, 2])


@pytest.mark.parametrize(("claimed", "bound"), [(1.99, None), (2, 2.01)])
def test_a_false_claim_is_refused(claimed, bound):
    with pytest.raises(scoring.WrongAnswer):
        scoring.confirm(BLANK, 2, claimed, bound)


def test_draws_give_the_expectation_and_are_shared_between_designs():
    costs = scoring.costs_over_draws(BLANK, [0, 1], 20_000, seed=0)
    assert costs.mean() == pytest.approx(2 + 1 / 3, rel=5e-3)  # 2 + t^2, for t uniform on [-1, 1]
    assert np.allclose(costs, scoring.costs_over_draws(BLANK, [1, 0], 20_000, seed=0))


@pytest.mark.parametrize(("criterion", "published"), [("A", 0.849528), ("D", 1 / 3.18198)])
def test_the_relaxed_optimum_matches_boyd_and_vandenberghe(criterion, published):
    angles = np.r_[np.linspace(0.75 * np.pi, np.pi, 10), np.linspace(0, -np.pi / 2, 10)]
    matrix = np.repeat([3, 1.5], 10)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    assert scoring.relaxed_optimum(cases.Case("arcs", matrix, 1, criterion)) == pytest.approx(published, rel=2e-6)


def test_the_scorer_reads_a_real_design():
    case = cases.with_budgets(cases.normal(8, 2, 3), ["at_most"])
    allowed = [rows for rows in itertools.combinations(range(8), 3) if _is_affordable(case, rows)]
    best = min(np.linalg.inv(case.matrix[list(rows)].T @ case.matrix[list(rows)]).trace() for rows in allowed)
    assert scoring.score_design(case, case.model().solve(prove=True)) == pytest.approx(best)


def _is_affordable(case, rows):
    return case.costs["cost0"][list(rows)].sum() <= case.limits["cost0"][1]


def test_a_missing_peer_is_reported(tmp_path):
    result = attempt("doekit", cases.normal(8, 2, 3), 1, 1, str(tmp_path / "python"))
    assert result.designs == []
    assert result.note.startswith("not installed")


@pytest.mark.parametrize(
    ("peer", "seconds", "verdicts"),
    [
        ([(2, 1.2)], 2.1, [True, True, True]),
        ([(2, 1.05)], 2.3, [True, False, False]),
        ([(2, 0.999)], 2.0, [False, False, True]),
        ([], 2.0, [None, None, True]),
    ],
)
def test_a_race_is_won_only_against_a_peers_design(peer, seconds, verdicts):
    race = Race("case", True, 2, [Run(0.1, 0.2, 1.1), Run(1, seconds, 1.0)], [Attempt("peer", designs=peer)])
    assert [target.held for target in race_targets([race])] == verdicts


def test_the_scorer_of_factor_spaces_has_the_textbook_values():
    fano = [(start + step) % 7 for start in range(7) for step in (0, 1, 3)]
    # A balanced incomplete block design has information 7/3 on each contrast, and sum coding has determinant 7.
    assert spaces.BLOCKED[3].score(np.array(fano)[:, None]) == pytest.approx(3 / 7 * 7 ** (-1 / 6))
    square = spaces.FactorSpace("", 2, (), "linear", 4, "I")
    assert square.score(np.array(list(itertools.product([-1.0, 1.0], repeat=2)))) == pytest.approx((1 + 2 / 3) / 4)


HARD = spaces.FactorSpace("", 2, spaces.TWO, "linear", 7, "A", changes=(spaces.Change("x1", 3, variance=2),))


def test_a_change_resets_its_factors_error():
    # Two plots of two runs: the mean and x1 each have variance (2 + 1/2) / 2, and x2 has 1/4.
    assert HARD.score(np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])) == pytest.approx(2.75)
    # Where x1 changes at every run, a setting that returns has a new error, so all four runs are independent.
    assert replace(HARD, runs=13).score(np.array([[-1.0, -1], [1, -1], [-1, 1], [1, 1]])) == pytest.approx(3 * 3 / 4)


@pytest.mark.parametrize(
    ("runs", "fault"),
    [([[-1, -1], [1, 1], [-1, 1]], "cost 9, of 7"), ([[-1, -1], [-1, 0], [1, 1]], "outside the space")],
)
def test_a_sequence_that_breaks_the_rules_is_refused(runs, fault):
    with pytest.raises(ValueError, match=fault):
        HARD.score(np.array(runs, dtype=float))


def test_the_model_of_a_sequence_is_the_one_that_is_scored():
    assert factor_race.solve(HARD).value == pytest.approx(2.75)
