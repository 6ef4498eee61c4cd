"""Compiled: the criterion after one run's x becomes x + d, where d has few entries.

M gains x d' + d x' + d d'. With a = x'Vx, b = d'Vx and c = d'Vd, its determinant grows by the factor
(1 + b)^2 + c (1 - a), so a trial costs the square of the number of entries of d. Only a move that is made costs p^2.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import DETERMINANT, SUBSET, TRACE, Scores, Trial
from ssio_model.numerics.compiling import inlined, subroutine

FORBIDDEN = 1e30
_LEAST_VOLUME = 1e-4  # a move that shrinks det(M) more than this would cost the updates their digits
_RUN, _CHANGE, _MOVED, _COMPANION_MOVED, _FIRST, _SECOND, _THIRD, _FOURTH = range(8)  # rows of `Scores.work`


@subroutine
def visit(scores: Scores, features: Floats) -> None:
    """Get ready to score changes to the run that has these features."""
    run = scores.work[_RUN]
    if len(scores.basis):
        _combine(scores.basis, scores.terms, features, len(features), run)
    else:
        for term in range(len(run)):
            run[term] = features[term]
    for which in range(1 + (scores.form != DETERMINANT)):
        _combine(scores.matrices[which], scores.terms, run, len(run), scores.products[which])
        scores.forms[which, 0] = _dot(run, scores.products[which])


@inlined
def score(scores: Scores, trial: Trial, changed: int) -> float:
    """Nearly the change in the logarithm of the criterion. The reverse move has the opposite score."""
    terms = trial.terms
    changes = trial.changes
    if len(scores.basis):
        _combine(scores.basis, terms, changes, changed, scores.work[_CHANGE])
        terms = scores.terms
        changes = scores.work[_CHANGE]
        changed = len(terms)
    for which in range(1 + (scores.form != DETERMINANT)):
        linear = 0.0
        square = 0.0
        for first in range(changed):
            term = terms[first]
            inner = 0.5 * scores.matrices[which, term, term] * changes[first]
            for second in range(first):
                inner += scores.matrices[which, term, terms[second]] * changes[second]
            square += inner * changes[first]
            linear += scores.products[which, term] * changes[first]
        scores.forms[which, 1] = linear
        scores.forms[which, 2] = 2 * square
    volume = _volume(scores, 0)
    if volume < _LEAST_VOLUME:
        return FORBIDDEN
    if scores.form == TRACE:
        rise = _trace_rise(scores, volume)
        return float(2 * rise / (2 * scores.value[0] + rise))
    nuisance = _volume(scores, 1) if scores.form == SUBSET else 1.0
    return 2 * scores.power * (nuisance - volume) / (nuisance + volume)


@inlined
def _volume(scores: Scores, which: int) -> float:
    forms = scores.forms
    return float((1 + forms[which, 1]) ** 2 + forms[which, 2] * (1 - forms[which, 0]))


@inlined
def _trace_rise(scores: Scores, volume: float) -> float:
    forms = scores.forms
    return float(
        (forms[0, 2] * forms[1, 0] - 2 * (1 + forms[0, 1]) * forms[1, 1] + (forms[0, 0] - 1) * forms[1, 2]) / volume
    )


@subroutine
def update(scores: Scores, trial: Trial, changed: int) -> None:
    """Make the change that was last scored, by the Woodbury identity. The run stays visited."""
    work = scores.work
    run = work[_RUN]
    terms = scores.terms if len(scores.basis) else trial.terms
    changes = work[_CHANGE] if len(scores.basis) else trial.changes
    changed = len(run) if len(scores.basis) else changed
    volume = _volume(scores, 0)
    if scores.form == TRACE:
        scores.value[0] += _trace_rise(scores, volume)
    else:
        scores.value[0] *= ((_volume(scores, 1) if scores.form == SUBSET else 1.0) / volume) ** scores.power
    for place in range(changed):
        run[terms[place]] += changes[place]
    for which in range(1 + (scores.form != DETERMINANT)):
        _combine(scores.matrices[which], terms, changes, changed, work[_MOVED + which])
    for which in range(1 + (scores.form == SUBSET)):
        _update_inverse(scores, which)
    if scores.form == TRACE:
        _update_slope(scores)
    for which in range(1 + (scores.form != DETERMINANT)):
        _advance(scores, which)


@inlined
def _update_inverse(scores: Scores, which: int) -> None:
    """V becomes V - g (Vx)' - h (Vd)'. This leaves g and h in `work`."""
    own = scores.forms[which, 0]
    cross = 1 + scores.forms[which, 1]
    square = scores.forms[which, 2]
    volume = _volume(scores, which)
    product = scores.products[which]
    moved = scores.work[_MOVED + which]
    first = scores.work[_THIRD if which else _FIRST]
    second = scores.work[_FOURTH if which else _SECOND]
    for term in range(len(moved)):
        first[term] = (cross * moved[term] - square * product[term]) / volume
        second[term] = (cross * product[term] + (1 - own) * moved[term]) / volume
    _subtract_products(scores.matrices[which], first, product, second, moved)


@inlined
def _update_slope(scores: Scores) -> None:
    """B becomes B - g u' - u g' - h v' - v h'. This leaves u and v in `work`."""
    work = scores.work
    forms = scores.forms
    for term in range(work.shape[1]):
        first = work[_FIRST, term] / 2
        second = work[_SECOND, term] / 2
        work[_THIRD, term] = scores.products[1, term] - first * forms[1, 0] - second * forms[1, 1]
        work[_FOURTH, term] = work[_COMPANION_MOVED, term] - first * forms[1, 1] - second * forms[1, 2]
    _subtract_products(scores.matrices[1], work[_FIRST], work[_THIRD], work[_SECOND], work[_FOURTH])
    _subtract_products(scores.matrices[1], work[_THIRD], work[_FIRST], work[_FOURTH], work[_SECOND])


@inlined
def _advance(scores: Scores, which: int) -> None:
    """One matrix's product with the changed run, from the vectors of its update."""
    work = scores.work
    run = work[_RUN]
    product = scores.products[which]
    moved = work[_MOVED + which]
    first = work[_THIRD if which else _FIRST]
    second = work[_FOURTH if which else _SECOND]
    if which and scores.form == TRACE:
        by_first = _dot(work[_FIRST], run)
        by_second = _dot(work[_SECOND], run)
        by_third = _dot(first, run)
        by_fourth = _dot(second, run)
        for term in range(len(run)):
            product[term] += moved[term] - first[term] * by_first - second[term] * by_second
            product[term] -= work[_FIRST, term] * by_third + work[_SECOND, term] * by_fourth
    else:
        by_first = _dot(product, run)
        by_second = _dot(moved, run)
        for term in range(len(run)):
            product[term] += moved[term] - first[term] * by_first - second[term] * by_second
    scores.forms[which, 0] = _dot(run, product)


