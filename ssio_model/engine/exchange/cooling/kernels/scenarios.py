"""Compiled: the passes of `passes.cool`, for runs that have several regressors in each of several scenarios.

A trial is scored by adding its regressors to M and then removing the run's own, one at a time, each by the formula of
Sherman and Morrison. The scenario is the last axis of every array, so that each inner loop is a vector operation.
"""

import math
from typing import NamedTuple

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import VACANT, Budgets, Cells, Design, Record, Rows, Trial
from ssio_model.engine.exchange.cooling.kernels.evaluation import execute_side_by_side, load
from ssio_model.engine.exchange.cooling.kernels.limits import is_allowed
from ssio_model.engine.exchange.cooling.kernels.low_rank import FORBIDDEN
from ssio_model.engine.exchange.cooling.kernels.moves import NO_MOVE, charge, give_up, keep, propose, take_up
from ssio_model.engine.exchange.cooling.kernels.passes import (
    GAIN,
    adapt_penalty,
    has_drifted,
    note,
    recharge,
    size_of,
    threshold,
)
from ssio_model.engine.exchange.cooling.kernels.program import Program
from ssio_model.numerics.compiling import in_place, inlined, subroutine

GEOMETRIC_MEAN, MEAN, WORST_CASE = range(3)
_LEAST_PIVOT = 1e-9  # a trial that leaves a smaller share of det(M) is taken to make it singular


class Bank(NamedTuple):
    """The steps that differ between scenarios, and their registers. Shapes: k regressors, S scenarios."""

    steps: Ints
    tables: Floats
    registers: Floats  # (registers, S); those of the parameters and of numbers never change
    from_runs: Ints  # (a few, 2): a register, and the one of a run that it repeats
    from_rows: Ints  # (a few, 2): a register, and the column of the table that it repeats
    unknown: Floats  # (n, u, S): each experiment's draws, which go in the first registers
    terms: Ints  # (k, p): the register of each


class ScenarioScores(NamedTuple):
    risk: int
    weights: Floats  # (S,)
    combinations: Floats  # K': (s, p, S) for a trace, and with s = 0 the criterion is D
    inverse: Floats  # (p, p, S)
    features: Floats  # (r + 1, k, p, S): of each run, and last of the trial
    own_products: Floats  # (k, p, S): the inverse times the visited run's regressors
    products: Floats  # (2k, p, S): the inverse, as updated so far, times each regressor that enters or leaves
    pivots: Floats  # (2k, S)
    values: Floats  # (2, S): in each scenario, as it is and after the trial; not kept up for a geometric mean of D
    work: Floats  # (1, S)
    value: Floats  # (1,): the risk, relative to when the inverses were made


@in_place
def load_all(
    program: Program, cells: Cells, rows: Rows, budgets: Budgets, design: Design, bank: Bank, features: Floats
) -> None:
    """Work out each run's registers and regressors from its cells, and add its costs to the totals."""
    for slot in range(len(design.experiments)):
        experiment = design.experiments[slot]
        if experiment != VACANT:
            load(program, cells, design.registers[slot], experiment)
            if len(budgets.low):
                charge(budgets, design.totals, experiment, design.registers[slot], 1.0)
        _regressors(bank, rows.matrix, experiment, design.registers[slot], features[slot])


@in_place
def cool(
    program: Program,
    cells: Cells,
    rows: Rows,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    scores: ScenarioScores,
    record: Record,
    bank: Bank,
    moves: Ints,
    temperatures: Floats,
    fine: float,
) -> int:
    """At each temperature, try each of `moves` on each run. Returns the passes made."""
    count = len(cells.kinds)
    size = size_of(design)
    slots = len(design.experiments)
    for turn in range(len(temperatures) * slots):
        made, slot = divmod(turn, slots)
        take_up(design, trial, slot)
        _multiply(scores.inverse, scores.features[slot], scores.own_products)
        for move in range(len(moves)):
            scope = propose(program, cells, rows, design, trial, moves[move, 0], moves[move, 1], fine)
            if scope == NO_MOVE:
                continue
            grown = size + (trial.experiment[0] != VACANT) - (design.experiments[slot] != VACANT)
            change = FORBIDDEN
            if scope < count or (budgets.sizes[0] <= grown <= budgets.sizes[1] and is_allowed(cells, trial)):
                _regressors(bank, rows.matrix, trial.experiment[0], trial.registers, scores.features[slots])
                change = _score(scores, slot)
                record.tried[0] += abs(change) > GAIN
            allowance = threshold(trial, temperatures[made])
            rise = change
            if len(budgets.low) and change < FORBIDDEN:
                rise += record.penalty[0] * recharge(budgets, design, trial, slot, 1.0)
                if rise >= allowance:
                    recharge(budgets, design, trial, slot, -1.0)
            if rise >= allowance:
                give_up(program, design, trial, slot, scope, count)
                continue
            _update(scores, slot, change)
            keep(design, trial, slot, 0)
            size = grown
            record.accepted[0] += abs(change) > GAIN
            note(budgets, design, scores, record)
        if slot == slots - 1:
            adapt_penalty(budgets, design, record)
            if has_drifted(scores):
                return made + 1
    return len(temperatures)


