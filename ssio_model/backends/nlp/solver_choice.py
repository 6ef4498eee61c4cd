"""Which solver takes the m-subproblem."""

from collections.abc import Callable

from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolver

CellSolvers = Callable[[CellProblem], CellSolver]


def cell_solvers(name: str | None) -> CellSolvers:
    """Imported here, so that only a problem with free cells pays for Pyomo."""
    if name is None:
        from ssio_model.backends.nlp.grey_box_solver import BundledSolver

        return BundledSolver
    from ssio_model.backends.nlp.named_solver import NamedSolver, solver_named

    solver_named(name)
    return lambda subproblem: NamedSolver(subproblem, name)
