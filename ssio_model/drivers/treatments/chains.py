"""One task of the search: swap treatments at a falling temperature. It depends only on its arguments."""

import math
import time
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_model.drivers.treatments.plots import Plots
from ssio_model.engine.runtime.clock import Stop
from ssio_model.kernels.cooling.arrays import Trial
from ssio_model.kernels.interchange import ALLOCATION_LINES, Allocation, Quotas, interchange
from ssio_model.kernels.loading import native, viewed

# A fixed model of the work in nanoseconds, so that effort never depends on the machine.
_TRIAL = 12.0
_ENTRY = 0.5  # of the matrices, in a move that is made
_STEPS = 60  # of a chain, after each of which the temperature is set again
_LONGEST_STEP = 2e7
_MOVES_BETWEEN_RENEWALS = 20_000
_RIDGE = 1e-2  # It lets a design whose treatments can't all be compared find its way to one in which they can.
_LEAST_PIVOT = 1e-5
_DESCENT = 0.1  # of a chain's work, at most, and as much again at its end


@dataclass(frozen=True)
class Chain:
    plots: Plots
    start: Ints
    work: float
    acceptance: tuple[float, float]  # the shares of the trials that it aims to accept, at first and at last
    seed: tuple[int, ...]
    enough: float
    deadline: float = math.inf  # by `time.time`, which workers share. If the work would miss it, it cools faster


def value_of(plots: Plots, treatments: Ints) -> float:
    """In proportion to the criterion. It is infinite where some treatments can't be compared."""
    root = _root(plots.information(treatments)[0])
    if root is None:
        return math.inf
    if plots.contrasts is None:
        return math.exp(-2 * plots.power * np.log(root.diagonal()).sum())
    return float(np.square(linalg.solve_triangular(root, plots.contrasts, lower=True, check_finite=False)).sum())


def _root(information: Floats) -> Floats | None:
    root, fault = linalg.lapack.dpotrf(information, lower=True)
    return None if fault or root.diagonal().min() < _LEAST_PIVOT else root


def follow(chain: Chain, stop: Stop) -> tuple[float, Ints]:
    """The best design that the chain meets, and its value."""
    walk = _Walk(chain)
    began, seconds = time.time(), max(chain.deadline - time.time(), 1e-3)

    def done() -> float:
        return max(walk.work / chain.work, (time.time() - began) / seconds)

    first, last = chain.acceptance
    temperature = 0.1 * first / len(chain.start)
    while (share := done() / (1 - _DESCENT)) < 1 and not stop() and walk.lowest > chain.enough:
        aim = first * (last / first) ** share
        made, trials = walk.advance(temperature)
        temperature *= float(np.clip(((aim * trials + 1) / (made + 1)) ** 0.25, 0.6, 1.5))
    for _ in range(2):  # Descend from where it is, and then from the best that it has met.
        quiet = 0.0
        while quiet < 2 * walk.trials_in_a_pass and done() < 1 + _DESCENT and not stop() and walk.lowest > chain.enough:
            made, trials = walk.advance(0.0, 2 * len(chain.start))
            quiet = 0 if made else quiet + trials
        if (walk.best == walk.treatments).all():
            break
        walk.treatments[:] = walk.best
        walk.renew()
    return value_of(chain.plots, walk.best), walk.best


class _Walk:
    def __init__(self, chain: Chain) -> None:
        plots = self._plots = chain.plots
        counts = plots.counts
        self.treatments, self.best = chain.start.astype(np.int64), chain.start.astype(np.int64)
        self.work = 0.0
        self.value = math.inf
        self._values = np.ones(2)
        self._visit = self._made = 0
        self._trial = native(Trial)(np.zeros(1), int(np.random.default_rng(chain.seed).integers(2**63)))
        columns = sparse.csc_array(counts.system.matrix)
        ends = np.ceil(counts.system.low), counts.system.high
        low, high = (np.clip(end, -1, len(self.best)).astype(np.int64) for end in ends)
        crosses = len(counts.sizes) > 1 and bool((counts.ranges[0] < counts.ranges[1]).any())
        replaces = bool((counts.replications[0] < counts.replications[1]).any())
        entries = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
        self._quotas = viewed(
            Quotas(counts.groups, np.append(0, counts.sizes.cumsum()), *entries, low, high, crosses, replaces)
        )
        partners = len(self.best) if crosses else counts.sizes[counts.groups].mean()
        self._trials = (partners + replaces * plots.treatments) / 2  # in a visit
        self.trials_in_a_pass = self._trials * len(self.best)
        self._update = _ENTRY * (plots.treatments + len(plots.shared)) ** 2 / (3 if plots.power else 1)
        self._step = min(chain.work / _STEPS, _LONGEST_STEP)
        self._visits = 1
        self.renew()

    @property
    def lowest(self) -> float:
        return self.value * self._values[1] if self._is_regular else math.inf

    def advance(self, temperature: float, most: float = math.inf) -> tuple[int, float]:
        """About one step's work, in at most so many visits. Returns the numbers of moves and of trials."""
        visits = int(min(self._visits, most))
        made = native(interchange)(self._quotas, self._own, self._trial, self._visit, self._visit + visits, temperature)
        work = visits * self._trials * _TRIAL + made * self._update
        self._visit, self._made, self.work = self._visit + visits, self._made + made, self.work + work
        self._visits = math.ceil(visits * min(self._step / work, 8))
        if self._made > _MOVES_BETWEEN_RENEWALS or not 0.5 < self._values[0] < 2 or (made and not self._is_regular):
            self.renew()
        return made, visits * self._trials

    def renew(self) -> None:
        """Make the matrices afresh, against drift."""
        plots = self._plots
        count = plots.treatments
        lowest = self.lowest if self.value < math.inf else math.inf
        information, taken = plots.information(self.treatments)
        root = _root(information)
        self._is_regular = root is not None
        root = np.linalg.cholesky(information + _RIDGE * np.eye(count)) if root is None else root
        half = linalg.solve_triangular(root, np.hstack([np.eye(count), -taken]), lower=True, check_finite=False)
        matrices = np.empty((2, half.shape[1], half.shape[1]))
        matrices[0] = half.T @ half
        matrices[0, count:, count:] += plots.shared
        self.value = math.exp(-2 * plots.power * np.log(root.diagonal()).sum())
        if plots.contrasts is not None:
            sloped = matrices[0, :, :count] @ plots.contrasts
            self.value = float(np.vdot(sloped[:count], plots.contrasts))
            matrices[1] = sloped @ sloped.T / self.value
        if lowest == math.inf:
            self.best[:] = self.treatments
        self._values[:] = 1, 1 if lowest == math.inf else lowest / self.value
        totals = (plots.counts.system.matrix @ plots.counts.of(self.treatments)).astype(np.int64)
        work = np.zeros((ALLOCATION_LINES, max(half.shape[1], 6)))
        classes = count + plots.classes
        self._own = viewed(
            Allocation(self.treatments, self.best, classes, totals, matrices, self._values, plots.power, work)
        )
        self._made = 0
