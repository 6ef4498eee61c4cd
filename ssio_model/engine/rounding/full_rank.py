"""A feasible selection that can estimate what is named, or a proof that there is none.

If a selection misses some named directions, every design must have enough rows that reach into them. That is one more
linear constraint, and adding such cuts either reaches a design or runs out of selections.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import SingularDesignError
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import SETUP, Label, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.numerics.factorisations import gram
from ssio_model.space.atoms import Plan
from ssio_model.space.estimability import estimands
from ssio_model.space.recheck import exact_value, table_runs
from ssio_model.space.space import Space

_CUTS = 300  # more trades time for a design or a proof
_NULL = 1e-13  # an eigenvalue of M, relative to the largest
_SAMPLES = 3  # of a row's cells, to see where it can reach: more trades time for certainty
_NODES = 5000  # of the integer program after each cut: more trades time for an answer
_OUTSIDE = 1e-20  # of a row's squared length: less in the missing directions is round-off
_INVOLVED = 1e-10  # a term with a smaller part in those directions has none
_NAMED = 1e-6  # a smaller part of the estimands in those directions may be round-off, and so proves nothing
_BLAMED = 1e-6  # of the largest share in the missing directions, above which a term is named
_MOST_NAMED = 6  # constraints in a message


def regular_plan(space: Space, rounder: Rounder, plan: Plan, clock: Clock, rng: np.random.Generator) -> Plan | None:
    """Raises where it is proven that every feasible design is too singular. None means that it gave up."""
    system = rounder.outer
    blamed = np.zeros(space.information.terms)
    for _ in range(_CUTS):
        eigenvalues, vectors = np.linalg.eigh(space.information.prior + gram(space.information.expected(plan.runs)))
        missing = vectors[:, eigenvalues <= _NULL * eigenvalues[-1]]
        if not missing.shape[1] or (space.objective.may_be_singular and plan.value < np.inf):
            return plan
        if exact_value(space.problem, *table_runs(space.problem, plan)) < np.inf:
            return None  # too ill-conditioned for the search, but not singular
        if space.objective.may_be_singular and not (missing := _named_among(space, missing)).shape[1]:
            return None
        blamed = np.abs(space.information.basis @ missing).max(axis=1) / np.linalg.norm(space.information.basis, axis=1)
        reach = _rows_outside(space, missing, rng)
        if reach[plan.runs.experiments].sum() >= missing.shape[1] or clock.over():
            return None  # other cells might mend this selection, so no cut can exclude it
        system = _with_cut(system, reach, missing.shape[1])
        point = find_point(system, seconds=clock.seconds(), nodes=_NODES)
        if point.proven_infeasible:
            raise _always_singular(space, blamed)
        if point.values is None:
            return None
        plan = rounder.plan_of(point.values, rng)
    return None


def _named_among(space: Space, missing: Floats) -> Floats:
    """Those directions, less all in which nothing that is named has a part."""
    named = space.information.basis.T @ estimands(space.problem)
    turn, parts, _ = np.linalg.svd(missing.T @ named / np.linalg.norm(named), full_matrices=False)
    return np.asarray(missing @ turn[:, parts > _NAMED])


def _rows_outside(space: Space, missing: Floats, rng: np.random.Generator) -> Floats:
    """How many of each experiment's regressors can reach into the missing directions."""
    rows = np.arange(len(space.problem.matrix))
    outside = np.zeros(len(rows), dtype=bool)
    for _ in range(_SAMPLES if space.has_cells else 1):
        regressors = space.information.of_rows(rows, space.cell_set.random(rows, rng))
        in_missing = np.square(regressors @ missing).sum(axis=(1, 2))
        outside |= in_missing > _OUTSIDE * np.square(regressors).sum(axis=(1, 2))
    if space.problem.can_hide_from_draws:
        in_own_terms = np.abs(space.information.basis @ missing).max(axis=1)
        is_involved = in_own_terms > _INVOLVED * np.linalg.norm(space.information.basis, axis=1)
        terms = [tree for term, tree in space.problem.terms.items() if is_involved[term % len(is_involved)]]
        read = np.array([any(name in tree.names for tree in terms) for name in space.problem.free.names], dtype=bool)
        outside |= space.cell_set.open[:, read].any(axis=1)
    reaching = np.append(outside, False)[space.problem.members].sum(axis=1)
    return np.asarray(reaching * space.information.per_row if space.problem.is_curve else reaching, dtype=float)


def _with_cut(system: LinearSystem, reach: Floats, needed: int) -> LinearSystem:
    row = sparse.csr_array(np.append(reach, np.zeros(system.extras))[None])
    return replace(
        system,
        matrix=sparse.vstack([system.matrix, row], format="csr"),
        low=np.append(system.low, needed),
        high=np.append(system.high, np.inf),
        labels=(*system.labels, Label("rank", "rank")),
    )


def _always_singular(space: Space, blamed: Floats) -> SingularDesignError:
    terms = [
        name for name, share in zip(space.problem.term_names, blamed, strict=True) if share > _BLAMED * blamed.max()
    ]
    names = list(dict.fromkeys(label.name for label in space.system.labels if label.kind != SETUP))
    trouble = f"can't estimate {terms[0]}" if len(terms) == 1 else f"can't tell {listed(terms)} apart"
    return SingularDesignError(
        f"The constraints can be met, but every design that meets them is singular: one of them, for instance, "
        f"{trouble}. Loosen {listed(names[:_MOST_NAMED], last=' or ')}, or remove terms.",
        names,
    )
