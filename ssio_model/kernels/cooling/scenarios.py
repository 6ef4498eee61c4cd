"""The scorer for runs that have k regressors in each of S scenarios.

A trial is scored by adding its regressors to M and then removing the run's own, one at a time, each by the formula of
Sherman and Morrison. The scenario is the last axis of every array, so that each inner loop is a vector operation.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import (
    Cube,
    IntMatrix,
    IntVector,
    Line,
    Matrix,
    Vector,
    address,
    exp,
    fabs,
    inlined,
    kernel,
    log,
)
from ssio_model.kernels.cooling.arrays import VACANT, Design, Rows, Trial
from ssio_model.kernels.cooling.evaluation import execute_side_by_side
from ssio_model.kernels.cooling.scorer import FORBIDDEN, SUBSET, TRACE, Scorer
from ssio_model.kernels.elementary import quick_exp, quick_log
from ssio_model.kernels.vectors import copy, dot, fill

GEOMETRIC_MEAN, MEAN, WORST_CASE = range(3)
_LEAST_PIVOT = 1e-9  # a trial that leaves a smaller share of det(M) is taken to make it singular
_NOW, _AFTER, _SAVED, _SCRATCH = range(4)  # rows of `ScenarioInverses.values`


class Bank(NamedTuple):
    """The steps that differ between scenarios, and their registers."""

    steps: IntMatrix
    tables: Vector
    registers: Matrix  # (registers, S); those of the parameters and of numbers never change
    from_runs: IntMatrix  # (a few, 2): a register, and the one of a run that it repeats
    from_rows: IntMatrix  # (a few, 2): a register, and the column of the table that it repeats
    unknown: Cube  # (n, u, S): each experiment's draws, which go in the first registers
    terms: IntMatrix  # (k, p): the register of each


class ScenarioInverses(NamedTuple):
    """The first axis of several is for M^-1 and, for D on a subset, the inverse on the other terms."""

    form: int
    power: float  # 1 over the number of combinations, for D
    risk: int
    weights: Vector  # (S,)
    combinations: Cube  # K', for a trace: (s, p, S)
    matrices: Cube  # (1 or 2, p x p, S)
    saved: Cube
    values: Matrix  # (4, S): the criterion in each scenario; not kept up for a geometric mean of D
    trial: Cube  # (k, p, S): its regressors
    own_products: Cube  # (1 or 2, k x p, S): each matrix times the visited run's regressors
    products: Cube  # (1 or 2, 2k x p, S): each matrix, as updated so far, times each regressor that enters or leaves
    pivots: Cube  # (1 or 2, 2k, S)
    present: IntVector  # (p,): the first few are the terms of a regressor that aren't 0


class ScenarioScorer(Scorer):
    _bank: Bank
    _rows: Rows
    _own: ScenarioInverses
    _change: float  # in the logarithm of the risk, by the trial that was last scored

    def __init__(self, bank: Bank, rows: Rows) -> None:
        self._bank = bank
        self._rows = rows

    def restart(self, inverses: ScenarioInverses) -> None:
        self._own = inverses
        self.value = 1.0

    @kernel
    def fill_features(self, experiment: int, registers: Line, features: Line) -> None:
        _regressors(self._bank, self._rows, experiment, registers, features)

    @kernel
    def visit(self, design: Design, slot: int) -> None:
        for which in range(len(self._own.matrices)):
            _multiply(self._own, which, address(design.features[slot, 0]), address(self._own.own_products[which, 0, 0]))

    @kernel
    def score(self, design: Design, trial: Trial, slot: int, scope: int) -> float:
        _regressors(self._bank, self._rows, trial.experiment, trial.registers, address(self._own.trial[0, 0, 0]))
        self.differs = True
        for which in range(len(self._own.matrices)):
            if not _eliminate(self._own, which, address(design.features[slot, 0])):
                return FORBIDDEN
        self._change = _change_of_trace(self._own) if self._own.form == TRACE else _change_of_determinant(self._own)
        self.differs = fabs(self._change) > _LEAST_PIVOT
        return self._change

    @kernel
    def proposed(self) -> float:
        return self.value * exp(self._change)

    @kernel
    def update(self, design: Design, slot: int) -> None:
        self.value = self.proposed()
        _update_scenarios(self._own)
        copy(address(self._own.trial[0, 0, 0]), address(design.features[slot, 0]), design.features.shape[1])
        self.visit(design, slot)

    @kernel
    def save(self) -> None:
        _copy_state(self._own, address(self._own.matrices[0, 0, 0]), address(self._own.saved[0, 0, 0]), _NOW, _SAVED)

    @kernel
    def undo(self) -> None:
        _copy_state(self._own, address(self._own.saved[0, 0, 0]), address(self._own.matrices[0, 0, 0]), _SAVED, _NOW)


@inlined
def _copy_state(own: ScenarioInverses, source: Line, target: Line, source_row: int, target_row: int) -> None:
    copy(source, target, len(own.matrices) * own.matrices.shape[1] * len(own.weights))
    copy(address(own.values[source_row, 0]), address(own.values[target_row, 0]), len(own.weights))


@kernel
def _regressors(bank: Bank, rows: Rows, experiment: int, own: Line, features: Line) -> None:
    width = bank.registers.shape[1]
    terms = address(bank.terms[0, 0])
    count = len(bank.terms) * bank.terms.shape[1]
    if experiment == VACANT:
        fill(features, 0.0, count * width)
        return
    if bank.unknown.shape[1]:
        copy(address(bank.unknown[experiment, 0, 0]), address(bank.registers[0, 0]), bank.unknown.shape[1] * width)
    for place in range(len(bank.from_runs)):
        fill(address(bank.registers[bank.from_runs[place, 0], 0]), own[bank.from_runs[place, 1]], width)
    for place in range(len(bank.from_rows)):
        value = rows.matrix[experiment, bank.from_rows[place, 1]]
        fill(address(bank.registers[bank.from_rows[place, 0], 0]), value, width)
    steps = address(bank.steps[0, 0])
    execute_side_by_side(steps, len(bank.steps), address(bank.tables[0]), address(bank.registers[0, 0]), width)
    for place in range(count):
        copy(address(bank.registers[terms[place], 0]), address(features[place * width]), width)


@kernel
def _multiply(own: ScenarioInverses, which: int, regressors: Line, products: Line) -> None:
    """One matrix times each of a run's regressors. Most of a category's terms are 0, and are passed over."""
    terms = len(own.present)
    width = len(own.weights)
    fill(products, 0.0, len(own.trial) * terms * width)
    for regressor in range(len(own.trial)):
        vector = address(regressors[regressor * terms * width])
        count: int = 0
        for term in range(terms):
            entries = address(vector[term * width])
            own.present[count] = term
            count += entries[0] != 0 or dot(entries, entries, width) != 0
        for place in range(0, count, 2):  # two at a time, so that the products are read and written less
            first = own.present[place]
            second = own.present[min(place + 1, count - 1)]
            share = 1.0 * (first != second)
            a, b = address(vector[first * width]), address(vector[second * width])
            for row in range(terms):
                product = address(products[(regressor * terms + row) * width])
                with_a = address(own.matrices[which, first * terms + row, 0])
                with_b = address(own.matrices[which, second * terms + row, 0])
                for s in range(width):
                    product[s] += with_a[s] * a[s] + share * with_b[s] * b[s]


@inlined
def _dots(left: Line, right: Line, terms: int, width: int, result: Line) -> None:
    fill(result, 0.0, width)
    for term in range(0, terms - 1, 2):
        a, b = address(left[term * width]), address(right[term * width])
        for s in range(width):
            result[s] += a[s] * b[s] + a[width + s] * b[width + s]
    if terms % 2:
        a, b = address(left[(terms - 1) * width]), address(right[(terms - 1) * width])
        for s in range(width):
            result[s] += a[s] * b[s]


@kernel
def _eliminate(own: ScenarioInverses, which: int, features: Line) -> bool:
    """Fill in one matrix's products and pivots. False if the trial makes it singular in any scenario."""
    count = len(own.trial)
    terms = len(own.present)
    width = len(own.weights)
    scratch = address(own.values[_SCRATCH, 0])
    _multiply(own, which, address(own.trial[0, 0, 0]), address(own.products[which, 0, 0]))
    copy(address(own.own_products[which, 0, 0]), address(own.products[which, count * terms, 0]), count * terms * width)
    for place in range(2 * count):
        vector = (
            address(own.trial[place, 0, 0]) if place < count else address(features[(place - count) * terms * width])
        )
        product = address(own.products[which, place * terms, 0])
        for earlier in range(place):
            other = address(own.products[which, earlier * terms, 0])
            pivot = address(own.pivots[which, earlier, 0])
            _dots(other, vector, terms, width, scratch)
            for s in range(width):
                scratch[s] /= pivot[s]
            for term in range(terms):
                for s in range(width):
                    product[term * width + s] -= scratch[s] * other[term * width + s]
        pivot = address(own.pivots[which, place, 0])
        _dots(product, vector, terms, width, pivot)
        sign = 1.0 if place < count else -1.0
        least: float = 1.0
        for s in range(width):
            pivot[s] += sign
            least = min(least, sign * pivot[s])
        if least < _LEAST_PIVOT:
            return False
    return True


