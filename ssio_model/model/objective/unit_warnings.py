"""A, E and T add up coefficients in whatever units they have, so one column's units can decide the design."""

from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.system import SIZE_ROW
from ssio_model.expressions.tree import ONE
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.numerics.factorisations import inverse_roots
from ssio_model.problem import Blanks, Problem
from ssio_model.tables.text import plain

_DOMINANT = 0.95  # one term's share of the criterion
_SAMPLE = 400  # rows in the typical design; more would steady the share, and slow every compile
_LARGEST_SHARE_SHOWN = 0.99  # never 100%, since the other terms do count
_MOST_TERMS = 200  # among more, no one term decides, and the check would no longer be free


def unit_warnings(problem: Problem, terms: Terms, letter: str) -> Iterator[str]:
    """Judged on a typical design: an even sample of the rows, with the blanks at random."""
    if letter not in "AET" or not terms.numeric or not 1 < len(terms.names) <= _MOST_TERMS:
        return
    information = _typical_information(problem)
    root, regular = inverse_roots(information)
    if not regular or problem.criterion.combinations.shape[1] < 2:
        return
    basis = np.eye(len(root)) if terms.basis is None else terms.basis
    back = np.linalg.inv(basis)
    chosen = np.isclose(back.T @ problem.criterion.combinations, 1).any(axis=1)
    parts = np.diag(back.T @ information @ back) if letter == "T" else np.square(basis @ root).sum(axis=1) * chosen
    top = int(parts.argmax())
    if parts[top] < _DOMINANT * parts.sum():
        return
    share = min(parts[top] / parts.sum(), _LARGEST_SHARE_SHOWN)
    if not terms.formula:
        yield (
            f"The units of {plain(terms.names[top])} dominate {letter}: that parameter is about {share:.0%} of a "
            "typical design's value. Unless you mean that, use the criterion D or I, which don't depend on units."
        )
        return
    if terms.expressions[top] == ONE:
        cause = "The columns' units make the intercept dominate"
    elif not terms.expressions[top].names.isdisjoint(terms.numeric):
        cause = f"The units of {plain(terms.names[top])} dominate"
    else:
        cause = f"The columns' units make {plain(terms.names[top])} dominate"
    yield (
        f"{cause} {letter}: that term is about {share:.0%} of a typical design's value. "
        "Unless you mean that, set `scale: range`, or use the criterion D or I, which don't depend on units."
    )


def _typical_information(problem: Problem) -> Floats:
    generator = np.random.default_rng(0)
    count = len(problem.matrix)
    rows = generator.integers(count, size=_SAMPLE) if count > _SAMPLE else np.arange(_SAMPLE) % count

    def drawn(blanks: Blanks) -> Floats:
        low, high = (
            np.where(np.isinf(side[rows]), blanks.start[rows], side[rows]) for side in (blanks.low, blanks.high)
        )
        return blanks.at_shares(low, high, generator.random(low.shape))

    features = problem.at_centre().design_matrix(rows, drawn(problem.free), drawn(problem.unknown))
    runs = min(problem.system.high[SIZE_ROW], _SAMPLE)
    return np.asarray(problem.prior + features.T @ features * (runs / _SAMPLE))