@subroutine
def _subtract_products(matrix: Floats, first: Floats, with_first: Floats, second: Floats, with_second: Floats) -> None:
    for row in range(len(first)):
        one = first[row]
        other = second[row]
        line = matrix[row]
        for column in range(len(first)):
            line[column] -= one * with_first[column] + other * with_second[column]


@subroutine
def _combine(matrix: Floats, rows: Ints, weights: Floats, count: int, result: Floats) -> None:
    """The weighted sum of some rows of a matrix. Four at a time, so that `result` is read and written less."""
    for column in range(len(result)):
        result[column] = 0.0
    for place in range(0, count, 4):
        second = min(place + 1, count - 1)
        third = min(place + 2, count - 1)
        fourth = min(place + 3, count - 1)
        a = weights[place]
        b = weights[second] * (place + 1 < count)
        c = weights[third] * (place + 2 < count)
        d = weights[fourth] * (place + 3 < count)
        with_a = matrix[rows[place]]
        with_b = matrix[rows[second]]
        with_c = matrix[rows[third]]
        with_d = matrix[rows[fourth]]
        for column in range(len(result)):
            result[column] += a * with_a[column] + b * with_b[column] + c * with_c[column] + d * with_d[column]


@inlined
def _dot(left: Floats, right: Floats) -> float:
    total = np.float64(0)
    for place in range(len(left)):
        total += left[place] * right[place]
    return float(total)
