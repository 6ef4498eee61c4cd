"""Which solver takes the m-subproblem."""

from collections.abc import Callable

from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolver
from ssio_model.backends.nlp.default_solver import DefaultSolver

CellSolvers = Callable[[CellProblem], CellSolver]


def cell_solvers(name: str | None) -> CellSolvers:
    """Pyomo takes longer to import than a small solve, so only what needs it pays."""
    if name is None:
        return DefaultSolver
    from ssio_model.backends.nlp.named_solver import NamedSolver, solver_named

    solver_named(name)
    return lambda subproblem: NamedSolver(subproblem, name)
