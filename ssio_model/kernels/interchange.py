"""Metropolis's rule over swaps of two plots' treatments, and changes of one plot's.

The matrices have a line for each treatment and for each class of plots. Either move adds d u' + u d' to M, where d
and u have two or three entries. So a trial reads a few numbers, and only a move that is made costs their size.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import (
    Cube,
    IntVector,
    Line,
    Matrix,
    Vector,
    address,
    exp,
    fabs,
    inlined,
    kernel,
    nogil,
    pow,
)
from ssio_model.kernels.cooling.arrays import Trial
from ssio_model.kernels.cooling.draws import below, uniform

_LEAST_VOLUME = 1e-3  # a move that shrinks the determinant more than this all but disconnects the treatments
_UNCHANGED = 1e-13  # a smaller relative change is rounding
_HOPELESS = 14.0  # temperatures: a larger rise is refused without a draw
_CHANGE, _OTHER, _FIRST, _SECOND, _SLOPED_CHANGE, _SLOPED_OTHER, _FORMS = range(7)  # rows of `Allocation.work`
ALLOCATION_LINES = 7


class Quotas(NamedTuple):
    """Limits on counts. The plots of one group count in the same rows."""

    groups: IntVector  # (plots,), in rising order
    firsts: IntVector  # (groups + 1,): the first plot of each
    starts: IntVector  # (groups x treatments + 1,): where the rows that such a plot counts in begin
    rows: IntVector
    low: IntVector  # (rows,)
    high: IntVector
    crosses: bool  # whether two groups may be able to trade treatments
    replaces: bool  # whether the number of plots of a treatment may change


class Allocation(NamedTuple):
    treatments: IntVector  # (plots,)
    best: IntVector
    classes: IntVector  # (plots,): each one's line of the matrices, after those of the treatments
    totals: IntVector  # (rows,)
    matrices: Cube  # (2, m, m): the inverse W, and for a trace W K K' W over the first value
    values: Vector  # (2,): the value as it is and at `best`, over the first
    power: float  # of the determinant; 0 for a trace
    work: Matrix


def interchange(quotas: Quotas, own: Allocation, trial: Trial, first: int, last: int, temperature: float) -> int:
    """Visit these plots, going round and round, and try each with every partner. Returns the number of moves made."""
    plots = len(own.treatments)
    count = (len(quotas.starts) - 1) // (len(quotas.firsts) - 1)
    made: int = 0
    with nogil:
        for visit in range(first, last):
            one = visit % plots
            begin = 0 if quotas.crosses else quotas.firsts[quotas.groups[one]]
            end = plots if quotas.crosses else quotas.firsts[quotas.groups[one] + 1]
            other = begin + below(trial, end - begin)
            for _ in range((end - begin + 1) // 2):
                other = other + 1 if other + 1 < end else begin
                if own.classes[one] != own.classes[other]:
                    made += _try_move(quotas, own, trial, one, other, own.treatments[other], count, temperature)
            for _ in range((count + 1) // 2 if quotas.replaces else 0):
                made += _try_move(quotas, own, trial, one, -1, below(trial, count), count, temperature)
    return made


@inlined
def _try_move(
    quotas: Quotas, own: Allocation, trial: Trial, one: int, other: int, new: int, count: int, temperature: float
) -> bool:
    """A plot gets a new treatment, and any `other` plot gets its old one."""
    old = own.treatments[one]
    if old == new:
        return False
    here = own.classes[one]
    there = own.classes[other] if other >= 0 else -1
    forms = address(own.work[_FORMS, 0])
    _read_forms(own, 0, old, new, here, there, forms)
    volume = forms[1] * forms[1] - forms[0] * forms[2] + 2 * forms[1] + 1
    if volume < _LEAST_VOLUME:
        return False
    if own.power:
        rise = own.power * (1 - volume) / volume
    else:
        _read_forms(own, 1, old, new, here, there, address(forms[3]))
        rise = (forms[2] * forms[3] - 2 * (1 + forms[1]) * forms[4] + forms[0] * forms[5]) / (volume * own.values[0])
    if fabs(rise) < _UNCHANGED or rise > _HOPELESS * temperature:
        return False
    if rise > 0 and uniform(trial) > exp(-rise / temperature):
        return False
    if (other < 0 or quotas.groups[one] != quotas.groups[other]) and not _recount(quotas, own, one, other, new, count):
        return False
    _rank_two_update(own, old, new, here, there, volume)
    own.treatments[one] = new
    if other >= 0:
        own.treatments[other] = old
    own.values[0] *= pow(volume, -own.power) if own.power else 1 + rise
    if own.values[0] < own.values[1] * (1 - _UNCHANGED):
        own.values[1] = own.values[0]
        for plot in range(len(own.best)):
            own.best[plot] = own.treatments[plot]
    return True


@inlined
def _read_forms(own: Allocation, which: int, old: int, new: int, here: int, there: int, forms: Line) -> None:
    """d'Ad, d'Au and u'Au. In a swap u is the difference of the classes, and otherwise the mean of the run's two x."""
    of_old = address(own.matrices[which, old, 0])
    of_new = address(own.matrices[which, new, 0])
    of_here = address(own.matrices[which, here, 0])
    forms[0] = of_old[old] + of_new[new] - 2 * of_old[new]
    if there >= 0:
        forms[1] = of_here[new] - of_here[old] - of_new[there] + of_old[there]
        forms[2] = of_here[here] + own.matrices[which, there, there] - 2 * of_here[there]
    else:
        forms[1] = of_here[new] - of_here[old] + (of_new[new] - of_old[old]) / 2
        forms[2] = of_here[here] + of_here[new] + of_here[old] + forms[0] / 4 + of_old[new]


@kernel
def _recount(quotas: Quotas, own: Allocation, one: int, other: int, new: int, count: int) -> bool:
    """Count the move, unless it breaks a limit."""
    old = own.treatments[one]
    for sign in range(1, -2, -2):
        broken = _tally(quotas, own, quotas.groups[one] * count, old, new, sign)
        if other >= 0:
            _tally(quotas, own, quotas.groups[other] * count, new, old, sign)
            broken = _tally(quotas, own, quotas.groups[one] * count, old, new, 0)
            broken |= _tally(quotas, own, quotas.groups[other] * count, new, old, 0)
        if sign > 0 and not broken:
            return True
    return False


@inlined
def _tally(quotas: Quotas, own: Allocation, group: int, old: int, new: int, sign: int) -> bool:
    """Returns whether any row that this touches is then outside its limits."""
    for entry in range(quotas.starts[group + old], quotas.starts[group + old + 1]):
        own.totals[quotas.rows[entry]] -= sign
    broken = False
    for entry in range(quotas.starts[group + new], quotas.starts[group + new + 1]):
        own.totals[quotas.rows[entry]] += sign
        broken |= own.totals[quotas.rows[entry]] > quotas.high[quotas.rows[entry]]
    for entry in range(quotas.starts[group + old], quotas.starts[group + old + 1]):
        broken |= own.totals[quotas.rows[entry]] < quotas.low[quotas.rows[entry]]
    return broken


@kernel
def _rank_two_update(own: Allocation, old: int, new: int, here: int, there: int, volume: float) -> None:
    """By the Woodbury identity. W becomes W - g (Wd)' - h (Wu)', and the other loses g e' + e g' + h f' + f h'."""
    size = own.matrices.shape[1]
    forms = address(own.work[_FORMS, 0])
    for which in range(1 + (own.power == 0)):
        change = address(own.work[_SLOPED_CHANGE if which else _CHANGE, 0])
        other = address(own.work[_SLOPED_OTHER if which else _OTHER, 0])
        for term in range(size):
            of_old, of_new = own.matrices[which, old, term], own.matrices[which, new, term]
            change[term] = of_new - of_old
            rest = -own.matrices[which, there, term] if there >= 0 else (of_old + of_new) / 2
            other[term] = own.matrices[which, here, term] + rest
    change, other = address(own.work[_CHANGE, 0]), address(own.work[_OTHER, 0])
    g, h = address(own.work[_FIRST, 0]), address(own.work[_SECOND, 0])
    for term in range(size):
        g[term] = ((1 + forms[1]) * other[term] - forms[2] * change[term]) / volume
        h[term] = ((1 + forms[1]) * change[term] - forms[0] * other[term]) / volume
    for row in range(size):
        line = address(own.matrices[0, row, 0])
        a, b = g[row], h[row]
        for column in range(size):
            line[column] -= a * change[column] + b * other[column]
    if own.power:
        return
    e, f = address(own.work[_SLOPED_CHANGE, 0]), address(own.work[_SLOPED_OTHER, 0])
    for term in range(size):
        e[term] -= (g[term] * forms[3] + h[term] * forms[4]) / 2
        f[term] -= (g[term] * forms[4] + h[term] * forms[5]) / 2
    for row in range(size):
        line = address(own.matrices[1, row, 0])
        a, b, c, d = g[row], h[row], e[row], f[row]
        for column in range(size):
            line[column] -= a * e[column] + b * f[column] + c * g[column] + d * h[column]
