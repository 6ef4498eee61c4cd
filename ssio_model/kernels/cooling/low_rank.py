"""The scorer for one scenario and one regressor: a run's x becomes x + d, where d has few entries.

M gains x d' + d x' + d d'. With a = x'Vx, b = d'Vx and c = d'Vd, its determinant grows by the factor
(1 + b)^2 + c (1 - a), so a trial costs the square of the number of entries of d. Only a move that is made costs p^2.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import Cube, IntLine, IntMatrix, Line, Matrix, address, inlined, kernel, pow
from ssio_model.kernels.cooling.arrays import VACANT, Design, Program, Rows, Trial
from ssio_model.kernels.cooling.scorer import DETERMINANT, FORBIDDEN, SUBSET, TRACE, Scorer
from ssio_model.kernels.vectors import copy, dot, fill

_LEAST_VOLUME = 1e-4  # a move that shrinks det(M) more than this would cost the updates their digits
# Rows of `Inverses.work`. The product and the moved product of the companion follow those of V.
_RUN, _CHANGES, _WHITENED, _PRODUCT, _PRODUCT_1, _MOVED, _MOVED_1, _FIRST, _SECOND, _THIRD, _FOURTH = range(11)
WORK_LINES = 11
_ALL, _CHANGED = range(2)  # rows of `Inverses.terms`


class Inverses(NamedTuple):
    """V is M^-1. The companion is V K K' V for a trace, and for D on a subset the inverse on the other terms."""

    form: int
    power: float  # 1 over the number of combinations, for D
    basis: Matrix  # (p, p), or empty: M is kept in this basis if it is ill-conditioned without
    matrices: Cube  # (2, p, p): V and the companion
    saved: Cube
    forms: Matrix  # (2, 3): x' A x, d' A x and d' A d for each of them
    terms: IntMatrix  # (2, p + 1): 0 to p - 1, and those that the trial changes
    work: Matrix  # (11, p + 1)


class LowRankScorer(Scorer):
    _program: Program
    _rows: Rows
    _own: Inverses
    _changed: int  # the number of terms that the trial changes

    def __init__(self, program: Program, rows: Rows) -> None:
        self._program = program
        self._rows = rows

    def restart(self, inverses: Inverses) -> None:
        self._own = inverses
        self.value = 1.0

    @kernel
    def fill_features(self, experiment: int, registers: Line, features: Line) -> None:
        for term in range(len(self._program.term_registers)):
            features[term] = _term(self._program, self._rows, experiment, registers, term)

    @kernel
    def visit(self, design: Design, slot: int) -> None:
        _visit(self._own, address(design.features[slot, 0]))

    @kernel
    def score(self, design: Design, trial: Trial, slot: int, scope: int) -> float:
        self._changed = _list_changes(
            self._program, self._rows, self._own, trial, address(design.features[slot, 0]), scope
        )
        self.differs = self._changed > 0
        _fill_forms(self._own, self._changed)
        volume = _volume(self._own, 0)
        if volume < _LEAST_VOLUME:
            return FORBIDDEN
        if self._own.form == TRACE:
            rise = _trace_rise(self._own, volume)
            return 2 * rise / (2 * self.value + rise)
        nuisance = _volume(self._own, 1) if self._own.form == SUBSET else 1.0
        return 2 * self._own.power * (nuisance - volume) / (nuisance + volume)

    @kernel
    def proposed(self) -> float:
        volume = _volume(self._own, 0)
        if self._own.form == TRACE:
            return self.value + _trace_rise(self._own, volume)
        nuisance = _volume(self._own, 1) if self._own.form == SUBSET else 1.0
        return self.value * pow(nuisance / volume, self._own.power)

    @kernel
    def update(self, design: Design, slot: int) -> None:
        if self._changed:
            self.value = self.proposed()
            _update(self._own, self._changed)
            for place in range(self._changed):
                design.features[slot, self._own.terms[_CHANGED, place]] += self._own.work[_CHANGES, place]

    @kernel
    def save(self) -> None:
        copy(address(self._own.matrices[0, 0, 0]), address(self._own.saved[0, 0, 0]), _entries(self._own))

    @kernel
    def undo(self) -> None:
        copy(address(self._own.saved[0, 0, 0]), address(self._own.matrices[0, 0, 0]), _entries(self._own))


