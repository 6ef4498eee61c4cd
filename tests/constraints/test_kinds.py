"""Each kind of constraint admits exactly the selections that its definition in words does."""

import itertools

import numpy as np
import pytest

from made_up_candidates import Columns, points_of, system_of
from ssio_constraints.assemble import assemble
from ssio_constraints.base import Constraint, Row
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point, tightened
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import AtMostOneOf, Exclude, IfThen, Include

TABLE = Columns(price=[3, -1, 4, 0], site=list("abab"))


class Own(Constraint):
    name = "own"

    def __init__(self, *rows):
        self._rows = rows

    def rows(self, candidates):
        return self._rows


MEANINGS = [
    (Budget("money", cost="price", at_most=5), lambda s: 3 * s[0] - s[1] + 4 * s[2] <= 5),
    (Budget("money", cost="price", equals=2), lambda s: 3 * s[0] - s[1] + 4 * s[2] == 2),
    (Budget("flat", cost=2.5, at_least=5, at_most=7.5), lambda s: 2 <= sum(s) <= 3),
    (Quota("sites", by="site", at_least=1, at_most=2), lambda s: 1 <= s[0] + s[2] <= 2 and 1 <= s[1] + s[3] <= 2),
    (Include([0, 2, 0]), lambda s: s[0] and s[2]),
    (Exclude(1), lambda s: not s[1]),
    (IfThen(0, [1, 3]), lambda s: not s[0] or (s[1] and s[3])),
    (IfThen(2, 2), lambda s: True),
    (AtMostOneOf([0, 1, 3]), lambda s: bool(s[0]) + bool(s[1]) + bool(s[3]) <= 1),
    (Own(Row(np.ones(4), at_least=3, once=True)), lambda s: sum(map(bool, s)) >= 3),
    (Own(Row({0: 2, 3: -1}, equals=1, once=True)), lambda s: s[0] and s[3]),
]


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(("constraint", "meaning"), MEANINGS)
def test_rows_mean_what_the_constraint_says(constraint, meaning, repeats):
    system = system_of([constraint], TABLE, repeats=repeats)
    expected = {counts for counts in itertools.product(range(repeats + 1), repeat=4) if meaning(counts)}
    assert {tuple(point[:4]) for point in points_of(system)} == expected


@pytest.mark.parametrize(("constraint", "meaning"), MEANINGS)
def test_tightening_unlimited_repeats_loses_no_selection(constraint, meaning):
    system = tightened(system_of([constraint], TABLE, size=(0, 4), repeats=np.inf))
    expected = {counts for counts in itertools.product(range(5), repeat=4) if sum(counts) <= 4 and meaning(counts)}
    assert {tuple(point[:4]) for point in points_of(system)} == expected


def test_a_rule_still_holds_after_the_size_is_raised():
    system = system_of([IfThen(0, 1)], TABLE, size=3, repeats=np.inf)
    system.low[0] = system.high[0] = 500
    assert list(find_point(system, np.array([1.0, 0, 0, 0]), gap=0).values) == [499, 1, 0, 0]
    assert tightened(system).matrix[[1]].toarray().tolist() == [[1, -500, 0, 0]]


def test_a_group_costs_the_sum_of_its_rows():
    constraints = [Budget("money", cost="price", at_most=9), Quota("sites", by="site", at_most=1), IfThen(0, 2)]
    system = system_of(constraints, TABLE, members=[[1, -1, -1], [0, 2, 3]])
    assert system.matrix.toarray().tolist() == [[1, 1], [-1, 7], [0, 2], [1, 1], [0, 0]]


def test_cost_expressions_are_reported_by_row_of_the_system():
    constraints = [AtMostOneOf([0, 1]), Budget("flat", cost=1, at_most=9), Budget("money", cost="price", at_most=9)]
    system, costs = assemble(constraints, TABLE, (2, 2), np.full(4, 2.0), np.arange(4)[:, None])
    assert {system.labels[row].name: text for row, text in costs.items()} == {"money": "price"}


def test_hundreds_of_levels_store_one_number_for_each_row():
    table = Columns(site=np.arange(200_000) % 500)
    system = system_of([Quota("sites", by="site", at_least=1)], table, size=600)
    assert system.matrix.shape[0] == 501
    assert system.matrix.nnz == 2 * table.count


def test_many_exclusions_share_one_row_and_still_become_bounds():
    system = system_of([Exclude(range(0, 400, 2))], Columns(price=np.ones(400)), size=5)
    assert len(system.labels) == 2
    assert tightened(system).most.tolist() == [0, 1] * 200


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Quota("sites", by="site"), "'sites' has no limit"),
        (lambda: Budget("money", cost="price", equals=1, at_most=2), "equals and another limit"),
        (lambda: Budget("money", cost="price", at_least=3, at_most=2), "reversed"),
        (lambda: Budget("money", cost="price", at_most=float("nan")), "finite number for at_most"),
        (lambda: Budget("money", cost="price", at_most="5"), "finite number for at_most"),
        (lambda: Budget("money", cost=[1, 2], at_most=5), "cost of the budget 'money'"),
        (lambda: Budget("", cost="price", at_most=5), "needs a name"),
        (lambda: Quota("sites", by="site", at_least=1.5), "whole number"),
        (lambda: IfThen([0, 1], 2), "one row after 'if'"),
        (lambda: AtMostOneOf([0]), "at least two"),
        (lambda: system_of([Budget("money", cost=1, at_most=5)] * 2, TABLE), "More than one budget"),
        (lambda: system_of([Own(Row([1, 2], at_most=1))], TABLE), "each of the 4 rows"),
        (lambda: system_of([Own(Row({-1: 2}, at_most=1))], TABLE), "no position from 0 to 3"),
        (lambda: system_of([Own(Row([1, np.nan, 1, 1], at_most=1))], TABLE), "position 1"),
        (lambda: system_of([Own(Row(list("abcd"), at_most=1))], TABLE), "not numbers"),
        (lambda: system_of([Own([1, 1, 1, 1])], TABLE), "in place of a Row"),
    ],
)
def test_bad_constraints_are_refused(make, message):
    with pytest.raises(ModelError, match=message):
        make()
