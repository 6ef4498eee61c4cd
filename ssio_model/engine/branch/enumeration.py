"""The search that scores every design, where they are few. It needs no relaxation, so it proves any kind of problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.branch.every_design import Stack, every_design
from ssio_model.engine.branch.search import BranchAndBound
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.numerics.factorisations import thin
from ssio_model.problem.needs import NO_FORMULA, Needs
from ssio_model.space.atoms import Plan
from ssio_model.space.estimability import estimands
from ssio_model.space.space import Space

# The nominal seconds that one design takes in one scenario: of its own, and for each product of two numbers.
_DESIGN_SECONDS = 2e-6
_PRODUCT_SECONDS = 2e-8
_BATCH_SECONDS = 0.02
_CHECK_SECONDS = 1e-3  # to check one design in full
# Eigenvalues of M, as shares of the largest or of a typical design's. Raising a small one keeps a value a lower bound.
_LEAST = 1e-10
_NULL = 1e-13
_NAMED = 1e-4  # A smaller part of what is named in M's null space may be round-off, so the full check decides.
_RUNNERS_UP = 3  # of a batch, for fresh draws to choose among
_NEEDS = Needs(without=(NO_FORMULA,))


@dataclass(frozen=True)
class _Batch:
    stack: Stack
    bounds: Floats | None = None  # once it is scored; the designs are then in rising order of these


class Enumeration(BranchAndBound[_Batch]):
    """A node is a batch of designs. It is scored at once, and then its designs are checked in full, best first."""

    def __init__(self, space: Space, stacks: list[Stack], incumbent: Incumbent, rounder: Rounder, clock: Clock) -> None:
        super().__init__(incumbent, 0, clock, 1)
        self._space = space
        self._rounder = rounder
        self.is_empty = not stacks  # no design meets the constraints
        for batch in batches(space, stacks):
            self._open(0, _Batch(batch))

    @classmethod
    def within(
        cls, seconds: float, space: Space, incumbent: Incumbent, rounder: Rounder, clock: Clock
    ) -> "Enumeration | None":
        """Grown for about so many nominal seconds. None where the designs are too many for that."""
        stacks = every_design(space, seconds / design_seconds(space)) if _NEEDS.are_met(space.problem) else None
        if stacks is None:
            return None
        enumeration = cls(space, stacks, incumbent, rounder, clock)
        enumeration.grow(clock.over, len(enumeration._heap) + seconds / _CHECK_SECONDS)
        return enumeration

    def _advance(self, stop: Stop, nodes: float) -> None:
        batch = self._take(1)[0]
        stack, bounds = batch.stack, batch.bounds
        if bounds is None:
            bounds = lower_bounds(self._space, roots_of(self._space, stack))
            order = np.argsort(bounds, kind="stable")
            stack, bounds = stack[order], bounds[order]
        else:
            checked = min(_RUNNERS_UP if self._space.scenarios.any else 1, len(stack))
            for design in range(checked):
                plan = plan_of(self._space, self._rounder, stack, design)
                if plan is None:
                    self._note_closed(bounds[design])
                else:
                    self._incumbent.offer(plan)
            stack, bounds = stack[checked:], bounds[checked:]
        if len(stack):
            self._open(bounds[0], _Batch(stack, bounds))
        self.nodes += 1


def design_seconds(space: Space) -> float:
    terms = space.information.terms
    lines = space.constraints.largest * space.candidates.group_size * space.problem.responses
    products = terms * (terms**2 + lines + space.objective.own_criterion.combinations.shape[-1])
    return float(space.scenarios.count * (_DESIGN_SECONDS + _PRODUCT_SECONDS * products))


def batches(space: Space, stacks: list[Stack]) -> Iterator[Stack]:
    size = math.ceil(_BATCH_SECONDS / design_seconds(space))
    return (stack[first : first + size] for stack in stacks for first in range(0, len(stack), size))


def roots_of(space: Space, stack: Stack) -> Floats:
    """(scenarios, designs, p, p): U with U U' at most M^-1, and all but equal to it for what a design can estimate.

    It is not a number where the design surely can't estimate what is named.
    """
    information = space.information
    eigenvalues, vectors = np.linalg.eigh(information.stacked(stack.atoms, stack.picks, stack.labels))
    scale = np.maximum(eigenvalues[..., -1:], 1)
    named = information.basis.T @ estimands(space.problem) if space.objective.may_be_singular else information.basis.T
    named = thin(named / np.linalg.norm(named))
    is_null = (eigenvalues < _NULL * scale) & (np.linalg.norm(vectors.mT @ named, axis=-1) > _NAMED)
    roots = vectors / np.sqrt(np.maximum(eigenvalues, _LEAST * scale))[..., None, :]
    return np.where(is_null.any(axis=(0, 2))[:, None, None], np.nan, roots)


def lower_bounds(space: Space, roots: Floats) -> Floats:
    """(designs,): on their values, which they equal unless a design is nearly singular."""
    bounds = np.full(roots.shape[1], np.inf)
    if (has_value := ~np.isnan(roots[0, :, 0, 0])).any():
        bounds[has_value] = space.objective.risk.combine(space.objective.own_criterion.of_root(roots[:, has_value]))
    return bounds


def plan_of(space: Space, rounder: Rounder, stack: Stack, design: int) -> Plan | None:
    """None where it is not known whether some values of the extra variables allow the design."""
    runs = stack.runs(design)
    plan = space.plan(runs, stack.extras[design])
    if plan.value < math.inf or space.system.extras == len(space.system.charged_extras):
        return plan
    point = rounder.extras_point(runs.experiments)
    if point.values is None:
        return plan if point.proven_infeasible else None
    counters = [counter.extra for counter in space.system.counters]
    point.values[counters] = plan.extras[counters]
    other = space.plan(runs, point.values)
    return other if other.value < math.inf or space.objective.value(runs) == math.inf else None
