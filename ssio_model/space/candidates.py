"""Where the candidates come from. Every pass over all of them is here."""

from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import LinearSystem
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms

_ROWS_AT_ONCE = 2048  # more save calls, but outgrow the cache


class CandidateTable:
    """Experiments whose rows are in memory."""

    def __init__(self, problem: Problem, system: LinearSystem) -> None:
        self.problem = problem
        self.count, self.group_size = problem.members.shape
        self.least = system.least[: self.count]  # how often each is run
        self.most = system.most[: self.count]
        self.usable = self.most > 0

    def rows_of(self, experiments: Ints) -> Ints:
        """(m, k): a short group repeats its first row, which `present` marks as padding."""
        members = self.problem.members[experiments]
        return members if self.group_size == 1 else np.where(members < 0, members[:, :1], members)

    def present(self, experiments: Ints) -> Floats:
        return (self.problem.members[experiments] >= 0).astype(float)

    def at_start(self, experiments: Ints) -> Atoms:
        return Atoms(experiments, self.problem.free.start[self.rows_of(experiments)])

    def squared_lengths(self, transform: Floats) -> Floats:
        """(n,): |x' transform|^2 for every row, with its blanks at their start."""
        lengths = np.empty(len(self.problem.matrix))
        transform = self.problem.for_each_response(transform)
        for rows, turned in self._transformed(transform):
            np.einsum("ij,ij->i", turned, turned, out=lengths[rows])
        return lengths

    def weighted_gram(self, transform: Floats, weights: Floats) -> Floats:
        """The weighted sum over every row of y y', where y' = x' transform."""
        total = np.zeros((transform.shape[1], transform.shape[1]))
        for rows, turned in self._transformed(transform):
            turned *= np.sqrt(weights[rows, None])
            total += turned.T @ turned
        return total

    def _transformed(self, transform: Floats) -> Iterator[tuple[slice, Floats]]:
        matrix = self.problem.matrix
        for first in range(0, len(matrix), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            yield rows, matrix[rows] @ transform
