"""Cutting a proof that `where` can't be met down to the conditions that it needs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ssio_constraints.errors import InfeasibleError, SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.cheapest.solve import SIZE_CHECKED
from ssio_model.drivers.reduced import Reduced
from ssio_model.engine import solve as engine
from ssio_model.engine.runtime.clock import Clock
from ssio_model.problem import Problem
from ssio_model.problem.clashes import ClashError, to_blame
from ssio_model.reductions.patterns import strict_conditions

_SECONDS = 3.0  # after which the conditions not yet tried stay named, so that the answer is prompt


@contextmanager
def naming_clashes(problem: Problem) -> Iterator[None]:
    """`problem` is the user's. Once it is split into patterns, some of its conditions no longer show."""
    try:
        yield
    except ClashError as error:
        fewest = _with_fewest(problem, error)
        raise InfeasibleError(str(fewest), fewest.conflict) from None


def _with_fewest(problem: Problem, error: ClashError) -> ClashError:
    stop = Clock(_SECONDS).over
    proofs = [error]
    if problem.minimised:
        problem = problem.with_upper_limit(SIZE_ROW, SIZE_CHECKED)

    def clash(conditions: Sequence[str]) -> bool:
        if stop():
            return False
        where = tuple(limit for limit in problem.where if limit.label in conditions)
        logic = tuple(limit for limit in problem.logic if limit.label in conditions)
        try:
            engine.seek_clash(Reduced(replace(problem, where=where, logic=logic)).problem, stop)
        except ClashError as proof:
            proofs.append(proof)
            return True
        except SsioError:  # another fault, such as too many patterns, says nothing of this one
            pass
        return False

    blamed = to_blame([limit.label for limit in (*problem.logic, *problem.where)], clash)
    strict = [label for label in strict_conditions(problem) if label in blamed]
    return ClashError.of([*problem.row_conditions, *blamed], proofs[-1].in_every_row, strict)