@inlined
def _change_of_determinant(own: ScenarioInverses) -> float:
    width = len(own.weights)
    changes = address(own.values[_SCRATCH, 0])
    fill(changes, 1.0, width)
    for place in range(own.pivots.shape[1]):
        for s in range(width):
            changes[s] *= fabs(own.pivots[0, place, s])
        for s in range(width if own.form == SUBSET else 0):
            changes[s] /= fabs(own.pivots[1, place, s])
    power = -own.power
    for s in range(width):
        changes[s] = power * quick_log(changes[s])
    if own.risk == GEOMETRIC_MEAN:
        return dot(address(own.weights[0]), changes, width)
    for s in range(width):
        own.values[_AFTER, s] = own.values[_NOW, s] * quick_exp(changes[s])
    return _change_of_risk(own)


@inlined
def _change_of_trace(own: ScenarioInverses) -> float:
    terms = len(own.present)
    width = len(own.weights)
    after = address(own.values[_AFTER, 0])
    scratch = address(own.values[_SCRATCH, 0])
    copy(address(own.values[_NOW, 0]), after, width)
    for place in range(own.pivots.shape[1]):
        pivot = address(own.pivots[0, place, 0])
        for combination in range(len(own.combinations)):
            product = address(own.products[0, place * terms, 0])
            _dots(address(own.combinations[combination, 0, 0]), product, terms, width, scratch)
            for s in range(width):
                after[s] -= scratch[s] * scratch[s] / pivot[s]
    return _change_of_risk(own)


