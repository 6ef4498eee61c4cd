"""The q, mu and eta updates of Velicheti, Srivastava and Salapaka (arXiv 2103.15628), for fixed prices.

Everything here is divided by the temperature: `drive` is x' R^-2 x / T, and `multipliers` is (mu, nu) / T, so
that the paper's eta_l is exp(-nu_l / T). They minimise the smooth convex function `Gibbs.dual`, whose slope is what
each constraint is missed by. That gives every update a test, and Newton's method the same fixed point.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.relax.interior_point import support
from ssio_model.numerics.normal_equations import Rows, normal_solver

# Each of these buys constraints that are more closely met with time.
_MET = 1e-9  # the largest miss of a constraint, for each run
_NEWTON_STEPS = 60
_IDLE_STEPS = 2  # that leave q as it was
_HALVINGS = 30  # of a step, in the line search
_DAMPING = 1e-4  # of the largest miss: more is safer, and converges more slowly
_LEAST_DAMPING = 1e-12
_ARMIJO = 1e-4  # the share of the fall that its slope promises which a step must deliver
_ALLOWED_RISE = 1e-14  # a relative rise in the dual that the line search lets pass


@dataclass(frozen=True)
class Gibbs:
    """Each q lies between `least` and `least + room`: 0 and 1 in the paper, wider for a row that may be repeated."""

    costs: Rows  # (rows of the system, variables), scaled: the ones of (16), then the c of (22)
    low: Floats
    high: Floats
    least: Floats
    room: Floats

    def logits(self, drive: Floats, multipliers: Floats) -> Floats:
        return np.asarray(drive - multipliers @ self.costs)

    def q(self, logits: Floats) -> Floats:
        """(15) and (23): q_i = sigmoid((x_i' R^-2 x_i - mu - nu'c_i) / T)."""
        return np.asarray(self.least + self.room * expit(logits))

    def entropy(self, logits: Floats) -> float:
        """(13): -sum of q log q + (1 - q) log(1 - q)."""
        return float(self.room @ (np.logaddexp(0, logits) - logits * expit(logits)))

    def variances(self, logits: Floats) -> Floats:
        return np.asarray(self.room * expit(logits) * expit(-logits))

    def residuals(self, q: Floats) -> Floats:
        used = self.costs @ q
        return np.asarray(used - np.clip(used, self.low, self.high))

    def dual(self, drive: Floats, multipliers: Floats) -> float:
        partition = self.room @ np.logaddexp(0, self.logits(drive, multipliers))
        return float(partition - multipliers @ self.costs @ self.least + support(multipliers, self.low, self.high))

    def binding(self, multipliers: Floats) -> Flags:
        return np.asarray((multipliers != 0) | (self.low == self.high))

    def balance(self, drive: Floats, multipliers: Floats) -> Floats:
        """The multipliers at which q meets every constraint in expectation."""
        multipliers = self._scaling_update(drive, multipliers)
        q = self.q(self.logits(drive, multipliers))
        idle = 0
        for _ in range(_NEWTON_STEPS):
            better = self._newton_update(drive, multipliers)
            if better is None:
                break
            multipliers, before, q = better, q, self.q(self.logits(drive, better))
            # Where no q meets the constraints at the present cells, the multipliers only run off.
            if (idle := idle + 1 if np.array_equal(q, before) else 0) == _IDLE_STEPS:
                break
        return multipliers

    def _scaling_update(self, drive: Floats, multipliers: Floats) -> Floats:
        """(16): mu += T log(sum q / r). (24): eta_l *= kappa_l / sum c_il q_i, which is the same step in logarithms.

        These need positive totals and can overshoot, so each is kept only if it lowers the dual.
        """
        is_size = np.arange(len(multipliers)) == SIZE_ROW
        for rows in (~is_size, is_size) if len(multipliers) > 1 else (is_size,):
            used = self.costs @ self.q(self.logits(drive, multipliers))
            wanted = self._targets(multipliers, used)
            rows &= (used > 0) & (wanted > 0)
            step = np.log(np.where(rows, used, 1) / np.where(rows, wanted, 1))
            trial = self._signed(multipliers + step, multipliers, used)
            if self.dual(drive, trial) < self.dual(drive, multipliers):
                multipliers = trial
        return multipliers

    def _newton_update(self, drive: Floats, multipliers: Floats) -> Floats | None:
        """One damped Newton step on the dual; None if the constraints are met, or no step lowers it."""
        logits = self.logits(drive, multipliers)
        used = self.costs @ self.q(logits)
        excess = used - self._targets(multipliers, used)
        if np.abs(excess).max() <= _MET * max(used[SIZE_ROW], 1):
            return None
        rows = self.binding(multipliers) | (excess != 0)
        step = np.zeros(len(multipliers))
        # The small diagonal covers redundant budgets, and rows whose every q has saturated.
        damping = _DAMPING * np.abs(excess).max() + _LEAST_DAMPING
        step[rows] = normal_solver(self.costs[rows], self.variances(logits), damping)(excess[rows])
        before = self.dual(drive, multipliers)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = self._signed(multipliers + length * step, multipliers, used)
            required_fall = _ARMIJO * excess @ (trial - multipliers)
            if self.dual(drive, trial) <= before - required_fall + _ALLOWED_RISE * abs(before):
                return trial
        return None

    def _targets(self, multipliers: Floats, used: Floats) -> Floats:
        """r and kappa. An inequality aims at the limit that its multiplier holds, or else at the one that it breaks."""
        nearest = np.clip(used, self.low, self.high)
        return np.select([multipliers > 0, multipliers < 0], [self.high, self.low], nearest)

    def _signed(self, trial: Floats, multipliers: Floats, used: Floats) -> Floats:
        """An inequality is a sign limit on its nu."""
        miss = used - np.clip(used, self.low, self.high)
        side = np.where(multipliers != 0, np.sign(multipliers), np.sign(miss))
        return np.where((self.low == self.high) | (trial * side > 0), trial, 0)
