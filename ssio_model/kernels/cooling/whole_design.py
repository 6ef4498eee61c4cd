"""The scorer for a design whose order decides which runs share an error. It works M out afresh for every trial.

The errors that are in force are the state of a Kalman filter, whose innovations are independent lines. So a trial costs
about as much as one product X'X, whatever it has changed.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import Cube, IntVector, Line, Matrix, Vector, address, exp, inlined, kernel, log, sqrt
from ssio_model.kernels.cooling.arrays import VACANT, Design, Trial
from ssio_model.kernels.cooling.scenarios import GEOMETRIC_MEAN, MEAN
from ssio_model.kernels.cooling.scorer import DETERMINANT, FORBIDDEN, TRACE, Scorer
from ssio_model.kernels.vectors import add_multiple, copy, dot, fill

_LEAST_PIVOT = 1e-10  # of its diagonal entry: a matrix with a smaller one is taken to be singular
_TIE = 1e-13  # a smaller relative change is rounding
_LINE, _LOADINGS, _GAINS = range(3)  # rows of `Filter.work`


class Filter(NamedTuple):
    """A run's features are (k, p + effects, S): each line's terms, and then its loadings. There are d states."""

    registers: IntVector  # (levels,): each level starts a new block where its register changes
    variances: Vector  # (levels,), finite
    effects: int
    regressors: int  # k
    scenarios: int  # S
    trial: Vector  # its features
    lines: Matrix  # (p, k x slots): the innovations
    means: Matrix  # (d, p): what the lines so far say of each state, if a term were the response
    covariance: Matrix  # (d, d)
    work: Matrix  # (3, the larger of p and d)
    matrix: Matrix  # (p, p)
    solved: Matrix  # (p, p)


class WholeCriterion(NamedTuple):
    form: int
    power: float  # 1 over the number of combinations, for D
    risk: int
    weights: Vector  # (S,)
    backgrounds: Cube  # (S, p, p)
    combinations: Cube  # (S, s, p): K', unless the form is `DETERMINANT`


class WholeDesignScorer(Scorer):
    _terms: Scorer  # which only works out features
    _filter: Filter
    _criterion: WholeCriterion
    _start: float  # the risk when it was last given its criterion
    _proposed: float

    def __init__(self, terms: Scorer, state: Filter) -> None:
        self._terms = terms
        self._filter = state

    def fill_products(self, design: Design, products: Cube) -> None:
        """(S, p, p): the lower triangle of each X' V^-1 X."""
        for scenario in range(self._filter.scenarios):
            count = _innovations(self._filter, design, scenario, -1, VACANT, address(design.registers[0, 0]))
            _add_products(self._filter, count, address(products[scenario, 0, 0]))

    def restart(self, criterion: WholeCriterion, design: Design) -> None:
        self._criterion = criterion
        self._start = _risk(self._filter, criterion, design, -1, VACANT, address(design.registers[0, 0]))
        self.value = 1.0

    @kernel
    def fill_features(self, experiment: int, registers: Line, features: Line) -> None:
        self._terms.fill_features(experiment, registers, features)

    @kernel
    def score(self, design: Design, trial: Trial, slot: int, scope: int) -> float:
        self._terms.fill_features(trial.experiment, trial.registers, address(self._filter.trial[0]))
        self.differs = True
        self._proposed = self.value
        if self.is_partial:
            return 0.0
        risk = _risk(self._filter, self._criterion, design, slot, trial.experiment, trial.registers)
        if risk >= FORBIDDEN:
            return FORBIDDEN
        self._proposed = risk / self._start
        change = log(self._proposed / self.value)
        self.differs = change * change > _TIE * _TIE
        return change

    @kernel
    def proposed(self) -> float:
        return self._proposed

    @kernel
    def update(self, design: Design, slot: int) -> None:
        self.value = self._proposed
        copy(address(self._filter.trial[0]), address(design.features[slot, 0]), len(self._filter.trial))


@kernel
def _risk(own: Filter, criterion: WholeCriterion, design: Design, slot: int, experiment: int, registers: Line) -> float:
    """With the trial in this slot, if it is one."""
    terms = len(own.matrix)
    total: float = 0.0
    for scenario in range(own.scenarios):
        copy(address(criterion.backgrounds[scenario, 0, 0]), address(own.matrix[0, 0]), terms * terms)
        _add_products(own, _innovations(own, design, scenario, slot, experiment, registers), address(own.matrix[0, 0]))
        value = _criterion_of(own, criterion, scenario)
        if value >= FORBIDDEN:
            return FORBIDDEN
        if criterion.risk == GEOMETRIC_MEAN:
            total += criterion.weights[scenario] * log(value)
        else:
            total = total + criterion.weights[scenario] * value if criterion.risk == MEAN else max(total, value)
    return exp(total) if criterion.risk == GEOMETRIC_MEAN else total