@kernel
def _change_of_risk(own: ScenarioInverses) -> float:
    width = len(own.weights)
    weights = address(own.weights[0])
    now = address(own.values[_NOW, 0])
    after = address(own.values[_AFTER, 0])
    least = 1.0
    for s in range(width):
        least = min(least, after[s])
    if least <= 0:
        return FORBIDDEN
    if own.risk == MEAN:
        return log(dot(weights, after, width) / dot(weights, now, width))
    change = 0.0
    if own.risk == GEOMETRIC_MEAN:
        for s in range(width):
            change += weights[s] * quick_log(after[s] / now[s])
        return change
    worst = 0.0
    for s in range(width):
        worst = max(worst, now[s])
        change = max(change, after[s])
    return log(change / worst)


@kernel
def _update_scenarios(own: ScenarioInverses) -> None:
    terms = len(own.present)
    width = len(own.weights)
    a = address(own.values[_SCRATCH, 0])
    copy(address(own.values[_AFTER, 0]), address(own.values[_NOW, 0]), width)
    b = address(own.values[_AFTER, 0])
    for which in range(len(own.matrices)):
        for place in range(0, own.pivots.shape[1], 2):  # two at a time, so that the matrix is read and written less
            first = address(own.products[which, place * terms, 0])
            second = address(own.products[which, (place + 1) * terms, 0])
            for row in range(terms):
                for s in range(width):
                    a[s] = first[row * width + s] / own.pivots[which, place, s]
                    b[s] = second[row * width + s] / own.pivots[which, place + 1, s]
                for column in range(terms):
                    line = address(own.matrices[which, row * terms + column, 0])
                    for s in range(width):
                        line[s] -= a[s] * first[column * width + s] + b[s] * second[column * width + s]