@subroutine
def _regressors(bank: Bank, matrix: Floats, experiment: int, own: Floats, features: Floats) -> None:
    registers = bank.registers
    width = registers.shape[1]
    if experiment != VACANT:
        for cell in range(bank.unknown.shape[1]):
            for s in range(width):
                registers[cell, s] = bank.unknown[experiment, cell, s]
        for place in range(len(bank.from_runs)):
            _fill(registers, bank.from_runs[place, 0], own[bank.from_runs[place, 1]])
        for place in range(len(bank.from_rows)):
            _fill(registers, bank.from_rows[place, 0], matrix[experiment, bank.from_rows[place, 1]])
        execute_side_by_side(bank.steps, bank.tables, registers)
    for regressor in range(features.shape[0]):
        for term in range(features.shape[1]):
            register = bank.terms[regressor, term]
            for s in range(width):
                features[regressor, term, s] = registers[register, s] if experiment != VACANT else 0.0


@inlined
def _fill(array: Floats, row: int, value: float) -> None:
    for s in range(array.shape[1]):
        array[row, s] = value


@subroutine
def _multiply(inverse: Floats, regressors: Floats, products: Floats) -> None:
    count, terms, width = regressors.shape
    for regressor in range(count):
        for row in range(terms):
            for s in range(width):
                products[regressor, row, s] = 0.0
        for column in range(terms):
            size = 0.0
            for s in range(width):
                size += abs(regressors[regressor, column, s])
            if size:  # most of a category's terms are 0
                for row in range(terms):
                    for s in range(width):
                        products[regressor, row, s] += inverse[column, row, s] * regressors[regressor, column, s]


@inlined
def _dot(left: Floats, right: Floats, work: Floats, row: int) -> None:
    _fill(work, row, 0.0)
    for term in range(left.shape[0]):
        for s in range(left.shape[1]):
            work[row, s] += left[term, s] * right[term, s]


@subroutine
def _score(scores: ScenarioScores, slot: int) -> float:
    """The change in the logarithm of the risk."""
    count, terms, width = scores.own_products.shape
    products = scores.products
    pivots = scores.pivots
    work = scores.work
    _multiply(scores.inverse, scores.features[-1], products)
    for regressor in range(count):
        for term in range(terms):
            for s in range(width):
                products[count + regressor, term, s] = scores.own_products[regressor, term, s]
    for place in range(2 * count):
        vector = scores.features[-1, place] if place < count else scores.features[slot, place - count]
        for earlier in range(place):
            _dot(products[earlier], vector, work, 0)
            for s in range(width):
                work[0, s] /= pivots[earlier, s]
            for term in range(terms):
                for s in range(width):
                    products[place, term, s] -= work[0, s] * products[earlier, term, s]
        _dot(products[place], vector, pivots, place)
        sign = 1.0 if place < count else -1.0
        singular = 0
        for s in range(width):
            pivots[place, s] += sign
            singular += sign * pivots[place, s] < _LEAST_PIVOT
        if singular:
            return FORBIDDEN
    return _change_of_trace(scores) if len(scores.combinations) else _change_of_determinant(scores)


@inlined
def _change_of_determinant(scores: ScenarioScores) -> float:
    power = -1 / scores.inverse.shape[0]
    volumes = scores.work
    _fill(volumes, 0, 1.0)
    for place in range(len(scores.pivots)):
        for s in range(volumes.shape[1]):
            volumes[0, s] *= abs(scores.pivots[place, s])
    change = 0.0
    for s in range(volumes.shape[1]):
        logarithm = power * math.log(volumes[0, s])
        change += scores.weights[s] * logarithm
        if scores.risk != GEOMETRIC_MEAN:
            scores.values[1, s] = scores.values[0, s] * math.exp(logarithm)
    return change if scores.risk == GEOMETRIC_MEAN else _change_of_risk(scores)


@inlined
def _change_of_trace(scores: ScenarioScores) -> float:
    values = scores.values
    work = scores.work
    for s in range(values.shape[1]):
        values[1, s] = values[0, s]
    for place in range(len(scores.pivots)):
        for combination in range(len(scores.combinations)):
            _dot(scores.combinations[combination], scores.products[place], work, 0)
            for s in range(values.shape[1]):
                values[1, s] -= work[0, s] * work[0, s] / scores.pivots[place, s]
    return _change_of_risk(scores)


@subroutine
def _change_of_risk(scores: ScenarioScores) -> float:
    before = 0.0
    after = 0.0
    for s in range(len(scores.weights)):
        if scores.values[1, s] <= 0:
            return FORBIDDEN
        if scores.risk == GEOMETRIC_MEAN:
            after += scores.weights[s] * math.log(scores.values[1, s] / scores.values[0, s])
        elif scores.risk == MEAN:
            before += scores.weights[s] * scores.values[0, s]
            after += scores.weights[s] * scores.values[1, s]
        else:
            before = max(before, scores.values[0, s])
            after = max(after, scores.values[1, s])
    return after if scores.risk == GEOMETRIC_MEAN else math.log(after / before)


@subroutine
def _update(scores: ScenarioScores, slot: int, change: float) -> None:
    """Make the trial that was last scored."""
    count, terms, width = scores.own_products.shape
    work = scores.work
    for place in range(2 * count):
        for row in range(terms):
            for s in range(width):
                work[0, s] = scores.products[place, row, s] / scores.pivots[place, s]
            for column in range(terms):
                for s in range(width):
                    scores.inverse[row, column, s] -= work[0, s] * scores.products[place, column, s]
    for regressor in range(count):
        for term in range(terms):
            for s in range(width):
                scores.features[slot, regressor, term, s] = scores.features[-1, regressor, term, s]
    for s in range(width):
        scores.values[0, s] = scores.values[1, s]
    scores.value[0] *= math.exp(change)
    _multiply(scores.inverse, scores.features[slot], scores.own_products)
