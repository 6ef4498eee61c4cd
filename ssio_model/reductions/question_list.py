"""Different questions as the rows of a table, so that the repeats of each can be limited to the number of versions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_model.problem import Blanks, Problem
from ssio_model.problem.domains import Discrete, Stepped
from ssio_model.reductions.questions import Questions
from ssio_model.reductions.versions import LEAST_DIFFERENCE

_MOST_LISTED = 20_000  # more make a list complete more often, and slow its search
_MOST_NEAR = 2_000  # of a list that is not complete, and of any under a prior, where each has a line for every draw
_COMBINATIONS = 10  # of cells for each of those, before they are put in order and checked
_MOST_CENTRES = 300  # questions whose neighbours are tried in turn
_ROOM = 1e-9  # relative, by which rounding may take a question past a limit


@dataclass(frozen=True)
class QuestionList:
    questions: Questions
    cells: Floats  # (rows, the cells of a question)

    @classmethod
    def complete(cls, questions: Questions) -> Self | None:
        """Every question there is, or None where they are too many."""
        free = questions.problem.free
        counts = free.counts(free.low, free.high)[0]
        most = _MOST_NEAR if questions.options.parameters else _MOST_LISTED
        if math.prod(counts.tolist()) > _COMBINATIONS * most:
            return None
        shares = np.ones((1, 0))
        for count in counts.astype(int):
            shares = np.column_stack(
                [shares.repeat(count, axis=0), np.tile(np.arange(count) + 0.5, len(shares)) / count]
            )
        cells = _allowed(questions, free.at_shares(free.low, free.high, shares))
        return cls(questions, cells) if 0 < len(cells) <= most else None

    @classmethod
    def around(cls, questions: Questions, cells: Floats, rng: np.random.Generator) -> Self:
        """These questions, and those that differ from one in a cell. If they are few, a second cell may differ."""
        found = _allowed(questions, _on_steps(questions.problem.free, cells))
        reach = len(cells) // questions.options.survey.versions
        near = _on_steps(questions.problem.free, np.unique(cells, axis=0))
        for _ in range(2):
            near = _neighbours(questions.problem.free, near, reach)
            more = rng.permutation(_allowed(questions, near))[: max(_MOST_NEAR - len(found), 0)]
            found = np.unique(np.vstack([found, more]), axis=0)
            if len(found) > _MOST_NEAR / reach:
                break
            near = rng.permutation(near)[:_MOST_CENTRES]
        return cls(questions, found)

    def rows_of(self, cells: Floats) -> Ints:
        """For those of these questions that are listed."""
        rows = {own.tobytes(): row for row, own in enumerate(self.cells + 0.0)}
        cells = self.questions.in_order(_on_steps(self.questions.problem.free, cells)) + 0.0
        return np.array([rows[own.tobytes()] for own in cells if own.tobytes() in rows], dtype=int)

    @cached_property
    def problem(self) -> Problem:
        questions = self.questions
        free = questions.problem
        count = len(self.cells)
        rows = np.zeros(count, dtype=int)
        costs = [free.run_costs(row, rows, self.cells) for row in range(len(free.system.low))]
        system = replace(
            free.system,
            matrix=sparse.csr_array(np.array(costs)),
            least=np.zeros(count),
            most=np.full(count, float(questions.options.survey.versions) if questions.has_versions else np.inf),
            integer=np.ones(count, dtype=bool),
            experiments=count,
        )
        drawn = set(free.parameters.names if free.parameters else ())
        return replace(
            free,
            matrix=free.features(rows, self.cells),
            system=system,
            members=np.arange(count)[:, None],
            free=Blanks.none(count),
            unknown=free.unknown.take(rows),
            data={name: column for name, column in free.values_at(rows, self.cells).items() if name not in drawn},
            terms={column: term for column, term in free.terms.items() if term.names & drawn},
            cell_costs={},
            where=(),
            logic=(),
            levels=None,
            factors=None,
            has_rough_bound=False,
        )


def _allowed(questions: Questions, cells: Floats) -> Floats:
    """The different ones that meet every limit."""
    problem = questions.problem
    cells = np.unique(questions.in_order(cells), axis=0)
    values = problem.values_at(np.zeros(len(cells), dtype=int), cells)
    kept = np.ones(len(cells), dtype=bool)
    for limit in (*problem.where, *problem.logic):
        with np.errstate(all="ignore"):
            level = limit.expression.evaluate(values)
        room = _ROOM * np.abs(level)
        kept &= (limit.low <= level + room) & (level - room <= limit.high)
    return np.asarray(cells[kept])


def _steps(free: Blanks, column: int) -> Discrete:
    """A continuous cell goes in steps that tell two questions apart."""
    domain = free.domain(column)
    span = float(free.high[0, column] - free.low[0, column])
    return domain if isinstance(domain, Discrete) else Stepped(LEAST_DIFFERENCE * span or 1.0)


def _on_steps(free: Blanks, cells: Floats) -> Floats:
    each = enumerate(zip(free.low[0], free.high[0], cells.T, strict=True))
    return np.column_stack([_steps(free, column).nearest(*own) for column, own in each])


def _neighbours(free: Blanks, cells: Floats, reach: int) -> Floats:
    """With one cell at another level, or up to `reach` steps away."""
    parts = [cells]
    for column in np.flatnonzero(free.open[0]).tolist():
        domain = _steps(free, column)
        ends = free.low[0, column], free.high[0, column]
        most = int(min(domain.count(*ends) - 1, reach if domain.is_ordered else np.inf))
        moved = np.repeat(cells[None], 2 * most + 1, axis=0)
        positions = np.rint(domain.position(ends[0], cells[:, column])) + np.arange(-most, most + 1)[:, None]
        moved[..., column] = domain.value(*ends, positions.astype(float))
        parts.append(np.unique(moved.reshape(-1, cells.shape[1]), axis=0))
    return np.unique(np.vstack(parts), axis=0)