@inlined
def _entries(own: Inverses) -> int:
    return (1 + (own.form != DETERMINANT)) * own.matrices.shape[1] * own.matrices.shape[2]


@inlined
def _line(own: Inverses, row: int) -> Line:
    return address(own.work[row, 0])


@inlined
def _term(program: Program, rows: Rows, experiment: int, registers: Line, term: int) -> float:
    if experiment == VACANT:
        return 0.0
    register = program.term_registers[term]
    return registers[register] if register >= 0 else rows.matrix[experiment, term]


@inlined
def _list_changes(program: Program, rows: Rows, own: Inverses, trial: Trial, features: Line, scope: int) -> int:
    """Fill in how the trial's x differs from the run's. Returns the number of terms that do."""
    terms = address(own.terms[_CHANGED, 0])
    changes = _line(own, _CHANGES)
    experiment = trial.experiment
    count: int = 0
    for place in range(program.term_starts[scope], program.term_starts[scope + 1]):
        term = program.terms[place]
        change = _term(program, rows, experiment, trial.registers, term) - features[term]
        terms[count] = term
        changes[count] = change
        count += change != 0
    return count


@inlined
def _visit(own: Inverses, features: Line) -> None:
    terms = own.matrices.shape[1]
    run = _line(own, _RUN)
    if len(own.basis):
        _combine(address(own.basis[0, 0]), terms, address(own.terms[_ALL, 0]), features, terms, run)
    else:
        copy(features, run, terms)
    # Most of the terms of categories and of blocks are 0.
    present = address(own.terms[_CHANGED, 0])
    weights = _line(own, _CHANGES)
    count: int = 0
    for term in range(terms):
        present[count] = term
        weights[count] = run[term]
        count += run[term] != 0
    for which in range(1 + (own.form != DETERMINANT)):
        _combine(address(own.matrices[which, 0, 0]), terms, present, weights, count, _line(own, _PRODUCT + which))
        own.forms[which, 0] = dot(run, _line(own, _PRODUCT + which), terms)


@inlined
def _fill_forms(own: Inverses, changed: int) -> None:
    width = own.matrices.shape[1]
    terms = address(own.terms[_CHANGED, 0])
    changes = _line(own, _CHANGES)
    if len(own.basis):
        _combine(address(own.basis[0, 0]), width, terms, changes, changed, _line(own, _WHITENED))
        terms = address(own.terms[_ALL, 0])
        changes = _line(own, _WHITENED)
        changed = width
    for which in range(1 + (own.form != DETERMINANT)):
        product = _line(own, _PRODUCT + which)
        linear = 0.0
        square: float = 0.0
        for first in range(changed):
            line = address(own.matrices[which, terms[first], 0])
            inner: float = 0.5 * line[terms[first]] * changes[first]
            if changed == width:
                inner += dot(line, changes, first)
            else:
                for second in range(first):
                    inner += line[terms[second]] * changes[second]
            square += inner * changes[first]
            linear += product[terms[first]] * changes[first]
        own.forms[which, 1] = linear
        own.forms[which, 2] = 2 * square


@inlined
def _volume(own: Inverses, which: int) -> float:
    cross = 1 + own.forms[which, 1]
    return cross * cross + own.forms[which, 2] * (1 - own.forms[which, 0])


@inlined
def _trace_rise(own: Inverses, volume: float) -> float:
    plain = address(own.forms[0, 0])
    sloped = address(own.forms[1, 0])
    return (plain[2] * sloped[0] - 2 * (1 + plain[1]) * sloped[1] + (plain[0] - 1) * sloped[2]) / volume