@kernel
def _innovations(own: Filter, design: Design, scenario: int, changed: int, experiment: int, trial: Line) -> int:
    """Fill in `lines`, and return how many there are."""
    terms = len(own.matrix)
    width = (terms + own.effects) * own.scenarios
    count: int = 0
    before = trial
    for slot in range(len(design.experiments)):
        if (experiment if slot == changed else design.experiments[slot]) == VACANT:
            continue
        registers = trial if slot == changed else address(design.registers[slot, 0])
        features = address(own.trial[scenario]) if slot == changed else address(design.features[slot, scenario])
        for level in range(len(own.registers)):
            if count == 0 or registers[own.registers[level]] != before[own.registers[level]]:
                _reset(own, level)
        before = registers
        for regressor in range(own.regressors):
            _observe(own, address(features[regressor * width]), count)
            count += 1
    return count


@inlined
def _reset(own: Filter, level: int) -> None:
    for state in range(level * own.effects, (level + 1) * own.effects):
        fill(address(own.means[state, 0]), 0.0, own.means.shape[1])
        for other in range(len(own.means)):
            own.covariance[state, other] = 0.0
            own.covariance[other, state] = 0.0
        own.covariance[state, state] = own.variances[level]


@inlined
def _observe(own: Filter, features: Line, place: int) -> None:
    terms = len(own.matrix)
    states = len(own.means)
    line = address(own.work[_LINE, 0])
    loadings = address(own.work[_LOADINGS, 0])
    gains = address(own.work[_GAINS, 0])
    for term in range(terms):
        line[term] = features[term * own.scenarios]
    for level in range(len(own.registers)):
        for effect in range(own.effects):
            loadings[level * own.effects + effect] = features[(terms + effect) * own.scenarios]
    variance: float = 1.0
    for state in range(states):
        gains[state] = dot(address(own.covariance[state, 0]), loadings, states)
        variance += gains[state] * loadings[state]
        add_multiple(line, -loadings[state], address(own.means[state, 0]), terms)
    for state in range(states):
        add_multiple(address(own.means[state, 0]), gains[state] / variance, line, terms)
        add_multiple(address(own.covariance[state, 0]), -gains[state] / variance, gains, states)
    scale = 1 / sqrt(variance)
    for term in range(terms):
        own.lines[term, place] = scale * line[term]


@kernel
def _add_products(own: Filter, count: int, matrix: Line) -> None:
    """To its lower triangle. Zeros fill the lines up to a length that vector instructions do all of."""
    terms = len(own.matrix)
    padded = (count + 7) // 8 * 8
    for row in range(terms):
        left = address(own.lines[row, 0])
        for place in range(count, padded):
            left[place] = 0.0
        for column in range(0, row + 1, 2):
            right = address(own.lines[column, 0])
            next_right = address(own.lines[min(column + 1, row), 0])
            first: float = 0.0
            second: float = 0.0
            for place in range(padded):
                first += left[place] * right[place]
                second += left[place] * next_right[place]
            matrix[row * terms + column] += first
            if column < row:
                matrix[row * terms + column + 1] += second


@inlined
def _criterion_of(own: Filter, criterion: WholeCriterion, scenario: int) -> float:
    terms = len(own.matrix)
    factor = address(own.matrix[0, 0])
    log_volume = _cholesky(factor, terms)
    if log_volume >= FORBIDDEN:
        return FORBIDDEN
    if criterion.form == DETERMINANT:
        return exp(-criterion.power * log_volume)
    count = criterion.combinations.shape[1]
    for combination in range(count):
        solved = address(own.solved[combination, 0])
        for row in range(terms):
            rest = criterion.combinations[scenario, combination, row] - dot(address(factor[row * terms]), solved, row)
            solved[row] = rest * factor[row * terms + row]
    if criterion.form == TRACE:
        return dot(address(own.solved[0, 0]), address(own.solved[0, 0]), count * terms)
    for row in range(count):
        for column in range(row + 1):
            factor[row * count + column] = dot(address(own.solved[row, 0]), address(own.solved[column, 0]), terms)
    log_volume = _cholesky(factor, count)
    return FORBIDDEN if log_volume >= FORBIDDEN else exp(criterion.power * log_volume)


@kernel
def _cholesky(matrix: Line, size: int) -> float:
    """In place, with reciprocals on the diagonal. Returns the logarithm of the determinant."""
    logarithm: float = 0.0
    product: float = 1.0
    for row in range(size):
        line = address(matrix[row * size])
        for column in range(row):
            line[column] = (line[column] - dot(line, address(matrix[column * size]), column)) * matrix[
                column * (size + 1)
            ]
        pivot: float = line[row] - dot(line, line, row)
        if pivot <= _LEAST_PIVOT * line[row]:
            return FORBIDDEN
        line[row] = 1 / sqrt(pivot)
        product *= pivot
        if row % 8 == 7:  # few logarithms, and no overflow
            logarithm += log(product)
            product = 1.0
    return logarithm + log(product)
