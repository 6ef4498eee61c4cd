"""The plots of a trial, and the information that an allocation of treatments to them gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_model.drivers.treatments.quotas import Counts
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms


@dataclass(frozen=True)
class Plots:
    """With T for the plots' treatments, these have the information C = T' P T once all else has been allowed for.

    Plots of one class are alike. With Z for the classes, P = I - Z H Z'.
    """

    problem: Problem
    rows: Ints | None  # (plots,): those of given units, whose treatments are `settings` of their cells
    settings: Floats  # (treatments, c)
    labels: Ints  # (plots, levels); the plots stand by the groups of `counts`
    counts: Counts
    classes: Ints  # (plots,)
    shared: Floats  # H
    contrasts: Floats | None  # K, where the criterion is the trace of K' C^- K
    power: float  # or else it is in proportion to the product of C's eigenvalues, to minus this power

    @property
    def treatments(self) -> int:
        return len(self.settings)

    def runs(self, treatments: Ints) -> Atoms:
        experiments = treatments if self.rows is None else self.rows
        return Atoms(experiments, self.settings[treatments, None], self.labels if self.problem.slots else None)

    def information(self, treatments: Ints) -> tuple[Floats, Floats]:
        """C, with a constant added that makes it regular if every difference can be estimated; and T' Z H."""
        ones = np.ones(len(treatments))
        incidence = sparse.csr_array((ones, (treatments, self.classes)), shape=(self.treatments, len(self.shared)))
        taken = incidence @ self.shared
        return np.diag(incidence.sum(axis=1)) - incidence @ taken.T + 1 / self.treatments, taken

    @cached_property
    def largest_gain(self) -> float:
        """P's largest eigenvalue. Only correlation takes it above 1."""
        if self.problem.errors is None or self.problem.errors.correlation is None:
            return 1.0
        return 1 - float(linalg.eigvalsh(self.shared, subset_by_index=[0, 0])[0])