@kernel
def _update(own: Inverses, changed: int) -> None:
    """By the Woodbury identity."""
    width = own.matrices.shape[1]
    run = _line(own, _RUN)
    terms = address(own.terms[_ALL if len(own.basis) else _CHANGED, 0])
    changes = _line(own, _WHITENED if len(own.basis) else _CHANGES)
    changed = width if len(own.basis) else changed
    for place in range(changed):
        run[terms[place]] += changes[place]
    for which in range(1 + (own.form != DETERMINANT)):
        _combine(address(own.matrices[which, 0, 0]), width, terms, changes, changed, _line(own, _MOVED + which))
    for which in range(1 + (own.form == SUBSET)):
        _update_inverse(own, which)
    if own.form == TRACE:
        _update_slope(own)
    for which in range(1 + (own.form != DETERMINANT)):
        _update_product(own, which)


@inlined
def _update_inverse(own: Inverses, which: int) -> None:
    """V becomes V - g (Vx)' - h (Vd)'. This leaves g and h in `work`."""
    width = own.matrices.shape[1]
    kept = 1 - own.forms[which, 0]
    cross = 1 + own.forms[which, 1]
    square = own.forms[which, 2]
    volume = _volume(own, which)
    product = _line(own, _PRODUCT + which)
    moved = _line(own, _MOVED + which)
    first = _line(own, _THIRD if which else _FIRST)
    second = _line(own, _FOURTH if which else _SECOND)
    for term in range(width):
        first[term] = (cross * moved[term] - square * product[term]) / volume
        second[term] = (cross * product[term] + kept * moved[term]) / volume
    for row in range(width):
        line = address(own.matrices[which, row, 0])
        a, b = first[row], second[row]
        for column in range(width):
            line[column] -= a * product[column] + b * moved[column]


@inlined
def _update_slope(own: Inverses) -> None:
    """B becomes B - g u' - u g' - h v' - v h'. This leaves u and v in `work`."""
    width = own.matrices.shape[1]
    g, h, u, v = _line(own, _FIRST), _line(own, _SECOND), _line(own, _THIRD), _line(own, _FOURTH)
    a, b, c = own.forms[1, 0], own.forms[1, 1], own.forms[1, 2]
    for term in range(width):
        u[term] = own.work[_PRODUCT_1, term] - (g[term] * a + h[term] * b) / 2
        v[term] = own.work[_MOVED_1, term] - (g[term] * b + h[term] * c) / 2
    for row in range(width):
        line = address(own.matrices[1, row, 0])
        a, b, c, d = g[row], h[row], u[row], v[row]
        for column in range(width):
            line[column] -= a * u[column] + b * v[column] + c * g[column] + d * h[column]


@inlined
def _update_product(own: Inverses, which: int) -> None:
    """One matrix's product with the changed run, from the vectors of its update."""
    width = own.matrices.shape[1]
    run = _line(own, _RUN)
    product = _line(own, _PRODUCT + which)
    moved = _line(own, _MOVED + which)
    first = _line(own, _THIRD if which else _FIRST)
    second = _line(own, _FOURTH if which else _SECOND)
    if which and own.form == TRACE:
        g, h = _line(own, _FIRST), _line(own, _SECOND)
        a, b, c, d = dot(g, run, width), dot(h, run, width), dot(first, run, width), dot(second, run, width)
        for term in range(width):
            product[term] += moved[term] - first[term] * a - second[term] * b - g[term] * c - h[term] * d
    else:
        a, b = dot(product, run, width), dot(moved, run, width)
        for term in range(width):
            product[term] += moved[term] - first[term] * a - second[term] * b
    own.forms[which, 0] = dot(run, product, width)


@kernel
def _combine(matrix: Line, width: int, rows: IntLine, weights: Line, count: int, result: Line) -> None:
    """The weighted sum of some rows of a matrix. Four at a time, so that `result` is read and written less."""
    fill(result, 0.0, width)
    for place in range(0, count, 4):
        second = min(place + 1, count - 1)
        third = min(place + 2, count - 1)
        fourth = min(place + 3, count - 1)
        a = weights[place]
        b = weights[second] * (place + 1 < count)
        c = weights[third] * (place + 2 < count)
        d = weights[fourth] * (place + 3 < count)
        with_a = address(matrix[rows[place] * width])
        with_b = address(matrix[rows[second] * width])
        with_c = address(matrix[rows[third] * width])
        with_d = address(matrix[rows[fourth] * width])
        for column in range(width):
            result[column] += a * with_a[column] + b * with_b[column] + c * with_c[column] + d * with_d[column]
